// The JSON of qspn-report's views, as far as the page reads it.

type RouterState = "well" | "needs_attention" | "missing" | "no_report";

interface Router {
  id: string;
  name: string | null;
  state: RouterState;
  reason: string | null;
  missing_s: number | null;
  address: string | null;
  ipv4: string | null;
  ipv6: string | null;
  version: string | null;
  release: number | null;
  uptime_s: number | null;
  problems: { code: string; cause: string; cure: string }[];
  is_gateway: boolean;
  gateway: string | null;
  internet: Exit[];
  prefixes: string[];
  location: { latitude: number; longitude: number } | null;
  contact: string | null;
  clients: number | null;
  services: { title: string; url: string }[];
}

interface Exit {
  family: "ipv4" | "ipv6";
  way: "uplink" | "mesh" | "none";
  gateway: string | null;
}

interface Link {
  source: string;
  target: string;
  interface: string | null;
  interface_back: string | null;
  cost: number;
  loss: number;
  loss_back: number;
  rtt_ms: number;
  bandwidth: number | null;
  signal_dbm: number | null;
  suspect: boolean;
}

interface Mesh {
  asker: string;
  concerns: { kind: string; router: string | null; text: string }[];
  routers: Router[];
  links: Link[];
  lost_links: { source: string; target: string; ago_s: number }[];
}

interface Leg {
  hops: { router: Router }[];
  end: string;
}

interface Point {
  x: number;
  y: number;
}

type Attributes = Record<string, string | number>;
type Child = Node | string | null | undefined | false;

/** One tab of the page. `refresh` is called at once, and then `period` milliseconds after each has ended. */
interface Tab {
  element: Element;
  period: number;
  refresh(): Promise<void>;
}

// Makes elements. Every string becomes a text node, so no router's text can turn into markup.

/** @type {<E extends Element>(element: E, attributes: Attributes, children: Child[]) => E} */
const filled = (element, attributes, children) => {
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, `${value}`);
  for (const child of children) if (child) element.append(child);
  return element;
};

/** @type {<K extends keyof HTMLElementTagNameMap>(tag: K, attributes?: Attributes, ...children: Child[]) => HTMLElementTagNameMap[K]} */
const h = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => SVGElement} */
const drawn = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * Replaces only the children that have changed, so that focus and selected text survive a refresh.
 * @type {(parent: Element, ...children: (Element | false | null | undefined)[]) => void}
 */
const update = (parent, ...children) => {
  const wanted = children.filter(child => !!child), focused = document.activeElement;
  wanted.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > wanted.length) parent.lastElementChild?.remove();
  if (focused instanceof HTMLAnchorElement && !focused.isConnected) {
    [...parent.querySelectorAll("a")].find(it => it.href === focused.href)?.focus({ preventScroll: true });
  }
};

/** @type {(title: string, ...children: Child[]) => HTMLElement} */
const section = (title, ...children) => h("section", {}, h("h2", {}, title), ...children);

/** @type {(titles: string[], rows: Child[][]) => HTMLElement} */
const table = (titles, rows) => h("div", { class: "scroll" }, h("table", {},
  h("thead", {}, h("tr", {}, ...titles.map(title => h("th", {}, title)))),
  h("tbody", {}, ...rows.map(row => h("tr", {}, ...row.map(cell => h("td", {}, cell)))))));

const STATES = { well: "well", needs_attention: "needs attention", missing: "missing", no_report: "no report" };

/** @param {Router} router */
const label = router => router.name ?? router.address ?? router.id;

/** A missing router's address may be another's by now, so it goes by its id. @param {Router} router */
const keyOf = router => (router.state === "missing" || router.reason ? null : router.ipv4 ?? router.ipv6) ?? router.id;

/** @param {Router | undefined} router */
const routerLink = router => router && h("a", { href: `#router/${keyOf(router)}` }, label(router));

/** @param {Router} router */
const badge = router => h("span", { class: `badge ${router.state}` }, STATES[router.state]);

/** @type {(count: number, noun: string) => string} */
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} share */
const percent = share => `${Math.round(100 * share)}%`;

/** @param {number} seconds */
const span = seconds => seconds < 120 ? `${seconds} s` : seconds < 7200 ? `${Math.floor(seconds / 60)} min`
  : seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;

/** @param {number | null} bits */
const speed = bits => bits === null ? "" : bits < 1e6 ? `${bits / 1e3} kbit/s` : `${+(bits / 1e6).toFixed(1)} Mbit/s`;

/** From 5% of loss on, TCP crawls. @param {Link} link */
const quality = link => {
  const loss = Math.max(link.loss, link.loss_back);
  return link.suspect || loss >= 0.05 ? "bad" : loss > 0 ? "fair" : "good";
};

/** Only http and https become links. @param {{title: string, url: string}} service */
const serviceLink = ({ title, url }) =>
  /^https?:\/\//i.test(url) ? h("a", { href: url, rel: "noreferrer" }, title) : h("b", {}, title);

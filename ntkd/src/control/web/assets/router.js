// The tab for one router: is it well, does it have the Internet, and what is wrong.

/** @type {(exit: Exit, gateway: Router | undefined, leg: Leg | undefined) => HTMLElement} */
const internetLine = (exit, gateway, leg) => {
  const last = leg?.hops.at(-1)?.router;
  /** @type {(look: string, ...words: Child[]) => HTMLElement} */
  const line = (look, ...words) => h("li", { class: look }, h("b", {}, exit.family.replace("ip", "IP")), " ", ...words);
  if (exit.way === "uplink") return line("good", "leaves by this router's own uplink");
  if (exit.way === "none") return line("none", "has no way to the Internet");
  if (gateway) return line("good", "is shared by ", routerLink(gateway));
  if (!leg || leg.end === "unknown") return line("good", "goes to a gateway of the mesh");
  if (leg.end !== "uplink") return line("bad", "does not reach a gateway: its way ends at ", routerLink(last));
  return line("good", "is shared by ", routerLink(last), `, ${counted(leg.hops.length - 1, "hop")} away`);
};

/** @param {Router} router */
function verdict(router) {
  const words = {
    well: "is well",
    needs_attention: "needs attention",
    missing: `is missing: it ${router.missing_s === null ? "has just stopped answering" : `was last heard ${span(router.missing_s)} ago`}`,
    no_report: `gives no report: ${router.reason}`,
  };
  const problems = router.problems.map(({ code, cause, cure }) =>
    h("li", {}, h("b", {}, cause || code), cure && h("p", {}, `To mend it: ${cure}.`)));
  return h("section", { class: `verdict ${router.state}` },
    h("h2", {}, `${label(router)} ${words[router.state]}`), problems.length > 0 && h("ul", {}, ...problems));
}

/** @param {Router} router */
function facts(router) {
  const { location, release, uptime_s: uptime, version } = router;
  const rows = Object.entries({
    Address: router.address,
    IPv4: router.ipv4,
    IPv6: router.ipv6,
    Announces: router.prefixes.join(", "),
    Clients: router.clients?.toString(),
    Running: uptime !== null && (uptime < 120 ? "for under two minutes" : `for ${span(uptime)}`),
    Version: release && `release ${release}${version ? ` (${version})` : ""}`,
    Contact: router.contact,
    Location: location && `${location.latitude}, ${location.longitude}`,
    Id: router.id,
  });
  return h("dl", {}, ...rows.flatMap(([name, value]) => value ? [h("dt", {}, name), h("dd", {}, value)] : []));
}

/** @param {string} key @returns {Tab} */
function routerTab(key) {
  const element = h("div", { class: "cards" });
  /** @type {Record<string, Leg | undefined>} */
  const legs = {};
  const refresh = async () => {
    const { router, mesh, isLive } = await fetchRouter(key), routers = byId(mesh);
    const line = (/** @type {Exit} */ exit) => internetLine(exit, routers.get(exit.gateway ?? ""), legs[exit.family]);
    const neighbours = linksOf(mesh, router.id).map(link =>
      h("li", { class: quality(link) }, routerLink(routers.get(link.target)), " ", h("small", {}, linkWords(link))));
    const draw = () => update(element,
      verdict(router),
      router.internet.length > 0 && section("Internet", h("ul", { class: "marks" }, ...router.internet.map(line)),
        router.is_gateway && h("p", {}, "It shares its uplink with the mesh.")),
      section("Neighbours", neighbours.length ? h("ul", { class: "marks" }, ...neighbours) : "It has no link that is up."),
      section("About", facts(router)),
      router.services.length > 0 && section("Services",
        h("ul", {}, ...router.services.map(it => h("li", {}, serviceLink(it), " ", h("small", {}, it.url))))));
    setSubject(element, router);
    draw();
    for (const { family } of router.internet.filter(exit => isLive && exit.way === "mesh")) {
      legs[family] = (await fetchJson(`${family}.json${key && "?"}${key}`).catch(() => ({}))).there;
      draw();
    }
  };
  return { element, period: 5000, refresh };
}

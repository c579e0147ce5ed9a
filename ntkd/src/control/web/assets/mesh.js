// The tabs for the whole mesh, and for its directory of services.

/**
 * A long list shows its start, and the rest on request.
 * @type {(start: number) => {element: Element, show: <T>(items: T[], draw: (items: T[]) => Element) => void}}
 */
const shortList = start => {
  const list = h("div"), more = h("button", { type: "button" });
  let limit = start;
  /** @type {<T>(items: T[], draw: (items: T[]) => Element) => void} */
  const show = (items, draw) => {
    update(list, items.length ? draw(items.slice(0, limit)) : h("p", {}, "None."));
    more.hidden = items.length <= limit;
    more.textContent = `Show more of ${items.length}`;
    more.onclick = () => {
      limit *= 5;
      show(items, draw);
    };
  };
  return { element: h("div", {}, list, more), show };
};

/**
 * A tab that shows the whole mesh, and has a field to search it.
 * @param {string} hint
 * @param {(search: Element) => Element[]} parts
 * @param {(mesh: Mesh, matches: ((...texts: (string | null)[]) => boolean) | null) => void} draw
 * @returns {Tab}
 */
function searchableTab(hint, parts, draw) {
  const search = h("input", { type: "search", placeholder: hint, "aria-label": hint, autocapitalize: "none" });
  const waiting = h("p", { class: "waiting" }, "Asking the routers…"), element = h("div", { class: "stack" }, waiting);
  const redraw = () => {
    const wanted = search.value.trim().toLowerCase();
    if (!lastMesh) return;
    if (waiting.parentNode) element.replaceChildren(...parts(search));
    draw(lastMesh, wanted ? (...texts) => texts.some(text => text?.toLowerCase().includes(wanted)) : null);
  };
  search.oninput = redraw;
  const refresh = async () => {
    redraw();
    await fetchMesh(text => waiting.textContent = text);
    redraw();
  };
  return { element, period: 10e3, refresh };
}

function meshTab() {
  const map = meshMap(), [concerns, routers, links] = [5, 40, 20].map(shortList);
  const headline = h("h2"), summary = h("section", {}, headline, concerns.element), count = h("p", { role: "status" });
  /** @param {Element} search */
  const parts = search => [
    summary, h("section", {}, search, count, map.element), section("Routers", routers.element), section("Links", links.element),
  ];
  return searchableTab("Find a name, address or owner", parts, (mesh, matches) => {
    const known = byId(mesh), faults = mesh.concerns.length, size = mesh.routers.length;
    const found = mesh.routers.filter(it => matches?.(it.name, it.address, it.ipv4, it.ipv6, it.id, it.contact, ...it.prefixes) ?? true);
    const ids = new Set(found.map(router => router.id));
    summary.className = `verdict ${faults ? "needs_attention" : "well"}`;
    headline.textContent = `${counted(size, "router")}, and ${faults ? `${counted(faults, "thing")} to look at` : "nothing is wrong"}`;
    count.textContent = matches ? `${found.length} found` : "";
    concerns.element.toggleAttribute("hidden", !faults);
    concerns.show(mesh.concerns, shown => h("ul", {}, ...shown.map(({ router, text }) => {
      const subject = known.get(router ?? "");
      return h("li", {}, subject ? h("a", { href: `#router/${keyOf(subject)}` }, text) : text);
    })));
    map.draw(mesh, matches && new Set(found));
    routers.show(found, shown => table(["Router", "State", "IP", "Gateway", "Clients", "Running", "Announces"], shown.map(it => [
      routerLink(it), badge(it), it.ipv4 ?? it.ipv6, it.is_gateway ? "shares its own" : routerLink(known.get(it.gateway ?? "")),
      it.clients?.toString() ?? null, it.uptime_s !== null && span(it.uptime_s),
      it.prefixes.slice(0, 4).join(" ") + (it.prefixes.length > 4 ? " …" : ""),
    ])));
    links.show(mesh.links.filter(link => ids.has(link.source) || ids.has(link.target)), shown =>
      table(["From", "To", "Loss", "Back", "Round trip", "Speed", "Cost"], shown.map(it => [
        routerLink(known.get(it.source)), routerLink(known.get(it.target)),
        h("span", { class: `badge ${quality(it)}` }, it.suspect ? "silent" : percent(it.loss)), percent(it.loss_back),
        `${it.rtt_ms.toFixed(1)} ms`, speed(it.bandwidth), `${it.cost}`,
      ])));
  });
}

function servicesTab() {
  const list = shortList(100), empty = h("p", {}, "No router lists a service yet. An owner adds one with the setting ",
    h("code", {}, "services"), ".");
  return searchableTab("Find a service", search => [section("Services", search, empty, list.element)], (mesh, matches) => {
    const all = mesh.routers.flatMap(router => router.services.map(service => ({ ...service, router })));
    const found = all.filter(it => matches?.(it.title, it.url, it.router.name) ?? true);
    empty.hidden = all.length > 0;
    list.element.toggleAttribute("hidden", all.length === 0);
    list.show(found.sort((a, b) => a.title.localeCompare(b.title)), shown => h("ul", { class: "directory" }, ...shown.map(it =>
      h("li", {}, serviceLink(it), h("p", {}, h("small", {}, it.url, " · at ", routerLink(it.router)))))));
  });
}

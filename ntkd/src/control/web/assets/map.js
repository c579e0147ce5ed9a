// Draws the mesh as SVG.

/** @type {(places: Point[], width: number, mayTurn: boolean) => {places: Point[], height: number}} */
const fit = (places, width, mayTurn) => {
  const mean = (/** @type {(place: Point) => number} */ of) => places.reduce((sum, it) => sum + of(it), 0) / places.length;
  const mx = mean(it => it.x), my = mean(it => it.y), room = 0.75 * innerHeight, margin = 36;
  // The long side of the mesh lies along the long side of the screen.
  const slope = Math.atan2(2 * mean(it => (it.x - mx) * (it.y - my)), mean(it => (it.x - mx) ** 2 - (it.y - my) ** 2)) / 2;
  const angle = mayTurn ? slope + (room > width ? Math.PI / 2 : 0) : 0, cos = Math.cos(angle), sin = Math.sin(angle);
  const xs = places.map(({ x, y }) => x * cos + y * sin), ys = places.map(({ x, y }) => y * cos - x * sin);
  const [left, top] = [Math.min(...xs), Math.min(...ys)], [wide, high] = [Math.max(...xs) - left, Math.max(...ys) - top];
  const scale = Math.min((width - 2 * margin) / (wide || 1), (room - 2 * margin) / (high || 1), mayTurn ? 160 : Infinity);
  const height = Math.max(high * scale + 2 * margin, 240);
  const [x0, y0] = [(width - wide * scale) / 2, (height - high * scale) / 2];
  return { places: xs.map((x, at) => ({ x: x0 + (x - left) * scale, y: y0 + (ys[at] - top) * scale })), height };
};

const LEGEND = {
  ...STATES, gateway: "gateway", "line good": "no loss", "line fair": "some loss", "line bad": "5% or more", "line lost": "down",
};

/** Keeps its places, and the viewer's zoom, for as long as the routers and links stay the same. */
function meshMap() {
  const view = h("div", { class: "view" }), choice = h("input", { type: "checkbox", checked: "" });
  const byLocation = h("label", {}, choice, "By location"), note = h("small");
  /** @type {(text: string, value: number, name: string) => Element} */
  const button = (text, value, name) => h("button", { type: "button", value, "aria-label": name }, text);
  const element = h("div", { class: "map" },
    h("div", { class: "controls" }, byLocation, note,
      h("span", {}, button("+", 2, "Zoom in"), button("−", 0.5, "Zoom out"), button("Fit", 0.001, "Fit"))),
    view,
    h("ul", { class: "legend" }, ...Object.entries(LEGEND).map(([look, words]) => h("li", {}, h("i", { class: look }), words))));
  let shape = "", svg = drawn("svg", {}), radius = 0, places = /** @type {Point[]} */ ([]);

  /** @type {(routers: Router[], pairs: number[][]) => void} */
  const arrange = (routers, pairs) => {
    const neighbours = routers.map(() => /** @type {number[]} */ ([])), width = view.clientWidth || 800;
    for (const [a, b] of pairs) {
      neighbours[a].push(b);
      neighbours[b].push(a);
    }
    const located = project(routers, neighbours), pinned = choice.checked ? located : [];
    const fitted = fit(layOut(neighbours, pinned), width, pinned.length === 0), loose = pinned.filter(it => !it).length;
    byLocation.hidden = located.length === 0;
    note.textContent = loose ? `${loose} without one stand by their links` : "";
    const spacing = Math.sqrt(width * fitted.height / routers.length);
    [places, radius] = [fitted.places, Math.min(Math.max(spacing / 7, 2.5), 10)];
    svg = drawn("svg", {
      viewBox: `0 0 ${width} ${fitted.height}`, class: spacing >= 70 ? "named" : "", "data-names": 70 / spacing,
      role: "img", "aria-label": "A map of the mesh. The tables below have the same routers and links.",
    });
    svg.style.setProperty("--lift", `${radius}px`);
    view.replaceChildren(svg, h("output"));
    zoomable(element);
  };

  /** @type {(mesh: Mesh, found: Set<Router> | null) => void} */
  const draw = (mesh, found) => {
    const routers = [...mesh.routers].sort((a, b) => a.id < b.id ? -1 : 1);
    const index = new Map(routers.map((router, at) => [router.id, at]));
    const pairs = [...mesh.links, ...mesh.lost_links].map(link =>
      [link.source, link.target].map(id => index.get(id) ?? 0).sort((a, b) => a - b));
    const distinct = [...new Set(pairs.map(String))].sort();
    const now = JSON.stringify([choice.checked, view.clientWidth, routers.map(it => [it.id, it.location]), distinct]);
    if (now !== shape) arrange(routers, distinct.map(pair => pair.split(",").map(Number)));
    shape = now;
    // Links that look alike share one path, since a browser slows with every element.
    const paths = { lost: "", good: "", fair: "", bad: "" };
    pairs.forEach((pair, at) => {
      paths[at < mesh.links.length ? quality(mesh.links[at]) : "lost"] +=
        "M" + pair.map(end => `${places[end].x.toFixed(1)} ${places[end].y.toFixed(1)}`).join("L");
    });
    const dots = drawn("g", {}), names = drawn("g", { class: "names" }), marked = drawn("g", { class: "names marked" });
    // The worst are drawn last, and so on top.
    for (const router of [...mesh.routers].reverse()) {
      const { x, y } = places[index.get(router.id) ?? 0], isFound = found?.has(router);
      const look = `${router.state}${router.is_gateway ? " gateway" : ""}${isFound === false ? " faded" : ""}`;
      const r = Math.max(radius, isFound || router.state !== "well" || router.is_gateway ? 6 : 0);
      dots.append(drawn("a", { href: `#router/${keyOf(router)}`, tabindex: -1 },
        drawn("circle", { cx: x, cy: y, r, class: look }, `${label(router)}: ${STATES[router.state]}`)));
      const isMarked = found ? isFound && found.size <= 20 : router.id === mesh.asker;
      (isMarked ? marked : names).append(drawn("text", { x, y }, label(router).slice(0, 24)));
    }
    const links = drawn("g", {}, ...Object.entries(paths).map(([look, d]) => drawn("path", { class: `line ${look}`, d })));
    links.style.setProperty("--line", `${Math.min(radius / 4, 2.5)}px`);
    update(svg, links, dots, names, marked);
    choice.onchange = onresize = () => element.isConnected && draw(mesh, found);
  };
  return { element, draw };
}

// The tab for a router's links, with plots of the last minute for somebody who aims an antenna.

const SAMPLES = 60;

/** A router's links, each with that router as its source. @type {(mesh: Mesh, id: string) => Link[]} */
const linksOf = (mesh, id) => mesh.links.flatMap(link => link.source === id ? [link] : link.target !== id ? [] : [{
  ...link, source: id, target: link.source, interface: link.interface_back,
  loss: link.loss_back, loss_back: link.loss, signal_dbm: null,
}]);

/** @param {Link} link */
const linkWords = link => [
  link.interface && `on ${link.interface}`,
  link.suspect && "has stopped answering",
  quality(link) !== "good" && `loses ${percent(link.loss)} out and ${percent(link.loss_back)} in`,
  speed(link.bandwidth),
].filter(Boolean).join(", ");

/**
 * @param {string} title
 * @param {string} value The latest, in words.
 * @param {(number | null | undefined)[][]} series A sample that is missing leaves a gap.
 * @param {[number, number, string]} scale Its ends and its unit.
 */
function plot(title, value, series, [low, high, unit]) {
  /** @param {(number | null | undefined)[]} samples */
  const path = samples => samples.map((sample, index) => {
    if (typeof sample !== "number") return "";
    const point = `${SAMPLES - samples.length + index} ${(39 - 38 * (sample - low) / (high - low)).toFixed(1)}`;
    return `${typeof samples[index - 1] === "number" ? "L" : `M${point}L`}${point}`;
  }).join("");
  const lines = series.map((samples, index) => drawn("path", { class: `series${index}`, d: path(samples) }));
  return h("figure", {},
    h("figcaption", {}, h("span", {}, title), h("b", {}, value)),
    drawn("svg", { viewBox: `0 0 ${SAMPLES} 40`, preserveAspectRatio: "none", "aria-hidden": "true" }, ...lines),
    h("small", {}, `${low} to ${high} ${unit}, over a minute`));
}

/** @param {(Link | undefined)[]} history */
function plots(history) {
  const now = history.at(-1), signals = history.map(link => link?.signal_dbm);
  const losses = [history.map(link => link && 100 * link.loss), history.map(link => link && 100 * link.loss_back)];
  const delays = history.map(link => link?.rtt_ms), heard = signals.filter(it => typeof it === "number");
  /** @type {(samples: (number | undefined)[], least: number) => number} */
  const top = (samples, least) => {
    const most = Math.max(least, ...samples.map(it => it ?? 0)), step = 10 ** Math.floor(Math.log10(most));
    return Math.ceil(most / step) * step;
  };
  const best = Math.max(...heard);
  return h("div", { class: "plots" },
    heard.length > 0 && plot(`Signal, best ${best}`, now?.signal_dbm ? `${now.signal_dbm} dBm` : "–", [signals],
      [5 * Math.floor(Math.min(...heard) / 5 - 1), 5 * Math.ceil(best / 5 + 1), "dBm"]),
    plot("Loss out · in (dashed)", now ? `${percent(now.loss)} · ${percent(now.loss_back)}` : "–", losses,
      [0, top(losses.flat(), 10), "%"]),
    plot("Round trip", now ? `${now.rtt_ms.toFixed(1)} ms` : "–", [delays], [0, top(delays, 2), "ms"]));
}

/** @param {string} key @returns {Tab} */
function neighboursTab(key) {
  const element = h("div", { class: "stack" });
  /** A link that goes down keeps its card. @type {Map<string, {card: Element, to?: Router, history: (Link | undefined)[]}>} */
  const cards = new Map();
  const rest = h("div", { class: "stack" });
  const refresh = async () => {
    const { router, mesh, isLive } = await fetchRouter(key, "links.json"), routers = byId(mesh);
    const links = new Map(linksOf(mesh, router.id).map(link => [`${link.target} ${link.interface}`, link]));
    for (const [name, link] of links) {
      cards.set(name, { ...cards.get(name) ?? { card: h("section"), history: [] }, to: routers.get(link.target) });
    }
    for (const [name, { card, to, history }] of cards) {
      const link = links.get(name);
      history.push(link);
      history.splice(0, history.length - SAMPLES);
      card.className = `verdict ${link ? quality(link) : "bad"}`;
      update(card, h("h2", {}, routerLink(to)), h("p", {}, link ? linkWords(link) : "The link is down."),
        isLive ? plots(history) : h("p", {}, `Cost ${link?.cost}, round trip ${link?.rtt_ms.toFixed(1)} ms`));
      if (card.parentNode !== element) element.insertBefore(card, rest.parentNode && rest);
    }
    const lost = mesh.lost_links.filter(link => [link.source, link.target].includes(router.id)).map(link =>
      h("li", {}, routerLink(routers.get(link.source === router.id ? link.target : link.source)), `, ${span(link.ago_s)} ago`));
    update(rest,
      cards.size === 0 && section("No neighbours", "No link is up. Links appear here as soon as they are heard."),
      lost.length > 0 && section("Links that went down within a day", h("ul", {}, ...lost)));
    if (!rest.parentNode) element.append(rest);
    setSubject(element, router);
  };
  return { element, period: 1000, refresh };
}

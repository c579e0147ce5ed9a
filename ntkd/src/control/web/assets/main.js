// Shows the tab that the address names, as in #router/10.0.0.7, and keeps it fresh while the page can be seen.

/** @type {Record<string, [string, (key: string) => Tab]>} */
const TABS = {
  router: ["Router", routerTab], neighbours: ["Neighbours", neighboursTab], mesh: ["Mesh", meshTab], services: ["Services", servicesTab],
};
const [main, nav, heading, notice] = ["main", "nav", "h1", "#notice"].map(it => /** @type {Element} */ (document.querySelector(it)));

/** Names the router that a tab shows, unless the viewer has left that tab. @type {(tab: Element, router: Router) => void} */
const setSubject = (tab, router) => {
  if (!tab.isConnected) return;
  document.title = label(router);
  const isOther = location.hash.includes("/");
  update(heading, h("span", {}, label(router)), isOther && h("a", { href: "#router" }, "back to the start"));
};

async function showTab() {
  const [word, key = ""] = location.hash.slice(1).split("/");
  const name = Object.hasOwn(TABS, word) ? word : saved ? "mesh" : "router", tab = TABS[name][1](key);
  update(nav, ...Object.entries(TABS).map(([other, [title]], index) => h("a", {
    href: `#${other}${key && index < 2 ? `/${key}` : ""}`, "aria-current": other === name ? "page" : "false",
  }, title)));
  update(heading, h("span", {}, document.title = ["mesh", "services"].includes(name) ? "The whole mesh" : "…"));
  main.replaceChildren(tab.element);
  scrollTo(0, 0);
  /** @type {(text: string, isFault: boolean) => void} */
  const tell = (text, isFault) => {
    if (!tab.element.isConnected) return;
    if (notice.textContent !== text) notice.textContent = text;
    notice.className = isFault ? "fault" : "";
    main.className = isFault ? "stale" : "";
  };
  tell(tab.element.firstChild ? "" : "Loading…", false);
  for (let isFirst = true; tab.element.isConnected; isFirst = false) {
    if (isFirst || !document.hidden) {
      await tab.refresh().then(
        () => tell(saved ? `As it was at ${new Date(saved.time).toLocaleString()}.` : "", false),
        error => tell(`No news: ${error.message}.${saved ? "" : " Trying again…"}`, true));
    }
    if (saved) return;
    await new Promise(done => setTimeout(done, Math.min(tab.period, main.className ? 2000 : Infinity)));
  }
}

onhashchange = showTab;
showTab();

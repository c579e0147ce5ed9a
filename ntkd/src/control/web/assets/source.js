// Where the figures come from: the router that serves the page, or the file itself.

/** @type {{time: string, mesh: Mesh} | null} */
const saved = JSON.parse(document.getElementById("saved")?.textContent ?? "null");

let lastMesh = saved?.mesh;

/** @param {string} path @returns {Promise<any>} */
async function fetchJson(path) {
  const silent = () => { throw new Error("the router that serves this page does not answer"); };
  const response = await fetch(path, { signal: AbortSignal.timeout(path === "mesh.json" ? 60e3 : 12e3) }).catch(silent);
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json().catch(silent);
}

/** @param {(text: string) => void} progress @returns {Promise<Mesh>} */
async function fetchMesh(progress) {
  if (saved) return saved.mesh;
  for (let pause = 100; ; pause = Math.min(2 * pause, 1000)) {
    const answer = await fetchJson("mesh.json");
    if (answer.routers) return lastMesh = answer;
    progress(`Asking the routers: ${answer.answered} have answered, ${answer.waiting} to go…`);
    await new Promise(done => setTimeout(done, pause));
  }
}

/** @param {Mesh} mesh */
const byId = mesh => new Map([...mesh.routers].reverse().map(router => [router.id, router]));

/**
 * A router, with a mesh that has at least its links. One that cannot be asked is taken from the whole mesh.
 * @param {string} key An IP address or an id, or nothing for the router that serves the page.
 * @returns {Promise<{router: Router, mesh: Mesh, isLive: boolean}>}
 */
async function fetchRouter(key, path = "router.json") {
  const isAddress = /^(\d+\.){3}\d+$|^[\da-f]*:[\da-f:]+$/.test(key);
  const known = lastMesh?.routers.find(it => keyOf(it) === key);
  if (!saved && (!key || (isAddress && known?.id !== key))) {
    const mesh = await fetchJson(key ? `${path}?${key}` : path);
    return { router: mesh.routers[0], mesh, isLive: true };
  }
  const mesh = await fetchMesh(() => {});
  const router = mesh.routers.find(it => key ? [it.id, keyOf(it)].includes(key) : it.id === mesh.asker);
  if (!router) throw new Error("the mesh has no such router");
  return { router, mesh, isLive: false };
}

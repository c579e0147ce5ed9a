// The page in Chromium: on the demo's real daemons, and on a made-up mesh of 1,000 routers with hostile texts.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { createInterface } from "node:readline";
import { after, before, test } from "node:test";

import { chromium } from "playwright-core";

const NTKD = process.env.E2E_NTKD ?? "target/debug/ntkd", FOLDER = "target/page";
const SCREENS = {
  phone: { viewport: { width: 360, height: 740 }, deviceScaleFactor: 2, isMobile: true, hasTouch: true, colorScheme: "light" },
  desktop: { viewport: { width: 1280, height: 860 }, colorScheme: "dark" },
};
const HOSTILE = "</script><img src=x onerror=alert(1)>";
let demo, browser, origin;

before(async () => {
  mkdirSync(FOLDER, { recursive: true });
  demo = spawn(NTKD, ["demo", "--web", "127.0.0.1:0"], { stdio: ["ignore", "pipe", "inherit"] });
  for await (const line of createInterface(demo.stdout)) if ((origin = line.match(/http:\S+\//)?.[0])) break;
  assert.ok(origin, "the demo serves no page");
  browser = await chromium.launch({ executablePath: "/usr/bin/chromium" });
});

after(async () => {
  demo.kill();
  await browser?.close();
});

/** It fails if the page has an error, breaks its policy, or loads anything from elsewhere. */
async function withPage(screen, body) {
  const page = await browser.newPage(SCREENS[screen]), faults = [];
  page.on("pageerror", error => faults.push(error.stack));
  page.on("dialog", dialog => faults.push(dialog.message()));
  page.on("console", it => it.type() === "error" && !it.text().startsWith("Failed to load") && faults.push(it.text()));
  page.on("request", it => it.url().startsWith(origin) || it.url().startsWith("file:") || faults.push(it.url()));
  const shoot = async name => {
    await page.screenshot({ path: `${FOLDER}/${screen}-${name}.png`, fullPage: name !== "large" });
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth) <= SCREENS[screen].viewport.width, name);
  };
  const press = locator => SCREENS[screen].hasTouch ? locator.tap() : locator.click();
  const open = name => press(page.locator("nav").getByText(name));
  await body({ page, shoot, press, open }).finally(() => assert.deepEqual(faults, []));
  await page.close();
}

function largeMesh() {
  let seed = 1;
  const random = () => (seed = seed * 48271 % 2147483647) / 2147483647;
  const spots = Array.from({ length: 1000 }, () => [random(), random()]);
  const routers = spots.map((_, at) => ({
    id: `id${at}`, name: `roof${at}`, state: "well", reason: null, missing_s: null, address: `1.${at >> 5}.${at & 31}`,
    ipv4: `10.1.${at >> 5}.${at & 31}`, ipv6: null, version: "0.1.0", release: 3, uptime_s: 9000 * at, problems: [],
    is_gateway: at % 150 === 9, gateway: "id9", internet: [], prefixes: [], location: null, contact: null, services: [],
  }));
  Object.assign(routers[0], {
    name: HOSTILE, contact: HOSTILE, state: "needs_attention", problems: [{ code: "x", cause: HOSTILE, cure: HOSTILE.repeat(9) }],
    services: ["javascript:alert(1)//http://", " http://a", "data:text/html,x", "HTTPS://wiki/"].map(url => ({ title: HOSTILE, url })),
  });
  Object.assign(routers[1], { state: "missing", missing_s: 300 });
  const links = spots.flatMap(([x, y], a) => spots.slice(0, a).flatMap(([u, v], b) => Math.hypot(x - u, y - v) > 0.05 ? [] : [{
    source: `id${a}`, target: `id${b}`, interface: "wlan0", interface_back: "wlan0", cost: 100, rtt_ms: 2, bandwidth: 54e6,
    loss: random() < 0.01 ? 0.3 : 0, loss_back: random() < 0.04 ? 0.02 : 0, signal_dbm: -60, suspect: false,
  }]));
  return { asker: "id5", concerns: [{ kind: "problem", router: "id0", text: HOSTILE }], routers, links, lost_links: [] };
}

for (const screen of Object.keys(SCREENS)) {
  test(`the demo's mesh on a ${screen}`, () => withPage(screen, async ({ page, shoot, press, open }) => {
    await page.goto(origin);
    await page.getByText("roof0 is well").waitFor();
    assert.equal(await page.locator("h1").textContent(), "roof0");
    await page.getByText(/IPv4 is shared by roof[38], \d hops away/).waitFor();
    await shoot("router");
    await open("Neighbours");
    await page.locator("figure path[d^='M56']").first().waitFor({ state: "attached" });
    await shoot("neighbours");
    await open("Mesh");
    await page.getByText(/^13 routers, and \d+ things? to look at/).waitFor();
    await page.getByText(/went down/).waitFor();
    assert.equal(await page.locator("circle.gateway").count(), 2);
    await shoot("mesh");
    await press(page.locator("circle", { hasText: "roof2:" }));
    await page.getByText("roof2 is well").waitFor();
    await open("Services");
    await page.getByText("Voice chat").waitFor();
    assert.deepEqual(await page.locator("main a[href^=http]").allTextContents(), ["Wiki"]);
    await shoot("services");
  }));

  test(`1,000 routers and hostile texts on a ${screen}`, () => withPage(screen, async ({ page, shoot, press, open }) => {
    const mesh = largeMesh();
    await page.route("**/mesh.json", route => route.fulfill({ json: mesh }));
    await page.route("**/router.json?*", route => route.fulfill({ json: mesh }));
    const start = Date.now();
    await page.goto(`${origin}#mesh`);
    await page.locator("circle").nth(999).waitFor();
    console.log(`${screen}: 1,000 routers and ${mesh.links.length} links drawn in ${Date.now() - start} ms`);
    await shoot("large");
    await page.getByRole("searchbox").fill("roof777");
    await page.getByText("1 found").waitFor();
    assert.equal(await page.locator("circle:not(.faded)").count(), 1);
    await open("Services");
    await page.locator(".directory").waitFor();
    assert.deepEqual(await page.locator("main a:not([href^='#'])").evaluateAll(all => all.map(it => it.href)), ["https://wiki/"]);
    await press(page.locator(".directory small a").first());
    await page.getByText(`${HOSTILE} needs attention`).waitFor();
    assert.equal(await page.locator("img").count(), 0);
    await shoot("hostile");
    await page.goto(`${origin}#router/id1`);
    await page.getByText("roof1 is missing: it was last heard 5 min ago").waitFor();
  }));
}

test("loading, empty and unreachable states say so, and a signal is plotted", () => withPage("phone", async ({ page, shoot, open }) => {
  const mesh = largeMesh(), [router, neighbour] = mesh.routers.slice(5);
  let answer = { answered: 7, waiting: 9 };
  await page.route("**/*.json", route => answer ? route.fulfill({ json: answer }) : route.abort());
  await page.goto(`${origin}#services`);
  await page.getByText("7 have answered, 9 to go").waitFor();
  answer = { ...mesh, routers: [router], links: [], concerns: [] };
  await page.getByText("No router lists a service yet").waitFor();
  await open("Mesh");
  await page.getByText("1 router, and nothing is wrong").waitFor();
  await open("Neighbours");
  await page.getByText("No link is up").waitFor();
  for (const [signal_dbm, loss] of [[-81, 0.3], [-70, 0.1], [-58, 0], [-63, 0.02]]) {
    const link = { ...mesh.links[0], source: router.id, target: neighbour.id, signal_dbm, loss };
    answer = { ...answer, routers: [router, neighbour], links: [link] };
    await page.getByText(`${signal_dbm} dBm`, { exact: true }).waitFor();
  }
  await page.getByText("best -58").waitFor();
  await shoot("aiming");
  answer = null;
  await page.getByText("the router that serves this page does not answer").waitFor();
  await shoot("unreachable");
}));

test("a saved file works by keyboard alone", () => withPage("desktop", async ({ page }) => {
  const input = "wait\non 0 ntkd mesh --format html\n", file = resolve(FOLDER, "mesh.html");
  const printed = execFileSync(NTKD, ["lab", "ring:5"], { input, encoding: "utf8" });
  writeFileSync(file, printed.slice(printed.indexOf("<!doctype"), printed.indexOf("</html>")));
  await page.goto(`file://${file}`);
  await page.getByText("5 routers, and nothing is wrong").waitFor();
  const tabTo = async selector => {
    for (let presses = 0; !await page.locator(`${selector}:focus`).count(); presses++) {
      assert.ok(presses < 20, `Tab does not reach ${selector}`);
      await page.keyboard.press("Tab");
    }
  };
  const box = () => page.locator(".view svg").evaluate(({ viewBox: { baseVal: { x, width } } }) => ({ x, width }));
  await tabTo("svg");
  const whole = await box();
  for (const key of ["+", "ArrowRight"]) await page.keyboard.press(key);
  assert.ok((await box()).width === whole.width / 2 && (await box()).x > whole.width / 4);
  await tabTo("td a");
  await page.keyboard.press("Enter");
  await page.getByText(/is well$/).waitFor();
  await page.getByText("As it was at").waitFor();
}));

/**
 * Lets a map be zoomed and panned: by its buttons, the wheel with Ctrl, dragging, pinching and keys.
 * @param {Element} map Holds the `svg`, an `output` for what is under the pointer, and buttons with their factors.
 */
function zoomable(map) {
  const svg = /** @type {SVGSVGElement} */ (map.querySelector("svg")), box = svg.viewBox.baseVal, { width, height } = box;
  /** @type {(value: number, low: number, high: number) => number} */
  const within = (value, low, high) => Math.min(Math.max(value, low), high);
  /** @type {(x: number, y: number) => void} */
  const moveBy = (x, y) => {
    box.x = within(box.x + x, 0, width - box.width);
    box.y = within(box.y + y, 0, height - box.height);
  };
  /** @param {number} factor */
  const zoomBy = (factor, { x, y } = { x: box.x + box.width / 2, y: box.y + box.height / 2 }) => {
    const zoom = within(factor * width / box.width, 1, 64), shrink = width / zoom / box.width;
    box.width = width / zoom;
    box.height = height / zoom;
    moveBy((x - box.x) * (1 - shrink), (y - box.y) * (1 - shrink));
    svg.style.setProperty("--zoom", `${zoom}`);
    svg.style.setProperty("--dot", `${zoom ** -0.6}`);
    svg.classList.toggle("named", zoom >= Number(svg.dataset.names));
    svg.classList.toggle("zoomed", zoom > 1);
  };
  /** @param {MouseEvent} event */
  const placeOf = event => new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM()?.inverse());
  svg.onwheel = event => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoomBy(1.015 ** -within(event.deltaY, -25, 25), placeOf(event));
  };
  /** @type {Map<number, PointerEvent>} */
  const pressed = new Map();
  let travel = 0;
  svg.onpointerdown = event => {
    pressed.set(event.pointerId, event);
    travel = 0;
  };
  svg.onpointerup = svg.onpointercancel = svg.onpointerleave = event => pressed.delete(event.pointerId);
  svg.onpointermove = event => {
    const { target, pointerId } = event, before = pressed.get(pointerId);
    const output = /** @type {Element} */ (map.querySelector("output"));
    output.textContent = target instanceof SVGCircleElement ? target.textContent : "";
    if (!before) return;
    pressed.set(pointerId, event);
    /** @type {(a: MouseEvent, b: MouseEvent) => number} */
    const gap = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
    const other = [...pressed.values()].find(it => it !== event), from = placeOf(before), to = placeOf(event);
    travel += gap(before, event);
    if (other) zoomBy((gap(event, other) + 1) / (gap(before, other) + 1), placeOf(other));
    else moveBy(from.x - to.x, from.y - to.y);
  };
  // A drag that ends on a link does not follow it.
  svg.onclick = () => travel < 8;
  svg.tabIndex = 0;
  svg.onkeydown = event => {
    const factor = { "+": 2, "=": 2, "-": 0.5 }[event.key];
    const step = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (factor) zoomBy(factor);
    if (step) moveBy(step[0] * box.width / 5, step[1] * box.height / 5);
    if (factor || step) event.preventDefault();
  };
  for (const button of map.querySelectorAll("button")) button.onclick = () => zoomBy(Number(button.value));
}

for (const map of document.querySelectorAll(".map")) {
  const svg = map.querySelector("svg"), box = svg.viewBox.baseVal, { width, height } = box;
  const within = (value, low, high) => Math.min(Math.max(value, low), high);
  const moveTo = (x, y) => {
    box.x = within(x, 0, width - box.width);
    box.y = within(y, 0, height - box.height);
  };
  const zoomBy = (factor, { x, y }) => {
    const zoom = within(factor * width / box.width, 1, 64), shrink = width / zoom / box.width;
    box.width = width / zoom;
    box.height = height / zoom;
    moveTo(x - (x - box.x) * shrink, y - (y - box.y) * shrink);
    svg.style.cssText = `--zoom:${zoom};--dot:${zoom ** -0.6}`;
    svg.classList.toggle("named", zoom >= svg.dataset.names);
    svg.classList.toggle("zoomed", zoom > 1);
  };
  svg.onwheel = event => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    const pointer = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    zoomBy(1.015 ** -within(event.deltaY, -25, 25), pointer);
  };
  svg.onpointermove = ({ buttons, movementX, movementY, target }) => {
    const scale = svg.getScreenCTM().a;
    if (buttons) moveTo(box.x - movementX / scale, box.y - movementY / scale);
    map.querySelector("output").textContent = target.matches("circle") ? target.textContent : "";
  };
  for (const button of map.querySelectorAll("button")) {
    button.onclick = () => zoomBy(button.value, { x: box.x + box.width / 2, y: box.y + box.height / 2 });
  }
}

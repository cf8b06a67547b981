"use strict";
// What every figure does: it keeps its view, fits its window, answers keys and touch, and prints.

const element = (id) => document.getElementById(id);
const numbers = JSON.parse(element("numbers").textContent);
const [BLUE, SKY, RED, GREY, BLACK, PINK] = ["#0072b2", "#56b4e9", "#d55e00", "#a0a0a0", "#000000", "#cc79a7"];
const ORANGE = "#e69f00";
const TURN = Math.PI / 12;
const ZOOM = 1.25;
const PAGE_WIDTH = 640; // Pixels that fit between the margins of A4 or Letter

// Plotly reads tags in any text that it is given. In the axes of a 3-D view, it also shows entities as they are typed.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const untagged = (text) => text.replaceAll("<", "‹").replaceAll(">", "›");
const brief = (text) => plain(text.length > 36 ? `${text.slice(0, 17)}…${text.slice(-18)}` : text);
const axis = (text, more) => ({ title: { text: plain(text) }, zeroline: false, gridcolor: "#eef0f2", automargin: true, ...more });
const narrow = () => document.body.clientWidth < 600;

const colourBar = (text, more) => ({
  title: { text: plain(text), side: narrow() ? "bottom" : "right" }, thickness: 12, len: 0.7,
  ...(narrow() && { orientation: "h", y: 0, yref: "container", yanchor: "bottom", len: 0.9 }), ...more,
});

const figures = [];

class Figure {
  // `picture` gives the traces and the layout, whose camera or ranges are those of the first view.
  constructor(id, picture) {
    Object.assign(this, { picture, plot: element(`${id}-plot`) });
    figures.push(this);
    this.draw(null);
    this.plot.on("plotly_doubleclick", () => setTimeout(() => this.reset()));
    const frame = this.plot.closest("figure");
    const actions = { closer: () => this.zoom(ZOOM), further: () => this.zoom(1 / ZOOM), reset: () => this.reset(), save: () => this.save(id) };
    frame.querySelectorAll("button[data-action]").forEach((x) => x.addEventListener("click", actions[x.dataset.action]));
    const keys = {
      ArrowLeft: () => this.turn(1, 0), ArrowRight: () => this.turn(-1, 0), ArrowUp: () => this.turn(0, -1), ArrowDown: () => this.turn(0, 1),
      "+": actions.closer, "=": actions.closer, "-": actions.further, 0: actions.reset,
    };
    this.plot.addEventListener("keydown", (event) => {
      if (!(event.key in keys) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys[event.key]();
    });
  }

  // Plotly tells nobody of a turn by touch, so the camera is read from its scene.
  get scene() {
    return this.plot._fullLayout?.scene?._scene;
  }

  get view() {
    if (this.scene) return { camera: this.scene.getCamera() };
    return { x: [...this.plot._fullLayout.xaxis.range], y: [...this.plot._fullLayout.yaxis.range] };
  }

  draw(view) {
    const { traces, layout } = this.picture(this.plot.clientWidth / this.plot.clientHeight);
    if (view?.camera) layout.scene.camera = view.camera;
    if (view?.x) Object.assign(layout, { xaxis: { ...layout.xaxis, range: view.x }, yaxis: { ...layout.yaxis, range: view.y } });
    const common = {
      width: this.plot.clientWidth, height: this.plot.clientHeight,
      margin: { l: 10, r: 10, t: 10, b: layout.scene ? 0 : 50 },
      font: { family: "system-ui, sans-serif" },
      legend: { orientation: "h", x: 0, xref: "container", y: 1, yref: "container", yanchor: "top" },
    };
    Plotly.react(this.plot, traces, { ...common, ...layout }, { displayModeBar: false, scrollZoom: false, doubleClick: false });
    this.scene?.setViewport(this.plot._fullLayout.scene); // Plotly skips this if the layout's camera is as it was.
  }

  update() {
    this.draw(this.view);
  }

  reset() {
    this.draw(null);
  }

  zoom(factor) {
    const { camera, ...ranges } = this.view;
    const closer = ([low, high]) => [-1, 1].map((sign) => (low + high) / 2 + (sign * (high - low)) / 2 / factor);
    if (!camera) return this.draw({ x: closer(ranges.x), y: closer(ranges.y) });
    for (const k of "xyz") camera.eye[k] = camera.center[k] + (camera.eye[k] - camera.center[k]) / factor;
    return this.draw({ camera });
  }

  // In 2-D, the view slides.
  turn(across, up) {
    const { camera, x, y } = this.view;
    const slid = (range, sign) => range.map((end) => end - (sign * (range[1] - range[0])) / 10);
    if (!camera) return this.draw({ x: slid(x, across), y: slid(y, up) });
    const [dx, dy, dz] = [..."xyz"].map((k) => camera.eye[k] - camera.center[k]);
    const [distance, azimuth] = [Math.hypot(dx, dy, dz), Math.atan2(dy, dx) + across * TURN];
    const elevation = Math.max(-1.5, Math.min(1.5, Math.asin(dz / distance) + up * TURN));
    const towards = [Math.cos(elevation) * Math.cos(azimuth), Math.cos(elevation) * Math.sin(azimuth), Math.sin(elevation)];
    [..."xyz"].forEach((k, i) => { camera.eye[k] = camera.center[k] + distance * towards[i]; });
    return this.draw({ camera });
  }

  save(filename) {
    if (this.scene) this.plot.layout.scene.camera = this.view.camera;
    Plotly.downloadImage(this.plot, { filename, scale: 3, width: this.plot.clientWidth, height: this.plot.clientHeight });
  }

  // A figure is printed as it stands, but smaller. WebGL's picture is gone by then, so a copy stands in for it.
  freeze() {
    const [width, height] = [this.plot.clientWidth, this.plot.clientHeight];
    const zoom = Math.min(1, (this.plot.closest(".pair") ? 0.5 : 1) * (PAGE_WIDTH / width));
    Object.assign(this.plot.style, { width: `${width}px`, height: `${height}px`, zoom });
    if (!this.scene) return;
    this.scene.glplot.redraw();
    const { canvas } = this.scene.glplot;
    this.copy = Object.assign(document.createElement("canvas"), { width: canvas.width, height: canvas.height });
    this.copy.getContext("2d").drawImage(canvas, 0, 0);
    this.copy.style.cssText = canvas.style.cssText;
    canvas.after(this.copy);
    canvas.style.visibility = "hidden";
  }

  thaw() {
    this.copy?.remove();
    this.scene?.glplot.canvas.style.removeProperty("visibility");
    Object.assign(this.plot.style, { width: "", height: "", zoom: "" });
  }
}

// On a touch screen a swipe scrolls the page, until a figure is tapped.
document.addEventListener("click", (event) => {
  const tapped = event.target.closest("figure");
  document.querySelectorAll("figure").forEach((x) => x.classList.toggle("active", x === tapped));
});

let [drawnWidth, opened] = [document.body.clientWidth, null];
addEventListener("resize", () => {
  if (opened || drawnWidth === document.body.clientWidth) return;
  drawnWidth = document.body.clientWidth;
  figures.forEach((x) => x.reset());
});
addEventListener("beforeprint", () => {
  if (opened) return;
  figures.forEach((x) => x.freeze());
  opened = [...document.querySelectorAll("details:not([open])")];
  opened.forEach((x) => { x.open = true; });
});
addEventListener("afterprint", () => {
  figures.forEach((x) => x.thaw());
  opened?.forEach((x) => { x.open = false; });
  opened = null;
});

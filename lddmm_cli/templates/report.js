"use strict";
// Draws the report's figures from the numbers in the page. A point is [x, y] or [x, y, z], and holds null if missing.

const element = (id) => document.getElementById(id);
const numbers = JSON.parse(element("numbers").textContent);
const { mean, links } = numbers;
const solid = mean[0].length === 3;
const AXES = ["x", "y", "z"].slice(0, mean[0].length);
const [BLUE, SKY, RED, GREY, BLACK, PINK] = ["#0072b2", "#56b4e9", "#d55e00", "#a0a0a0", "#000000", "#cc79a7"];
const ORANGE = "#e69f00";
const GROUPS = [BLUE, ORANGE, "#009e73", PINK, RED, SKY, BLACK, GREY];
const SYMBOLS = ["circle", "square", "triangle-up", "diamond", "triangle-down", "cross", "x", "star"];
const DOT = (solid ? 0.6 : 1) * Math.max(3, Math.min(9, 55 / Math.sqrt(mean.length)));

// Plotly reads tags in any text that it is given.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const labels = numbers.labels.map(plain);
const names = numbers.names.map(plain);
const moved = (shape, move, amount) => shape.map((point, i) => point.map((x, k) => x + amount * (move[i][k] ?? 0)));
const axis = (text, more) => ({ title: { text: plain(text) }, zeroline: false, gridcolor: "#eef0f2", automargin: true, ...more });

function draw(id, traces, layout) {
  const buttons = layout.scene ? ["zoom3d", "pan3d", "orbitRotation", "resetCameraLastSave3d"] : ["pan2d", "resetScale2d"];
  const common = {
    margin: { l: 10, r: 10, t: 30, b: layout.scene ? 0 : 50 },
    font: { family: "system-ui, sans-serif" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    uirevision: "kept",
  };
  const config = { responsive: true, scrollZoom: false, displaylogo: false, modeBarButtons: [[...buttons, "toImage"]] };
  Plotly.react(element(`${id}-plot`), traces, { ...common, ...layout }, config);
}

// Shapes in space

function trace(points, name, style) {
  const coordinates = Object.fromEntries(AXES.map((key, k) => [key, points.map((point) => point && point[k])]));
  return { type: solid ? "scatter3d" : "scatter", name, showlegend: Boolean(name), hoverinfo: "skip", ...coordinates, ...style };
}

const lines = (runs, color, width, name) =>
  trace(runs.flatMap((run) => [...run, null]), name, { mode: "lines", line: { color, width: width * (solid ? 2 : 1) } });

const dots = (points, name, marker, hovertext) =>
  trace(points, name, { mode: "markers", marker: { size: DOT, ...marker }, hovertext, hoverinfo: hovertext ? "text" : "skip" });

const wires = (shape, color) => lines(links.map((link) => link.map((i) => shape[i])), color, 1.3);
const outline = (shape, color, name) => [wires(shape, color), dots(shape, name, { color }, labels)];
const spokes = (from, to) => lines(from.map((point, i) => [point, to[i]]), GREY, 0.8);

const rings = (shape, which, name) =>
  dots(which.map((i) => shape[i]), name, { color: RED, symbol: "circle-open", size: 2 * DOT + 3, line: { width: 2 } });

// An unseen marker keeps each name clear of its landmark's dot and ring.
const naming = (shape, which) => trace(which.map((i) => shape[i]), "", {
  mode: "markers+text", text: which.map((i) => labels[i]), textposition: "top right", marker: { size: 2 * DOT, opacity: 0 },
});

// Axes of one scale that hold all these points, and stay put while a shape moves.
function space(points) {
  const ranges = AXES.map((_, k) => {
    const values = points.map((point) => point[k]).filter((x) => x !== null);
    return [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  });
  const longest = Math.max(...ranges.map(([low, high]) => high - low)) || 1;
  const padded = ranges.map(([low, high]) => [low - 0.05 * longest, high + 0.05 * longest]);
  if (numbers.flipY) padded[1].reverse();
  const [xaxis, yaxis, zaxis] = padded.map((range, k) => axis(numbers.axes[k], { range }));
  if (!solid) return { xaxis: { ...xaxis, showgrid: false }, yaxis: { ...yaxis, showgrid: false, scaleanchor: "x" } };
  const aspectratio = Object.fromEntries(AXES.map((key, k) => [key, (1.45 * Math.abs(padded[k][1] - padded[k][0])) / longest]));
  const camera = { eye: { x: 1.55, y: 1.25, z: 0.6 }, center: { x: 0, y: 0, z: -0.22 } };
  return { scene: { xaxis, yaxis, zaxis, aspectmode: "manual", aspectratio, camera, dragmode: "turntable" } };
}

// `picture` gives the traces, the points to make room for, the shape that bears the names, and those always named.
function viewer(id, picture) {
  const box = element(`${id}-labels`);
  const redraw = () => {
    const { traces, extent, shape, named = [] } = picture();
    draw(id, [...traces, naming(shape, box.checked ? [...labels.keys()] : named)], space(extent));
  };
  box.addEventListener("change", redraw);
  return redraw;
}

function showData() {
  const points = numbers.cloud.flat();
  const whose = numbers.cloud.flatMap((_, row) => labels.map((label) => `${names[row]}, landmark ${label}`));
  const title = `landmarks of ${numbers.cloud.length < names.length ? "the first " : ""}${numbers.cloud.length} shapes`;
  const traces = [dots(points, title, { color: BLUE, size: 0.55 * DOT, opacity: 0.4 }, whose), ...outline(mean, BLACK, "mean")];
  viewer("data", () => ({ traces, extent: [...points, ...mean], shape: mean }))();
}

// The grid is stored at a few stations along the way, and goes straight between them.
function gridAt(grids, share) {
  return grids.flatMap((stations) => {
    const place = ((share + 1) / 2) * (stations.length - 1);
    const before = Math.min(Math.floor(place), stations.length - 2);
    const between = (a, b) => a + (place - before) * (b - a);
    return stations[before].map((line, i) => line.map((point, j) => point.map((x, k) => between(x, stations[before + 1][i][j][k]))));
  });
}

function showMovements(id, movements, startOf) {
  const [choice, slider] = [element(`${id}-choice`), element(`${id}-slider`)];
  const redraw = viewer(id, () => {
    const { move, reach, grids, rings: ringed } = movements[choice.selectedIndex];
    const amount = slider.valueAsNumber;
    const shape = moved(mean, move, amount);
    element(`${id}-amount`).value = amount.toFixed(1);
    const traces = [
      lines(gridAt(grids, amount / reach), "#b5dcf3", 0.8, solid ? "" : "space, as the smooth fields carry it"),
      spokes(mean, shape),
      ...outline(mean, GREY, "mean"),
      ...outline(shape, BLUE, "moved"),
      rings(shape, ringed, ringed.length ? "significant" : ""),
    ];
    return { traces, shape, extent: [-reach, reach].flatMap((end) => moved(mean, move, end)) };
  });
  const choose = () => {
    const { reach } = movements[choice.selectedIndex];
    Object.assign(slider, { min: -reach, max: reach, step: 0.1, value: startOf(reach) });
    redraw();
  };
  choice.addEventListener("change", choose);
  slider.addEventListener("input", redraw);
  choose();
}

// Subjects through time

// The outline of a region about a point, in each plane of two of its axes.
function region(centre, axes) {
  const turns = Array.from({ length: 33 }, (_, k) => (k * Math.PI) / 16);
  const planes = axes.flatMap((a, i) => axes.slice(0, i).map((b) => [a, b]));
  return planes.map(([a, b]) => turns.map((t) => centre.map((x, k) => x + Math.cos(t) * a[k] + Math.sin(t) * b[k])));
}

function showTimeline({ label, log, trend, subjects }, chosen) {
  const course = (track, name, color, width) => ({
    x: track.when, y: track.travelled, name, showlegend: Boolean(name), hoverinfo: "text", hovertext: plain(track.name ?? ""),
    mode: track.name ? "lines+markers" : "lines", line: { color, width }, marker: { size: 3 * width },
  });
  const { forecasts } = chosen;
  const bars = { ...course(forecasts, `${forecasts.label}: 95%`, ORANGE), mode: "markers", marker: { size: 8, symbol: "square" } };
  draw("timeline", [
    ...subjects.map((subject) => course(subject, "", SKY, 0.8)),
    course(trend, "trend", BLACK, 3),
    course(chosen, plain(chosen.name), BLUE, 2.5),
    { ...bars, error_y: { array: forecasts.doubts } },
  ], { xaxis: axis(label, log && { type: "log" }), yaxis: axis("distance along its trend") });
}

function showSeries(series) {
  const { trend, subjects } = series;
  const [choice, slider, play] = ["choice", "slider", "play"].map((part) => element(`series-${part}`));
  const last = trend.times.length - 1;
  const extent = [trend, ...subjects].flatMap((track) => track.shapes.flat());
  const redraw = viewer("series", () => {
    const [now, chosen] = [slider.valueAsNumber, subjects[choice.selectedIndex]];
    const soFar = (track) => track.shapes.filter((_, k) => track.times[k] <= trend.times[now] + 1e-4);
    const paths = (track) => mean.map((_, i) => soFar(track).map((shape) => shape[i]));
    const regions = (shapes) => shapes.flatMap((shape, k) => shape.flatMap((point, i) =>
      point[0] === null ? [] : region(point, chosen.forecasts.axes[k][i])));
    element("series-amount").value = trend.words[now];
    const traces = [
      lines(subjects.slice(0, 30).flatMap(paths), "#b5dcf3", 0.8, "subjects"),
      lines(paths(trend), BLACK, 1.5),
      ...outline(trend.shapes[now], BLACK, "trend"),
      lines(paths(chosen), BLUE, 1.5),
      dots(soFar(chosen).flat(), plain(chosen.name), { color: BLUE, size: 0.6 * DOT }),
      lines(regions(soFar(chosen.forecasts)), ORANGE, 1.5, chosen.forecasts.times.length ? `${chosen.forecasts.label}: 95%` : ""),
    ];
    return { traces, shape: trend.shapes[now], extent: [...extent, ...regions(chosen.forecasts.shapes).flat()] };
  });
  const choose = () => {
    redraw();
    showTimeline(series, subjects[choice.selectedIndex]);
  };
  const playFrom = (now) => {
    slider.value = now;
    play.disabled = now < last;
    redraw();
    if (now < last) setTimeout(playFrom, 40, now + 1);
  };
  Object.assign(slider, { min: 0, max: last, value: last });
  slider.addEventListener("input", redraw);
  choice.addEventListener("change", choose);
  play.addEventListener("click", () => playFrom(0));
  choose();
}

// Charts

function showComponents({ scores: [x, y], shares, colourings }) {
  const choice = element("components-choice");
  const some = (rows, name, marker) => ({
    x: rows.map((i) => x[i]), y: rows.map((i) => y[i]), hovertext: rows.map((i) => names[i]), hoverinfo: "text",
    mode: "markers", name, showlegend: Boolean(name), marker: { size: 8, color: BLUE, ...marker },
  });
  const redraw = () => {
    const { title, values, groups, cells } = colourings[choice?.selectedIndex] ?? {};
    const rows = [...x.keys()];
    let traces = [some(rows, "", values && { color: values, colorscale: "Viridis", colorbar: { title: { text: plain(title) } } })];
    if (groups) {
      const members = (group) => rows.filter((i) => cells[i] === group);
      traces = groups.map((group, k) => some(members(group), plain(group), { color: GROUPS[k], symbol: SYMBOLS[k] }));
      traces.push(some(members(""), "not given", { color: GREY, symbol: "circle-open" }));
    }
    const [across, up] = shares.map((share, k) => `component ${k + 1}: ${(100 * share).toFixed(0)}% of the variance`);
    draw("components", traces, { xaxis: axis(across), yaxis: axis(up, { scaleanchor: "x" }) });
  };
  choice?.addEventListener("change", redraw);
  redraw();
}

function showCheck({ data, model }) {
  const top = 1.08 * Math.max(...data.sds, ...model.sds);
  const equal = { x: [0, top], y: [0, top], mode: "lines", line: { color: GREY, width: 1 }, hoverinfo: "skip" };
  const each = { x: data.sds, y: model.sds, mode: "markers", marker: { color: BLUE }, hovertext: labels, hoverinfo: "text" };
  draw("scatter", [equal, each], {
    showlegend: false,
    xaxis: axis("a landmark's scatter in the data", { range: [0, top] }),
    yaxis: axis("in the model", { range: [0, top] }),
  });
  const observed = { type: "bar", x0: 1, y: data.spectrum, name: "data", marker: { color: SKY } };
  const predicted = { x0: 1, y: model.spectrum, name: "model", mode: "markers", marker: { color: BLACK } };
  draw("spectrum", [observed, predicted], { xaxis: axis("mode"), yaxis: axis("standard deviation along it") });
}

// The table of specimens

function makeSortable(table) {
  const headings = [...table.tHead.rows[0].cells];
  const collator = new Intl.Collator(undefined, { numeric: true });
  headings.forEach((heading, column) => heading.addEventListener("click", () => {
    const numeric = heading.classList.contains("number");
    const sign = { ascending: -1, descending: 1 }[heading.getAttribute("aria-sort")] ?? (numeric ? -1 : 1);
    const order = (a, b) => {
      if (!a.textContent || !b.textContent) return !a.textContent - !b.textContent; // Blanks go last, either way.
      return sign * (numeric ? a.dataset.value - b.dataset.value : collator.compare(a.textContent, b.textContent));
    };
    table.tBodies[0].append(...[...table.tBodies[0].rows].sort((a, b) => order(a.cells[column], b.cells[column])));
    headings.forEach((other) => other.removeAttribute("aria-sort"));
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  }));
  headings[1].setAttribute("aria-sort", "descending");
}

function showSpecimens(table) {
  let chosen = table.tBodies[0].rows[0];
  const redraw = viewer("specimen", () => {
    const { shape, shift, filled, departure, rings: worst } = numbers.specimens[chosen.dataset.row];
    const expected = shift ? moved(mean, shift, 1) : mean;
    const shades = {
      color: departure.map((x) => x ?? 0), cmin: 0, cmax: 5, size: 1.25 * DOT,
      colorscale: [[0, "#cfe6f5"], [0.4, BLUE], [0.7, "#7a1f5c"], [1, BLACK]],
      colorbar: { title: { text: "departure", side: "right" }, thickness: 12, len: 0.7 },
    };
    const traces = [
      spokes(expected, shape),
      ...outline(expected, GREY, "expected"),
      wires(shape, BLUE),
      dots(shape, "specimen", shades, labels.map((label, i) => `${label}: departure ${departure[i]}`)),
      rings(shape, worst, "departs most"),
      dots(filled, filled.length ? "filled in" : "", { color: PINK, symbol: "diamond" }),
    ];
    element("specimen-name").textContent = chosen.cells[0].textContent;
    return { traces, shape, named: worst, extent: [...expected, ...shape, ...filled] };
  });
  const choose = (row) => {
    chosen.classList.remove("chosen");
    chosen = row;
    chosen.classList.add("chosen");
    redraw();
  };
  table.tBodies[0].addEventListener("click", (event) => {
    const row = event.target.closest("tr");
    if (row?.querySelector("button")) choose(row);
  });
  choose(chosen);
}

document.body.classList.toggle("solid", solid);
if (element("specimens")) makeSortable(element("specimens"));
showData();
if (numbers.components) showComponents(numbers.components);
if (numbers.series) showSeries(numbers.series);
if (numbers.modes.length) showMovements("modes", numbers.modes, () => 2);
if (numbers.effects.length) showMovements("effects", numbers.effects, (reach) => reach);
if (numbers.check) showCheck(numbers.check);
if (element("specimens")) showSpecimens(element("specimens"));

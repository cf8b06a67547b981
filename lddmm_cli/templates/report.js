"use strict";
// Draws each section's figures from the numbers in the page.

const GROUPS = [BLUE, ORANGE, "#009e73", PINK, RED, SKY, BLACK, GREY];
const SYMBOLS = ["circle", "square", "triangle-up", "diamond", "triangle-down", "cross", "x", "star"];
const names = numbers.names.map(plain);
const meanName = numbers.series ? "trend at the start" : "mean";
const outward = `inward (-) or outward (+), ${numbers.units}`;
const dense = solid && surface && !surface.lent; // The landmarks are the surface's vertices, and are not drawn.

function showData() {
  const points = numbers.cloud.flat();
  const whose = numbers.cloud.flatMap((_, row) => labels.map((label) => `${names[row]}, landmark ${label}`));
  const title = `landmarks of ${numbers.cloud.length < names.length ? "the first " : ""}${numbers.cloud.length} shapes`;
  const cloud = dense ? [] : [dots(points, title, { color: BLUE, size: 0.55 * DOT, opacity: 0.4 }, whose), ...outline(mean, BLACK, meanName)];
  const spread = () => ({ values: surface.spread, title: `sd inward and outward, ${numbers.units}`, signed: false });
  viewer("data", () => ({
    traces: [...(surface ? body(surface.points, solid ? meanName : "", solid ? spread() : {}) : []), ...cloud],
    extent: [...points, ...(surface?.points ?? mean)], shape: mean,
  }));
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

// On a surface, colour gives the displacement at its true size, however far the slider goes.
function movedBody({ move, surface: own, rings: ringed }, amount, masked, unit) {
  const chosen = new Set(ringed);
  const values = own.heights.map((x, i) => (masked && !chosen.has(i) ? null : (Math.sign(amount) || 1) * x));
  const colours = { values, title: `${outward}${unit}`, least: greatest(own.heights), blank: "not significant" };
  const points = moved(surface.points, own.move ?? move, amount);
  return [...body(points, "moved", colours), ...(dense && !masked ? [border(points, chosen, "significant within")] : [])];
}

function showMovements(id, movements, startOf, unit) {
  const [choice, slider, mask] = ["choice", "slider", "mask"].map((part) => element(`${id}-${part}`));
  const choose = () => {
    const { reach } = movements[choice.selectedIndex];
    Object.assign(slider, { min: -reach, max: reach, step: 0.1, value: startOf(reach) });
  };
  choose();
  const figure = viewer(id, () => {
    const movement = movements[choice.selectedIndex];
    const { move, reach, grids, rings: ringed } = movement;
    const amount = slider.valueAsNumber;
    const shape = moved(mean, move, amount);
    element(`${id}-amount`).value = amount.toFixed(1);
    const grid = lines(gridAt(grids, amount / reach), "#b5dcf3", 0.8, grids.length ? "space, as the smooth fields carry it" : "");
    const traces = [
      ...(dense ? [] : [grid, spokes(mean, shape), ...outline(mean, GREY, meanName)]),
      ...(surface ? movedBody(movement, amount, mask?.checked, unit) : []),
      ...(surface && !surface.lent ? [] : outline(shape, BLUE, "moved")),
      ...(dense ? [] : [rings(shape, ringed, "significant")]),
    ];
    const ends = [-reach, reach].flatMap((end) => moved(surface?.points ?? mean, movement.surface?.move ?? move, end));
    return { traces, shape, extent: [...ends, ...mean], side: movement.surface?.side };
  });
  choice.addEventListener("change", () => {
    choose();
    if (solid && !surface) figure.update();
    else figure.reset();
  });
  slider.addEventListener("input", () => figure.update());
  mask?.addEventListener("change", () => figure.update());
}

// Subjects through time

// The outline of a region about a point, in each plane of two of its axes.
function region(centre, axes) {
  const turns = Array.from({ length: 33 }, (_, k) => (k * Math.PI) / 16);
  const planes = axes.flatMap((a, i) => axes.slice(0, i).map((b) => [a, b]));
  return planes.map(([a, b]) => turns.map((t) => centre.map((x, k) => x + Math.cos(t) * a[k] + Math.sin(t) * b[k])));
}

function timeline({ label, log, trend, subjects }, chosen) {
  const course = (track, name, color, width) => ({
    x: track.when, y: track.travelled, name, showlegend: Boolean(name), hoverinfo: "text", hovertext: plain(track.name ?? ""),
    mode: track.name ? "lines+markers" : "lines", line: { color, width }, marker: { size: 3 * width },
  });
  const { forecasts } = chosen;
  const bars = { ...course(forecasts, `${forecasts.label}: 95%`, ORANGE), mode: "markers", marker: { size: 8, symbol: "square" } };
  const traces = [
    ...subjects.map((subject) => course(subject, "", SKY, 0.8)),
    course(trend, "trend", BLACK, 3),
    course(chosen, brief(chosen.name), BLUE, 2.5),
    { ...bars, error_y: { array: forecasts.doubts } },
  ];
  return { traces, layout: { xaxis: axis(label, log && { type: "log" }), yaxis: axis("distance along its trend") } };
}

function showSeries(series) {
  const { trend, subjects } = series;
  const [choice, slider, play] = ["choice", "slider", "play"].map((part) => element(`series-${part}`));
  const last = trend.times.length - 1;
  const extent = [trend, ...subjects].flatMap((track) => track.shapes.flat());
  Object.assign(slider, { min: 0, max: last, value: last });
  const figure = viewer("series", () => {
    const [now, chosen] = [slider.valueAsNumber, subjects[choice.selectedIndex]];
    const soFar = (track) => track.shapes.filter((_, k) => track.times[k] <= trend.times[now] + 1e-4);
    const paths = (track) => mean.map((_, i) => soFar(track).map((shape) => shape[i]));
    const regions = (shapes) => shapes.flatMap((shape, k) => shape.flatMap((point, i) =>
      point[0] === null ? [] : region(point, chosen.forecasts.axes[k][i])));
    element("series-amount").value = trend.words[now];
    const traces = [
      ...(surface && !surface.lent ? body(trend.shapes[now], dense ? "trend" : "") : []),
      ...(dense ? [] : [lines(subjects.slice(0, 30).flatMap(paths), "#b5dcf3", 0.8, "subjects"), lines(paths(trend), BLACK, 1.5)]),
      ...(dense ? [] : outline(trend.shapes[now], BLACK, "trend")),
      lines(paths(chosen), BLUE, 1.5),
      dots(soFar(chosen).flat(), brief(chosen.name), { color: BLUE, size: 0.6 * DOT }),
      lines(regions(soFar(chosen.forecasts)), ORANGE, 1.5, chosen.forecasts.times.length ? `${chosen.forecasts.label}: 95%` : ""),
    ];
    return { traces, shape: trend.shapes[now], extent: [...extent, ...regions(chosen.forecasts.shapes).flat()] };
  });
  const chart = new Figure("timeline", () => timeline(series, subjects[choice.selectedIndex]));
  const playFrom = (now) => {
    slider.value = now;
    play.disabled = now < last;
    figure.update();
    if (now < last) setTimeout(playFrom, 40, now + 1);
  };
  slider.addEventListener("input", () => figure.update());
  choice.addEventListener("change", () => {
    if (solid) figure.update();
    else figure.reset();
    chart.reset();
  });
  play.addEventListener("click", () => playFrom(0));
}

// Charts

function showComponents({ scores: [x, y], shares, colourings }) {
  const choice = element("components-choice");
  const some = (rows, name, marker) => ({
    x: rows.map((i) => x[i]), y: rows.map((i) => y[i]), hovertext: rows.map((i) => names[i]), hoverinfo: "text",
    mode: "markers", name, showlegend: Boolean(name), marker: { size: 8, color: BLUE, ...marker },
  });
  const figure = new Figure("components", () => {
    const { title, values, groups, cells } = colourings[choice?.selectedIndex] ?? {};
    const rows = [...x.keys()];
    let traces = [some(rows, "", values && { color: values, colorscale: "Viridis", colorbar: { title: { text: brief(title), side: "right" }, thickness: 12 } })];
    if (groups) {
      const members = (group) => rows.filter((i) => cells[i] === group);
      traces = groups.map((group, k) => some(members(group), brief(group), { color: GROUPS[k], symbol: SYMBOLS[k] }));
      traces.push(some(members(""), "not given", { color: GREY, symbol: "circle-open" }));
    }
    const [across, up] = shares.map((share, k) => `component ${k + 1}: ${(100 * share).toFixed(0)}% of the variance`);
    return { traces, layout: { xaxis: axis(across), yaxis: axis(up, { scaleanchor: "x" }) } };
  });
  choice?.addEventListener("change", () => figure.update());
}

function showCheck({ data, model }) {
  const top = 1.08 * Math.max(...data.sds, ...model.sds);
  const equal = { x: [0, top], y: [0, top], mode: "lines", line: { color: GREY, width: 1 }, hoverinfo: "skip" };
  const each = { x: data.sds, y: model.sds, mode: "markers", marker: { color: BLUE }, hovertext: labels, hoverinfo: "text" };
  const square = (text) => axis(text, { range: [0, top] });
  new Figure("scatter", () => ({
    traces: [equal, each], layout: { showlegend: false, xaxis: square("a landmark's scatter in the data"), yaxis: square("in the model") },
  }));
  const observed = { type: "bar", x0: 1, y: data.spectrum, name: "data", marker: { color: SKY } };
  const predicted = { x0: 1, y: model.spectrum, name: "model", mode: "markers", marker: { color: BLACK } };
  new Figure("spectrum", () => ({ traces: [observed, predicted], layout: { xaxis: axis("mode"), yaxis: axis("standard deviation along it") } }));
}

// Specimens

// All share one scale, which is logarithmic, since a slip of the hand can depart a hundred times as far as the rest.
function departureShades(departure) {
  const top = Math.max(5, ...numbers.specimens.map((x) => greatest(x.departure ?? [])));
  const ticks = [0, 1, 2, 5, 10, 20, 50, 100, 1000].filter((x) => x <= top);
  return {
    color: departure.map((x) => Math.log1p(x ?? 0)), cmin: 0, cmax: Math.log1p(top), size: 1.25 * DOT,
    colorscale: [[0, "#cfe6f5"], [0.4, BLUE], [0.7, "#7a1f5c"], [1, BLACK]],
    colorbar: colourBar("departure", { tickvals: ticks.map(Math.log1p), ticktext: ticks.map(String) }),
  };
}

function specimenBody({ points, heights, z, sd }, colouring) {
  const colours = {
    z: { values: z, title: "z of a dent (-) or a bulge (+)", least: 5, blank: "not seen" },
    heights: { values: heights, title: outward, blank: "not seen" },
    sd: { values: sd ?? heights.map(() => null), title: `sd inward and outward, ${numbers.units}`, signed: false, blank: "seen" },
  };
  return body(points, "specimen", colours[colouring ?? "heights"]);
}

function showSpecimens(table) {
  let chosen = table.tBodies[0].rows[0];
  const colouring = element("specimen-choice");
  const figure = viewer("specimen", () => {
    const { shape, shift, filled, departure, rings: worst, surface: own } = numbers.specimens[chosen.dataset.row];
    const expected = shift ? moved(mean, shift, 1) : mean;
    element("specimen-name").textContent = chosen.cells[0].textContent;
    const coloured = own ? specimenBody(own, colouring?.value) : [];
    if (own && !surface.lent) {
      const traces = [...(solid ? [] : outline(expected, GREY, "expected")), ...coloured];
      return { traces, shape: own.points, extent: [...expected, ...own.points], side: own.side };
    }
    const traces = [
      ...coloured,
      spokes(expected, shape),
      ...outline(expected, GREY, "expected"),
      wires(shape, BLUE),
      dots(shape, "specimen", own ? { color: BLUE } : departureShades(departure), labels.map((label, i) => `${label}: departure ${departure[i]}`)),
      rings(shape, worst, "stands out"),
      dots(filled, filled.length ? "filled in" : "", { color: PINK, symbol: "diamond" }),
    ];
    return { traces, shape, named: worst, extent: [...expected, ...shape, ...filled, ...(own?.points ?? [])] };
  });
  colouring?.addEventListener("change", () => figure.update());
  makeChoosable(table, (row) => {
    chosen = row;
    if (solid && !dense) figure.update();
    else figure.reset();
  });
}

document.body.classList.toggle("solid", solid);
if (element("specimens")) makeSortable(element("specimens"));
showData();
if (numbers.components) showComponents(numbers.components);
if (numbers.series) showSeries(numbers.series);
if (numbers.modes.length) showMovements("modes", numbers.modes, () => 2, " at 1 sd");
if (numbers.effects.length) showMovements("effects", numbers.effects, (reach) => (dense ? 1 : reach), "");
if (numbers.check) showCheck(numbers.check);
if (element("specimens")) showSpecimens(element("specimens"));

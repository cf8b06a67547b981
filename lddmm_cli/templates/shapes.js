"use strict";
// Landmarks and surfaces in space. A point is [x, y] or [x, y, z], and holds null if it is missing.

const { mean, links, surface } = numbers;
const solid = mean[0].length === 3;
const AXES = ["x", "y", "z"].slice(0, mean[0].length);
const DOT = (solid ? 0.6 : 1) * Math.max(3, Math.min(9, 55 / Math.sqrt(mean.length)));
const SIGNED = ["#053061", "#4393c3", "#f7f7f7", "#d6604d", "#67001f"].map((colour, k) => [k / 4, colour]);
const SIZES = ["#ffffe5", "#fee391", "#fe9929", "#cc4c02", "#662506"].map((colour, k) => [k / 4, colour]);
const labels = numbers.labels.map(plain);

const moved = (shape, move, amount) => shape.map((point, i) => point.map((x, k) => x + amount * (move[i][k] ?? 0)));
const greatest = (values) => values.reduce((most, x) => Math.max(most, Math.abs(x ?? 0)), 0);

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
  dots(which.map((i) => shape[i]), which.length ? name : "", { color: surface ? BLACK : RED, symbol: "circle-open", size: 2 * DOT + 3, line: { width: surface ? 1 : 2 } });

// Surfaces

// A surface or a filled outline at `points`. Its `values` may be left out, and where one is null it is grey.
function body(points, name, { values, title, signed = true, least = 0, blank = "" } = {}) {
  const top = Math.max(least, greatest(values ?? [])) || 1;
  const scale = { cmin: signed ? -top : 0, cmax: top, colorscale: signed ? SIGNED : SIZES, colorbar: colourBar(title ?? "") };
  const hovertext = values?.map((x, i) => `${surface.lent ? "" : `point ${labels[i]}: `}${x ?? blank}`);
  if (!solid) {
    const closed = surface.curves.filter((curve) => curve[0] === curve.at(-1)).map((curve) => curve.map((i) => points[i]));
    const filled = { ...lines(closed, "#555555", 1), fill: "toself", fillcolor: "rgba(120, 130, 140, 0.2)" };
    const marker = values && { color: values, size: 1.5 * DOT + 2, line: { color: "#555555", width: 0.5 }, ...scale };
    return [filled, dots(points, name, marker ?? { color: BLUE }, hovertext)];
  }
  const mesh = (cells, style) => trace(points, "", {
    type: "mesh3d", ...Object.fromEntries([..."ijk"].map((key, k) => [key, cells.map((cell) => cell[k])])),
    lighting: { ambient: 0.74, diffuse: 0.36, specular: 0.15, fresnel: 0, facenormalsepsilon: 0, vertexnormalsepsilon: 0 }, ...style,
  });
  if (!values) return [mesh(surface.cells, { name, color: "#e8dfd0" })];
  const known = (cell) => cell.every((i) => values[i] !== null);
  const others = surface.cells.filter((cell) => !known(cell));
  return [
    mesh(surface.cells.filter(known), { name, intensity: values.map((x) => x ?? 0), hovertext, hoverinfo: "text", ...scale }),
    ...(others.length ? [mesh(others, { name: blank, showlegend: Boolean(blank), color: "#a8adb3" })] : []),
  ];
}

// The border of the `chosen` points, through the middles of the edges that it crosses.
function border(points, chosen, name) {
  const middle = (a, b) => points[a].map((x, k) => (x + points[b][k]) / 2);
  const crossings = (cell) => cell.flatMap((a, k) => (chosen.has(a) === chosen.has(cell.at(k - 1)) ? [] : [middle(a, cell.at(k - 1))]));
  return lines(surface.cells.map(crossings).filter((run) => run.length), BLACK, 2.5, chosen.size ? name : "");
}

// The view

// Names are annotations, which nothing hides. Those near the right edge run to the left.
function naming(shape, which, [left, right]) {
  return which.filter((i) => shape[i][0] !== null).map((i) => {
    const side = (shape[i][0] - left) / (right - left);
    return {
      ...Object.fromEntries(AXES.map((key, k) => [key, shape[i][k]])), text: brief(numbers.labels[i]), showarrow: false,
      xanchor: solid ? "center" : side > 0.6 ? "right" : "left", yanchor: "bottom", yshift: DOT / 2 + 2,
      font: { size: 11 }, bgcolor: "rgba(255, 255, 255, 0.7)", borderpad: 0,
    };
  });
}

// Axes of one scale that hold all these points, and stay put while a shape moves. The camera looks at a `side`.
function space(points, side, proportions) {
  const ranges = AXES.map((_, k) => {
    const values = points.map((point) => point[k]).filter((x) => x !== null);
    return [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  });
  const longest = Math.max(...ranges.map(([low, high]) => high - low)) || 1;
  const padded = ranges.map(([low, high]) => [low - 0.07 * longest, high + 0.07 * longest]);
  const spans = padded.map(([low, high]) => high - low);
  if (numbers.flipY) padded[1].reverse();
  const [xaxis, yaxis, zaxis] = padded.map((range, k) => axis(numbers.axes[k], { range }));
  if (!solid) return { xaxis: { ...xaxis, showgrid: false }, yaxis: { ...yaxis, showgrid: false, scaleanchor: "x" } };
  [xaxis, yaxis, zaxis].forEach((each, k) => Object.assign(each, {
    visible: !surface, title: { text: untagged(numbers.axes[k]), font: { size: 11 } }, tickfont: { size: 10 }, nticks: 5,
  }));
  // The box is as large as fits, whichever way it is turned.
  const size = (surface ? 2.3 * Math.min(1, 0.95 * proportions) : 1.75 * Math.min(1, 0.85 * proportions)) / Math.hypot(...spans);
  const aspectratio = Object.fromEntries(AXES.map((key, k) => [key, size * spans[k]]));
  const [x, y, z] = side ?? [0.75, 0.6, 0.29];
  const camera = { eye: { x: 2.4 * x, y: 2.4 * (numbers.flipY ? -y : y), z: 2.4 * z }, center: { x: 0, y: 0, z: 0 }, up: { x: 0, y: 0, z: 1 } };
  return { scene: { xaxis, yaxis, zaxis, aspectmode: "manual", aspectratio, camera, dragmode: "turntable" } };
}

// A surface has no axes about it. Three bars from one corner give its scale and its directions.
function triad({ xaxis, yaxis, zaxis }) {
  const ranges = [xaxis, yaxis, zaxis].map(({ range }) => [Math.min(...range), Math.max(...range)]);
  const room = Math.max(...ranges.map(([low, high]) => high - low)) / 5;
  const power = 10 ** Math.floor(Math.log10(room));
  const length = Number((power * [5, 2, 1].find((x) => x * power <= room)).toPrecision(1));
  const corner = ranges.map(([low]) => low + 0.5 * room);
  const ends = AXES.map((_, k) => corner.map((x, j) => x + (j === k) * length));
  const annotations = ends.map(([x, y, z], k) => ({
    x, y, z, text: plain(k ? numbers.towards[k] : `${length} ${numbers.units} ${numbers.towards[k]}`), showarrow: false, font: { size: 10, color: "#5d6670" },
  }));
  return { bars: lines(ends.map((end) => [corner, end]), GREY, 1), annotations };
}

// `picture` gives the traces, the points to make room for, the shape that bears the names, and those always named.
function viewer(id, picture) {
  const box = element(`${id}-labels`);
  const figure = new Figure(id, (proportions) => {
    const { traces, extent, shape, side = surface?.side, named = [] } = picture();
    const layout = space(extent, side, proportions);
    const axes = layout.scene ?? layout;
    const which = box?.checked ? [...labels.keys()].filter((i) => i % numbers.namedEvery === 0 || named.includes(i)) : named;
    axes.annotations = naming(shape, which, axes.xaxis.range);
    if (!(solid && surface)) return { traces, layout };
    const { bars, annotations } = triad(axes);
    axes.annotations.push(...annotations);
    return { traces: [...traces, bars], layout };
  });
  box?.addEventListener("change", () => figure.update());
  return figure;
}

"use strict";
// The explorer's figure, for one, two, or more objectives. Each function takes the `scene` that explorer.js
// describes, draws into `svg`, and returns its caption. Text only ever enters through textContent.

function shape(parent, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

const NO_DESIGN = "This page has no design to show for this question.";
const shortened = (text, most) => (text.length > most ? `${text.slice(0, most - 1)}…` : text);
const valueOf = (row, objective) => row.cells[objective.column][0];
const valuesOf = (views, objective) => views.flatMap((view) => view.rows.map((row) => valueOf(row, objective)));

// Maps the span of `values` onto the pixels `from` to `to`, with about `count` round ticks.
function scale(values, from, to, count, percent) {
  let [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
  const margin = 0.05 * (high - low) || 0.1 * Math.abs(high) || 1;
  [low, high] = [low - margin, high + margin];
  const unit = 10 ** Math.floor(Math.log10((high - low) / count));
  let step = unit * [1, 2, 5, 10].find((size) => size * unit >= (high - low) / count);
  if (values.every(Number.isInteger)) step = Math.max(1, step);
  const first = Math.ceil(low / step);
  const length = values.length ? Math.floor(high / step) - first + 1 : 0;
  const written = (value) => value.toLocaleString("en", { maximumSignificantDigits: 7 });
  return Object.assign((value) => from + ((to - from) * (value - low)) / (high - low), {
    ticks: Array.from({ length: Math.min(length, 20) }, (_, i) => (first + i) * step + 0),
    text: (value) => (percent ? `${written(100 * value)}%` : written(value)),
    shows: (value) => value !== null && value >= low && value <= high,
  });
}

function frame(svg, { width, height }, across, up, top = 12) {
  const y = scale(up.values, height - 46, top, 7, up.percent);
  const left = 36 + 7 * Math.max(1, ...y.ticks.map((tick) => y.text(tick).length));
  const x = scale(across.values, left, width - 14, width / 70, across.percent);
  const box = { left, right: width - 14, top, bottom: height - 46 };
  const rule = (kind, x1, y1, x2, y2) => shape(svg, "line", { class: kind, x1, y1, x2, y2 });
  const upright = (kind, value) => rule(kind, x(value), box.top, x(value), box.bottom);
  const level = (kind, value) => rule(kind, box.left, y(value), box.right, y(value));
  for (const tick of x.ticks) {
    upright("grid", tick);
    shape(svg, "text", { class: "tick", x: x(tick), y: box.bottom + 18 }, x.text(tick));
  }
  for (const tick of y.ticks) {
    level("grid", tick);
    shape(svg, "text", { class: "tick end", x: left - 8, y: y(tick) + 4 }, y.text(tick));
  }
  shape(svg, "path", { class: "axis", d: `M${left},${top}V${box.bottom}H${box.right}` });
  shape(svg, "text", { x: (left + box.right) / 2, y: height - 6 }, shortened(across.label, 40));
  shape(svg, "text", { transform: `translate(14,${box.bottom / 2}) rotate(-90)` }, shortened(up.label, 36));
  return { x, y, upright, level, box };
}

// A design's mark, which can be clicked. The table offers the same choice to the keyboard.
function mark(svg, scene, row, tag, attributes, choose = () => scene.select(row)) {
  const states = { thin: row.marks.includes("thin"), capped: !scene.allows(row), chosen: row === scene.chosen };
  const classes = ["design", ...Object.keys(states).filter((state) => states[state])];
  const size = tag === "circle" ? { r: states.chosen ? 7 : 4 } : {};
  const node = shape(svg, tag, { class: classes.join(" "), ...size, ...attributes });
  shape(node, "title", {}, row.opening);
  node.addEventListener("click", choose);
}

const chosenLast = (scene) => [...scene.view.rows].sort((a, b) => (a === scene.chosen) - (b === scene.chosen));

function drawPrice(svg, scene) {
  const [objective] = scene.objectives;
  const { stops, label, percent } = scene.slider;
  const across = { values: stops.map((stop) => stop.threshold), label: `threshold for ${label}`, percent };
  const rows = scene.views.map((view) => view.rows[0]);
  const up = { ...objective, values: valuesOf(scene.views, objective) };
  // Thresholds without a design get a strip above the axes, so that a cross is level with no value.
  const { x, y, upright, level, box } = frame(svg, scene, across, up, rows.every(Boolean) ? 12 : 46);
  if (!rows.every(Boolean)) {
    shape(svg, "rect", { class: "strip", x: 0, y: 2, width: box.right, height: 28, rx: 4 });
    shape(svg, "text", { class: "quiet end", x: box.left - 6, y: 21 }, "none");
  }
  const at = (i) => [x(stops[i].threshold), rows[i] ? y(valueOf(rows[i], objective)) : 22];
  upright("recorded", stops.find((stop) => stop.view === 0).threshold);
  if (y.shows(scene.caps[0])) level("limit", scene.caps[0]);
  shape(svg, "path", { class: "front", d: rows.map((row, i) => (row ? (rows[i - 1] ? "L" : "M") + at(i) : "")).join("") });
  rows.forEach((row, i) => {
    const [cx, cy] = at(i);
    if (row) mark(svg, scene, row, "circle", { cx, cy }, () => scene.move(i));
    else shape(svg, "text", { class: scene.views[i] === scene.view ? "none chosen" : "none", x: cx, y: cy }, "×");
  });
  const crosses = rows.every(Boolean) ? "" : " A cross in the strip above: no design was reported.";
  if (scene.charted === false) {
    return `This chart does not show the question that is now asked. It is for ${label} alone, with everything else as recorded.${crosses}`;
  }
  return `Each point is the best design at that threshold. The dotted line is the recorded one.${crosses}`;
}

function drawFront(svg, scene) {
  const [first, second] = scene.objectives;
  const [across, up] = scene.objectives.map((objective) => ({ ...objective, values: valuesOf([...scene.views, scene.view], objective) }));
  const { x, y, upright, level } = frame(svg, scene, across, up);
  const at = (row) => [x(valueOf(row, first)), y(valueOf(row, second))];
  const stairs = (view, kind) => {
    const corners = view.rows.map(at).sort((a, b) => (first.maximize ? b[0] - a[0] : a[0] - b[0]));
    shape(svg, "path", { class: kind, d: corners.map(([h, v], i) => (i ? `H${h}V${v}` : `M${h},${v}`)).join("") });
  };
  if (scene.view !== scene.recorded) stairs(scene.recorded, "recorded");
  stairs(scene.view, "front");
  if (x.shows(scene.caps[0])) upright("limit", scene.caps[0]);
  if (y.shows(scene.caps[1])) level("limit", scene.caps[1]);
  for (const row of chosenLast(scene)) mark(svg, scene, row, "circle", { cx: at(row)[0], cy: at(row)[1] });
  return scene.view.rows.length ? "Each point is a design, and the large one is selected." : NO_DESIGN;
}

function drawParallel(svg, scene) {
  const { objectives, width, height } = scene;
  const gap = (width - 100) / (objectives.length - 1);
  const x = (i) => 50 + i * gap;
  const scales = objectives.map((o) => scale(valuesOf([...scene.views, scene.view], o), height - 32, 12, 7, o.percent));
  const line = (row) => ({ points: objectives.map((o, i) => [x(i), scales[i](valueOf(row, o))]).join(" ") });
  if (scene.view !== scene.recorded) {
    for (const row of scene.recorded.rows) shape(svg, "polyline", { class: "recorded", ...line(row) });
  }
  for (const row of chosenLast(scene)) mark(svg, scene, row, "polyline", line(row));
  scales.forEach((y, i) => {
    shape(svg, "path", { class: "axis", d: `M${x(i)},12V${height - 32}` });
    for (const tick of y.ticks) shape(svg, "text", { class: "tick end", x: x(i) - 6, y: y(tick) + 4 }, y.text(tick));
    if (y.shows(scene.caps[i])) shape(svg, "path", { class: "limit", d: `M${x(i) - 20},${y(scene.caps[i])}h40` });
    shape(svg, "text", { x: x(i), y: height - 10 }, shortened(objectives[i].label, Math.max(4, Math.min(14, gap / 7))));
  });
  if (!scene.view.rows.length) return NO_DESIGN;
  return "Each line is a design, and the bold one is selected. Lines that cross show a trade-off.";
}

// Draws a key's points in the panels that its model declares.

import { html, number, svg } from "./elements.js";

const MARGIN = { top: 8, right: 10, bottom: 22, left: 56 };
const COLOURS = 5;
const SECOND = 1000, MINUTE = 60 * SECOND, HOUR = 60 * MINUTE, DAY = 24 * HOUR;
const TIME_STRIDES = [
  ...[1, 2, 5, 10, 15, 30].flatMap((n) => [n * SECOND, n * MINUTE]),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
].sort((a, b) => a - b);
const MARKS = { reading: "●", estimate: "━", probability: "━", forecast: "╍" };

export function chart(model, allPoints, width) {
  const isTimed = (point) => typeof point.estimate.time === "string";
  const timed = isTimed(allPoints.at(-1));
  const points = allPoints.filter((point) => isTimed(point) === timed);
  const xs = points.map(({ estimate }) => (timed ? Date.parse(estimate.time) : estimate.time));
  const panels = model.panels.flatMap((panel) => {
    const traces = panel.series
      .map((series) => ({ ...series, colour: colourOf(series, panel), samples: samples(series, points, xs, timed, model.band_sds) }))
      .filter((trace) => trace.samples.some(({ y }) => Number.isFinite(y)));
    return traces.length ? [{ ...panel, traces }] : [];
  });
  const ends = panels.flatMap(({ traces }) => traces.map((trace) => trace.samples.at(-1).x));
  const [first, last] = [xs[0], Math.max(xs.at(-1), ...ends)];
  const span = last > first ? [first, last] : [first - (timed ? 5 * SECOND : 5), first + (timed ? SECOND : 1)];
  const ticks = (timed ? timeTicks : stepTicks)(...span, Math.max(Math.floor(width / 120), 3));
  return panels.map((panel, i) => figure(panel, span, ticks, width, i ? 130 : 240));
}

/** The first reading is grey. Lines take the colours in turn, and then other readings do. */
function colourOf(series, panel) {
  const [first, ...readings] = panel.series.filter(({ role }) => role === "reading");
  const coloured = [...panel.series.filter(({ role }) => role !== "reading"), ...readings];
  return series === first ? "reading" : `c${coloured.indexOf(series) % COLOURS}`;
}

function samples(series, points, xs, timed, bandSds) {
  const usualGap = (xs.at(-1) - xs[0]) / Math.max(xs.length - 1, 1);
  let ahead = series.ahead_steps;
  if (timed) ahead = series.ahead_seconds === null ? ahead * usualGap : series.ahead_seconds * SECOND;
  return points.map(({ reading, estimate }, i) => {
    const y = (series.source === "input" ? reading : estimate)?.[series.column] ?? NaN;
    const half = bandSds * (estimate[series.sd] ?? NaN);
    return { x: xs[i] + ahead, y, low: estimate[series.low] ?? y - half, high: estimate[series.high] ?? y + half };
  });
}

function figure(panel, [first, last], ticks, width, height) {
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const axis = verticalAxis(panel, height > 200 ? 5 : 3);
  const x = (value) => left + ((value - first) / (last - first)) * (right - left);
  const y = (value) => bottom - Math.min(Math.max(axis.share(value), 0), 1) * (bottom - top);
  const across = (value, kind) => svg("line", { class: kind, x1: left, x2: right, y1: y(value), y2: y(value) });
  const label = (text, at, level, anchor) => svg("text", { x: at, y: level, "text-anchor": anchor }, text);
  const title = panel.unit ? `${panel.title} (${panel.unit})` : panel.title;
  const legend = panel.traces.map(({ role, column, colour }) => html("span", { class: colour }, `${MARKS[role]} ${column}`));
  const drawing = svg(
    "svg",
    { width, height, role: "img", "aria-label": title },
    ...axis.ticks.flatMap((tick) => [across(tick, "grid"), label(axis.label(tick), left - 6, y(tick) + 4, "end")]),
    ...ticks.filter(({ at }) => x(at) < width - 30).map(({ at, text }) => label(text, x(at), height - 5, "middle")),
    ...panel.guides.filter((level) => axis.share(level) > 0 && axis.share(level) < 1).map((level) => across(level, "guide")),
    ...panel.traces.toReversed().flatMap((trace) => shapes(trace, x, y)),
  );
  return html("figure", {}, html("figcaption", {}, html("h3", {}, title), ...legend), drawing);
}

function shapes({ role, colour, samples }, x, y) {
  const at = (sample, field) => `${x(sample.x).toFixed(1)},${y(sample[field]).toFixed(1)}`;
  const path = (kind, parts) => svg("path", { class: `${kind} ${role === "forecast" ? role : ""} ${colour}`, d: parts.join("") });
  const lines = runs(samples, (sample) => Number.isFinite(y(sample.y)));
  const dotted = role === "reading" ? lines.flat() : lines.filter((run) => run.length === 1).flat();
  const dots = path("dots", dotted.map((sample) => `M${at(sample, "y")}h0`));
  if (role === "reading") return [dots];
  const bands = runs(samples, (sample) => Number.isFinite(y(sample.low) + y(sample.high))).map(
    (run) => `M${run.map((each) => at(each, "low")).join("L")}L${run.toReversed().map((each) => at(each, "high")).join("L")}Z`,
  );
  return [path("band", bands), path("line", lines.map((run) => `M${run.map((each) => at(each, "y")).join("L")}`)), dots];
}

/** Stretches of known samples, so that an unknown leaves a gap. */
function runs(samples, isKnown) {
  const found = [[]];
  for (const sample of samples) isKnown(sample) ? found.at(-1).push(sample) : found.push([]);
  return found.filter((run) => run.length);
}

function verticalAxis({ scale, traces }, count) {
  if (scale === "probability") return { share: (p) => p, ticks: [0, 0.5, 1], label: (p) => `${p * 100}%` };
  const warp = scale === "log" ? (value) => Math.log(Math.max(value, 0)) : (value) => value;
  const sorted = (...fields) =>
    traces.flatMap(({ samples }) => samples.flatMap((sample) => fields.map((field) => warp(sample[field]))))
      .filter(Number.isFinite).sort((a, b) => a - b);
  // A new key's first bands can be vast, so those far beyond the usual may run off the panel.
  const edges = sorted("low", "high"), spare = Math.floor(edges.length / 10);
  const [usualLow, usualHigh] = [edges[spare], edges.at(-1 - spare)];
  const shown = [...sorted("y"), ...edges.filter((edge) => Math.abs(edge - (usualLow + usualHigh) / 2) <= 1.5 * (usualHigh - usualLow))];
  let [low, high] = shown.length ? [Math.min(...shown), Math.max(...shown)] : [0, 1];
  const pad = high - low > Math.abs(high) * 1e-12 ? (high - low) * 0.06 : Math.abs(high) * 0.05 || 1;
  [low, high] = [low - pad, high + pad];
  let ticks = scale === "log" ? roundTicks(Math.exp(low), Math.exp(high), count) : roundTicks(low, high, count);
  if (scale === "log" && high - low > Math.log(20)) {
    ticks = stepTicks(low / Math.LN10, high / Math.LN10, count).map(({ at }) => 10 ** at);
  }
  return { share: (value) => (warp(value) - low) / (high - low), ticks, label: (value) => number(value, 9) };
}

function roundStride(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * [1, 2, 5, 10].find((n) => n * power >= least * 0.8);
}

function multiples(low, high, stride) {
  const first = Math.ceil(low / stride);
  return Array.from({ length: Math.floor(high / stride) - first + 1 }, (_, i) => (first + i) * stride);
}

function roundTicks(low, high, count) {
  const ticks = multiples(low, high, roundStride((high - low) / count));
  return ticks.length > 1 ? ticks : multiples(low, high, roundStride((high - low) / count / 2));
}

function stepTicks(low, high, count) {
  return multiples(low, high, Math.max(roundStride((high - low) / count), 1)).map((at) => ({ at, text: number(at) }));
}

function timeTicks(low, high, count) {
  const least = (high - low) / count;
  const stride = TIME_STRIDES.find((each) => each >= least) ?? Math.max(roundStride(least / DAY), 1) * DAY;
  return multiples(low, high, stride).map((at) => {
    const [date, clock] = new Date(at).toISOString().split("T");
    return { at, text: at % DAY ? clock.slice(0, stride < MINUTE ? 8 : 5) : date };
  });
}

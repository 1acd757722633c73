// The path and the states of some traces. It needs the global uPlot. All text goes in as text.
//
// A trace is { name, shade, time, states, ellipses }, where each state is { name, unit, angle, mean, std, truth, seen }.
// Those four are as long as `time`, with null for absent. Each ellipse is { mean, covariance }, the latest last.

const Z_95 = 1.959964;
const RADIUS_95 = 2.447747; // in a plane
const AXIS = { left: 62, bottom: 26 };
const FONT = "11px system-ui, sans-serif";
const UNIX_TIMES = 1e9;

export const color = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
export const shadeOf = (trace) => `model-${trace.shade % 8}`;
const wrapped = (angle) => angle - 2 * Math.PI * Math.round(angle / (2 * Math.PI));
const stateOf = (trace, name) => trace.states.find((state) => state.name === name);
const isKnown = (value) => value != null;
const labelOf = ({ name, unit }) => (unit ? `${name}, ${unit}` : name);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** `choices` are [value, text]. What is chosen stays so, if it is still there. */
export function offer(select, choices, otherwise = choices[0]?.[0]) {
  const before = select.options.length ? select.value : null;
  const isSame = JSON.stringify([...select.options].map((o) => [o.value, o.textContent])) === JSON.stringify(choices);
  if (isSame) return;
  select.replaceChildren(...choices.map(([value, text]) => new Option(text, value)));
  select.value = choices.some(([value]) => value === before) ? before : otherwise;
}

export function legendEntry(shade, text, kind = "") {
  const mark = element("i", { className: kind });
  mark.style.color = `var(--${shade})`;
  return element("span", {}, mark, text);
}

/** With the digits that tell values apart when they differ by `scale`. */
function spelt(value, scale) {
  const place = Math.floor(Math.log10(scale || Math.abs(value) || 1));
  if (place >= -5 && Math.abs(value) < 1e9) return value.toFixed(Math.max(0, -place));
  return value.toExponential(Math.min(9, Math.max(0, Math.floor(Math.log10(Math.abs(value) || scale || 1)) - place)));
}

function tickTexts(_, ticks, __, ___, step) {
  const scale = Number(step.toExponential(1)[2]) ? step / 10 : step; // as for steps of 2.5
  return ticks.map((tick) => (tick === 0 ? "0" : spelt(tick, scale * 1.0001)));
}

export function axis(size, more = {}) {
  const line = { stroke: () => color("line"), width: 1 };
  return { size, font: FONT, gap: 3, stroke: () => color("faint"), grid: line, ticks: { ...line, size: 4 }, values: tickTexts, ...more };
}

/** A uPlot that follows its holder's width, and the colour scheme. */
export function mounted(holder, height, options, data) {
  const size = () => ({ width: holder.clientWidth || 300, height: height(holder.clientWidth || 300) });
  const plot = new uPlot({ ...size(), legend: { show: false }, padding: [8, 14, 0, 0], ...options }, data, holder);
  const observer = new ResizeObserver(() => requestAnimationFrame(() => plot.width === size().width || plot.setSize(size())));
  const scheme = matchMedia("(prefers-color-scheme: dark)");
  scheme.onchange = () => plot.redraw();
  observer.observe(holder);
  (plot.hooks.destroy ??= []).push(() => {
    observer.disconnect();
    scheme.onchange = null;
  });
  return plot;
}

function clipped({ ctx, bbox }, paint) {
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  paint(ctx);
  ctx.restore();
}

function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) if (isKnown(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) return [0, 1];
  const margin = 0.06 * (high - low) || 1e-3 * Math.abs(low) || 1;
  return [low - margin, high + margin];
}

/** The ends of all but the outer 2%, so that a wild reading or a wide first band does not flatten the rest. */
function bulk(values) {
  const sorted = Float64Array.from(values.filter(isKnown)).sort();
  const cut = Math.floor(0.02 * sorted.length);
  return sorted.length ? [sorted[cut], sorted[sorted.length - 1 - cut]] : [];
}

function outline({ mean, covariance }, i, j) {
  const a = Math.sqrt(Math.max(covariance[i][i], 0)); // with b and c, the Cholesky factor
  const b = a ? covariance[i][j] / a : 0;
  const c = Math.sqrt(Math.max(covariance[j][j] - b * b, 0));
  const turns = Array.from({ length: 49 }, (_, k) => (k * Math.PI) / 24);
  return [turns.map((t) => mean[i] + RADIUS_95 * a * Math.cos(t)), turns.map((t) => mean[j] + RADIUS_95 * (b * Math.cos(t) + c * Math.sin(t)))];
}

/** One of a state's columns, perhaps less the truth. An angle is on the turn nearest to what it is compared with. */
function placed(state, key, isError) {
  return state[key].map((value, k) => {
    const base = isError ? state.truth[k] : (state.mean[k] ?? 0);
    if (!isKnown(value) || !isKnown(base)) return null;
    return (isError ? 0 : base) + (state.angle ? wrapped(value - base) : value - base);
  });
}

/** Two states against each other. Dragging zooms in, and a double click out. */
class Plane {
  #shapes = []; // { xs, ys, shade, kind }
  #isToScale = false;
  #zoom = null;
  #plot;

  constructor(holder) {
    const options = {
      scales: { x: { time: false, range: (plot) => this.#view(plot)[0] }, y: { range: (plot) => this.#view(plot)[1] } },
      axes: [axis(AXIS.bottom, { space: 70 }), axis(AXIS.left, { space: 70 })],
      series: [{}, {}],
      cursor: { x: false, y: false, drag: { x: true, y: true, setScale: false }, bind: { dblclick: () => () => this.zoom(null) } },
      hooks: { draw: [(plot) => clipped(plot, () => this.#paint(plot))], setSelect: [(plot) => this.#select(plot)], setSize: [() => this.#refresh()] },
    };
    this.#plot = mounted(holder, (width) => Math.round(Math.min(1.1 * width, 680)), options, [[0, 1], [null, null]]);
  }

  show(traces, xName, yName) {
    const shapes = { reading: [], truth: [], ellipse: [], path: [], latest: [] };
    for (const trace of traces) {
      const [x, y] = [stateOf(trace, xName), stateOf(trace, yName)];
      if (!x || !y) continue;
      this.#isToScale = Boolean(x.unit) && x.unit === y.unit;
      for (const [kind, key] of [["reading", "seen"], ["truth", "truth"]]) {
        if (!shapes[kind].length) shapes[kind].push({ xs: x[key], ys: y[key], shade: kind });
      }
      shapes.path.push({ xs: x.mean, ys: y.mean, shade: shadeOf(trace) });
      for (const ellipse of trace.ellipses ?? []) {
        const [xs, ys] = outline(ellipse, trace.states.indexOf(x), trace.states.indexOf(y));
        shapes[ellipse === trace.ellipses.at(-1) ? "latest" : "ellipse"].push({ xs, ys, shade: shadeOf(trace) });
      }
    }
    this.#shapes = Object.entries(shapes).flatMap(([kind, own]) => own.reverse().map((shape) => ({ ...shape, kind })));
    this.#refresh();
  }

  zoom(view) {
    this.#zoom = view;
    this.#refresh();
  }

  #refresh() {
    this.#plot?.setData(this.#plot.data);
  }

  #select(plot) {
    const { left, top, width, height } = plot.select;
    if (width < 5 || height < 5) return;
    plot.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
    this.zoom([[left, left + width].map((at) => plot.posToVal(at, "x")), [top + height, top].map((at) => plot.posToVal(at, "y"))]);
  }

  #view(plot) {
    const ends = (key) => extent(this.#shapes.flatMap((shape) => (shape.kind === "reading" ? bulk(shape[key]) : shape[key])));
    const view = this.#zoom ?? [ends("xs"), ends("ys")];
    if (!this.#isToScale) return view;
    const pixels = [plot.width - AXIS.left - 14, plot.height - AXIS.bottom - 8];
    const perPixel = Math.max(...view.map(([low, high], k) => (high - low) / pixels[k]));
    return view.map(([low, high], k) => [-1, 1].map((side) => (low + high + side * perPixel * pixels[k]) / 2));
  }

  #paint(plot) {
    const { ctx } = plot;
    for (const { xs, ys, shade, kind } of this.#shapes) {
      ctx.beginPath();
      xs.forEach((x, k) => {
        if (!isKnown(x) || !isKnown(ys[k])) return;
        const at = [plot.valToPos(x, "x", true), plot.valToPos(ys[k], "y", true)];
        if (kind !== "reading") return ctx.lineTo(...at);
        ctx.moveTo(...at);
        ctx.arc(...at, (xs.length > 500 ? 1.5 : 2.5) * uPlot.pxRatio, 0, 2 * Math.PI);
      });
      ctx.strokeStyle = ctx.fillStyle = color(shade);
      ctx.lineJoin = "round";
      ctx.lineWidth = (kind === "path" ? 2 : 1.2) * uPlot.pxRatio;
      ctx.setLineDash(kind === "truth" ? [5 * uPlot.pxRatio, 4 * uPlot.pxRatio] : []);
      ctx.globalAlpha = { reading: 1, latest: 0.25, ellipse: 0.07 }[kind] ?? 0;
      ctx.fill();
      ctx.globalAlpha = { reading: 0, ellipse: 0.35 }[kind] ?? 1;
      ctx.stroke();
    }
  }
}

/** One state over time: for each trace a line inside its 95% band. */
class Strip {
  #name;
  #caption = element("div", { className: "row caption" });
  #outages = [];
  #plot;

  constructor(holder, name, traces, isDated) {
    this.#name = name;
    const area = element("div", { className: "plot" });
    holder.append(this.#caption, area);
    const line = (shade, more) => ({ stroke: () => color(shade), points: { show: false }, ...more });
    const series = [{}, line("reading", { paths: () => null, points: { show: true, size: 3, width: 0, fill: () => color("reading") } })];
    series.push(line("truth", { width: 1, dash: [5, 4], spanGaps: true }));
    const bands = traces.toReversed().map((trace) => {
      series.push(line(shadeOf(trace), { width: 0 }), line(shadeOf(trace), { width: 0 }), line(shadeOf(trace), { width: 1.25, spanGaps: true }));
      return { series: [series.length - 3, series.length - 2], fill: () => `${color(shadeOf(trace))}${traces.length > 3 ? "14" : "2b"}` };
    });
    const dated = (plot, ticks, ...rest) => ticks.map((tick) => new Date(1000 * tick).toISOString().slice(11, rest[2] < 1 ? 23 : 19));
    const options = {
      series,
      bands,
      scales: { x: { time: isDated }, y: { range: (plot) => this.#range(plot) } },
      axes: [axis(AXIS.bottom, { space: 80, ...(isDated && { values: dated }) }), axis(AXIS.left, { space: 20 })],
      cursor: { y: false, points: { show: false }, sync: { key: "states" } },
      hooks: { drawClear: [(plot) => clipped(plot, () => this.#shade(plot))] },
    };
    this.#plot = mounted(area, (width) => Math.round(Math.max(112, 0.14 * width)), options, series.map(() => []));
  }

  show(traces, outages, lessTruth) {
    const first = traces.find((trace) => stateOf(trace, this.#name));
    const isError = lessTruth && stateOf(first, this.#name).truth.some(isKnown);
    const tables = traces.toReversed().map((trace) => {
      const state = stateOf(trace, this.#name);
      if (!state) return [[], [], [], []];
      const line = placed(state, "mean", isError);
      const edge = (side) => state.std.map((std, k) => (isKnown(std) ? (isError ? 0 : line[k]) + side * Z_95 * std : null));
      return [trace.time, edge(1), edge(-1), line];
    });
    const own = stateOf(first, this.#name);
    this.#outages = outages;
    this.#plot.setData(uPlot.join([[first.time, placed(own, "seen", isError), placed(own, "truth", isError)], ...tables]));
    const title = labelOf({ ...own, name: isError ? `${own.name} less truth` : own.name });
    this.#caption.replaceChildren(element("b", {}, title), ...traces.flatMap((trace) => this.#latest(trace, isError)));
  }

  #latest(trace, isError) {
    const state = trace.ellipses && stateOf(trace, this.#name); // only a live trace has a latest value
    const mean = state && placed(state, "mean", isError).at(-1);
    if (!isKnown(mean)) return [];
    const half = Z_95 * state.std.at(-1);
    const text = element("span", {}, half ? `${spelt(mean, half / 10)} ± ${spelt(half, half / 10)}` : mean.toPrecision(5));
    text.style.color = `var(--${shadeOf(trace)})`;
    return [text];
  }

  #range({ data, series }) {
    const [first, last] = series[0].idxs ?? [];
    const shown = data.slice(1).map((column) => column.slice(first ?? 0, (last ?? Infinity) + 1));
    return extent(shown.flatMap((column, k) => (k % 3 === 1 ? column : bulk(column)))); // the truth and each line in full
  }

  #shade(plot) {
    plot.ctx.fillStyle = color("outage");
    for (const span of this.#outages) {
      const [from, to] = span.map((time) => plot.valToPos(time, "x", true));
      plot.ctx.fillRect(from, plot.bbox.top, Math.max(to - from, 1), plot.bbox.height);
    }
  }

  destroy() {
    this.#plot.destroy();
  }
}

/** The plane beside the strips, with their legend and their choices. */
export class Board {
  #x = element("select", { id: "across", onchange: () => this.#choose() });
  #y = element("select", { id: "up", onchange: () => this.#choose() });
  #lessTruth = element("input", { id: "less-truth", type: "checkbox", checked: true, onchange: () => this.#draw() });
  #lessTruthLabel = element("label", {}, this.#lessTruth, "Subtract the truth");
  #legend = element("div", { className: "row legend" });
  #stripHolder = element("div");
  #timeNote = element("p", { className: "faint" });
  #plane;
  #strips = [];
  #layout;
  #shown = { traces: [], outages: [] };

  constructor(holder) {
    const area = element("div", { className: "plot", id: "plane" });
    const choices = element("div", { className: "row" }, element("h2", {}, "Path"), element("label", {}, "Across", this.#x), element("label", {}, "Up", this.#y));
    const heading = element("div", { className: "row" }, element("h2", {}, "States, with 95% bands"), this.#lessTruthLabel);
    holder.classList.add("board");
    holder.append(
      element("section", { className: "card" }, choices, area, this.#legend),
      element("section", { className: "card", id: "states" }, heading, this.#stripHolder, this.#timeNote),
    );
    this.#plane = new Plane(area);
  }

  /** `outages` are [from, to] in time. `pathTraces` may be a part of `traces`. */
  show(traces, { outages = [], pathTraces = traces } = {}) {
    this.#shown = { traces, outages, pathTraces };
    const states = [...new Map(traces.toReversed().flatMap((trace) => trace.states.map((state) => [state.name, state]))).values()];
    const has = (key) => states.filter((state) => state[key].some(isKnown));
    const isDated = traces[0]?.time[0] > UNIX_TIMES;
    const layout = JSON.stringify([traces.map(({ name, shade }) => [name, shade]), states.map(labelOf), isDated]);
    if (layout !== this.#layout) {
      this.#layout = layout;
      this.#strips.forEach((strip) => strip.destroy());
      this.#stripHolder.replaceChildren();
      this.#strips = states.map(({ name }) => new Strip(this.#stripHolder, name, traces, isDated));
      const [first, second = first] = [states[0], states.slice(1).find(({ unit }) => unit === states[0].unit) ?? states[1]];
      const usual = /north|^lat/i.test(first?.name) ? [second, first] : [first, second];
      [this.#x, this.#y].forEach((select, k) => offer(select, states.map((state) => [state.name, labelOf(state)]), usual[k]?.name));
      this.#timeNote.textContent = `${isDated ? "Time in UTC" : "Time in seconds"}. Drag to zoom in, and double-click to zoom out.`;
    }
    this.#lessTruthLabel.hidden = !has("truth").length;
    this.#legend.replaceChildren(
      ...traces.map((trace) => legendEntry(shadeOf(trace), trace.name)),
      ...(has("seen").length ? [legendEntry("reading", "readings", "reading")] : []),
      ...(has("truth").length ? [legendEntry("truth", "truth", "truth")] : []),
      ...(outages.length ? [legendEntry("outage", "outage", "outage")] : []),
    );
    this.#draw();
  }

  zoomOut() {
    this.#plane.zoom(null);
  }

  #choose() {
    this.zoomOut();
    this.#draw();
  }

  #draw() {
    const { traces, outages, pathTraces } = this.#shown;
    this.#plane.show(pathTraces, this.#x.value, this.#y.value);
    this.#strips.forEach((strip) => strip.show(traces, outages, this.#lessTruth.checked));
  }
}

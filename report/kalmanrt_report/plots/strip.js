import { AXIS, axis, bulk, clipped, color, extent, inUtc, isDated, mounted, spelt, timeAxis } from "./canvas.js";
import { element } from "./elements.js";
import { isKnown, labelOf, shadeOf, stateOf } from "./trace.js";

const Z_95 = 1.959964;
const wrapped = (angle, turn) => angle - turn * Math.round(angle / turn);

/** One of a state's columns, perhaps less the truth. An angle is on the turn nearest to what it is compared with. */
function placed(state, key, isError) {
  return state[key].map((value, k) => {
    const base = isError ? state.truth[k] : (state.mean[k] ?? 0);
    if (!isKnown(value) || !isKnown(base)) return null;
    return (isError ? 0 : base) + (state.turn ? wrapped(value - base, state.turn) : value - base);
  });
}

/** One state over time: for each trace a line inside its 95% band. */
export class Strip {
  #name;
  #caption = element("div", { className: "row caption" });
  #outages = [];
  #plot;

  constructor(holder, name, traces, firstTime) {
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
    const options = {
      series,
      bands,
      tzDate: inUtc,
      scales: { x: { time: isDated(firstTime) }, y: { range: (plot) => this.#range(plot) } },
      axes: [timeAxis(firstTime), axis(AXIS.left, { space: 20 })],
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
    const state = trace.ellipses && stateOf(trace, this.#name);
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

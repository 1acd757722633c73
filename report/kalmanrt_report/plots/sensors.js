import { AXIS, axis, clipped, color, inUtc, isDated, mounted, timeAxis } from "./canvas.js";
import { element, legendEntry } from "./elements.js";
import { isKnown, labelOf, shadeOf } from "./trace.js";

/** For each sensor, the noise that each filter gave it over time, with a tick at each reading that was gated. */
export class SensorPlots {
  #holder;
  #plots = [];

  constructor(holder) {
    this.#holder = holder;
  }

  show(traces) {
    this.#plots.forEach((plot) => plot.destroy());
    const entry = (trace) => legendEntry(shadeOf(trace), `${trace.name}${trace.sensors.length ? "" : " (its file does not hold this: export it again)"}`);
    this.#holder.replaceChildren(element("div", { className: "row legend" }, ...traces.map(entry)));
    const names = new Set(traces.flatMap((trace) => trace.sensors.map(({ name }) => name)));
    const span = [Math.min(...traces.map(({ time }) => time[0])), Math.max(...traces.map(({ time }) => time.at(-1)))];
    this.#plots = [...names].map((name) => {
      const owns = traces.flatMap((trace) => trace.sensors.filter((sensor) => sensor.name === name).map((sensor) => ({ ...sensor, shade: shadeOf(trace) })));
      return this.#draw(owns, span);
    });
  }

  #draw(owns, span) {
    const area = element("div", { className: "plot" });
    const counts = owns.map(({ gated, readings, shade }) => {
      const text = element("span", {}, `${gated} of ${readings} gated`);
      text.style.color = `var(--${shade})`;
      return text;
    });
    this.#holder.append(element("div", { className: "row caption" }, element("b", {}, labelOf(owns[0])), ...counts), area);
    const noises = owns.flatMap(({ noise }) => noise.filter(isKnown));
    const ticks = (plot, ctx) =>
      owns.forEach(({ gatedAt, shade }, row) => {
        ctx.fillStyle = color(shade);
        const height = plot.bbox.height / 8;
        for (const time of gatedAt) ctx.fillRect(plot.valToPos(time, "x", true) - 1, plot.bbox.top + row * height, 3, height);
      });
    const options = {
      series: [{}, ...owns.map(({ shade }) => ({ stroke: () => color(shade), width: 1.25, spanGaps: true, points: { show: false } }))],
      tzDate: inUtc,
      scales: { x: { time: isDated(span[0]) }, y: { distr: 3, range: noises.length ? [Math.min(...noises) / 2, Math.max(...noises) * 4] : [1, 10] } },
      axes: [timeAxis(span[0]), axis(AXIS.left, { space: 20, values: (_, all) => all.map((tick) => (isKnown(tick) ? String(Number(tick.toPrecision(2))) : "")) })],
      cursor: { y: false, points: { show: false }, sync: { key: "states" } },
      hooks: { draw: [(plot) => clipped(plot, (ctx) => ticks(plot, ctx))] },
    };
    const [time, , ...lines] = uPlot.join([[[...new Set(span)], span.map(() => null)], ...owns.map((own) => [own.time, own.noise])]);
    return mounted(area, (width) => Math.round(Math.max(112, 0.1 * width)), options, [time, ...lines]);
  }
}

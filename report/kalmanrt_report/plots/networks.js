import { AXIS, axis, clipped, color, extent, FONT, inUtc, isDated, mounted, timeAxis } from "./canvas.js";
import { element } from "./elements.js";
import { shadeOf } from "./trace.js";

/** For each output of a network in the system: its course in time, and a scatter against the input that moves it most. */
export class NetworkPlots {
  #holder;
  #plots = [];

  constructor(holder) {
    this.#holder = holder;
  }

  show(traces) {
    this.#plots.forEach((plot) => plot.destroy());
    this.#holder.replaceChildren();
    this.#plots = traces.flatMap((trace) =>
      trace.learned.flatMap((output) => {
        const caption = element("div", { className: "row caption" }, element("b", {}, output.name), element("span", { className: "faint" }, trace.name));
        const areas = [0, 1].map(() => element("div", { className: "plot" }));
        this.#holder.append(caption, element("div", { className: "pair" }, ...areas));
        return [this.#scatter(areas[0], output, output.time, null, trace), this.#scatter(areas[1], output, output.inputs, output.input, trace)];
      }),
    );
  }

  /** With no `label`, it is along time. */
  #scatter(area, { values, areOutside }, along, label, trace) {
    const dots = (plot, ctx) => {
      const [usual, outside, size] = [color(shadeOf(trace)), color("faint"), 2 * devicePixelRatio];
      values.forEach((value, row) => {
        ctx.fillStyle = areOutside[row] ? outside : usual;
        ctx.fillRect(plot.valToPos(along[row], "x", true) - size / 2, plot.valToPos(value, "y", true) - size / 2, size, size);
      });
    };
    const ranges = [extent(along), extent(values)];
    const options = {
      series: [{}, { show: false }],
      tzDate: inUtc,
      scales: { x: { time: !label && isDated(along[0]), range: () => ranges[0] }, y: { range: () => ranges[1] } },
      axes: [timeAxis(label ? 0 : along[0], { label: label ?? (isDated(along[0]) ? "time, UTC" : "time, s"), labelFont: FONT, labelSize: 18 }), axis(AXIS.left, { space: 24 })],
      cursor: { show: false },
      hooks: { draw: [(plot) => clipped(plot, (ctx) => dots(plot, ctx))] },
    };
    return mounted(area, () => 180, options, ranges);
  }
}

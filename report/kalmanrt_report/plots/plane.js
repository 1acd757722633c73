import { AXIS, axis, bulk, clipped, color, extent, mounted, PADDING } from "./canvas.js";
import { isKnown, shadeOf, stateOf } from "./trace.js";

const RADIUS_95 = 2.447747; // in standard deviations

function outline({ mean, covariance }, i, j) {
  const a = Math.sqrt(Math.max(covariance[i][i], 0)); // with b and c, the Cholesky factor
  const b = a ? covariance[i][j] / a : 0;
  const c = Math.sqrt(Math.max(covariance[j][j] - b * b, 0));
  const turns = Array.from({ length: 49 }, (_, k) => (k * Math.PI) / 24);
  return [turns.map((t) => mean[i] + RADIUS_95 * a * Math.cos(t)), turns.map((t) => mean[j] + RADIUS_95 * (b * Math.cos(t) + c * Math.sin(t)))];
}

/** Two states against each other. Dragging zooms in, and a double click out. */
export class Plane {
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
      // Each lies below those before it, and is wider, so that it shows where they agree.
      shapes.path.push({ xs: x.mean, ys: y.mean, shade: shadeOf(trace), width: 2 + Math.min(shapes.path.length, 3) });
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
    const pixels = [plot.width - AXIS.left - PADDING.right, plot.height - AXIS.bottom - PADDING.top];
    const perPixel = Math.max(...view.map(([low, high], k) => (high - low) / pixels[k]));
    return view.map(([low, high], k) => [-1, 1].map((side) => (low + high + side * perPixel * pixels[k]) / 2));
  }

  #paint(plot) {
    const { ctx } = plot;
    for (const { xs, ys, shade, kind, width = 1.2 } of this.#shapes) {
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
      ctx.lineWidth = width * uPlot.pxRatio;
      ctx.setLineDash(kind === "truth" ? [5 * uPlot.pxRatio, 4 * uPlot.pxRatio] : []);
      ctx.globalAlpha = { reading: 1, latest: 0.25, ellipse: 0.07 }[kind] ?? 0;
      ctx.fill();
      ctx.globalAlpha = { reading: 0, ellipse: 0.35 }[kind] ?? 1;
      ctx.stroke();
    }
  }
}

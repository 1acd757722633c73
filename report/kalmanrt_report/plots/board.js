import { isDated } from "./canvas.js";
import { element, legendEntry, offer } from "./elements.js";
import { Plane } from "./plane.js";
import { Strip } from "./strip.js";
import { isKnown, labelOf, shadeOf } from "./trace.js";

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
    const firstTime = traces[0]?.time[0];
    const layout = JSON.stringify([traces.map(({ name, shade }) => [name, shade]), states.map(labelOf), isDated(firstTime)]);
    if (layout !== this.#layout) {
      this.#layout = layout;
      this.#strips.forEach((strip) => strip.destroy());
      this.#stripHolder.replaceChildren();
      this.#strips = states.map(({ name }) => new Strip(this.#stripHolder, name, traces, firstTime));
      const [first, second = first] = [states[0], states.slice(1).find(({ unit }) => unit === states[0].unit) ?? states[1]];
      const usual = /north|^lat/i.test(first?.name) ? [second, first] : [first, second];
      [this.#x, this.#y].forEach((select, k) => offer(select, states.map((state) => [state.name, labelOf(state)]), usual[k]?.name));
      this.#timeNote.textContent = `${isDated(firstTime) ? "Time in UTC" : "Time in seconds"}. Drag to zoom in, and double-click to zoom out.`;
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

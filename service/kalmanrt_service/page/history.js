// A track's latest estimates, and a trace of them to draw.

import { Drawn } from "./drawn.js";

const KEPT = 5000;
const ELLIPSES = 6;

/** The standard deviation along axis `k` in an estimate, if it has a covariance. */
export const deviation = ({ covariance }, k) => covariance && Math.sqrt(Math.max(covariance[k][k], 0));

export class History {
  #steps = [];
  #drawn;

  constructor(model) {
    this.model = model;
    this.#drawn = new Drawn(model);
  }

  get latest() {
    return this.#steps.at(-1);
  }

  /** Estimates as a watcher gets them. After a new connection some come again, and a deleted track starts anew. */
  add(estimates) {
    for (const step of estimates) {
      while (this.latest?.seq >= step.seq) this.#steps.pop();
      const untimed = this.latest ? this.latest.at + (step.seq - this.latest.seq) * this.model.dt : step.seq * this.model.dt;
      if (step.time !== null && step.time < this.latest?.at) this.#steps = [];
      this.#steps.push({ ...this.#drawn.step(step), at: step.time ?? untimed });
    }
    this.#steps.splice(0, this.#steps.length - KEPT);
  }

  trace(length, shade) {
    const steps = this.#steps.slice(-length);
    const every = Math.ceil(steps.length / ELLIPSES);
    return {
      name: this.model.name,
      shade,
      time: steps.map((step) => step.at),
      states: this.#drawn.states.map((state, k) => ({
        ...state,
        mean: steps.map((step) => step.mean?.[k] ?? null),
        std: steps.map((step) => deviation(step, k)),
        truth: steps.map((step) => step.truth?.[k] ?? null),
        seen: steps.map((step) => step.seen?.[k] ?? null),
      })),
      ellipses: steps.filter((step) => step.covariance && (step.seq % every === 0 || step === this.latest)),
    };
  }
}

// The message rate and the step time, from the totals in a watcher's frames.

const SECONDS = 2;

export class Rates {
  #samples = [];

  /** Texts for the track's rate, the model's, and the step time. */
  after(totals, seq = 0) {
    const last = this.#samples.at(-1);
    if (last && (totals.readings < last.readings || totals.clock < last.clock)) this.#samples = []; // another server
    const counted = (last?.counted ?? 0) + (last?.seq ? Math.max(0, seq - last.seq) : 0);
    const now = { ...totals, seq, counted };
    this.#samples.push(now);
    while (this.#samples[1]?.clock < now.clock - SECONDS) this.#samples.shift();
    const since = (key) => now[key] - this.#samples[0][key];
    const rate = (key) => (since("clock") ? `${spelt(since(key) / since("clock"))} messages/s` : "-");
    const step = since("steps") ? since("step_seconds") / since("steps") : now.step_seconds / now.steps;
    return [rate("counted"), rate("readings"), step ? `${spelt(1e6 * step)} µs` : "-"];
  }
}

const spelt = (value) => value.toLocaleString("en", { maximumSignificantDigits: 3, maximumFractionDigits: 1, roundingPriority: "lessPrecision" });

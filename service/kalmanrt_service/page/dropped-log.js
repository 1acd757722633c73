// Streaming a log through a model, each of its tracks as a private one, and writing the estimates file.

import { deviation, History } from "./history.js";
import { Client, RefusedError } from "./kalmanrt.js";

const ROWS_AT_ONCE = 256;
const SHOWN_TRACKS = 200;

/** `log` is what the service read from the file. */
export class DroppedLog {
  histories = new Map();
  refused = 0;
  unhealthy = 0;

  constructor(service, model, log) {
    Object.assign(this, { service, model, log });
    for (const { name } of log.tracks.slice(0, SHOWN_TRACKS)) this.histories.set(name, new History(model));
  }

  /** The estimates file, as a Blob. `onRows` gets the share that is done. */
  async stream(onRows, signal) {
    const { service, model, log } = this;
    const inputs = [...model.observations, ...model.controls].map(({ name }) => name);
    const reading = (row) => ({ values: Object.fromEntries(inputs.map((name, k) => [name, log.values[row][k]])), time: log.times[row] });
    const lines = new Array(log.leads.length);
    let done = 0;
    for (const { name, rows } of log.tracks) {
      const client = new Client(service.streamUrl(model), { token: service.token, retrySeconds: 5 });
      try {
        for (let first = 0; first < rows.length; first += ROWS_AT_ONCE) {
          signal.throwIfAborted();
          const part = rows.slice(first, first + ROWS_AT_ONCE);
          (await client.stepMany(part.map(reading))).forEach((result, k) => (lines[part[k]] = this.#take(name, part[k], result)));
          onRows((done += part.length) / lines.length);
        }
      } finally {
        client.close();
      }
    }
    return new Blob([`${log.header.join(",")}\n`, ...lines], { type: "text/csv" });
  }

  #take(track, row, result) {
    const { model, log } = this;
    if (result instanceof RefusedError) {
      if (!["result_not_finite", "wild_reading"].includes(result.code)) throw new Error(`Line ${log.lines[row]}: ${result.message}`);
      this.refused += 1;
    } else {
      this.unhealthy += result.healthy === false;
      this.histories.get(track)?.add([{ ...result, seen: log.seen[row], truth: log.truth[row] }]);
    }
    const spelt = (value) => (value == null ? "" : Number(model.precision === "float32" ? value.toPrecision(9) : value));
    const means = model.states.map((_, k) => spelt(result.mean?.[k]));
    const outputs = (model.outputs ?? []).map(({ name }) => spelt(result.outputs?.[name]));
    const deviations = (model.errors ?? model.states).map((_, k) => spelt(deviation(result, k)));
    return `${log.leads[row] + [...means, ...outputs, ...(model.covariance ? deviations : [])].join(",") || '""'}\n`;
  }
}

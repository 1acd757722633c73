// States as they are drawn: each rotation as roll, pitch and yaw, Z-Y-X and in degrees. `drawn.py` does the same.

const DEGREES = 180 / Math.PI;
const ANGLES = ["roll", "pitch", "yaw"];

function anglesOf(parts) {
  const length = Math.hypot(...parts);
  if (parts.includes(null) || !length) return [null, null, null];
  const [w, x, y, z] = parts.map((part) => part / length);
  const pitch = Math.asin(Math.max(-1, Math.min(2 * (w * y - x * z), 1)));
  return [Math.atan2(w * x + y * z, 0.5 - x * x - y * y), pitch, Math.atan2(w * z + x * y, 0.5 - y * y - z * z)].map((angle) => DEGREES * angle);
}

/** How the angles change with a small turn in the body's frame. */
function ratesAt([roll, pitch]) {
  const [sine, cosine, tangent, secant] = [Math.sin(roll), Math.cos(roll), Math.tan(pitch), 1 / Math.cos(pitch)];
  return [[1, sine * tangent, cosine * tangent], [0, cosine, -sine], [0, sine * secant, cosine * secant]];
}

export class Drawn {
  states = [];
  #rotations = []; // each one's first place among the model's states, and among the drawn ones

  constructor(model) {
    for (const [k, state] of model.states.entries()) {
      if (!state.rotation) this.states.push({ ...state, turn: model.turns?.[k] ?? (state.angle ? 2 * Math.PI : 0) });
      else if (state.name.endsWith("_w")) {
        this.#rotations.push([k, this.states.length]);
        this.states.push(...ANGLES.map((angle) => ({ name: state.name.slice(0, -1) + angle, unit: "deg", turn: 360 })));
      }
    }
  }

  /** An estimate as a watcher gets it. */
  step(step) {
    const [mean, truth, seen] = [step.mean, step.truth, step.seen].map((point) => point && this.#point(point));
    let { covariance } = step;
    for (const [, first] of covariance ? this.#rotations : []) {
      const rates = ratesAt(mean.slice(first, first + 2).map((angle) => angle / DEGREES));
      const turned = (row) => row.toSpliced(first, 3, ...rates.map((own) => DEGREES * own.reduce((sum, rate, k) => sum + rate * row[first + k], 0)));
      const half = covariance.map(turned);
      covariance = half.map((_, k) => turned(half.map((row) => row[k])));
    }
    return { ...step, mean, truth, seen, covariance };
  }

  #point(point) {
    return this.#rotations.reduceRight((own, [first]) => own.toSpliced(first, 4, ...anglesOf(own.slice(first, first + 4))), point);
  }
}

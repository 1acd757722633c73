"""The gradient of `benchmarks.gradient`, with the same mathematics written in JAX. It needs `pip install jax`."""

import os
from typing import Any

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # one core, before JAX counts them

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax.lax import stop_gradient

from benchmarks.gradient import adaptive_vehicle, gradient_run, vehicle_windows
from benchmarks.pairing import paired
from kalmanrt_models.loops import CompiledEngine

DT, ANGLES = 0.5, np.array([0, 0, 1, 0, 0])


def wrap(x: Any) -> Any:
    return x + 2 * np.pi * jnp.floor(0.5 - stop_gradient(x) * ANGLES / (2 * np.pi))


def move(x: Any, dt: Any) -> Any:
    course = x[2] + dt * x[4] / 2
    return x + dt * jnp.array([x[3] * jnp.cos(course), x[3] * jnp.sin(course), x[4], 0, 0])


def above(x: Any, limit: float) -> Any:
    return jax.nn.relu(jnp.sign(x - limit))


def softened(x: Any, far: float) -> Any:
    return jnp.minimum(x, far) + far * jnp.log(jnp.maximum(x, far) / far)


def network(w: Any, seen: Any, hidden: Any) -> Any:
    encoded = jax.nn.relu(w["network.encoder.0.weight"] @ seen + w["network.encoder.0.bias"])
    new, old = (
        jnp.split(w[f"network.cells.0.weight_{part}"] @ x + w[f"network.cells.0.bias_{part}"], 3)
        for part, x in (("ih", encoded), ("hh", hidden))
    )
    reset, keep = jax.nn.sigmoid(new[0] + old[0]), jax.nn.sigmoid(new[1] + old[1])
    hidden = (1 - keep) * jnp.tanh(new[2] + reset * old[2]) + keep * hidden
    return w["network.output.weight"] @ hidden + w["network.output.bias"], hidden


def step(w: Any, fixed: Any, carry: Any, row: Any) -> Any:
    """As `Adaptive.stages`, and then `error_terms`. Every typical size of a state is 1."""
    (x, p, residual, silence, hidden), (y, present, dt, truth) = carry, row
    q, r = (fixed[name] * jnp.exp(w[f"system.noises.log_{name}_scale"]) for name in ("state", "observation"))
    h = jnp.eye(5)[np.array([0, 1, 3, 4])].at[2, 3].add(jnp.sinh(w["system.constants.shifts"][0]))
    prior, f, usual = move(x, dt[0]), jax.jacfwd(move)(x, dt[0]), fixed["observation"]
    innovation, moved, q = (y - h @ prior) * present, f @ p @ f.T, q**2 * dt / DT

    still, slope, off = stop_gradient((moved + jnp.diag(q), h, innovation))
    projected = jax.nn.relu(jnp.sum(slope @ still * slope, 1))
    is_kept = 1 - above(jnp.abs(off) / jnp.sqrt(projected + usual**2), 100)  # no gate gives way on these tracks
    present, innovation = present * is_kept, innovation * is_kept

    signed = jnp.arcsinh(
        jnp.concatenate(
            [innovation / jnp.sqrt(projected + r**2), innovation / usual, (innovation - residual) * present / usual]
        )
    )
    levels = jnp.arcsinh(jnp.concatenate([silence / 10, jnp.diag(still)])) / 2
    seen = [
        signed,
        jnp.abs(signed),
        jnp.abs(jnp.arcsinh(wrap(prior - x))),
        levels,
        jnp.arcsinh(dt / DT) - np.arcsinh(1),
        1 - present,
    ]
    outputs, hidden = network(w, stop_gradient(jnp.concatenate(seen)), hidden)
    of_q, of_r, of_joseph = jnp.split(jnp.exp(5 * jnp.tanh(outputs / 5)), [5, 9])

    p, x, r = moved + jnp.diag(q * of_q**2), prior, (r * of_r) ** 2
    for k in range(4):
        cross = p @ h[k]
        gain = cross * present[k] / (h[k] @ cross + r[k])
        x = x + gain * (innovation[k] - h[k] @ (x - prior))
        p = p - jnp.outer(gain, cross)
        p = p - jnp.outer(p @ h[k], gain) + jnp.outer(gain, gain) * r[k] * of_joseph[k] ** 2
        p = jnp.triu(p) + jnp.triu(p, 1).T
    residual = stop_gradient(present * (innovation - h @ (x - prior)) + (1 - present) * residual)
    carry = x, p, residual, (1 - present) * (silence + dt / DT), hidden

    errors = rest = wrap(jnp.nan_to_num(truth) - x)
    distance = logs = 0
    for floor in 1e-6 * stop_gradient(jnp.diag(p)) + 1e-8:
        variance = jnp.maximum(p[0, 0], floor)
        distance, logs, share = distance + rest[0] ** 2 / variance, logs + jnp.log(variance), p[0, 1:] / variance
        rest, p = rest[1:] - share * rest[0], p[1:, 1:] - jnp.outer(share, p[0, 1:])
    known = ~jnp.isnan(truth[0])  # a track that starts late is padded
    return carry, (known * 0.5 * (softened(distance, 200) + logs), known * softened(errors**2, 1000))


def loss(w: Any, fixed: Any, means: Any, rows: Any) -> Any:
    def track(mean: Any, track_rows: Any) -> Any:
        covariance = jnp.diag((fixed["start"] * jnp.exp(w["system.noises.log_start_scale"])) ** 2)
        first = mean, covariance, *jnp.zeros((2, 4)), jnp.zeros(24)
        return jax.lax.scan(lambda carry, row: step(w, fixed, carry, row), first, track_rows)[1]

    likelihood, squares = jax.vmap(track, (0, 1))(means, rows)
    count = (~jnp.isnan(rows[3][..., 0])).sum()
    return 0.5 * jnp.log(squares.sum((0, 1)) / count).mean() + 0.3 * likelihood.sum() / count / 5


def main() -> None:
    torch.set_num_threads(1)
    filter_, engine = adaptive_vehicle(), CompiledEngine()
    system, windows = filter_.system, vehicle_windows(filter_, 128, 300)
    weights = {name: jnp.array(value.detach().numpy()) for name, value in filter_.named_parameters()}
    fixed = {name: system.noises.get_buffer(f"first_{name}_std").numpy() for name in ("start", "state", "observation")}
    rows = [jnp.array(part.numpy()) for part in (*windows.readings[:2], windows.readings.dt, windows.truth)]
    means = jnp.array(windows.start(system).mean.detach().numpy())
    gradient = jax.jit(jax.value_and_grad(lambda w, *given: loss(w, fixed, *given)))

    def theirs() -> int:
        jax.block_until_ready(gradient(weights, means, rows))
        return windows.truth.shape[:2].numel()

    timing = paired({"ours": gradient_run(filter_, windows, engine), "JAX": theirs}, 7)["JAX"]
    found = gradient(weights, means, rows)[1]
    ours = {name: value.grad for name, value in filter_.named_parameters() if value.grad is not None}
    pairs = [(np.asarray(found[name]), value.numpy()) for name, value in ours.items()]
    gap = np.sqrt(sum(((a - b) ** 2).sum() for a, b in pairs) / sum((b**2).sum() for _, b in pairs))
    print(f"JAX takes {timing.microseconds:.1f} µs a row, {timing.ratio:.1f} times ours.")
    print(f"The gradients differ by {gap:.0e} of their size.")


if __name__ == "__main__":
    main()

"""Running an exported model against the torch filter that it came from."""

from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from kalmanrt.description import Description
from kalmanrt.engines.engine import Engine
from kalmanrt_export.errors import ExportError as ExportError
from kalmanrt_models.checkpoint import Checkpoint
from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.systems.system import System

_TRACKS, _STEPS = 32, 12
_TOLERANCE = 1e-4  # of a value's size
_JUMP = 1e-3  # of a state's size, for a change in the last digits
_COARSE = 0.3  # of a standard deviation: if rounding moves a tenth of the estimates so far, the model is no use
_DIVERGED = 1e30
_ACTIVATION_ERROR = 2e-6  # engines compute sigmoid and tanh to a fixed precision, however small the result
_NUDGE, _NUDGES, _ALLOWANCE = 2.5, 12, 8  # enough nudges to find a tie, such as an angle of π


@torch.no_grad()
def verify(flat: FlatFilter, engine: Engine) -> None:
    """Compare every output over made-up tracks, with absent values and uneven steps.

    Both sides take each step from the same state, so that a chaotic system cannot blow rounding up. A
    value may also differ by what a nudge of the inputs in their last digits does to it, by a jump that it sits on, and
    by as much as the filter differs from its float64 twin: no computation at that precision can pin it down further.
    """
    system = flat.system
    random, nudges, jumps = (torch.Generator().manual_seed(seed) for seed in range(3))
    size = engine.description.state_layout.size
    state = torch.zeros(_TRACKS, size, dtype=system.dtype)
    steps, twin = [], cache(partial(_in_float64, flat))
    for step in range(_STEPS):
        reading = made_up_readings(system, _TRACKS, state[:, : system.space.size] if step else None, random)
        reading[0, -1] = np.nan
        expected = _joined(flat(reading, state))
        # A batch takes the whole graph, since its first track has no dt. A track alone takes any shortcut that fits.
        # Of the two results, the worse is judged.
        together = _found(engine, reading, state)
        alone = torch.cat([_found(engine, reading[index, None], state[index, None]) for index in range(_TRACKS)])
        found = torch.where(
            ((alone - expected).abs() > (together - expected).abs()) | (alone.isnan() != expected.isnan()),
            alone,
            together,
        )
        for first in (
            offset + w for w in engine.description.space.rotations for offset in (0, expected.shape[1] - size)
        ):
            turn, wanted = found[:, first : first + 4], expected[:, first : first + 4]
            turn *= 1 - 2 * ((turn * wanted).sum(1, keepdim=True) < 0)  # q and −q are one rotation
        noise = torch.zeros_like(expected)
        # The nudges take most of the time, and a step that agrees without their allowance has no need of them.
        if is_suspect := not expected[:, -size:].isfinite().all() or bool(
            _wrong(flat, engine, expected, found, noise).any()
        ):
            copies = (reading.repeat(_NUDGES, 1), state.repeat(_NUDGES, 1))
            nudged = torch.cat([_joined(_nudged_step(flat, *copies, nudges)) for _ in range(2)])
            noise = _farthest(nudged, expected)
            # The engine's own rounding may land on a tie, such as sign(0), that torch's never meets.
            nudged = _found(engine, *(_nudged(part, nudges) for part in copies))
            noise = noise.maximum(_farthest(nudged, together).nan_to_num(0))
            noise = noise.maximum(_jumps(flat, *copies, expected, jumps))
            if system.dtype == torch.float32:
                noise = noise.maximum(
                    (_joined(twin()(reading.double(), state.double())) - expected).abs().float().nan_to_num(0)
                )
        goes_on = sound = (expected.abs() + noise)[:, -size:].amax(1) < _DIVERGED
        # A track that sits on a jump, such as that of `sign`, may land anywhere near. A few are left out.
        size_of_mean = expected[:, : system.space.size].abs()
        is_on_jump = (noise[:, : system.space.size] > _JUMP * (size_of_mean + size_of_mean.nanmean(0))).any(1)
        sound = sound & (~is_on_jump | (is_on_jump.sum() > _TRACKS // 4))
        if sound.any():  # a few nudges can miss what rounding may do, so each track borrows from the others
            borrowed = noise[sound].nanquantile(0.9, dim=0).nan_to_num()
            steps.append((expected[sound], found[sound], noise[sound] + borrowed, sound[sound] & is_suspect))
        state = torch.where(goes_on.unsqueeze(1), expected[:, -size:], state)

    if not steps:
        raise ExportError(
            f"{system.equations.source}: the filter's first step is never finite, so no model was written. "
            "Look for an expression that has no value at `start`, such as a division by zero."
        )
    expected, found, noise, are_suspect = (torch.cat(part) for part in zip(*steps, strict=True))
    wrong = _wrong(flat, engine, expected, found, noise) & are_suspect.unsqueeze(1)
    model, source = engine.description, system.equations.source
    if model.covariance and are_suspect.any():
        first, m = len(model.states), len(model.errors)
        std = expected[:, first : first + m * m : m + 1].sqrt()[:, model.space.axis_of]
        is_coarse = (found - expected)[:, :first].abs() > _COARSE * std + _TOLERANCE * expected[:, :first].abs()
        is_coarse &= ~wrong[:, :first]  # that is no rounding
        if (shares := is_coarse.double().mean(0)).max() > 0.1:
            name = _named(model, int(shares.argmax()))
            raise ExportError(f"{source}: rounding moves {name} by about its standard deviation. {_cure(model)}")
    if wrong.any():
        column, row = wrong.T.nonzero()[0].tolist()
        raise ExportError(
            f"{source}: the exported model differs from its filter, so it was not written: {_named(model, column)} "
            f"is {found[row, column]:.7g} and should be {expected[row, column]:.7g}. {_cure(model)}"
        )


def _in_float64(flat: FlatFilter) -> FlatFilter:
    return FlatFilter(Checkpoint(flat.source).copy("float64").filter)


def _named(model: Description, column: int) -> str:
    """Of the outputs, laid end to end."""
    errors = [error.name for error in model.errors] * model.covariance
    pairs = {
        (a, b): f"the variance of {a}" if a == b else f"the covariance of {a} and {b}" for a in errors for b in errors
    }
    means = [f"the estimate of {name}" for name in model.state_names]
    state = ["the filter's memory"] * model.state_layout.size
    state[: len(means)] = means
    if (checks := model.checks) and checks.is_tested:
        tests = ["the health score"] * 3 + [f"the innovation test of {name}" for name in checks.sensors]
        state[checks.first : checks.first + len(tests)] = tests
    state[model.triangle_indices] = [pairs[a, b] for index, a in enumerate(errors) for b in errors[index:]]
    return [*means, *pairs.values(), *(f"the output {name}" for name in model.output_names), *state][column]


def _cure(model: Description) -> str:
    cure = "Look in its expressions for a difference of nearly equal terms, or for sin(x) / x, which is sinc(x)."
    return cure + ' Or put precision = "float64" in the system file.' * (model.precision == "float32")


def _found(engine: Engine, reading: Tensor, state: Tensor) -> Tensor:
    next_state = state.numpy().copy()
    mean, covariance, _, outputs, _ = engine.step_batch(reading.numpy(), next_state)
    return _joined([torch.from_numpy(part) for part in (mean, covariance, outputs, next_state) if part is not None])


def _wrong(flat: FlatFilter, engine: Engine, expected: Tensor, found: Tensor, noise: Tensor) -> Tensor:
    allowed = _TOLERANCE * _sizes(engine.description, expected) + _ALLOWANCE * noise
    allowed = allowed + allowed.nanquantile(0.8, dim=0)  # for values that happen to be near zero
    allowed[:, -engine.description.state_layout.size :][:, flat.memory_indices] += _ACTIVATION_ERROR
    return ((found - expected).abs() > allowed + 1e-30) | (found.isnan() != expected.isnan())


def _sizes(model: Description, outputs: Tensor) -> Tensor:
    """Of each value. That of a covariance Pᵢⱼ is √(Pᵢᵢ Pⱼⱼ): near zero, it is a difference of terms that large.

    For the same reason, an estimate's includes its standard deviation.
    """
    sizes, first, m = outputs.abs(), len(model.states), len(model.errors)
    if model.covariance:
        std = sizes[:, first : first + m * m : m + 1].sqrt()
        for means in (sizes[:, :first], sizes[:, -model.state_layout.size :][:, :first]):
            means += std[:, model.space.axis_of].nan_to_num()
        products = std.unsqueeze(1) * std.unsqueeze(2)
        sizes[:, first : first + m * m] = products.flatten(1)
        sizes[:, -model.state_layout.size :][:, model.triangle_indices] = products[
            :, *torch.triu_indices(m, m)
        ].nan_to_num()
    return sizes


def _joined(outputs: tuple[Tensor, ...] | list[Tensor]) -> Tensor:
    return torch.cat([output.flatten(1) for output in outputs], 1)


def _nudged(values: Tensor, random: torch.Generator) -> Tensor:
    """Changed in their last digits."""
    shares = _NUDGE * torch.finfo(values.dtype).eps * torch.randn(values.shape, generator=random).to(values.dtype)
    return torch.where(values == 1, values, values * (1 + shares))  # flags must stay flags


def _jumps(flat: FlatFilter, readings: Tensor, states: Tensor, expected: Tensor, random: torch.Generator) -> Tensor:
    """A nudge in the last digits can vanish in a larger term's rounding, and so miss a tie behind that.

    This one is far larger, and goes both ways, so that a slope cancels in the mean of the two. What is left is half of
    any jump, a little at a kink, and rounding elsewhere.
    """
    shifts = 0.3 * torch.finfo(readings.dtype).eps ** 0.5 * readings * torch.randn(readings.shape, generator=random)
    above, below = (_joined(flat(readings + side * shifts, states)) for side in (1, -1))
    return _farthest((above + below) / 2, expected).nan_to_num(0)


def _farthest(copies: Tensor, original: Tensor) -> Tensor:
    """For each value of `original`, the largest difference in any of its stacked copies."""
    return (copies.reshape(-1, *original.shape) - original).abs().amax(0)


def _nudged_step(flat: FlatFilter, reading: Tensor, state: Tensor, random: torch.Generator) -> tuple[Tensor, ...]:
    """The step with its inputs and the system's noises nudged."""
    noises = {name: value for name, value in flat.system.noises.named_buffers() if name.endswith("_std")}
    try:
        for name, value in noises.items():
            setattr(flat.system.noises, name, _nudged(value, random))
        return flat.forward(_nudged(reading, random), _nudged(state, random))
    finally:
        for name, value in noises.items():
            setattr(flat.system.noises, name, value)


def made_up_readings(system: System, tracks: int, mean: Tensor | None, random: torch.Generator) -> Tensor:
    """Readings near what each track expects, of which some lack all their values, and most a fifth."""

    def uniform(width: int) -> Tensor:
        return torch.rand(tracks, width, generator=random).to(system.dtype)

    dt = system.dt * torch.where(uniform(1) < 0.1, 0, 0.5 + uniform(1))
    ones = torch.ones(tracks, len(system.observations), dtype=system.dtype)
    reading = system.reading(ones, uniform(len(system.controls)), dt)
    mean = system.start(reading) if mean is None else mean
    context = system.context(reading)
    expected = system.observe(system.move(mean, context), context).nan_to_num(1, 1, 1)
    errors = system.noises.sensor_std(mean, context).nan_to_num(1, 1, 1) * torch.randn(
        tracks, system.n, generator=random
    )
    observations = system.sensor_space.plus(expected, errors)[:, : len(system.observations)]
    values = torch.cat([observations, reading.controls, dt], 1)
    kinds = uniform(1)
    return torch.where(((uniform(values.shape[1]) < 0.2) & (kinds < 0.75)) | (kinds < 0.1), np.nan, values)

"""Fitting corrections of f and h to true states, and keeping them if an EKF does better with them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from kalmanrt_models.filters.kalman import variances
from kalmanrt_models.rows import Array, Rows, Spans
from kalmanrt_models.systems.correction import Correction, raw_inputs
from kalmanrt_models.systems.space import Space
from kalmanrt_models.systems.system import System
from kalmanrt_models.training.identification.examples import Examples, Mapping, motion_examples, sensor_examples
from kalmanrt_models.training.identification.terms import choose_terms, monomials

_MOST_ROWS = 20_000
_REACH, _LINEAR_REACH = 1.1, 20.0  # times the logs' range. An input that only adds can be followed much further
_REAL_GAIN = 0.02  # in the validation loss
_SHARES = (0.25, 0.5, 0.75, 1)  # of the way from the tuned noises of the motion to the measured ones
_ROUNDING = 4  # in units of the last digit


@torch.no_grad()
def correct(system: System, rows: Rows, fitted: Spans, loss: Callable[[], float]) -> None:
    """Change `system` in place, or leave it just as it was. `loss` validates its EKF."""
    if not (system.space.is_flat and system.sensor_space.is_flat) or any(system.equations.delays):
        return
    if system.equations.networks:  # the file has said where its physics is unknown
        return
    motion = motion_examples(system, rows, fitted)
    parts = {
        "motion": (motion, system.move, system.space),
        "sensors": (sensor_examples(system, rows, fitted), system.observe, system.sensor_space),
    }
    found = {name: _fit(system, *part) for name, part in parts.items()}
    if not (corrections := {name: correction for name, correction in found.items() if correction is not None}):
        return
    scales = system.noises.log_state_scale, system.noises.log_observation_scale
    tuned = [scale.clone() for scale in scales]
    trials = [(loss() - _REAL_GAIN, dict[str, Correction](), tuned)]

    # The tuned noises have grown to cover the errors that are now gone. But where errors last, they still may be right.
    system.correct(corrections)
    noises = _state_std(system, motion.at_most(_MOST_ROWS)), system.noises.observation_std()
    ratios = (_residual_rms(system, *part) / noise for part, noise in zip(parts.values(), noises, strict=True))
    of_motion, of_sensors = (ratio.log().nan_to_num(0, 0, 0) for ratio in ratios)
    for candidate in (tuned, *([tuned[0] + share * of_motion, tuned[1] + of_sensors] for share in _SHARES)):
        torch._foreach_copy_(scales, candidate)
        trials.append((loss(), corrections, candidate))
    _, corrections, chosen = min(trials, key=lambda trial: trial[0])
    system.correct(corrections)
    torch._foreach_copy_(scales, chosen)


def _state_std(system: System, examples: Examples) -> Tensor:
    context = examples.context(system.constants())
    noise = system.noises.process_noise(examples.states, context, examples.controls_and_dt[:, -1:])
    return (variances(noise) / examples.scale.square()).mean(0).sqrt()


def _residual_rms(system: System, examples: Examples, function: Mapping, space: Space) -> Tensor:
    """The RMS of the residuals, and no less than the rounding of the values."""
    rounding = _ROUNDING * torch.finfo(system.dtype).eps * examples.targets
    squares = examples.residuals(function, space, system.constants()).square() + rounding.square()
    return (squares.sum(0) / examples.known.sum(0)).sqrt()


def _fit(system: System, examples: Examples, function: Mapping, space: Space) -> Correction | None:
    if not len(examples.states):
        return None
    turns, constants = [state.turn for state in system.states], system.constants()
    low, high = raw_inputs(turns, examples.states, examples.controls_and_dt).double().aminmax(dim=0)
    centre, half = (low + high) / 2, (high - low) / 2
    is_varying = half > 1e-4 * centre.abs()
    half = torch.where(is_varying, half, 1)

    sample = examples.at_most(_MOST_ROWS)
    inputs = ((raw_inputs(turns, sample.states, sample.controls_and_dt) - centre) / half * is_varying).numpy()
    residuals = sample.residuals(function, space, constants).double().numpy()
    # What a learnable constant can explain is left to it.
    shifted = (constants + step for step in torch.diag(system.constants.scales))
    nuisance = np.stack([residuals, *(sample.residuals(function, space, at).numpy() for at in shifted)], 2)
    nuisance = nuisance[:, :, 1:] - nuisance[:, :, :1]
    weights = sample.scale[:, 0].double().numpy()  # a motion's error grows as dt, and its noise as the root of that
    is_usable = (sample.known.numpy() > 0) & np.isfinite(residuals) & np.isfinite(nuisance).all(axis=2)

    fits: list[dict[tuple[int, ...], float]] = []
    sizes: list[float] = []
    for axis, use in enumerate(is_usable.T):
        residual: Array = residuals[use, axis]
        rounding = _ROUNDING * torch.finfo(system.dtype).eps * sample.targets[:, axis].abs().max().item()
        is_exact = np.abs(residual).max(initial=0) <= rounding
        terms = [] if is_exact else choose_terms(inputs[use], weights[use], residual, nuisance[use, axis])
        design = monomials(inputs[use], terms) * weights[use, None] if terms else np.empty((use.sum(), 0))
        coefficients = np.linalg.lstsq(design, residual, rcond=None)[0]
        fits.append(dict(zip(terms, coefficients, strict=True)))
        sizes.append(float(np.linalg.norm(design @ coefficients) / max(1, use.sum()) ** 0.5))
    if not (terms := sorted({term for fit in fits for term in fit})):
        return None
    powers = torch.tensor([[term.count(index) for index in range(len(centre))] for term in terms])
    reach = torch.where(powers[powers.sum(1) > 1].any(0), _REACH, _LINEAR_REACH).double()
    matrix = torch.tensor([[fit.get(term, 0) for fit in fits] for term in terms], dtype=torch.float64)
    tensors = {
        "centre": centre,
        "reach": reach * half,
        "coefficients": matrix * (reach**powers).prod(1, keepdim=True),
        "size": torch.tensor(sizes),
    }
    return Correction(turns, powers=powers, **{name: value.to(system.dtype) for name, value in tensors.items()})

"""The columns of `run --diagnostics`: each reading beside what its track expected."""

import numpy as np

from kalmanrt.description import Description
from kalmanrt.engines.engine import Floats
from kalmanrt.estimate import standard_deviations
from kalmanrt.expected import log_likelihoods
from kalmanrt.fleet import Estimates
from kalmanrt.model import Model
from kalmanrt.space import Space


def diagnostic_names(model: Description) -> list[str]:
    """A rotation has the three axes of its error."""
    kinds = ("innovation", "innovation_std", "gated")
    return [*(f"{axis.name}_{kind}" for axis in Space(model.observations).errors for kind in kinds), "log_likelihood"]


def counted(model: Description, values: Floats, estimates: Estimates) -> Floats:
    """Rows of inputs, without the observations that the step took for absent."""
    if not model.checks or estimates.checks is None:
        return values
    is_out = model.checks.left_out(estimates.checks)[:, Space(model.observations).axis_of]
    return np.where(np.pad(is_out, ((0, 0), (0, len(model.controls)))), np.nan, values)


def diagnostics(model: Model, readings: Floats, before: Floats, after: Floats) -> Floats:
    """rows × `diagnostic_names`, for readings with the states round them. What a row does not have is NaN."""
    forecaster, checks = model.forecaster, model.description.checks
    expected, covariances = forecaster.with_covariances(readings, before)
    innovations = forecaster.space.minus(forecaster.space.whole(readings[:, : expected.shape[1]]), expected)
    if checks:
        innovations[checks.left_out(after[:, checks.span])[:, : innovations.shape[1]]] = np.nan
    gated = forecaster.weighings(readings, after)[:, 1] if forecaster.weighs else np.nan * innovations
    std = np.nan * innovations if covariances is None else standard_deviations(covariances)
    likelihoods = np.full(len(readings), np.nan) if covariances is None else log_likelihoods(innovations, covariances)
    is_absent = np.isnan(innovations)
    columns = np.where(is_absent[:, :, None], np.nan, np.stack([innovations, std, gated], 2))
    return np.column_stack([columns.reshape(len(readings), -1), np.where(is_absent.all(axis=1), np.nan, likelihoods)])

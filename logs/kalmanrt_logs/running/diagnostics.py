"""The columns of `run --diagnostics`: each reading beside what its track expected."""

import numpy as np

from kalmanrt.description import Description
from kalmanrt.engines.engine import Floats
from kalmanrt.estimate import standard_deviations
from kalmanrt.expected import log_likelihoods
from kalmanrt.model import Model
from kalmanrt.space import Space


def diagnostic_names(model: Description) -> list[str]:
    """A rotation has the three axes of its error."""
    kinds = ("innovation", "innovation_std", "gated")
    return [*(f"{axis.name}_{kind}" for axis in Space(model.observations).errors for kind in kinds), "log_likelihood"]


def diagnostics(model: Model, readings: Floats, before: Floats, after: Floats) -> Floats:
    """rows × `diagnostic_names`, for readings with the states round them. What a row does not have is NaN."""
    forecaster, checks = model.forecaster, model.description.checks
    expected, covariances = forecaster.with_covariances(readings, before)
    innovations = forecaster.space.minus(forecaster.space.whole(readings[:, : expected.shape[1]]), expected)
    if checks:  # a reading with no valid noise is an absent one
        invalid = np.zeros(innovations.shape, np.bool_)
        invalid[:, [*checks.reported]] = checks.without_noise(after[:, checks.span])
        innovations[invalid] = np.nan
    gated = forecaster.weighings(readings, after)[:, 1] if forecaster.weighs else np.nan * innovations
    std = np.nan * innovations if covariances is None else standard_deviations(covariances)
    likelihoods = np.full(len(readings), np.nan) if covariances is None else log_likelihoods(innovations, covariances)
    is_absent = np.isnan(innovations)
    columns = np.where(is_absent[:, :, None], np.nan, np.stack([innovations, std, gated], 2))
    return np.column_stack([columns.reshape(len(readings), -1), np.where(is_absent.all(axis=1), np.nan, likelihoods)])

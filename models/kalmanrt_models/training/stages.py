"""The descents that train a filter: first the noises and constants, then those together with each network."""

from typing import Any

import numpy as np

from kalmanrt_models.filters.base import Filter, Settings
from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.rows import Spans
from kalmanrt_models.training.batches import Sampler
from kalmanrt_models.training.fit import Descent, Group
from kalmanrt_models.training.settings import Origin, Plan, TrainingSettings
from kalmanrt_models.training.statistics import error_memory

TUNING, NETWORK = "tuning", "the network"


def stages(
    filter_: Filter[Any], sampler: Sampler, fitted: Spans, is_scarce: bool, folds: int, plan: Plan
) -> list[Descent]:
    """`folds` counts the fits that each needs before the one on all rows."""
    system, settings, recipe, is_new = filter_.system, plan.settings, filter_.recipe, plan.origin is Origin.NEW
    window = _window(sampler, int(fitted.lengths.max()), recipe.window, plan)
    tuned = [system.constants.shifts, *(logs for logs, _ in system.noises.log_factors())]
    if sampler.rows.is_first[fitted.starts].sum() >= settings.starts_to_fit:
        tuned.append(system.noises.log_start_scale)
    count = settings.small_batch if is_scarce or window > recipe.window else settings.batch
    prior, descents = settings.noise_prior * is_scarce, []
    kalman = ExtendedKalman(system, Settings()) if recipe.updates else filter_
    if is_new or not recipe.updates:
        descents.append(Descent(TUNING, kalman, [], settings.tuning_updates, (window, count), prior))
    for member in system.networks.members:
        rate = settings.network_rate * (settings.continued_share if member.is_used() else 1)
        decay = settings.network_decay if is_scarce else settings.network_decay_of_plenty
        groups = [Group(list(system.networks.parameters()), rate, decay), Group(tuned, settings.retuning_rate)]
        name, shape = f"{NETWORK} {member.terms.name}", (window, settings.small_batch)
        descents.append(Descent(name, kalman, groups, settings.network_updates, shape, prior, member))
    if recipe.updates:
        smaller = (settings.batch / count) ** 0.5  # a quarter of the batch takes twice the updates, at half the rate
        rate = recipe.learning_rate / smaller * (1 if is_new else settings.continued_share)
        passes = recipe.updates * smaller * window * count / fitted.lengths.sum()
        share = max(is_scarce, filter_.starts_as_ekf * min(1, passes / settings.many_passes))
        network = Group(filter_.network_parameters(), rate, settings.weight_decay * share)
        groups = [network, Group(tuned, settings.retuning_rate)]
        descents.append(Descent(NETWORK, filter_, groups, round(recipe.updates * smaller), (window, count), prior))
    descents = _within_budget(descents, 1 + folds * settings.fold_share, plan)
    if descents[0].name == TUNING:
        rate = min(settings.tuning_reach / descents[0].updates, 0.2)
        descents[0] = descents[0]._replace(groups=[Group(tuned, rate)])
    return descents


def with_offsets(descent: Descent, settings: TrainingSettings) -> Descent:
    network, tuned = descent.groups
    return descent._replace(groups=[network, tuned._replace(peak_rate=settings.retuning_rate_with_offsets)])


def for_a_fold(descent: Descent, settings: TrainingSettings) -> Descent:
    """Briefer, as it only serves selection."""
    updates = max(round(descent.updates * settings.fold_share), settings.fewest_updates)
    return descent._replace(updates=min(updates, descent.updates))


def work(descent: Descent) -> float:
    """About the seconds that it takes on one core. The plan goes by this and never by the clock."""
    system, weights = descent.filter.system, sum(tensor.numel() for tensor in descent.filter.network_parameters())
    if descent.name != TUNING:
        weights += sum(terms.weights * (1 + len(terms.of_state)) for terms in system.equations.networks)
    microseconds = 0.6 + system.m**2 * (system.m + system.n) / 1500 + weights / 10_000
    return descent.updates * (0.003 + 1e-6 * microseconds * descent.shape[0] * descent.shape[1])


def _within_budget(descents: list[Descent], fits: float, plan: Plan) -> list[Descent]:
    """With fewer updates for a large filter, or with the user's count shared out. Each is run `fits` times."""
    settings, others = plan.settings, max(2, sum(descent.name != TUNING for descent in descents))
    most = [settings.most_work[0] if each.name == TUNING else settings.most_work[1] / others for each in descents]
    shares = np.minimum(1, np.divide(most, [fits * work(descent) for descent in descents]))
    counts = np.maximum(np.multiply([descent.updates for descent in descents], shares), settings.fewest_updates)
    if plan.updates:
        counts = np.diff(np.ceil(plan.updates * counts.cumsum() / counts.sum() - 1e-9), prepend=0)
    return [descent._replace(updates=max(1, round(count))) for descent, count in zip(descents, counts, strict=True)]


def _window(sampler: Sampler, longest: int, usual: int, plan: Plan) -> int:
    """In rows."""
    rows, settings = sampler.rows, plan.settings
    if plan.scheme != "chunks" or plan.window:
        return longest if plan.scheme == "whole" else min(plan.window or usual, longest)
    slowest = np.nanmax([*rows.sensor_intervals, rows.system.dt])
    seconds = max(settings.window_readings * slowest, settings.window_outages * sampler.outages.max(initial=0))
    wanted = seconds / max(np.mean(np.minimum(rows.dt, slowest)), 1e-30)
    wanted = max(wanted, settings.window_memories * error_memory(rows, sampler.run))
    return min(max(usual, round(min(wanted, settings.longest_window))), longest)

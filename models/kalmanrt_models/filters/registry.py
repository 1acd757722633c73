"""Every filter, by the name that `--filter` takes."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pydantic import ValidationError

from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt_models.filters.adaptive import Adaptive, AdaptiveSettings
from kalmanrt_models.filters.base import Filter, Settings
from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.filters.rkn import RknSettings, build_rkn
from kalmanrt_models.systems.schema import explain
from kalmanrt_models.systems.system import System

FILTERS: dict[str, tuple[type[Settings], Callable[[System, Any], Filter[Any]]]] = {
    "adaptive": (AdaptiveSettings, Adaptive),
    "rkn": (RknSettings, build_rkn),
    "ekf": (Settings, ExtendedKalman),
}


def build_filter(name: str, system: System, settings: Mapping[str, Any] | None = None, seed: int = 0) -> Filter[Any]:
    """An untrained filter, with first weights drawn from `seed`."""
    if name not in FILTERS:
        raise KalmanrtError(f"Unknown filter {quoted(name)}. {suggestion(name, FILTERS)}")
    settings_type, build = FILTERS[name]
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return build(system, settings_type.model_validate(settings or {}))
    except ValidationError as error:
        key, fault = explain(error, settings_type)
        raise KalmanrtError(f"Setting {quoted(key)} of the filter {name}: {fault}") from None


def filter_name(filter_: Filter[Any]) -> str:
    return next(name for name, (settings_type, _) in FILTERS.items() if type(filter_.settings) is settings_type)

"""Every filter, by the name that `--filter` takes."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from pydantic import ValidationError

from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt_models.filters.adaptive import Adaptive, AdaptiveSettings
from kalmanrt_models.filters.added_covariance import AddedCovariance
from kalmanrt_models.filters.base import Filter, Settings
from kalmanrt_models.filters.ekf import ExtendedKalman
from kalmanrt_models.filters.kalmannet import KalmanNet
from kalmanrt_models.filters.kalmannet1 import KalmanNet1, KalmanNet1Settings
from kalmanrt_models.filters.kalmannet2 import KalmanNet2, KalmanNet2Settings
from kalmanrt_models.filters.mle import CanMleSettings, KalmanMleSettings, MaximumLikelihood
from kalmanrt_models.filters.rkn import AnchoredRkn, OriginalRkn, RknSettings
from kalmanrt_models.filters.rtsnet import RtsNet, RtsNetSettings
from kalmanrt_models.filters.ukf import Unscented, UnscentedSettings
from kalmanrt_models.systems.schema import explain
from kalmanrt_models.systems.system import System


def _build_rkn(system: System, settings: RknSettings) -> Filter[Any]:
    if settings.frozen_gain is None:
        return OriginalRkn(system, settings) if settings.original else AnchoredRkn(system, settings)
    theirs = dict(settings.frozen_gain)
    source = build_filter(str(theirs.pop("filter", "")), system, theirs)
    if not isinstance(source, KalmanNet) or settings.original or settings.gain:
        raise KalmanrtError("`frozen_gain` must be a KalmanNet, and goes with neither `original` nor `gain`.")
    return AddedCovariance(source, settings, settings.covariance)


FILTERS: dict[str, tuple[type[Settings], Callable[[System, Any], Filter[Any]]]] = {
    "adaptive": (AdaptiveSettings, Adaptive),
    "rkn": (RknSettings, _build_rkn),
    "kalmannet1": (KalmanNet1Settings, KalmanNet1),
    "kalmannet2": (KalmanNet2Settings, KalmanNet2),
    "rtsnet": (RtsNetSettings, RtsNet),
    "ekf": (Settings, ExtendedKalman),
    "ukf": (UnscentedSettings, Unscented),
    "kalman-mle": (KalmanMleSettings, MaximumLikelihood),
    "can-mle": (CanMleSettings, MaximumLikelihood),
}


def build_filter(name: str, system: System, settings: Mapping[str, Any] | None = None, seed: int = 0) -> Filter[Any]:
    """An untrained filter, with first weights drawn from `seed`."""
    if name not in FILTERS:
        raise KalmanrtError(f"Unknown filter {quoted(name)}. {suggestion(name, FILTERS)}")
    if name != "can-mle":
        system.equations.require_all()
    settings_type, build = FILTERS[name]
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            built = build(system, settings_type.model_validate(settings or {})).to(system.dtype)
    except ValidationError as error:
        key, fault = explain(error, settings_type)
        raise KalmanrtError(f"Setting {quoted(key)} of the filter {name}: {fault}") from None
    gated = [sensor for sensor in system.equations.sensor_variables if sensor.entry.gate]
    if gated and not built.takes_gates:
        fault = f"this {name} takes no gate. ekf, ukf, adaptive, the KalmanNets and the default rkn do."
        raise system.equations.error(f"{gated[0].key}.gate", fault)
    if system.equations.networks and (not built.starts_as_ekf or isinstance(built, MaximumLikelihood)):
        raise system.equations.error("networks", f"this {name} takes none. ekf, ukf, adaptive and the default rkn do.")
    return built


def filter_name(filter_: Filter[Any]) -> str:
    return next(name for name, (settings_type, _) in FILTERS.items() if type(filter_.settings) is settings_type)

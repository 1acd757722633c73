"""Where `train --from` starts."""

from collections.abc import Mapping
from typing import Any

from kalmanrt.errors import KalmanrtError
from kalmanrt_models.checkpoint import Checkpoint
from kalmanrt_models.filters.added_covariance import AddedCovariance
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.kalmannet import KalmanNet
from kalmanrt_models.filters.registry import build_filter, filter_name
from kalmanrt_models.training.settings import Origin


def continued(
    checkpoint: Checkpoint, name: str | None, settings: Mapping[str, Any], seed: int
) -> tuple[Filter[Any], Origin]:
    """The filter to train, called `name` (by default the checkpoint's), holding all of the checkpoint that it can."""
    old, old_name = checkpoint.filter, filter_name(checkpoint.filter)
    old_settings = old.settings.model_dump(mode="json")
    origin = Origin.TRAINED if checkpoint.training else Origin.IMPORTED
    if name in (None, old_name):
        if settings:
            raise KalmanrtError("--set cannot change a filter that is continued: its settings are the checkpoint's.")
        return old, origin
    if name == "rkn" and isinstance(old, KalmanNet):
        new = build_filter(name, old.system, {**settings, "frozen_gain": {"filter": old_name, **old_settings}}, seed)
        assert isinstance(new, AddedCovariance)
        new.source.load_state_dict(old.state_dict())
        return new, Origin.NEW
    if (old_name, name) == ("kalmannet2", "rtsnet"):
        new = build_filter(name, old.system, {**settings, **old_settings}, seed)
        new.load_state_dict(old.state_dict(), strict=False)
        return new, origin
    new = build_filter(str(name), old.system, settings, seed)
    if old_name != "ekf":
        raise KalmanrtError(
            f"A checkpoint of {old_name} cannot start the filter {name}. A checkpoint goes on as its own filter; "
            "an ekf also starts any other, a KalmanNet starts rkn, and kalmannet2 starts rtsnet."
        )
    return new, Origin.NEW

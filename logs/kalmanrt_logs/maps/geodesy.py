"""WGS 84 positions to and from the plane that touches the ellipsoid at an origin, in float64."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanrt.description import Origin
from kalmanrt_logs.libraries import importing
from kalmanrt_logs.maps.heights import Heights
from kalmanrt_logs.recordings.recording import Values

_NEAR = 10_000.0  # metres: further from a model's origin, float32 and the plane's own tilt would cost accuracy


def _library() -> Any:
    with importing("A map with positions"):
        import pymap3d
    return pymap3d


def spelt(origin: Origin) -> str:
    return f"latitude = {origin.latitude!r}, longitude = {origin.longitude!r}, height = {origin.height!r}"


class LocalFrame:
    """Its origin is the `fixed` one, else the `usual` one if the first position is near that, else that position."""

    def __init__(self, fixed: Origin | None, usual: Origin | None, warn: Callable[[str], None]) -> None:
        self.origin, self._warn = fixed or usual, warn
        self._has_origin, self.heights = fixed is not None, Heights(warn)
        self._height: float | None = None  # of the first position that has one

    def local(self, latitude: Values, longitude: Values, height: Values | None) -> dict[str, Values]:
        """By axis. With no `height`, the points are taken to be level with the origin."""
        if not len(known := np.flatnonzero(np.isfinite(latitude + longitude))):
            return dict.fromkeys(("north", "east", "down", "up"), latitude + longitude)
        if self._height is None and height is not None and np.isfinite(height[known]).any():
            self._height = float(height[known][np.isfinite(height[known])][0])
        if not self._has_origin:
            self._decide(Origin(float(latitude[known[0]]), float(longitude[known[0]]), self._height or 0.0))
        assert self.origin
        heights = np.where(
            np.isnan(np.nan if height is None else height), self._level(), 0 if height is None else height
        )
        east, north, up = _library().geodetic2enu(latitude, longitude, heights, *self.origin)
        return {"north": north + 0.0, "east": east + 0.0, "down": 0.0 - up, "up": up + 0.0}

    def _level(self) -> float:
        assert self.origin
        return self.origin.height if self._height is None else self._height

    def _decide(self, first: Origin) -> None:
        self._has_origin = True
        if self.origin:
            distance = np.linalg.norm(_library().geodetic2enu(*first[:2], self.origin.height, *self.origin))
            if distance <= _NEAR:
                return
            fact = f"its first position is {distance / 1000:,.0f} km from the model's origin, and so becomes the origin"
            self._warn(f"{fact}. To choose one, give [origin] in the map.")
        self.origin = first

    def geodetic(self, north: Values, east: Values, up: Values | None) -> tuple[Values, Values, Values]:
        """Latitude, longitude and height. With no `up`, the points are taken to be level, as `local` takes them."""
        found = np.full((3, len(north)), np.nan)
        is_known = np.isfinite(north + east + (0 if up is None else up))
        if self.origin and is_known.any():
            plane = east[is_known].astype(np.float64), north[is_known].astype(np.float64)
            rise = np.zeros(len(plane[0])) if up is None else up[is_known].astype(np.float64)
            for _ in range(3 if up is None else 1):  # the ground falls away from the plane
                found[:, is_known] = np.reshape(_library().enu2geodetic(*plane, rise, *self.origin), (3, -1))
                rise += self._level() - found[2, is_known]
        return found[0], found[1], found[2]

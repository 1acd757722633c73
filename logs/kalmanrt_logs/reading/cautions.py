"""Telling the user where a log may not mean what it will be taken to. Each kind is told once."""

from collections.abc import Callable, Sequence

import numpy as np

from kalmanrt.description import Description
from kalmanrt.errors import LogError
from kalmanrt.precision import coarse_limits, too_coarse
from kalmanrt_logs.block import Block
from kalmanrt_logs.reading import plausibility
from kalmanrt_logs.times.column import TimeColumn


class Cautions:
    def __init__(self, path: str, model: Description, times: TimeColumn, warn: Callable[[str], None]) -> None:
        self._path, self._model, self._times, self._warn = path, model, times, warn
        self._told: set[str] = set()

    def tell(self, kind: str, fact: str, line: int | None = None) -> None:
        if kind not in self._told:
            self._told.add(kind)
            self._warn(f"{self._path}{'' if line is None else f', line {line}'}: {fact}")

    def _tell_or_refuse(self, kind: str, fact: str, is_sure: bool) -> None:
        if is_sure:
            raise LogError(f"{self._path}: {fact}")
        self.tell(kind, fact)

    def of_steps(self, first: Block, is_strict: bool) -> None:
        steps, dt, times = first.steps(), self._model.dt, self._times
        if caution := plausibility.rounding_caution(steps, dt):
            self.tell("steps", caution)
        elif caution := plausibility.unit_caution(steps, dt, None if times.has_dates else times.unit or "s"):
            is_sure = is_strict and not (times.unit or times.has_dates) and (steps > 0).sum() > 1
            self._tell_or_refuse("steps", caution, bool(is_sure))

    def of_tracks(self, first: Block, names: Sequence[str], header: Sequence[str], is_strict: bool) -> None:
        if caution := plausibility.course_caution(names, first, header):
            self._tell_or_refuse("tracks", caution[0], is_strict and caution[1])

    def of_order(self, block: Block) -> None:
        if block.delays.any():
            fact = "time goes backwards, so the rows are sorted. If a clock was reset there, split the log."
            self.tell("order", fact, block.lines[(block.delays > 0).argmax()])
        if self._times.has_seen_time and (is_untimed := np.isnan(block.times)).any():
            self.tell("untimed", "it has no time, so the steps round it are dt.", block.lines[is_untimed.argmax()])

    def of_coarseness(self, block: Block) -> None:
        for index, limit in enumerate(coarse_limits(self._model)):
            sizes = np.abs(block.values[:, index])
            if 2 * (is_coarse := sizes > limit).sum() > (sizes >= 0).sum():
                self.tell("coarse", too_coarse(self._model, index, sizes[is_coarse.argmax()]))

    def of_repeats(self, block: Block) -> None:
        model, tracks = self._model, block.rows_by_track()
        for index, noise in enumerate(model.observation_std):
            if (model.checks and index in model.checks.held) or "repeats" in self._told:
                continue
            if share := plausibility.repeated_share([block.values[rows, index] for rows in tracks], noise):
                fact = (
                    f"{model.observations[index].name} reads exactly the same in {share:.0%} of neighbouring rows, "
                    "and each copy counts as a reading. If the logger repeats it, give that observation `held = true`."
                )
                self.tell("repeats", fact)

    def of_signs(self, block: Block) -> None:
        model = self._model
        for values, quantities in ((block.values, (*model.observations, *model.controls)), (block.truth, model.states)):
            plain = [index for index, quantity in enumerate(quantities) if not quantity.rotation]
            if found := plausibility.sign_change(values[:, plain], block):
                names = ", ".join(quantities[index].name for index in plain[found[0] : found[0] + 4])
                fact = (
                    f"{names} look like a quaternion that changes its sign here. "
                    "That is the same attitude, but the filter takes it for a jump, and its estimates will be wrong. "
                    "Declare it with `rotation = true`."
                )
                self.tell("signs", fact, block.lines[found[1]])

"""What training is told, and what it tells."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Literal, NamedTuple

from kalmanrt_models.loops import Engine, engine_named
from kalmanrt_report.scoring.scores import Scores

REAL_GAIN = 0.003  # in the loss; about 0.03 dB

# KalmanNet's V2, V1 and V3: random windows of the tracks; each track at once; the first window of each alone.
Scheme = Literal["chunks", "whole", "truncated"]
# Of KalmanNet's paper: the filter, its features, and the scheme.
CONFIGURATIONS: dict[str, tuple[str, str, Scheme]] = {
    "C1": ("kalmannet1", "F2,F4", "truncated"),
    "C2": ("kalmannet1", "F2,F4", "whole"),
    "C3": ("kalmannet1", "F1,F3,F4", "chunks"),
    "C4": ("kalmannet2", "F1,F2,F3,F4", "whole"),
}


class Origin(Enum):
    """Where the filter's weights come from."""

    NEW = auto()
    IMPORTED = auto()
    TRAINED = auto()


class Status(NamedTuple):
    stage: str
    progress: float  # from 0 to 1
    seconds_left: float | None
    best_loss: float | None
    is_opening: bool = False  # the logs have just been read


@dataclass(frozen=True)
class Plan:
    seed: int = 0
    deadline: float = float("inf")  # on `time.monotonic`
    updates: int | None = None  # in all; None leaves it to the filter
    should_stop: Callable[[], bool] = field(default=lambda: False)
    report: Callable[[Status], None] = field(default=lambda status: None)
    origin: Origin = Origin.NEW
    scheme: Scheme = "chunks"
    window: int | None = None  # rows; None leaves it to the filter
    engine: Engine = field(default_factory=engine_named)
    outages: Mapping[str, float] = field(default_factory=dict)  # seconds, by observation: the gaps that matter


class Verdict(NamedTuple):
    loss: float
    scores: Scores | None


class Outcome(NamedTuple):
    updates: int
    ran_out_of_time: bool
    held_out_rows: int
    folds: int
    plain_ekf: Verdict | None  # with the system file's own figures; None if that leaves out f or h
    tuned_ekf: Verdict | None  # None if that is the trained filter
    idle_network: Verdict | None  # of a network that added nothing, and was left out
    trained: Verdict
    is_wary: bool = False  # it was kept for how it withstands offsets, which costs some loss on the logs

    def summary(self) -> dict[str, float]:
        plain = {"plain_ekf_loss": self.plain_ekf.loss} if self.plain_ekf else {}
        return {"updates": self.updates, "loss": self.trained.loss, **plain}

    def shortfall(self) -> str | None:
        """The end of a sentence about the trained filter, if it does not beat an EKF."""
        ours = self.trained
        for name, theirs in (
            ("plain", self.plain_ekf),
            ("tuned", None if self.idle_network or self.is_wary else self.tuned_ekf),
        ):
            if theirs and ours.loss > theirs.loss - REAL_GAIN:
                return f"is no better than the {name} EKF on the validation data."
        plain = self.plain_ekf.scores if self.plain_ekf else None
        if ours.scores and plain and ours.scores.mse_db > plain.mse_db:
            return "has the lower loss, but a larger error than the plain EKF on these rows. Check it on another log."
        return None

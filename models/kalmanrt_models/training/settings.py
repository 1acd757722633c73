"""What training is told: the user's options, and the numbers of its method."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Literal, NamedTuple

from kalmanrt_models.loops import Engine, engine_named

# KalmanNet's V2, V1 and V3: random windows of the tracks; each track at once; the first window of each alone.
Scheme = Literal["chunks", "whole", "truncated"]
# Of KalmanNet's paper: the filter, its features, and the scheme.
CONFIGURATIONS: dict[str, tuple[str, str, Scheme]] = {
    "C1": ("kalmannet1", "F2,F4", "truncated"),
    "C2": ("kalmannet1", "F2,F4", "whole"),
    "C3": ("kalmannet1", "F1,F3,F4", "chunks"),
    "C4": ("kalmannet2", "F1,F2,F3,F4", "whole"),
}


@dataclass(frozen=True)
class TrainingSettings:
    """A filter's `Recipe` adds its network's updates, learning rate and window. `benchmarks.ablation` varies these."""

    # Data
    plenty_of_tracks: int = 10  # with fewer, the logs are scarce: they are cross-validated, and then fitted whole
    folds: int = 3
    held_out_share: float = 0.15  # where there is a single split
    longest_run: int = 30_000  # rows: a longer track is run in pieces
    mostly_without_truth: float = 2 / 3  # of the rows: from there on, a network is kept from fitting only forecasts

    # Batches
    batch: int = 128  # windows
    small_batch: int = 32  # for scarce logs, or long windows
    window_memories: float = 1  # a window lasts this many correlation times of the EKF's errors,
    window_readings: int = 60  # and this many readings of the slowest sensor,
    window_outages: float = 3  # and this many outages,
    longest_window: int = 6000  # but no more rows than this
    fresh_starts: float = 1.5  # times the share of a track that a window covers: so many windows start as a track does
    refreshes: int = 10  # of the beliefs from which windows start, while an EKF is fitted

    # Augmentation
    bootstrap_share: float = 0.7  # of the windows get another's sensor errors, where those are scarcest
    bootstrap_scaling: float = 0.3  # the standard deviation of the log of their factor
    scarcest_errors: int = 500  # independent ones. The share falls from here,
    plenty_of_errors: int = 20_000  # to nothing here
    most_harm: float = 1.5  # the bootstrap is not used if it makes the EKF's RMSE so many times as large
    spell: int = 300  # rows: a longer window gets other errors or offsets after so many
    copied_outage: int = 50  # intervals of a sensor whose own readings are the truth, unless outages are given
    offset_share: float = 1.0  # of the windows get a lasting offset, if the logs have outliers and no truth

    # Fit
    likelihood_weight: float = 0.3  # beside the log of the RMSE
    noise_prior: float = 0.01  # in the loss of scarce logs, for the square of each noise's log factor
    weight_decay: float = 1.0  # of a network, on scarce logs
    many_passes: float = 200  # over each row. With plenty of tracks, one that starts as the EKF gets it in proportion
    tuning_updates: int = 200
    tuning_reach: float = 16  # the peak learning rate of the noises' logs and the constants, times those updates
    retuning_rate: float = 0.01  # theirs while a network learns
    retuning_rate_with_offsets: float = 0.08  # the noises have yet to meet those
    network_updates: int = 2500  # this and the next three are of a network in the system file
    network_rate: float = 0.01
    network_decay: float = 0.5
    network_decay_of_plenty: float = 0.05
    continued_share: float = 0.25  # of its learning rate, for a network that has been trained before
    fold_share: float = 0.5  # of the updates, for a fit that only serves selection
    most_work: tuple[float, float] = 40, 220  # of tuning and of all networks, of which one gets half: see `stages.work`
    fewest_updates: int = 40
    starts_to_fit: int = 20  # with fewer tracks, a fitted `start_std` would only describe those few starts

    # Selection and calibration
    standard_errors: float = 0.5  # by which a freer filter must win,
    least_gain: float = 0.003  # and this much in the log of the RMSE
    covariance_weight: float = 0.01  # beside that log, for the asinh of the NLL's excess
    cross_validates: bool = True  # else scarce logs are judged on the rows that were fitted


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
    deadline: float = math.inf  # on `time.monotonic`
    updates: int | None = None  # in all; None leaves it to the filter
    should_stop: Callable[[], bool] = field(default=lambda: False)
    report: Callable[[Status], None] = field(default=lambda status: None)
    origin: Origin = Origin.NEW
    scheme: Scheme = "chunks"
    window: int | None = None  # rows; None leaves it to the filter
    engine: Engine = field(default_factory=engine_named)
    outages: Mapping[str, float] = field(default_factory=dict)  # seconds, by observation: the gaps that matter
    settings: TrainingSettings = field(default_factory=TrainingSettings)

"""What training tells at its end."""

from typing import NamedTuple

from kalmanrt_models.training.selection import Gain, Verdict
from kalmanrt_models.training.stages import NETWORK, TUNING


class Trial(NamedTuple):
    """How a stage of training did on the held-out rows, and its gain over the best filter before it."""

    name: str
    verdict: Verdict
    gain: Gain
    is_kept: bool

    @property
    def label(self) -> str:
        return {TUNING: "tuned EKF", NETWORK: "with a network"}.get(self.name, f"with {self.name}")


class Outcome(NamedTuple):
    updates: int
    ran_out_of_time: bool
    held_out_rows: int
    folds: int
    plain_ekf: Verdict | None  # with the system file's own figures; None if that leaves out f or h
    tuned_ekf: Verdict | None  # None if that is the trained filter
    idle_network: Verdict | None  # of the filter's own network, if it was left out
    trained: Verdict
    is_wary: bool = False  # the network was kept for how it withstands offsets, which these figures include
    is_cut_short: bool = False  # by the time limit or by the user, so that it says nothing of what a full run gains
    is_resampled: bool = False  # the figures include copies of the held-out runs with other sensor errors
    trials: tuple[Trial, ...] = ()

    def summary(self) -> dict[str, float]:
        plain = {"plain_ekf_loss": self.plain_ekf.loss} if self.plain_ekf else {}
        return {"updates": self.updates, "loss": self.trained.loss, **plain}

    def verdicts(self, name: str) -> dict[str, Verdict]:
        """The rows of the closing table, for a filter of this `name`."""
        rows = {"plain EKF": self.plain_ekf} if self.plain_ekf else {}
        for trial in self.trials:
            if not (trial.is_kept and trial is self.trials[-1]):
                rows[trial.label + " (left out)" * (not trial.is_kept)] = trial.verdict
        return rows | {f"trained {name}": self.trained}

    def findings(self) -> list[str]:
        """A sentence on each stage that was not kept."""
        if self.is_cut_short:
            return [f"Training was cut short after {self.updates} updates, so this is no verdict on what it can gain."]
        lines = [
            f"{name[0].upper()}{name[1:]} adds nothing{_because(gain)}. "
            + ("That step is left out." if name == TUNING else "Export will leave it out.")
            for name, _, gain, is_kept in self.trials
            if not is_kept
        ]
        if self.is_wary:
            lines.append("The logs have outliers and no truth, so the network has learned to distrust a sensor's jump.")
        return lines

    def shortfall(self) -> str | None:
        """The end of a sentence about the trained filter, if it does not beat an EKF."""
        tuned = None if self.idle_network else self.tuned_ekf
        for name, theirs in (("plain", self.plain_ekf), ("tuned", tuned)):
            if theirs and self.trained.loss >= theirs.loss and not self.is_cut_short:
                return f"is no better than the {name} EKF on the validation data."
        return None


def _because(gain: Gain) -> str:
    if gain.mean <= 0:
        return f": the held-out loss rises by {-gain.mean:.3f}"
    return f" worth having: the held-out loss falls by only {gain.mean:.3f} ± {gain.standard_error:.3f}"

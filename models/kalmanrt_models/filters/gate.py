"""Innovation gates: leave out a reading that is too far off, but believe a sensor that keeps disagreeing."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import mpmath
import torch
from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.systems.correlations import Correlated, noise_matrix
from kalmanrt_models.systems.schema import Gate
from kalmanrt_models.systems.system import Prior, Reading, System

# A network has seldom seen an outlier this large, so its sensors have this gate unless the file gives them another.
NETWORK_GATE = Gate(sigmas=100.0)
_READINGS, _SECONDS = 10, 1.5  # without a `patience`, a sensor must disagree for both
_REMEMBERED = 100  # innovations, by a filter that has to measure their variance
_TIGHT = 8  # sigmas
_NEVER = 1e30


class Verdict(NamedTuple):
    kept: Tensor  # batch × n: 0 for an observation that is left out, else 1
    gives_way: Tensor  # batch × n: 1 for one that is believed at last
    is_screened: Tensor  # batch × n: 1 for a sensor that is being left out, or whose gate lets no outlier in
    memory: Tensor  # for each gated axis the readings in a row that were left out; then the seconds that they span
    jumps: Tensor  # batch × m: the variances to add to the prior's, for what is believed at last

    @property
    def inflation(self) -> Tensor:
        return torch.diag_embed(self.jumps)


class Gated(NamedTuple):
    """What a filter goes on with."""

    reading: Reading  # without what is left out
    prior: Prior  # likewise
    verdict: Verdict


def above(values: Tensor, limit: Tensor | float) -> Tensor:
    return torch.sign(values - limit).relu()


def usual_variance(system: System, prior: Prior) -> Tensor:
    """Of the innovations in the training logs. It stands in for R, which training may leave anywhere."""
    varies = prior.sensor_std.new_tensor(system.noises.sensor_variation.varies)
    return system.statistics.typical_innovation.square() + varies * prior.sensor_std.square()


class Gates:
    """Those of a system's sensors. Where the file gives none, a sensor has the `default`, if there is one."""

    def __init__(self, system: System, default: Gate | None = None) -> None:
        self._system = system
        self.axes: list[int] = []
        self._gates: list[Gate] = []  # for each of those
        self._rotations: list[slice] = []
        self._joint: list[tuple[slice, float]] = []  # with the gate's sigmas
        self._has_default: list[bool] = []  # for each of the n axes
        for sensor in system.equations.sensor_variables:
            gate, axes = sensor.entry.gate or default, slice(first := len(self._has_default), first + sensor.errors)
            self._has_default += [gate is not sensor.entry.gate] * sensor.errors
            if gate is None:
                continue
            self.axes += range(axes.start, axes.stop)
            self._gates += [gate] * sensor.errors
            if gate.joint and sensor.errors > 1:
                self._joint.append((axes, gate.sigmas))
            elif sensor.is_rotation:
                self._rotations.append(axes)

    def begin(self, reading: Reading) -> Tensor:
        return reading.dt.new_zeros(len(reading.dt), 2 * len(self.axes))

    def left_out(self, memory: Tensor) -> Tensor:
        """batch × n: 1 for a sensor whose latest reading was left out."""
        return self._for_all_axes(memory[:, : len(self.axes)].sign())

    def apply(
        self, reading: Reading, prior: Prior, covariance: Tensor, memory: Tensor, has_network: bool = False
    ) -> Gated:
        """Each observation is judged against the prior, whose `covariance` this is."""
        std = prior.sensor_std
        if has_network:
            has_default = std.new_tensor(self._has_default)
            std = (1 - has_default) * std + has_default * usual_variance(self._system, prior).sqrt()
        verdict = self.judge(
            reading, prior.innovation, prior.measurement_jacobian, covariance, std, memory, prior.correlated
        )
        reading = reading._replace(present=reading.present * verdict.kept)
        return Gated(reading, prior._replace(innovation=prior.innovation * verdict.kept), verdict)

    @torch.no_grad()
    def judge(
        self,
        reading: Reading,
        innovation: Tensor,
        jacobian: Tensor,
        covariance: Tensor,
        std: Tensor,
        memory: Tensor,
        correlated: tuple[Correlated, ...],
    ) -> Verdict:
        """`std` is the sensors' own noise."""
        if not self.axes:
            none = torch.zeros_like(innovation)
            return Verdict(1 - none, none, none, memory, self._no_jumps(reading))
        variance = kalman.projected_variances(covariance, jacobian).relu() + std.square()
        is_far = self._is_far(
            reading,
            innovation,
            variance,
            lambda axes: _block(jacobian, covariance, noise_matrix(std, correlated), axes),
        )
        verdict = self._verdict(reading, is_far, memory)
        if self._system.is_shortcut:  # giving way is left to the whole graph, which the runtime takes after a 0 / 0
            counts, seconds = verdict.memory.chunk(2, 1)
            memory = torch.cat([counts / (1 - verdict.gives_way[:, self.axes]), seconds], 1)
            return verdict._replace(kept=1 - is_far, memory=memory)
        jumps = _jump_variances(
            jacobian, verdict.gives_way * innovation, kalman.variances(covariance).relu(), 1e-6 * variance
        )
        return verdict._replace(jumps=jumps)

    @torch.no_grad()
    def judge_by_record(
        self, reading: Reading, innovation: Tensor, std: Tensor, memory: Tensor, record: Tensor
    ) -> tuple[Verdict, Tensor]:
        """For a filter with no covariance. Its `record` is the count of the innovations kept, and their mean square."""
        count, square = map(self._for_all_axes, record.chunk(2, 1))
        judged, variance = above(count, _READINGS - 0.5) * innovation, torch.maximum(square, std.square())
        is_far = self._is_far(reading, judged, variance, lambda axes: torch.diag_embed(variance[:, axes]))
        verdict = self._verdict(reading, is_far, memory)
        taken = verdict.kept * reading.present
        count = (count + taken).clamp_max(_REMEMBERED)
        square = square + ((taken * innovation).square() - taken * square) / count.clamp_min(1)
        return verdict, torch.cat([count[:, self.axes], square[:, self.axes]], 1)

    def _is_far(
        self, reading: Reading, innovation: Tensor, variance: Tensor, block: Callable[[slice], Tensor]
    ) -> Tensor:
        """batch × n. A rotation is one reading. `block` gives the covariance of some axes' innovations."""
        sigmas = self._for_all_axes(innovation.new_tensor([[gate.sigmas for gate in self._gates]]))
        is_far = above(innovation.abs(), sigmas * variance.sqrt()) * sigmas.sign()
        for axes, joint_sigmas in self._joint:
            whole = _is_jointly_far(innovation[:, axes], block(axes), reading.present[:, axes], joint_sigmas)
            is_far = torch.cat([is_far[:, : axes.start], whole, is_far[:, axes.stop :]], 1)
        together = torch.eye(self._system.n, dtype=innovation.dtype)
        for axes in self._rotations:
            together[axes, axes] = 1
        return (is_far @ together).sign() if self._rotations else is_far

    def _verdict(self, reading: Reading, is_far: Tensor, memory: Tensor) -> Verdict:
        """A gate that has just given way has a count of 0, and still its seconds."""
        fewest = is_far.new_tensor([1 if gate.patience else _READINGS for gate in self._gates])
        patience = is_far.new_tensor([min(gate.patience or _SECONDS, _NEVER) for gate in self._gates])
        (count, seconds), is_out = memory.chunk(2, 1), is_far[:, self.axes]
        goes_on = is_out + 1 - reading.present[:, self.axes]
        count, seconds = goes_on * count + is_out, goes_on * count.sign() * (seconds + reading.dt)
        gives_way = is_out * above(count, fewest - 0.5) * above(seconds, patience)
        memory, gives_way = torch.cat([count * (1 - gives_way), seconds], 1), self._for_all_axes(gives_way)
        is_tight = is_far.new_tensor([gate.sigmas <= _TIGHT for gate in self._gates])
        is_screened = self._for_all_axes(is_tight + (1 - is_tight) * count.sign())
        return Verdict(1 - is_far + gives_way, gives_way, is_screened, memory, self._no_jumps(reading))

    def _no_jumps(self, reading: Reading) -> Tensor:
        return reading.dt.new_zeros(len(reading.dt), self._system.m)

    def _for_all_axes(self, values: Tensor) -> Tensor:
        """From a value for each gated axis, with 0 for the others."""
        return values @ torch.eye(self._system.n, dtype=values.dtype)[self.axes]


def _block(jacobian: Tensor, covariance: Tensor, noise: Tensor, axes: slice) -> Tensor:
    """Of S = H P Hᵀ + R."""
    rows = jacobian[..., axes, :]
    return rows @ (covariance @ rows.mT) + noise[:, axes, axes]


def _jump_variances(jacobian: Tensor, innovation: Tensor, variances: Tensor, floor: Tensor) -> Tensor:
    """batch × m: enough variance in the states that each sensor reads for its whole `innovation` to be taken.

    Of all the moves that would explain an innovation, it goes by the smallest for states of these `variances`.
    """
    squares = jacobian.square()
    weights = (innovation / ((squares * variances.unsqueeze(-2)).sum(-1) + floor)).square()
    return variances * (variances * (weights.unsqueeze(2) * squares).sum(1))


def _is_jointly_far(innovation: Tensor, covariance: Tensor, present: Tensor, sigmas: float) -> Tensor:
    """batch × k: 1 for each part that is present, if the Mahalanobis distance of those parts is beyond the gate."""
    limits = [chi_square_limit(sigmas, count) for count in range(present.shape[1] + 1)]
    bound = 2 * (limits[-1] * kalman.variances(covariance).relu()).sqrt()  # any further is far, and might overflow
    rest, distance = torch.maximum(torch.minimum(innovation, bound), -bound), torch.zeros_like(present[:, :1])
    for is_present in present.split(1, 1):  # condition the other parts on each in turn
        weight = is_present / covariance[:, 0, :1].clamp_min(1e-30)
        distance = distance + weight * rest[:, :1].square()
        gain = covariance[:, 1:, 0] * weight
        rest = rest[:, 1:] - gain * rest[:, :1]
        covariance = covariance[:, 1:, 1:] - gain.unsqueeze(2) * covariance[:, None, 0, 1:]
    is_counted = above(present.sum(1, keepdim=True), torch.arange(present.shape[1]) + 0.5)
    return present * above(distance, (is_counted * present.new_tensor(limits).diff()).sum(1, keepdim=True))


@cache
def chi_square_limit(sigmas: float, dimensions: int) -> float:
    """The squared Mahalanobis distance that is exceeded as often as `sigmas` is in one dimension."""
    if not dimensions:
        return 0.0
    tail, low, high = mpmath.erfc(sigmas / mpmath.sqrt(2)), sigmas**2, (sigmas + 2 * dimensions**0.5) ** 2
    for _ in range(40):
        middle = (low + high) / 2
        is_too_low = mpmath.gammainc(dimensions / 2, middle / 2, regularized=True) > tail
        low, high = (middle, high) if is_too_low else (low, middle)
    return low

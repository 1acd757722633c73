"""The EKF with the guard against wild values: what is left of a learned filter whose network adds nothing."""

from typing import NamedTuple

from torch import Tensor

from kalmanrt_models.filters import kalman
from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.guard import guarded_predict, no_doubt
from kalmanrt_models.filters.kalman import Belief
from kalmanrt_models.systems.system import Reading


class GuardMemory(NamedTuple):
    doubt: Tensor
    controls: Tensor
    gates: Tensor
    present: Tensor  # what the last step took in


class GuardedKalman(Filter[GuardMemory]):
    starts_as_ekf = True

    def begin(self, mean: Tensor, reading: Reading) -> GuardMemory:
        return GuardMemory(*no_doubt(self.system, reading), 0 * reading.present)

    def weighing(self, mean: Tensor, reading: Reading, memory: GuardMemory) -> tuple[Tensor, Tensor]:
        return super().weighing(mean, reading, memory)[0], 1 - memory.present

    def step(self, reading: Reading, belief: Belief, memory: GuardMemory) -> tuple[Belief, GuardMemory]:
        system = self.system
        reading, prior, moved, widening, _, doubt, gates = guarded_predict(system, reading, belief, *memory[:3])
        noise = prior.sensor_std.square()
        if (unknown := system.doubt("sensors", prior.mean, reading)) is not None:
            noise = noise + unknown
        covariance = moved + kalman.motion_noise(system, prior) + widening
        belief = kalman.correct(system, prior, covariance, reading.present, noise)
        return belief, GuardMemory(doubt, reading.controls, gates, reading.present)

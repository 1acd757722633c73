"""Run a learned Kalman filter: load a model, then step its tracks."""

from kalmanrt.batch import Batch
from kalmanrt.errors import KalmanrtError, LogError, ModelError, ReadingError
from kalmanrt.estimate import Estimate
from kalmanrt.expected import Expected
from kalmanrt.fleet import Estimates
from kalmanrt.model import Model
from kalmanrt.precision import PrecisionWarning
from kalmanrt.step_lengths import StepWarning
from kalmanrt.track import Track

__all__ = [
    "Batch",
    "Estimate",
    "Estimates",
    "Expected",
    "KalmanrtError",
    "LogError",
    "Model",
    "ModelError",
    "PrecisionWarning",
    "ReadingError",
    "StepWarning",
    "Track",
]

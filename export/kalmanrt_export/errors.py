"""What ends an export."""

from kalmanrt.errors import KalmanrtError


class ExportError(KalmanrtError):
    """The exported model does not compute what its filter does."""

"""Engines compute a model's step. Tracks, times and names are their callers' business."""

import os

# onnxruntime's own builds send telemetry unless this is set when it is imported. A value of the user's stands.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

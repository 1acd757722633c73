"""Engines compute a model's step. Tracks, times and names are their callers' business."""

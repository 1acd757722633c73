"""Checkpoints in, model files out."""

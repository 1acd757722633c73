"""Logs in, estimates files out."""

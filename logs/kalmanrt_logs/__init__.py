"""Logs and live sources in, and estimates out."""

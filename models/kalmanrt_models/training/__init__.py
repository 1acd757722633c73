"""Fitting a filter to logs."""

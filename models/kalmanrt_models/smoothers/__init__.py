"""Estimates that use a whole log, the readings after each row too."""

"""Running a model over a log."""

"""How good a model is on a log: against ground truth, or by its forecasts."""

"""The tables of the four papers, from `experiments.toml`."""

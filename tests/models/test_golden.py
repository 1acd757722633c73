"""Each built-in system still gives the estimates that it gave. After a change that is meant to move them, run
`python -m tests.models.test_golden`. `tests/released/` does the same for the released models."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from kalmanrt_models.filters.flat import FlatFilter
from kalmanrt_models.systems.catalogue import BUILT_IN, built_in_text
from tests.systems import gappy_track, made_filter

GOLDEN = Path(__file__).with_name("golden.json")
KINDS = ("ekf", "ukf", "adaptive", "rkn")


@torch.no_grad()
def last_estimate(name, kind):
    """The mean and the standard deviations, after a short track with gaps and uneven steps."""
    flat, (values, times) = FlatFilter(made_filter(built_in_text(name), kind)), gappy_track(built_in_text(name), 12)
    values[0] = np.nan_to_num(values[0], nan=1)
    state = torch.zeros(1, flat.describe().state_layout.size, dtype=getattr(torch, flat.describe().precision))
    for row in np.column_stack([values, np.diff(times, prepend=np.nan)]):
        mean, covariance, *_, state = flat(torch.tensor(row[None], dtype=state.dtype), state)
    return [mean[0].tolist(), covariance[0].diagonal().sqrt().tolist()]


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_system_gives_the_same_estimates(name):
    for kind, (mean, std) in json.loads(GOLDEN.read_text())[name].items():
        found = last_estimate(name, kind)
        np.testing.assert_allclose(found[0], mean, rtol=1e-4, atol=1e-3 * max(std), err_msg=kind)
        np.testing.assert_allclose(found[1], std, rtol=1e-3, err_msg=kind)


if __name__ == "__main__":
    found = {name: {kind: last_estimate(name, kind) for kind in KINDS} for name in BUILT_IN}
    rounded = json.loads(json.dumps(found), parse_float=lambda text: float(f"{float(text):.7g}"))
    GOLDEN.write_text(json.dumps(rounded).replace("]], ", "]],\n  ").replace("]]}, ", "]]},\n") + "\n")

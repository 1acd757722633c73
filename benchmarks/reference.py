"""The reference RKN: the authors' network at their default sizes, on their system of two states."""

from pathlib import Path
from typing import Any

import torch

from kalmanrt_models.filters.base import Filter
from kalmanrt_models.filters.registry import build_filter
from kalmanrt_models.systems.system import load_system

SYSTEM = Path(__file__).with_name("bimodal.toml")
WEIGHTS = 43_645


@torch.no_grad()
def reference_rkn() -> Filter[Any]:
    """Its weights are random and none is zero, so it costs what a trained one does. Its gain is a stable one."""
    rkn = build_filter("rkn", load_system(SYSTEM), {"original": True})
    output = rkn.get_submodule("gain_network.output")
    output.get_parameter("weight").normal_(0, 1e-4, generator=torch.Generator().manual_seed(0))
    output.get_parameter("bias").copy_(torch.tensor([0.2, 0.02]))
    assert sum(parameter.numel() for parameter in rkn.network_parameters()) == WEIGHTS
    return rkn

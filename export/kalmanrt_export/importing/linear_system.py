"""The system file of the linear F and H that a checkpoint holds."""

import json
from collections.abc import Sequence

import torch
from torch import Tensor

from kalmanrt_export.importing.contents import Contents
from kalmanrt_export.importing.layers import UnknownNetworkError


def has_noises(contents: Contents) -> bool:
    return all(contents.tensors.keys() & names for names in ({"f.Q", "Q"}, {"h.R", "R"}))


def control_matrix(contents: Contents, states: int) -> Tensor | None:
    """The G of x' = F x + G u, if the file holds one that is not all zeros."""
    found = (contents.get(name) for name in ("f.G", "G", "f.B", "B"))
    held = [tensor for tensor in found if tensor is not None and tensor.any()]
    if held and (held[0].dim() > 2 or held[0].shape[:1] != (states,) or not held[0].isfinite().all()):
        raise UnknownNetworkError(f"its control matrix of shape {tuple(held[0].shape)} does not fit {states} states")
    return held[0].reshape(states, -1) if held else None


def linear_system_text(contents: Contents, name: str) -> str | None:
    """None if the file has no F and H. The start and the noises are the saved ones, else 0 and 1."""

    def saved(key: str, owner: str, *shape: int) -> Tensor | None:
        """From the network itself, or from the model that owns its f or its h."""
        for tensor in (contents.get(f"{owner}.{key}"), contents.get(key)):
            if tensor is not None and tensor.isfinite().all():
                if not shape:
                    return tensor if tensor.dim() == 2 else None
                if tensor.numel() == torch.Size(shape).numel():
                    return tensor.reshape(shape)
        return None

    transition, sensitivity = saved("F", "f"), saved("H", "h")
    if transition is None or sensitivity is None or transition.shape != (sensitivity.shape[1],) * 2:
        return None
    n, m = sensitivity.shape
    start = saved("m1x_0", "f", m)
    start_std = _deviations(saved("m2x_0", "f", m, m), m, 0)
    state_std, observation_std = _deviations(saved("Q", "f", m, m), m, 1), _deviations(saved("R", "h", n, n), n, 1)
    lines = [f"name = {json.dumps(name.encode(errors='replace').decode(), ensure_ascii=False)}", "dt = 1.0"]
    names = [f"x{j + 1}" for j in range(m)]
    if (driving := control_matrix(contents, m)) is not None:
        names += [f"u{j + 1}" for j in range(driving.shape[1])]
        lines.append(f"controls = {json.dumps(names[m:])}")
        transition = torch.cat([transition, driving], 1)
    for i, row in enumerate(transition.tolist()):
        lines += ["", f"[states.x{i + 1}]", f'next = "{_combination(row, names)}"']
        lines += [f"start = {0.0 if start is None else start[i].item()!r}", f"start_std = {start_std[i]!r}"]
        lines += [f"noise_std = {state_std[i]!r}"]
    for i, row in enumerate(sensitivity.tolist()):
        lines += ["", f"[observations.y{i + 1}]", f'model = "{_combination(row, names)}"']
        lines += [f"noise_std = {observation_std[i] or 1.0!r}"]
    return "\n".join(lines) + "\n"


def _deviations(covariance: Tensor | None, size: int, otherwise: float) -> list[float]:
    """Learned gains do not read these. They only start a later `train --from`."""
    if covariance is None:
        return [float(otherwise)] * size
    return [value if 1e-15 < value < 1e15 else 0.0 for value in covariance.diagonal().abs().sqrt().tolist()]


def _combination(row: Sequence[float], names: Sequence[str]) -> str:
    terms = [names[j] if factor == 1 else f"{factor!r} * {names[j]}" for j, factor in enumerate(row) if factor]
    return " + ".join(terms) or "0"

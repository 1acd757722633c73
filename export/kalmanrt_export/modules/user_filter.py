"""Calling the user's `reset` and `step`, and naming the lines of their code."""

import linecache
import random
import sys
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

import kalmanrt_compiler
from kalmanrt.engines.engine import Floats
from kalmanrt_export.errors import ExportError
from kalmanrt_export.modules.snapshot import Snapshot

_NOT_THEIRS = tuple(
    str(Path(str(file)).parent) + "/" for file in (torch.__file__, np.__file__, kalmanrt_compiler.__file__, __file__)
)


class Sizes(NamedTuple):
    states: int | None  # None until a step has told
    observations: int
    controls: int


class UserFilter:
    def __init__(
        self, net: Any, reset: Callable[[], object] | None, step: Callable[..., Any] | None, sizes: Sizes
    ) -> None:
        objects, counts = list(net) if isinstance(net, list | tuple) else [net], Counter[str]()
        self.sizes, self.roots, self.needs_gradients = sizes, dict[str, Any](), False
        self._reset, self._step = reset or _method(objects, "reset"), step or _method(objects, "step")
        for item in (item for item in objects if not isinstance(item, Tensor) or item is net):
            counts[name := type(item).__name__] += 1
            self.roots[name + f"#{counts[name]}" * (counts[name] > 1)] = item
        self.roots |= {"objects": net, "reset": self._reset, "step": self._step}
        self.found = self._latest = Snapshot(self.roots)
        kinds = {tensor.dtype for tensor in self.found.tensors.values() if tensor.is_floating_point()}
        self.dtype = torch.float64 if kinds == {torch.float64} else torch.get_default_dtype()
        self._randomness = randomness()

    def snapshot(self) -> Snapshot:
        self._latest = Snapshot(self.roots, self._latest)
        return self._latest

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Afterwards the user's objects, and the random generators, are as they were found."""
        had_fast_path = torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(False)
        try:  # torch's fused layers would hide their operators
            with (
                torch.inference_mode(False),
                torch.backends.mkldnn.flags(enabled=False, allow_tf32=None),
                sdpa_kernel(SDPBackend.MATH),
            ):
                yield
        finally:
            torch.backends.mha.set_fastpath_enabled(had_fast_path)
            self.found.restore()
            _set_randomness(self._randomness)

    def reset(self, draws_anew: bool = False) -> None:
        """Unless it `draws_anew`, it meets the random generators as they were found."""
        if not draws_anew:
            _set_randomness(self._randomness)
        try:
            with torch.set_grad_enabled(self.needs_gradients):
                self._reset()
        except Exception as error:
            raise ExportError(f"`reset` {raised(error)}.") from error

    def arguments(self, row: Floats) -> list[Tensor]:
        parts = np.split(row, [self.sizes.observations])
        return [torch.tensor(part, dtype=self.dtype) for part in parts[: 1 + bool(self.sizes.controls)]]

    def step(self, *arguments: Tensor) -> list[Tensor]:
        """The estimate and any covariance, each flat."""
        with torch.set_grad_enabled(self.needs_gradients):
            result = self._step(*arguments)
        parts = list(result) if isinstance(result, tuple | list) else [result]
        if len(parts) not in (1, 2) or not all(isinstance(part, Tensor) for part in parts):
            kinds = ", ".join(type(part).__name__ for part in parts)
            raise ExportError(
                f"`step` gives ({kinds}). It should give the estimate as a tensor, or that and its covariance."
            )
        size = self.sizes.states or parts[0].numel()
        for part, what, wanted in zip(parts, ("estimate", "covariance"), (size, size * size), strict=False):
            if part.numel() != wanted or not size:
                raise ExportError(
                    f"`step` gives {part.numel()} values as its {what}, and {size} `states` need {wanted}."
                )
        return [part.detach().reshape(-1) for part in parts]


def _method(objects: list[Any], name: str) -> Any:
    if not callable(method := getattr(objects[0], name, None) if objects else None):
        example = {"reset": "lambda: net.init_hidden()", "step": "lambda y: net(y)"}[name]
        raise ExportError(f"The filter has no method `{name}`. Say what to call, as in {name}={example}.")
    return method


def randomness() -> tuple[Any, ...]:
    return torch.get_rng_state(), np.random.get_state(), random.getstate()


def _set_randomness(states: tuple[Any, ...]) -> None:
    for put, state in zip((torch.set_rng_state, np.random.set_state, random.setstate), states, strict=True):
        put(state)  # type: ignore[operator]


def _first_of_theirs(frames: Iterable[tuple[FrameType, int]]) -> str:
    for frame, number in frames:
        if not (file := frame.f_code.co_filename).startswith(_NOT_THEIRS) and "/copy.py" not in file:
            text = linecache.getline(file, number).strip()[:100]
            return f"{Path(file).name}, line {number}" + f" (`{text}`)" * bool(text)
    return "an unknown line"


def current_line() -> str:
    return _first_of_theirs(traceback.walk_stack(sys._getframe()))


def line_of(error: BaseException) -> str:
    return _first_of_theirs(reversed([*traceback.walk_tb(error.__traceback__)]))


def raised(error: BaseException) -> str:
    return f"raises {type(error).__name__} at {line_of(error)}: {' '.join(str(error).split())[:200].rstrip('.')}"

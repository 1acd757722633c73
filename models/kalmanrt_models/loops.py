"""Running a step over the rows of many tracks: in torch, or as a compiled kernel with the same gradient."""

import warnings
from collections.abc import Callable, Hashable, Sequence
from itertools import chain
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor, nn

from kalmanrt.errors import KalmanrtError, quoted, suggestion
from kalmanrt_compiler.kernel import library
from kalmanrt_compiler.kernel.scan import Scan, Step
from kalmanrt_compiler.toolchain import ADVICE, CompileError, find_compiler
from kalmanrt_compiler.tracer import trace

Tensors = Sequence[Tensor]
EngineName = Literal["auto", "compiled", "torch"]


class Loop(NamedTuple):
    """Both functions take and give batch × … tensors, and treat each track alone."""

    name: Hashable  # loops of one name and one module compute the same
    module: nn.Module  # has every tensor that they read, and that may change between runs
    step: Callable[[Tensors, Tensors], Tensors]  # (carry, row) → the next carry
    read: Callable[[Tensors, Tensors, Tensors], Tensors]  # (the carry before, the carry after, row) → outputs


class Engine:
    """This one runs in torch."""

    def run(self, loop: Loop, carry: Tensors, rows: Tensors, are_summed: bool = False) -> list[Tensor]:
        """Each of `rows` is rows × batch × …. So is each output, unless they `are_summed` over the rows."""
        carries = [carry]
        for row in zip(*rows, strict=True):
            carries.append(loop.step(carries[-1], row))
        stacked = [torch.stack(parts) for parts in zip(*carries, strict=True)]
        parts = [part[:-1] for part in stacked], [part[1:] for part in stacked], rows
        flat = loop.read(*([part.flatten(0, 1) for part in group] for group in parts))
        outputs = [output.unflatten(0, rows[0].shape[:2]) for output in flat]
        return [part.double().sum(0) for part in outputs] if are_summed else outputs


class _Kernel(NamedTuple):
    scan: Scan
    shapes: list[tuple[int, ...]]  # of the outputs
    weights: list[Tensor]  # held, so that their ids are not used again


class CompiledEngine(Engine):
    def __init__(self) -> None:
        self._kernels: dict[Hashable, _Kernel] = {}

    def run(self, loop: Loop, carry: Tensors, rows: Tensors, are_summed: bool = False) -> list[Tensor]:
        weights = [
            tensor for tensor in chain(loop.module.parameters(), loop.module.buffers()) if tensor.is_floating_point()
        ]
        weights = _changeable(loop.module, weights)
        kernel, dtype = self._kernel(loop, carry, rows, weights), rows[0].dtype
        flat = torch.cat([rows[0].new_zeros(0), *(tensor.flatten().to(dtype) for tensor in weights)])
        scanning: Any = _Scanning
        outputs = scanning.apply(kernel.scan, are_summed, flat, _joined(carry, 1, rows[0][0]), *rows)
        return _parted(outputs, kernel.shapes)

    def _kernel(self, loop: Loop, carry: Tensors, rows: Tensors, weights: list[Tensor]) -> _Kernel:
        name = loop.name, tuple(map(id, (loop.module, *weights))), tuple(part.shape[2:] for part in rows)
        is_free = [tensor.requires_grad for tensor in (*weights, *rows)]
        has_gradient = torch.is_grad_enabled() and any([*is_free, *(part.requires_grad for part in carry)])
        key = (name, tuple(is_free)) if has_gradient else name
        if key not in self._kernels:

            def once(*tensors: Tensor) -> Tensors:
                before, row = tensors[: len(carry)], tensors[len(carry) :]
                after = loop.step(before, row)
                return [*after, *loop.read(before, after, row)]

            graph, inputs, outputs = trace(
                once, [*(part[:1] for part in carry), *(part[0, :1] for part in rows)], weights
            )
            groups = inputs[: len(carry)], inputs[len(carry) :], outputs[: len(carry)], outputs[len(carry) :]
            step = Step(graph, *([value for part in group for value in part.values] for group in groups))
            sizes = [*(tensor.numel() for tensor in weights), *(len(part.values) for part in groups[1])]
            free, free_row = np.split(np.repeat(is_free, sizes), [sum(sizes[: len(weights)])])
            try:
                scan = Scan(
                    step,
                    rows[0].detach().numpy().dtype,
                    free if has_gradient else None,
                    np.flatnonzero(free_row).tolist(),
                )
            except CompileError as error:
                raise KalmanrtError(f"{error}\n--engine torch needs no compiler.") from None
            self._kernels[key] = _Kernel(scan, [part.shape for part in groups[3]], [*weights, *loop.module.buffers()])
            self._kernels.setdefault(name, self._kernels[key])
        return self._kernels[key]


def _changeable(module: nn.Module, tensors: list[Tensor]) -> list[Tensor]:
    """A buffer that no checkpoint holds is fixed, and its zeros can then be left out of the kernel."""
    stored = set(map(id, module.state_dict(keep_vars=True).values()))
    return [tensor for tensor in tensors if id(tensor) in stored]


def _joined(tensors: Tensors, axes: int, like: Tensor) -> Tensor:
    """Each flattened beyond its first `axes`, and all side by side."""
    lead = like.shape[:axes]
    return torch.cat(
        [like.new_zeros(*lead, 0), *(part.reshape(*lead, part.shape[axes:].numel()) for part in tensors)], -1
    )


def _parted(joined: Tensor, shapes: Sequence[Sequence[int]]) -> list[Tensor]:
    parts = joined.split([torch.Size(shape).numel() for shape in shapes], -1) if shapes else ()
    return [part.reshape(*joined.shape[:-1], *shape) for part, shape in zip(parts, shapes, strict=True)]


class _Scanning(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, scan: Scan, are_summed: bool, weights: Tensor, carry: Tensor, *rows: Tensor) -> Any:
        arrays = weights.numpy(), _joined(rows, 2, rows[0]).numpy()
        keeps_states = scan.has_gradient and any(context.needs_input_grad)
        _, outputs, states = scan.forward(arrays[0], carry.numpy(), arrays[1], are_summed, keeps_states)
        context.kept, context.shapes = (scan, *arrays, states), [part.shape[2:] for part in rows]
        return torch.from_numpy(outputs)

    @staticmethod
    def backward(context: Any, seeds: Tensor) -> Any:
        scan, *arrays = context.kept
        of_weights, of_carry, of_rows = map(torch.from_numpy, scan.backward(*arrays, seeds.numpy()))
        is_free = context.needs_input_grad[4:]
        parts = iter(_parted(of_rows, [shape for shape, free in zip(context.shapes, is_free, strict=True) if free]))
        return None, None, of_weights.to(of_carry.dtype), of_carry, *(next(parts) if free else None for free in is_free)


TORCH = Engine()


def engine_named(name: EngineName = "auto", warn: Callable[[str], None] = warnings.warn) -> Engine:
    if name not in get_args(EngineName):
        raise KalmanrtError(f"Unknown engine {quoted(name)}. {suggestion(name, get_args(EngineName))}")
    if name == "torch":
        return TORCH
    try:
        if find_compiler() is None:
            raise CompileError("There is no C compiler.")
        library.loops("float")
    except CompileError as error:
        cause = "There is no C compiler" if find_compiler() is None else "The C compiler does not work"
        if name == "compiled":
            raise KalmanrtError(f"--engine compiled: {error} {ADVICE}") from None
        warn(f"{cause}, so this runs in torch, many times slower. {ADVICE}")
        return TORCH
    return CompiledEngine()

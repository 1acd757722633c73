"""Running a torch function on one track, and recording what it does to each scalar."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from kalmanrt_export.graph.doubles import DoubleCircuit
from kalmanrt_export.graph.scalars import Circuit, Sum, constant, weighted

_UNARY = "abs acos asin asinh atan cos exp floor log relu sigmoid sign sin sqrt tan tanh".split()  # noqa: SIM905
# These only move values about, so running them on the scalars' numbers shows where each one goes.
_MOVING = (  # noqa: SIM905
    "_to_copy _unsafe_view alias cat clone detach diag_embed diagonal expand flip index permute select slice split "
    "split_with_sizes squeeze stack t transpose unbind unsafe_split unsqueeze view"
).split()
_SHAPE_ONLY = ("new_ones", "new_zeros", "ones_like", "zeros_like")


class Traced(NamedTuple):
    """A tensor for one track."""

    values: list[Sum]
    shape: tuple[int, ...]  # without the batch axis


def trace(
    function: Callable[..., Sequence[Tensor]], examples: Sequence[Tensor]
) -> tuple[Circuit, list[Traced], list[Traced]]:
    """The circuit of `function`, with its inputs and its outputs. Each example has a batch of one."""
    tracer = _Tracer(DoubleCircuit() if examples[0].dtype == torch.float64 else Circuit())
    for example in examples:
        tracer.record(example, tracer.store([tracer.circuit.input() for _ in range(example.numel())], example.shape))
    with torch.no_grad(), tracer:
        results = function(*examples)
    inputs, outputs = ([Traced(tracer.sums(t), tuple(t.shape[1:])) for t in group] for group in (examples, results))
    return tracer.circuit, inputs, outputs


class _Tracer(TorchDispatchMode):
    """Shadows each tensor that depends on the inputs with a tensor of positions in a table of sums."""

    def __init__(self, circuit: Circuit) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.circuit = circuit
        self._table = [constant(0.0)]  # first, so that the zeros with which torch pads mean zero
        # Each entry holds its tensor too, so that no other tensor can take its id.
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}
        self._elementwise: dict[str, Callable[..., Sum]] = {
            **{name: partial(circuit.apply, name.capitalize()) for name in _UNARY},
            "add": lambda x, y, alpha=1: weighted([(1, x), (alpha, y)]),
            "sub": lambda x, y, alpha=1: weighted([(1, x), (-alpha, y)]),
            "rsub": lambda x, y: weighted([(1, y), (-1, x)]),
            "neg": lambda x: weighted([(-1, x)]),
            "mul": circuit.multiply,
            "div": circuit.divide,
            "addcmul": lambda x, y, z: weighted([(1, x), (1, circuit.multiply(y, z))]),
            "reciprocal": lambda x: circuit.divide(constant(1), x),
            "pow": lambda x, y: circuit.multiply(x, x) if y.key == constant(2).key else circuit.apply("Pow", x, y),
            "clamp_min": lambda x, y: circuit.apply("Max", x, y),
            "atan2": circuit.atan2,
            "isnan": lambda x: circuit.apply("absent", x),
            "nan_to_num": lambda x, *_: circuit.apply("present", x),
            "alias_copy": circuit.settle,
            "where": self._where,
        }

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = func.overloadpacket.__name__.rstrip("_")  # an in-place form gives its tensor a new shadow
        flat = [item for arg in args for item in (arg if isinstance(arg, list) else [arg])]
        if name in _SHAPE_ONLY or not any(id(item) in self._shadows for item in flat):
            return result
        shadow: Any  # a list, where the result is one
        if name in _MOVING:
            first = [self._shadow(part) for part in args[0]] if isinstance(args[0], list) else self._shadow(args[0])
            shadow = first if name == "_to_copy" else func(first, *args[1:], **kwargs)
        elif name in self._elementwise:
            shadow = self._map(name, *args, **kwargs)
        elif name in ("mm", "bmm"):
            shadow = self._product(*args)
        elif name == "addmm":
            self.record(result, self._product(*args[1:]))
            shadow = self._map("add", args[0], result)
        elif name in ("sum", "mean"):
            shadow = self._total(args[0], args[1], name == "mean").reshape(result.shape)
        else:
            raise NotImplementedError(f"Export does not know the torch operator {func}.")
        for pair in zip(result, shadow, strict=True) if isinstance(result, list | tuple) else [(result, shadow)]:
            self.record(*pair)
        return result

    def record(self, tensor: Tensor, shadow: Tensor) -> None:
        self._shadows[id(tensor)] = (tensor, shadow)

    def store(self, sums: list[Sum], shape: Sequence[int]) -> Tensor:
        self._table += sums
        return torch.arange(len(self._table) - len(sums), len(self._table)).reshape(tuple(shape))

    def sums(self, tensor: Tensor) -> list[Sum]:
        return self._look_up(self._shadow(tensor))

    def _look_up(self, shadow: Tensor) -> list[Sum]:
        return [self._table[position] for position in shadow.flatten().tolist()]

    def _shadow(self, value: Tensor | float) -> Tensor:
        if id(value) in self._shadows:
            return self._shadows[id(value)][1]
        numbers = torch.as_tensor(value, dtype=torch.float64)
        # As laid out in `value`, so that a view that is valid for one is valid for the other.
        shadow = torch.empty_like(numbers, dtype=torch.long)
        return shadow.copy_(self.store([constant(number) for number in numbers.flatten().tolist()], numbers.shape))

    def _map(self, name: str, *args: Any, **kwargs: Any) -> Tensor:
        shadows = torch.broadcast_tensors(*map(self._shadow, args))
        function = self._elementwise[name]
        results = [function(*operands, **kwargs) for operands in zip(*map(self._look_up, shadows), strict=True)]
        return self.store(results, shadows[0].shape)

    def _where(self, condition: Sum, chosen: Sum, otherwise: Sum) -> Sum:
        if not condition.terms:
            return chosen if condition.offset else otherwise
        if not math.isnan(otherwise.offset):
            raise NotImplementedError("Export takes `where` only to give NaN. Choose by multiplying with a flag.")
        return self.circuit.apply("hide", condition, chosen)

    def _total(self, tensor: Tensor, axes: list[int], is_mean: bool) -> Tensor:
        shadow = self._shadow(tensor).movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
        factor = 1 / shadow.shape[-1] if is_mean else 1
        rows = shadow.reshape(-1, shadow.shape[-1])
        return self.store([weighted((factor, part) for part in self._look_up(row)) for row in rows], [-1])

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        if left.dim() == 3:
            return torch.stack([self._matrix_product(left, right, index) for index in range(len(left))])
        return self._matrix_product(left, right, ...)

    def _matrix_product(self, left: Tensor, right: Tensor, index: Any) -> Tensor:
        rows = [self._look_up(row) for row in self._shadow(left)[index]]
        if id(right) in self._shadows:
            columns = [self._look_up(column) for column in self._shadow(right)[index].T]
            multiply = self.circuit.multiply
            sums = [weighted((1, p) for p in map(multiply, row, column)) for row in rows for column in columns]
        else:
            matrix = right[index].detach().double().numpy()
            sums = [value for row in rows for value in self.circuit.transform(row, matrix)]
        return self.store(sums, (len(rows), right.shape[-1]))

"""Running a torch function on one track, and recording what it does to each scalar."""

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from kalmanrt_compiler.graph import UNARY, Graph, Layer, Trace, Traced
from kalmanrt_compiler.matrices import ELEMENTWISE, Entries, Matrices

# These only move values about, so running them on the scalars' numbers shows where each one goes.
_MOVING = (  # noqa: SIM905
    "_to_copy _unsafe_view alias cat clone detach diag_embed diagonal expand flip index permute select slice split "
    "split_with_sizes squeeze stack t transpose unbind unsafe_split unsqueeze view"
).split()
_SHAPE_ONLY = ("full_like", "new_ones", "new_zeros", "ones_like", "zeros_like")
_SMALLEST_LAYER = 16  # weights


_keeping: ContextVar["_Tracer | None"] = ContextVar("keeping", default=None)


def trace(
    function: Callable[..., Sequence[Tensor]],
    examples: Sequence[Tensor],
    weights: Sequence[Tensor] = (),
    keeps_matrices: bool = False,
    may_be_nan: bool = True,
) -> Trace:
    """Each example has a batch of one. `weights`, laid end to end, may change later. Other tensors are constants.

    With `keeps_matrices`, what the function marks as `whole` stays matrix work. Such a graph has no derivative.
    Without `may_be_nan`, tests of the inputs for NaN drop out.
    """
    tracer, count = _Tracer(keeps_matrices), 0
    tracer.graph.inputs_may_be_nan = may_be_nan
    examples = [example.detach().clone() for example in examples]
    for example in examples:
        tracer.record(example, _numbered([tracer.graph.input() for _ in range(example.numel())], example.shape))
    for tensor in weights:
        tracer.record(tensor, -1 - torch.arange(count, count := count + tensor.numel()).view(tensor.shape))
    token = _keeping.set(tracer if keeps_matrices else None)
    try:
        with torch.enable_grad(), tracer:
            results = function(*examples)
    finally:
        _keeping.reset(token)
    inputs, outputs = ([Traced(tracer.values(t), tuple(t.shape[1:])) for t in group] for group in (examples, results))
    return Trace(tracer.graph, inputs, outputs)


def is_whole(matrix: Tensor) -> bool:
    """Whether it is being traced as a whole matrix. Its arithmetic then costs the same whichever entries are needed."""
    return (tracer := _keeping.get()) is not None and tracer.matrices.found(tracer.entries(matrix)) is not None


def whole(matrix: Tensor, like: Tensor | None = None) -> Tensor:
    """`matrix`, marked to stay whole in a trace that keeps matrices; with `like`, only if that is whole."""
    if (tracer := _keeping.get()) is None or (like is not None and not is_whole(like)):
        return matrix
    return tracer.with_entries(matrix, tracer.matrices.entries(tracer.matrices.of(tracer.entries(matrix))))


def unchanged_unless(flag: Tensor, befores: Sequence[Tensor], afters: Sequence[Tensor]) -> Sequence[Tensor]:
    """`afters`, with a promise that they equal `befores` where `flag` is 0. The C then skips their matrix work."""
    if (tracer := _keeping.get()) is None or not is_whole(afters[0]):
        return afters
    if (known := tracer.graph.constants.get(int(tracer.entries(flag)[0, 0]))) is not None:
        return afters if known else befores
    pairs = [(tracer.entries(before), tracer.entries(after)) for before, after in zip(befores, afters, strict=True)]
    return [*map(tracer.with_entries, afters, tracer.matrices.kept(tracer.entries(flag), pairs))]


def _as_entries(shadow: Tensor) -> Entries:
    """Its last two axes, if the others are 1, and else nothing."""
    rows, columns = (1, 1, *shadow.shape)[-2:]
    return shadow.numpy().reshape(rows, columns) if rows * columns == shadow.numel() else np.zeros((0, 0), np.int64)


def _numbered(values: list[int], shape: Sequence[int]) -> Tensor:
    return torch.tensor(values, dtype=torch.long).reshape(tuple(shape))


class _Tracer(TorchDispatchMode):
    """Shadows each tensor that is no constant with a tensor of nodes.

    Weight k is shadowed by −1 − k, and becomes a node only if it is used outside a dense layer.
    """

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Skipping it would import it, which takes longer than the tracing."""
        return False

    def __init__(self, keeps_matrices: bool) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.graph = graph = Graph()
        self.matrices, self._keeps_matrices = Matrices(graph), keeps_matrices
        # Each entry holds its tensor too, so that no other tensor can take its id.
        self._shadows: dict[int, tuple[Tensor, Tensor]] = {}
        apply, mul, constant = graph.apply, graph.mul, graph.constant

        def least(x: int, y: int) -> int:
            return apply("neg", apply("max", apply("neg", x), apply("neg", y)))

        self._elementwise: dict[str, Callable[..., int]] = {
            **{name: partial(apply, name) for name in (*UNARY, "neg", "div", "atan2")},
            "add": lambda x, y, alpha=1: apply("add", x, y if alpha == 1 else mul(constant(alpha), y)),
            "sub": lambda x, y, alpha=1: apply("sub", x, y if alpha == 1 else mul(constant(alpha), y)),
            "rsub": lambda x, y: apply("sub", y, x),
            "mul": mul,
            "addcmul": lambda x, y, z: apply("add", x, mul(y, z)),
            "reciprocal": partial(apply, "div", graph.one),
            "pow": lambda x, y: mul(x, x) if graph.constants.get(y) == 2 else apply("pow", x, y),
            **dict.fromkeys(("clamp_min", "maximum"), partial(apply, "max")),
            **dict.fromkeys(("clamp_max", "minimum"), least),
            "sinh": lambda x: mul(constant(0.5), apply("sub", apply("exp", x), apply("exp", apply("neg", x)))),
            "isnan": partial(apply, "absent"),
            "nan_to_num": lambda x, *_: apply("present", x),
            "alias_copy": partial(apply, "pin"),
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
            shadow = first if name in ("_to_copy", "detach") else func(first, *args[1:], **kwargs)
        elif self._keeps_matrices and (kept := self._on_matrices(name, args, kwargs)) is not None:
            shadow = torch.from_numpy(kept).reshape(result.shape)
        elif name in self._elementwise:
            shadow = self._map(self._elementwise[name], *args[: 1 if name == "nan_to_num" else None], **kwargs)
        elif name == "max":
            shadow = torch.tensor(reduce(partial(self.graph.apply, "max"), self.values(args[0])))
        elif name == "mm":
            shadow = self._product(*map(self._shadow, args))
        elif name == "bmm":
            shadow = torch.stack([*map(self._product, *map(self._shadow, args))])
        elif name == "addmm":
            shadow = self._product(*map(self._shadow, (args[1], args[2], args[0])))
        elif name in ("sum", "mean"):
            shadow = self._total(args[0], args[1], name == "mean").reshape(result.shape)
        else:
            raise NotImplementedError(f"The tracer does not know the torch operator {func}.")
        for tensor, nodes in (
            zip(result, shadow, strict=True) if isinstance(result, list | tuple) else [(result, shadow)]
        ):
            if (name == "detach" or not torch.is_grad_enabled()) and not self._keeps_matrices:
                nodes = self._stopped(nodes)
            self.record(tensor, nodes)
        return result

    def _on_matrices(self, name: str, args: Any, kwargs: Any) -> Entries | None:
        """None if the operation is left to scalars."""
        if kwargs or name not in (*ELEMENTWISE, "addcmul", "alias_copy", "mm", "bmm"):
            return None
        operands = [_as_entries(self._shadow(arg)) for arg in args]
        if not all(operand.size and operand.min() >= 0 for operand in operands):
            return None
        if name == "alias_copy":
            return None if self.matrices.found(operands[0]) is None else operands[0]
        if name == "addcmul":
            product = self.matrices.elementwise("mul", *operands[1:])
            return None if product is None else self.matrices.elementwise("add", operands[0], product)
        return self.matrices.elementwise(name, *operands) if name in ELEMENTWISE else self.matrices.product(*operands)

    def entries(self, tensor: Tensor) -> Entries:
        with _disable_current_modes():
            return _as_entries(self._shadow(tensor))

    def with_entries(self, tensor: Tensor, entries: Entries) -> Tensor:
        with _disable_current_modes():
            self.record(
                copy := tensor.clone(memory_format=torch.contiguous_format),
                torch.from_numpy(entries).reshape(tensor.shape),
            )
        return copy

    def record(self, tensor: Tensor, shadow: Tensor) -> None:
        self._shadows[id(tensor)] = (tensor, shadow)

    def values(self, tensor: Tensor) -> list[int]:
        return self._nodes(self._shadow(tensor))

    def _nodes(self, shadow: Tensor) -> list[int]:
        return [at if at >= 0 else self.graph.node("weight", (), -1 - at) for at in shadow.flatten().tolist()]

    def _like(self, values: list[int], layout: Tensor) -> Tensor:
        """As `layout` lies in memory, so that a view that is valid for one is valid for the other."""
        return torch.empty_like(layout, dtype=torch.long).copy_(_numbered(values, layout.shape))

    def _shadow(self, value: Tensor | float) -> Tensor:
        if id(value) in self._shadows:
            return self._shadows[id(value)][1]
        numbers = torch.as_tensor(value, dtype=torch.float64).detach()
        return self._like([*map(self.graph.constant, numbers.flatten().tolist())], numbers)

    def _stopped(self, shadow: Tensor) -> Tensor:
        return self._like([self.graph.apply("stop", value) for value in self._nodes(shadow)], shadow)

    def _map(self, function: Callable[..., int], *args: Any, **kwargs: Any) -> Tensor:
        shadows = torch.broadcast_tensors(*map(self._shadow, args))
        return _numbered([*map(partial(function, **kwargs), *map(self._nodes, shadows))], shadows[0].shape)

    def _where(self, condition: int, chosen: int, otherwise: int) -> int:
        if condition in self.graph.constants:
            return chosen if condition else otherwise
        if not math.isnan(self.graph.constants.get(otherwise, 0)):
            raise NotImplementedError("The tracer takes `where` only to give NaN. Choose by multiplying with a flag.")
        return self.graph.apply("hide", condition, chosen)

    def _total(self, tensor: Tensor, axes: list[int], is_mean: bool) -> Tensor:
        shadow = self._shadow(tensor).movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
        factor = self.graph.constant(1 / shadow.shape[-1] if is_mean else 1)
        rows = shadow.reshape(math.prod(shadow.shape[:-1]), shadow.shape[-1])
        return _numbered([self.graph.mul(factor, self.graph.total(self._nodes(row))) for row in rows], [-1])

    def _product(self, left: Tensor, right: Tensor, added: Tensor | None = None) -> Tensor:
        graph, shape = self.graph, (len(left), right.shape[1])
        rows = [self._nodes(row) for row in left]
        if layer := _as_layer(right):
            if added is not None and added.dim() == 1 and added[0] < 0 and (added.diff() == -1).all():
                layer, added = layer._replace(bias=-1 - int(added[0])), None
            result = [value for row in rows for value in graph.dense(row, layer)]
        else:
            columns = [self._nodes(column) for column in right.T]
            result = [graph.total(map(graph.mul, row, column)) for row in rows for column in columns]
        if added is not None:
            result = [*map(partial(graph.apply, "add"), result, self._nodes(added.expand(shape)))]
        return _numbered(result, shape)


def _as_layer(matrix: Tensor) -> Layer | None:
    """If `matrix` holds weights, evenly spaced along both axes."""
    if matrix.numel() < _SMALLEST_LAYER or matrix.max() >= 0:
        return None
    indices, (rows, columns) = -1 - matrix, matrix.shape
    first = int(indices[0, 0])
    along, across = int(indices[min(1, rows - 1), 0]) - first, int(indices[0, min(1, columns - 1)]) - first
    is_even = torch.equal(indices, first + along * torch.arange(rows)[:, None] + across * torch.arange(columns))
    return Layer(first, along, across, columns) if is_even else None

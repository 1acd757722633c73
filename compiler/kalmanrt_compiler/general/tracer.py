"""Following torch's operators as they run, and recording what each does to each scalar."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from kalmanrt_compiler.general.layers import Layers
from kalmanrt_compiler.general.operators import OPERATORS, truncated, truth
from kalmanrt_compiler.general.scalar import Scalar, Scalars, each, largest, scalars
from kalmanrt_compiler.general.shadows import Nodes, Shadows, numbers
from kalmanrt_compiler.graph import Graph

# ruff: noqa: SIM905
_SHAPE_ONLY = (
    "empty_like full_like is_same_size lift_fresh new_empty new_empty_strided new_full new_ones new_zeros ones_like "
    "unsafe_split unsafe_split_with_sizes unsafe_view zeros_like"
).split()
# These only move values about, so running them on the nodes' numbers shows where each one goes.
_MOVING = (
    "as_strided_scatter block_diag cat clone constant_pad_nd diag_embed diagonal_backward diagonal_scatter embedding "
    "flip gather im2col index index_copy index_fill index_put index_put_impl index_select masked_scatter masked_select "
    "pixel_shuffle reflection_pad1d reflection_pad2d repeat replication_pad1d replication_pad2d roll scatter "
    "select_backward select_scatter slice_backward slice_scatter stack take tril triu upsample_nearest1d "
    "upsample_nearest2d"
).split()
_PLACES = ("index", "indices", "mask")  # their arguments that say where
# With the arguments in which each is affine.
_AFFINE = {
    **dict.fromkeys("convolution avg_pool2d adaptive_avg_pool2d upsample_linear1d upsample_bilinear2d".split(), (0,)),
    **dict.fromkeys(("index_put", "index_put_impl"), (0, 2)),
    **dict.fromkeys(("index_add", "scatter_add"), (0, 3)),
}
_MASKED = ("index", "index_put", "index_put_impl", "masked_scatter", "masked_select", "nonzero")


class Listener(Protocol):
    def decide(self, condition: int, value: bool) -> bool:
        """Which side a branch takes. `value` is that of the node `condition` in this run."""

    def escapes(self, how: str) -> None:
        """A value that depends on the inputs has left torch."""

    def line(self) -> str:
        """Of the traced code, that is now running."""


class Tracer(TorchDispatchMode):
    """What it cannot follow becomes nodes of the kind `unknown`, which matter only if a result needs them."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False

    def __init__(self, graph: Graph, layers: Layers, listener: Listener) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.shadows, self.listener, self._graph, self._layers = Shadows(graph), listener, graph, layers
        self._decomposing: list[Any] = []
        self._unknowns = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name, shadows = kwargs or {}, func.overloadpacket.__name__.strip("_"), self.shadows
        if func.namespace == "aten" and func.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd):
            with self:  # autograd would have taken it apart, had it been on
                return func.decompose(*args, **kwargs)
        if name in _SHAPE_ONLY or func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        if name in _MASKED:
            args = self._with_decided_masks(name, args)
        is_random = torch.Tag.nondeterministic_seeded in func.tags
        if not is_random and not any(map(shadows.is_live, _tensors((args, kwargs)))):
            result = func(*args, **kwargs)
            for tensor in filter(shadows.has, _tensors(result) if func._schema.is_mutable else ()):
                shadows.write(tensor, shadows.constants(tensor))
            return result
        if name == "linalg_check_errors":
            return None
        if name in ("local_scalar_dense", "is_nonzero", "equal"):
            return self._python_value(name, args, func(*args))
        outs = [argument.name for argument in func._schema.arguments if argument.is_out]
        try:
            found = (
                [] if is_random else self._followed(func, name, args, {k: kwargs[k] for k in kwargs if k not in outs})
            )
        except NotImplementedError:
            found = []
        result = func(*args, **kwargs)
        for index, tensor in enumerate(_tensors(result)):
            if tensor.numel():
                shadows.write(tensor, found[index] if index < len(found) else self._unknown(tensor, name, is_random))
            if name in ("to_copy", "copy") or (name == "add" and tensor.dtype == torch.bool):
                self._cast(tensor, args[name == "copy"].dtype if name != "add" else torch.int64)
        return result

    def _followed(self, func: Any, name: str, args: Any, kwargs: Any) -> list[Nodes]:
        """The nodes of each result."""
        given = dict(zip((argument.name for argument in func._schema.arguments), args, strict=False)) | kwargs
        places, is_live = [given.get(key) for key in _PLACES], self.shadows.is_live
        if func.namespace != "aten":
            return self._decomposed(func, name, args, kwargs)
        if name in ("mm", "bmm", "addmm", "mv", "dot"):
            return [_nodes(self._product(name, *args, **kwargs))]
        if name in _MOVING and not (
            given.get("accumulate") or "reduce" in given or any(map(is_live, _tensors(places)))
        ):
            return [self._moved(func, given, len(args))]
        if name in _AFFINE:
            return [self._affine(func, _AFFINE[name], args, kwargs)]
        if name == "max_pool2d_with_indices":
            return [_nodes(self._pooled(*args, **kwargs))]
        is_bitwise = name.startswith("bitwise") and any(tensor.dtype != torch.bool for tensor in _tensors(args))
        if name not in OPERATORS or is_bitwise or any(tensor.is_complex() for tensor in _tensors(args)):
            return self._decomposed(func, name, args, kwargs)
        operands, options = tree_map_only(Tensor, self._scalars, (args, kwargs))
        found = OPERATORS[name](*operands, **options)
        return [*map(_nodes, found if isinstance(found, tuple | list) else [found])]

    def _decomposed(self, func: Any, name: str, args: Any, kwargs: Any) -> list[Nodes]:
        if func.overloadpacket.__name__.endswith("_") or func._overloadname.endswith("out"):
            overload = func._overloadname.removesuffix("out").rstrip("_") or "default"
            func = getattr(getattr(torch.ops.aten, func.overloadpacket.__name__.rstrip("_"), None), overload, None)
        function = decomposition_table.get(func) or getattr(func, "impl_aten", None)
        if function is None or func in self._decomposing:
            raise NotImplementedError
        self._decomposing.append(func)
        try:
            with self:
                result = function(*args, **kwargs)
        finally:
            self._decomposing.pop()
        return [*map(self.shadows.read, _tensors(result))]

    def _moved(self, func: Any, given: dict[str, Any], positional: int) -> Nodes:
        def numbered(tensor: Tensor) -> Tensor:
            return torch.from_numpy(self.shadows.read(tensor)).double()

        for key, value in given.items():
            if key == "value" and not isinstance(value, Tensor):
                given[key] = self._graph.constant(value)
            elif key not in _PLACES:
                given[key] = tree_map_only(Tensor, numbered, value)
        result = func(*list(given.values())[:positional], **dict(list(given.items())[positional:]))
        return numbers(result).astype(np.int64)

    def _affine(self, func: Any, places: Sequence[int], args: Any, kwargs: Any) -> Nodes:
        if any(map(self.shadows.is_live, _tensors([arg for place, arg in enumerate(args) if place not in places]))):
            raise NotImplementedError

        def function(*operands: Tensor) -> Any:
            replaced = dict(zip(places, operands, strict=True))
            return func(*(replaced.get(place, arg) for place, arg in enumerate(args)), **kwargs)

        operands = [args[place] for place in places]
        return self._layers.affine(function, operands, [*map(self.shadows.read, operands)])

    def _product(self, name: str, *tensors: Tensor, beta: float = 1, alpha: float = 1) -> Scalars:
        (left, right), shadows = tensors[-2:], self.shadows
        if name == "bmm":
            return np.stack([self._product("mm", *pair) for pair in zip(left, right, strict=True)])
        left, right = left[None] if name == "dot" else left, right[:, None] if name in ("dot", "mv") else right
        if not left.shape[1]:
            found = scalars(self._graph, np.zeros((len(left), right.shape[1]), np.int64))
        elif shadows.is_live(left) == shadows.is_live(right):
            found = self._scalars(left) @ self._scalars(right)
        elif shadows.is_live(left):
            found = scalars(self._graph, self._layers.product(shadows.read(left), numbers(right)))
        else:
            found = scalars(self._graph, self._layers.product(shadows.read(right).T, numbers(left).T).T)
        return found * alpha + self._scalars(tensors[0]) * beta if name == "addmm" else found

    def _pooled(
        self, x: Tensor, size: Any, stride: Any = (), padding: Any = 0, dilation: Any = 1, ceil: Any = 0
    ) -> Scalars:
        if ceil:
            raise NotImplementedError
        images = torch.from_numpy(self.shadows.read(x) + 1.0).reshape(-1, 1, *x.shape[-2:])  # 0 is padding
        sides: Any = (
            (side * 2)[:2] if isinstance(side, list) else side for side in (size, dilation, padding, stride or size)
        )
        patches = torch.nn.functional.unfold(images, *sides).mT.flatten(0, 1).long().tolist()
        return np.array([largest([Scalar(self._graph, node - 1) for node in patch if node]) for patch in patches])

    def _scalars(self, tensor: Tensor) -> Scalars:
        return scalars(self._graph, self.shadows.read(tensor))

    def _cast(self, tensor: Tensor, source: torch.dtype) -> None:
        if tensor.dtype == torch.bool and source != torch.bool:
            self.shadows.write(tensor, _nodes(each(truth, self._scalars(tensor))))
        elif source.is_floating_point and not tensor.is_floating_point():
            self.shadows.write(tensor, _nodes(each(truncated, self._scalars(tensor))))

    def _unknown(self, tensor: Tensor, name: str, is_random: bool) -> Nodes:
        name = self._decomposing[0].overloadpacket.__name__.strip("_") if self._decomposing else name
        self._unknowns += 1
        node = self._graph.node("unknown", (), (name, is_random, self.listener.line(), self._unknowns))
        return np.full(tuple(tensor.shape), node)

    def _python_value(self, name: str, args: Any, value: Any) -> Any:
        if name == "equal":
            if args[0].shape != args[1].shape:
                return False
            condition = OPERATORS["all"](OPERATORS["eq"](*map(self._scalars, args))).flat[0]
        elif name == "is_nonzero" or args[0].dtype == torch.bool:
            condition = self._scalars(args[0]).flat[0]
        else:
            self.listener.escapes("as a Python number")
            return value
        return self.listener.decide(condition.node, bool(value))

    def _with_decided_masks(self, name: str, args: Any) -> Any:
        """A mask that sets a result's shape is a branch for each of its flags."""

        def decided(mask: Any) -> Any:
            if mask is None or not self.shadows.is_live(mask) or (name != "nonzero" and mask.dtype != torch.bool):
                return mask
            pairs = zip(self.shadows.read(mask).ravel().tolist(), (numbers(mask) != 0).ravel().tolist(), strict=True)
            flags = [
                value if node in self._graph.constants else self.listener.decide(node, value) for node, value in pairs
            ]
            return torch.tensor(flags).reshape(mask.shape)

        place = int(name != "nonzero")
        masks = [*map(decided, args[place])] if isinstance(args[place], list | tuple) else decided(args[place])
        return (*args[:place], masks, *args[place + 1 :])


def _tensors(values: Any) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def _nodes(values: Any) -> Nodes:
    return each(lambda value: value.node, values).astype(np.int64)

"""What Python does to tensors before any operator runs, and which a trace would otherwise freeze in silence."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from kalmanrt_compiler.general.tracer import Tracer

_ESCAPES = {
    **dict.fromkeys(("item", "__float__", "__int__", "__index__", "__complex__", "tolist"), "as a Python number"),
    **dict.fromkeys(("numpy", "__array__", "__dlpack__"), "for NumPy"),
}
_ELEMENTWISE = (  # noqa: SIM905
    "abs add add_ atan2 clamp clone cos detach div div_ exp fmod log mod mul mul_ neg pow rdiv remainder rsub "
    "rtruediv sigmoid sign sin sqrt square sub sub_ tanh"
).split()


class Calls(TorchFunctionMode):
    """`x[mask]` stands for all of x while it only goes through arithmetic into `y[mask]`, which is then a `where`.

    On a line where it does anything else, the trace is spoilt, and the line is added to `shrinking`. On those lines
    the mask is a branch.
    """

    def __init__(self, tracer: Tracer, shrinking: set[str]) -> None:
        super().__init__()
        self._tracer, self._shrinking, self.is_spoilt = tracer, shrinking, False
        self._masked: dict[int, tuple[Tensor, Tensor, str]] = {}  # by its id: such a tensor, its mask and its line

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)] if self._masked else []
        if masked := [self._masked[id(tensor)] for tensor in tensors if id(tensor) in self._masked]:
            (whole, mask, line), others = masked[0], [tensor for tensor in tensors if id(tensor) not in self._masked]
            if name == "__setitem__" and self._are_alike(args[1], mask) and whole is args[2]:
                return _filled(*args)
            are_alike = all(self._are_alike(mask, other) and like.shape == whole.shape for like, other, _ in masked)
            if name.strip("_") in _ELEMENTWISE and are_alike and all(not other.dim() for other in others):
                return self._noted(func(*args, **kwargs), mask, line)
            self._shrinking.add(line)
            self.is_spoilt = True
        elif name in ("__getitem__", "__setitem__") and self._is_live(index := args[1]):
            if index.dtype != torch.bool and not index.dim():
                return func(args[0], index[None], *args[2:]) if name == "__setitem__" else args[0][index[None]][0]
            if index.dtype == torch.bool and name == "__getitem__":
                if (line := self._tracer.listener.line()) not in self._shrinking:
                    return self._noted(args[0].clone(), index, line)
            elif index.dtype == torch.bool and not getattr(args[2], "ndim", 0):
                return _filled(*args)
        elif name in ("tensor", "as_tensor", "new_tensor") and (data := args[name == "new_tensor" :][:1]):
            if any(isinstance(leaf, Tensor) for leaf in tree_leaves(data)) and (
                name != "as_tensor" or not torch.is_tensor(data[0])
            ):
                with _disable_current_modes():
                    plain = func(*args, **kwargs)
                return _stacked(data[0], plain.dtype).reshape(plain.shape).requires_grad_(plain.requires_grad)
        elif name == "__deepcopy__" and self._is_live(args[0]):
            return args[0].detach().clone()
        elif name in ("__repr__", "__format__"):
            with _disable_current_modes():
                return func(*args, **kwargs)
        elif name in _ESCAPES and self._is_live(args[0]) and (name, args[0].dtype) != ("item", torch.bool):
            self._tracer.listener.escapes(_ESCAPES[name])
        return func(*args, **kwargs)

    def _is_live(self, value: Any) -> bool:
        is_plain = isinstance(value, Tensor) and not torch._C._functorch.is_functorch_wrapped_tensor(value)
        return is_plain and self._tracer.shadows.is_live(value)

    def _are_alike(self, first: Any, second: Tensor) -> bool:
        read = self._tracer.shadows.read
        return self._is_live(first) and first.shape == second.shape and bool((read(first) == read(second)).all())

    def _noted(self, tensor: Tensor, mask: Tensor, line: str) -> Tensor:
        self._masked[id(tensor)] = tensor, mask, line
        return tensor


def _filled(tensor: Tensor, mask: Tensor, value: Any) -> None:
    tensor.copy_(torch.where(mask.reshape(*mask.shape, *[1] * (tensor.dim() - mask.dim())), value, tensor))


def _stacked(data: Any, dtype: torch.dtype) -> Tensor:
    if isinstance(data, list | tuple):
        return torch.cat([_stacked(part, dtype) for part in data])
    return torch.as_tensor(data, dtype=dtype).detach().clone().flatten()

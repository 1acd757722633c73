"""All that some objects reach: each tensor and Python value by its path, and the means to put them back."""

import contextlib
import random
import re
from collections import deque
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from enum import Enum
from functools import partial
from types import CellType, FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from kalmanrt_export.errors import ExportError

_MOST_OBJECTS = 200_000
_PLAIN = (bool, int, float, complex, str, bytes, type(None), Enum, np.generic)
_FOREIGN = ("logging", "matplotlib", "pandas", "pathlib", "threading", "tqdm", "_pytest")  # packages that hold no state

Child = tuple[str, Any, Callable[[Any], None] | None]  # how its path ends, its value, and how to replace it


def _children(item: Any) -> Iterator[Child]:
    """A list counts from its end, so that the latest entries of one that grows keep their paths."""
    if isinstance(item, MutableMapping):
        yield from ((f"[{key!r}]", value, partial(item.__setitem__, key)) for key, value in item.items())
    elif isinstance(item, list | deque):
        yield from ((f"[{at}]", item[at], partial(item.__setitem__, at)) for at in range(-len(item), 0))
    elif isinstance(item, tuple):
        yield from ((f"[{at}]", value, None) for at, value in enumerate(item))
    elif isinstance(item, FunctionType):
        cells = zip(item.__code__.co_freevars, item.__closure__ or (), strict=True)
        yield from ((f".{name}", cell, None) for name, cell in cells)
    elif isinstance(item, MethodType):
        yield ".__self__", item.__self__, None
    elif isinstance(item, Tensor):
        yield from [(".grad", item.grad, None)] if item.is_leaf and item.grad is not None else []
    else:
        for table in _tables(item):
            yield from (
                (f".{k}", v, partial(table.__setitem__, k)) for k, v in table.items() if not _is_torchs(item, k)
            )
        yield from (
            (f".{name}" * (name != "cell_contents"), getattr(item, name), partial(setattr, item, name))
            for name in _set_slots(item)
        )


def _is_torchs(item: Any, name: str) -> bool:
    return isinstance(item, nn.Module) and (
        name in ("_parameters", "_buffers", "_modules", "_flat_weights", "_flat_weight_refs") or "_hooks" in name
    )


def _tables(item: Any) -> list[dict[str, Any]]:
    own = getattr(item, "__dict__", None)
    more = (
        [own[name] for name in ("_parameters", "_buffers", "_modules")] if own and isinstance(item, nn.Module) else []
    )
    return [table for table in (own, *more) if isinstance(table, dict)]


def _slots(item: Any) -> list[str]:
    if isinstance(item, CellType):
        return ["cell_contents"]
    kinds = [kind for kind in type(item).__mro__ if "__slots__" in vars(kind)]
    return [name for kind in kinds for name, slot in vars(kind).items() if isinstance(slot, MemberDescriptorType)]


def _set_slots(item: Any) -> list[str]:
    with contextlib.suppress(ValueError):  # an empty cell
        return [name for name in _slots(item) if hasattr(item, name)]
    return []


def walk(roots: Mapping[str, Any], is_wanted: Callable[[str], bool] = bool) -> Iterator[Child]:
    """The nearest first. An object that has several paths is opened at one, but a tensor is given at each."""
    pending, seen = deque[Child]((name, root, None) for name, root in roots.items()), set[int]()
    while pending:
        path, item, _ = child = pending.popleft()
        if isinstance(item, ModuleType | type) or type(item).__module__.partition(".")[0] in _FOREIGN:
            continue
        if isinstance(item, (Tensor, tuple, *_PLAIN)) or id(item) not in seen:
            seen.add(id(item))
            yield child
            inside = () if isinstance(item, _PLAIN) else _children(item)
            pending += ((path + end, value, put) for end, value, put in inside if is_wanted(path + end))
        if len(seen) > _MOST_OBJECTS:
            raise ExportError(f"{path} is among over {_MOST_OBJECTS:,} objects. Give only those that hold the state.")


def _saved(item: Any) -> tuple[Any, Callable[[], object]]:
    """What tells one state of `item` itself from another, and the function that puts this one back."""
    if isinstance(item, np.ndarray) and item.flags.writeable:
        return hash(item.tobytes()), partial(np.copyto, item, item.copy())
    if isinstance(item, np.random.Generator):
        return str(state := item.bit_generator.state), partial(setattr, item.bit_generator, "state", state)
    if isinstance(item, torch.Generator | np.random.RandomState):
        generator: Any = item
        return None, partial(generator.set_state, generator.get_state())
    if isinstance(item, random.Random):
        return hash(item.getstate()), partial(item.setstate, item.getstate())
    containers: list[Any] = [item] if isinstance(item, MutableMapping | list | deque | set) else _tables(item)
    copies = [[*part.items()] if isinstance(part, Mapping) else [*part] for part in containers]
    slots = {name: getattr(item, name) for name in _set_slots(item)}

    def put_back() -> None:
        for part, copy in zip(containers, copies, strict=True):
            part.clear()
            (part.extend if isinstance(part, list | deque) else part.update)(
                dict(copy) if isinstance(part, Mapping) else copy
            )
        for name in {*_set_slots(item)} - {*slots}:
            delattr(item, name)
        for name in (name for name, value in slots.items() if getattr(item, name, put_back) is not value):
            object.__setattr__(item, name, slots[name])

    return len(item) if isinstance(item, Mapping | list | deque | set | tuple) else type(item), put_back


class Snapshot:
    def __init__(self, roots: Mapping[str, Any], earlier: "Snapshot | None" = None) -> None:
        """It shares with `earlier` the copies of tensors that have not changed."""
        self.tensors: dict[str, Tensor] = {}
        self.values: dict[str, Any] = {}  # Python's side: each number and the like, each length, each tensor's layout
        self.setters: dict[str, Callable[[Any], None]] = {}  # of the numbers
        self._memories: dict[int, tuple[Tensor, Tensor]] = {}  # as bytes, and a copy
        self._undoing: list[Callable[[], object]] = []
        self._owners: dict[int, str] = {}
        for path, item, setter in walk(roots):
            if isinstance(item, Tensor):
                self._add(path, item, earlier)
            elif isinstance(item, _PLAIN):
                self.values[path] = item if item == item else "NaN"
                if setter and isinstance(item, int | float | np.number) and not isinstance(item, bool):
                    self.setters[path] = setter
            elif not isinstance(item, FunctionType | MethodType):
                self.values[path], put_back = _saved(item)
                self._undoing.append(put_back)

    def _add(self, path: str, tensor: Tensor, earlier: "Snapshot | None") -> None:
        if tensor.layout != torch.strided:
            return
        if tensor.device.type != "cpu":
            raise ExportError(f"{path} is on {tensor.device}. Move the filter to the CPU first.")
        key = (memory := tensor.untyped_storage())._cdata
        if key not in self._memories:
            whole, known = torch.empty(0, dtype=torch.uint8).set_(memory), earlier and earlier._memories.get(key)
            self._memories[key] = known if known and torch.equal(whole, known[1]) else (whole, whole.clone())
        self.tensors[path] = alias = tensor.detach()
        owner = self._owners.setdefault(key, path)
        self.values[path] = (tuple(tensor.shape), tensor.stride(), tensor.storage_offset(), tensor.dtype, owner)
        self._undoing.append(
            partial(_put_back, tensor, alias, tensor.requires_grad, tensor.grad if tensor.is_leaf else None)
        )

    def content(self, path: str) -> Tensor:
        """Of a tensor, as it was."""
        tensor = self.tensors[path]
        memory = self._memories[tensor.untyped_storage()._cdata][1].untyped_storage()
        return tensor.new_empty(0).set_(memory, tensor.storage_offset(), tensor.shape, tensor.stride())

    @staticmethod
    def depth(path: str) -> int:
        """How far from the end of a list it lies."""
        return max(map(int, re.findall(r"\[-(\d+)\]", path)), default=0)

    def differs(self, other: "Snapshot", path: str) -> bool:
        """In the tensor at `path`, which this has."""
        if path not in other.tensors or (ours := self.content(path)).shape != (theirs := other.content(path)).shape:
            return True
        return not ours.is_set_to(theirs) and not bool(((ours == theirs) | ((ours != ours) & (theirs != theirs))).all())

    def restore(self) -> None:
        for whole, copy in self._memories.values():
            if not torch.equal(whole, copy):
                whole.copy_(copy)
        for undo in self._undoing:
            undo()


def _put_back(tensor: Tensor, alias: Tensor, requires_grad: bool, grad: Tensor | None) -> None:
    if not tensor.is_set_to(alias):
        tensor.data = alias
    if tensor.requires_grad and not requires_grad and not tensor._is_view():
        tensor.detach_()
    if tensor.is_leaf and tensor.grad is not grad:
        tensor.grad = grad

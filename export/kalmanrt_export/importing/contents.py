"""The tensors of a saved object under dotted names, whether it is a module, a `state_dict` or a dict of those."""

from collections import deque
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from kalmanrt_export.importing.torch_file import Record, SavedTensor

_MODULE_TABLES = ("_parameters", "_buffers", "_modules")
_MOST_ENTRIES, _DEEPEST = 200_000, 24


@dataclass
class Contents:
    tensors: dict[str, SavedTensor | Tensor] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)  # "KG_l1." → "torch.nn.modules.linear.Linear"
    integers: dict[str, int] = field(default_factory=dict)

    def get(self, name: str) -> Tensor | None:
        found = self.tensors.get(name)
        return found.load() if isinstance(found, SavedTensor) else found if found is None else found.double()

    def under(self, prefix: str) -> "Contents":
        tables: list[dict[str, Any]] = [
            {name.removeprefix(prefix): value for name, value in table.items() if name.startswith(prefix)}
            for table in (self.tensors, self.origins, self.integers)
        ]
        return Contents(*tables)


def contents_of(saved: Any) -> Contents:
    """A method that was saved as `getattr(model, "f")` stands for its model: `f.F` is that model's `F`."""
    contents = Contents()
    pending: deque[tuple[str, Any, tuple[int, ...]]] = deque([("", saved, ())])
    for _ in range(_MOST_ENTRIES):
        if not pending:
            break
        prefix, value, parents = pending.popleft()
        if isinstance(value, SavedTensor | Tensor):
            contents.tensors[prefix[:-1]] = value
        elif type(value) is int:
            contents.integers[prefix[:-1]] = value
        elif id(value) not in parents and len(parents) < _DEEPEST:
            if isinstance(value, Record):
                contents.origins[prefix] = str(value.origin)
            for name, child in _children(value).items():
                if isinstance(name, str):
                    pending.append((f"{prefix}{name}.", child, (*parents, id(value))))
    return contents


def _children(value: Any) -> dict[Any, Any]:
    if isinstance(value, Record) and str(value.origin).endswith(".getattr") and value.arguments:
        value = value.arguments[0]
    if not isinstance(value, Record):
        return value if isinstance(value, dict) else {}
    state = value.state if isinstance(value.state, dict) else {}
    children = {name: child for name, child in state.items() if not str(name).startswith("_")}
    for table in _MODULE_TABLES:
        if isinstance(state.get(table), dict):
            children |= state[table]
    return children

"""Named arrays, in MATLAB's `.mat` and NumPy's `.npz`. Those of one length, in one struct, are a table's columns."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kalmanrt.errors import LogError
from kalmanrt_logs.frames import Frame
from kalmanrt_logs.recordings.formats import left_out
from kalmanrt_logs.recordings.recording import Context
from kalmanrt_logs.recordings.sheets import Sheet, frame_sheet
from kalmanrt_logs.recordings.tables import Tables

_WIDEST = 64  # columns of a matrix


class Arrays(Tables):
    title, is_bare, takes_bare_names = "a file of arrays", True, True

    def __init__(self, path: Path, context: Context) -> None:
        super().__init__(path, context)
        tables: dict[tuple[str, int], dict[str, Any]] = {}
        unread = []
        for name, array in _leaves(_loaded(path), ""):
            if array.ndim == 2 and (array.shape[0] == 1 or array.shape[0] <= _WIDEST < array.shape[1]):
                array = array.T
            if array.size < 2:  # a setting
                continue
            if array.dtype.kind not in "biufMmU" or array.ndim > 2 or array[0].size > _WIDEST:
                unread.append(name)
                continue
            parts = (
                {name: array.ravel()} if array[0].size == 1 else {f"{name}[{k}]": own for k, own in enumerate(array.T)}
            )
            tables.setdefault((name.rpartition(".")[0], len(array)), {}).update(parts)
        if not tables:
            raise LogError(f"{self.name} has no arrays of numbers. {left_out(unread)}".rstrip())
        if unread:
            self.warn(left_out(unread))
        structs = [struct for struct, _ in tables]
        self._sheets = {
            ""
            if len(tables) == 1
            else struct
            if struct and structs.count(struct) == 1
            else f"{struct} {rows} rows".strip(): (frame_sheet(Frame(self.name, columns)))
            for (struct, rows), columns in tables.items()
        }

    def groups(self) -> Mapping[str, str]:
        return dict.fromkeys(self._sheets, "")

    def sheet(self, group: str) -> Sheet:
        return self._sheets[group]


def _loaded(path: Path) -> Mapping[str, Any]:
    with path.open("rb") as file:
        head = file.read(10)
        file.seek(0)
        if head.startswith(b"PK"):
            return dict(np.load(file, allow_pickle=False))
        if head != b"MATLAB 7.3":
            from scipy.io import loadmat

            return dict(loadmat(file, simplify_cells=True))
        import h5py

        def plain(node: Any) -> Any:
            if isinstance(node, h5py.Group):
                return {
                    name: plain(node[name]) for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)
                }
            is_text = node.attrs.get("MATLAB_class") == b"char"
            return None if is_text or node.external or node.is_virtual else np.transpose(node[()])

        with h5py.File(file) as content:
            return dict(plain(content))


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if (
        isinstance(value, list)
        and value
        and all(isinstance(one, dict) and one.keys() == value[0].keys() for one in value)
    ):
        value = {key: [one[key] for one in value] for key in value[0]}  # a struct for each row
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {key: value[key] for key in value.dtype.names}
    if isinstance(value, Mapping):
        for key in (key for key in value if not key.startswith(("__", "#"))):
            yield from _leaves(value[key], f"{name}.{key}" if name else key)
        return
    try:
        yield name, np.asarray(value)
    except ValueError:  # its rows differ in length
        yield name, np.empty(2, object)

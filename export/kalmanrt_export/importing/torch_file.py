"""Reading a file from `torch.save` without running any of it.

Such a file is a pickle, which names functions for its reader to import and call. Here no name is ever
looked up: those that build tensors get our own builder, and every other becomes an inert `Record`.
"""

import io
import math
import pickle
import struct
import zipfile
from collections import OrderedDict
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import torch
from torch import Tensor

from kalmanrt_models.checkpoint import CheckpointError

_DTYPES = {
    "FloatStorage": torch.float32,
    "DoubleStorage": torch.float64,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ShortStorage": torch.int16,
    "CharStorage": torch.int8,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
}
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_MOST_BYTES = 2**31
_MOST_REPEATED_VALUES = 10**6  # in a tensor that has more values than its storage


class Record:
    """What the file says of an object: the name of its maker, the arguments for that, and its state."""

    origin = ""
    arguments: Any = ()
    state: Any = None

    def __init__(self, *arguments: Any, **_: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __call__(self, *arguments: Any) -> "Record":
        return Record(self, *arguments)

    def _drop(self, *_: Any) -> None:
        """A list, set or dict of an unknown type is filled through these."""

    append = extend = add = __setitem__ = _drop


class _Storage(NamedTuple):
    dtype: torch.dtype
    content: bytearray  # filled in after the pickle has been read


class SavedTensor(NamedTuple):
    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def load(self) -> Tensor:
        """Raises if the file's numbers reach outside the storage."""
        values = torch.frombuffer(self.storage.content or bytearray(8), dtype=self.storage.dtype)
        if math.prod(self.shape) > max(len(values), _MOST_REPEATED_VALUES):
            raise ValueError("a tensor is larger than its storage")
        return values.clone().as_strided(self.shape, self.strides, self.offset).double()


# The Python unpickler: the C one sets aside as much memory as a damaged index asks for.
class _InertUnpickler(pickle._Unpickler):
    def __init__(self, file: BinaryIO, storages: dict[str, _Storage]) -> None:
        super().__init__(file, encoding="latin1")
        self._storages = storages

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if module == "torch._utils" and name in ("_rebuild_tensor", "_rebuild_tensor_v2"):
            return lambda *parts: SavedTensor(*parts[:4])
        if module == "torch._utils" and name in ("_rebuild_parameter", "_rebuild_parameter_with_state"):
            return lambda tensor, *_: tensor
        return type("Record", (Record,), {"origin": f"{module}.{name}"})

    def persistent_load(self, saved_id: Any) -> Any:
        if saved_id[0] == "module":  # the old format keeps a class's source text beside it
            return saved_id[1]
        dtype = _DTYPES.get(saved_id[1].origin.rpartition(".")[2], torch.uint8)
        return self._storages.setdefault(str(saved_id[2]), _Storage(dtype, bytearray()))


def read_torch_file(path: Path) -> Any:
    """The saved object, as plain containers, `Record`s and `SavedTensor`s."""
    content = path.read_bytes()
    try:
        return _read_archive(content) if content.startswith(b"PK") else _read_legacy(io.BytesIO(content))
    except Exception as error:  # a damaged pickle can raise nearly anything
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise CheckpointError(f"{path} is cut off, damaged or not from torch.save ({cause}).") from None


def _read_archive(content: bytes) -> Any:
    storages: dict[str, _Storage] = {}
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
            raise ValueError("it unpacks to more than 2 GiB")
        folder = archive.namelist()[0].partition("/")[0]
        if f"{folder}/byteorder" in archive.namelist() and archive.read(f"{folder}/byteorder") != b"little":
            raise ValueError("it was saved on a big-endian machine")
        saved = _InertUnpickler(io.BytesIO(archive.read(f"{folder}/data.pkl")), storages).load()
        for key, storage in storages.items():
            storage.content[:] = archive.read(f"{folder}/data/{key}")
    return saved


def _read_legacy(file: BinaryIO) -> Any:
    """The format before torch 1.6: five pickles, then each storage after its length."""
    storages: dict[str, _Storage] = {}
    pickles = (_InertUnpickler(file, storages).load() for _ in range(5))
    if next(pickles) != _LEGACY_MAGIC:
        raise ValueError("it is a plain pickle")
    _protocol, _machine, saved, keys = pickles
    for storage in (storages[key] for key in keys):
        size = struct.unpack("<Q", file.read(8))[0] * storage.dtype.itemsize
        storage.content[:] = file.read(min(size, _MOST_BYTES))
        if len(storage.content) != size:
            raise EOFError("a tensor's values end early")
    return saved

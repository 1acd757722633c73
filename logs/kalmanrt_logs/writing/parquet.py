"""Writing columns as Parquet, some rows at a time."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from kalmanrt_logs.libraries import importing


class ParquetFile:
    def __init__(self, path: Path) -> None:
        with importing("A .parquet file"):
            import pyarrow.parquet
        self._arrow, self._path = pyarrow, path
        self._writer: Any = None

    def write(self, columns: Mapping[str, Any]) -> None:
        """NaN becomes null."""
        table = self._arrow.table({name: self._arrow.array(own, from_pandas=True) for name, own in columns.items()})
        self._writer = self._writer or self._arrow.parquet.ParquetWriter(
            self._path, table.schema, write_page_checksum=True
        )
        self._writer.write_table(table)

    def close(self) -> None:
        if self._writer:
            self._writer.close()


def write_parquet(path: Path, parts: Iterable[Mapping[str, Any]]) -> int:
    """Returns the count of rows."""
    file, count = ParquetFile(path), 0
    try:
        for columns in parts:
            file.write(columns)
            count += len(next(iter(columns.values())))
    finally:
        file.close()
    return count

"""Parquet files."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet

from . import _limits
from ._arrow import configure_arrow
from ._spelling import tidy
from ._tables import INDEX_NAME, ColumnRequest, Table

#: Memory for a cell: its number in Arrow, in NumPy and in A.
_CELL_BYTES = 3 * 8


def read_parquet(path: Path, request: ColumnRequest) -> Table:
    """Read the requested columns, less the index that pandas may have saved."""
    is_limited = configure_arrow()
    with parquet.ParquetFile(path) as file:
        stored_names, rows = file.schema_arrow.names, file.metadata.num_rows
        _limits.check_columns(len(stored_names))
        names = ["" if INDEX_NAME.fullmatch(name) else name for name in map(tidy, stored_names)]
        for name, count in Counter(names).items():
            if name and count > 1:
                raise ValueError(f"it has two columns named {name!r}; rename one")
        selected = {name: stored_names[j] for name, j in request.select(names).items()}
        if rows == 0:
            raise ValueError("it holds no data")
        _limits.check_bytes(_CELL_BYTES * rows * len(selected), "its table")
        stored = file.read(list(selected.values()), use_threads=not is_limited)
    columns = {name: _numbers_or_strings(stored[source]) for name, source in selected.items()}
    return Table(columns, range(1, rows + 1))


def _numbers_or_strings(column: Any) -> Any:
    """Return numbers as they are, and anything else as the strings that a CSV file would hold."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column
    if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
        return column.fill_null("")
    cells = ["" if value is None else str(value) for value in column.to_pylist()]
    return pa.chunked_array([cells], pa.string())

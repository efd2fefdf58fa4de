"""PyArrow's use of memory and threads, and its arrays as NumPy's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from rcgls_backends.interface.arrays import Host

from . import _limits


def configure_arrow() -> bool:
    """Fit PyArrow to a limit on the address space, and return whether there is one.

    Its own allocator reserves a gigabyte at a time. It also aborts if a thread cannot start, so
    under a limit the caller must not let it use threads.
    """
    if not _limits.address_space_left():
        return False
    pa.set_memory_pool(pa.system_memory_pool())
    pa.set_io_thread_count(1)
    return True


def compact(table: Any) -> Any:
    """Return a copy. The CSV reader leaves gaps between columns, which waste address space."""
    columns = [pa.concat_arrays(column.chunks) for column in table.columns]
    return pa.Table.from_arrays(columns, schema=table.schema)


def to_numpy(numbers: Any) -> Host:
    """Return an array or a chunked array of numbers, with NaN for null.

    Arrow's own `to_numpy` imports pandas, which takes longer than reading a small table.
    """
    if numbers.null_count:
        return np.asarray(numbers.to_numpy(zero_copy_only=False))
    chunks = numbers.chunks if isinstance(numbers, pa.ChunkedArray) else [numbers]
    return np.concatenate([np.from_dlpack(chunk) for chunk in chunks])

"""PyArrow's use of memory and threads, and its arrays as NumPy's."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from rcgls_backends.interface.arrays import Host

from . import _limits


def configure_arrow() -> bool:
    """Fit PyArrow to a limit on the address space, and return whether it may use threads.

    Its own allocator reserves a gigabyte at a time, and it aborts if a thread cannot start.
    """
    if not _limits.address_space_left():
        return True
    pa.set_memory_pool(pa.system_memory_pool())
    pa.set_io_thread_count(1)
    return False


def to_numpy(numbers: Any) -> Host:
    """Return an array or a chunked array of numbers, with NaN for null.

    Arrow's own `to_numpy` imports pandas, which takes longer than reading a small table.
    """
    if numbers.null_count:
        return np.asarray(numbers.to_numpy(zero_copy_only=False))
    chunks = numbers.chunks if isinstance(numbers, pa.ChunkedArray) else [numbers]
    return np.concatenate([np.from_dlpack(chunk) for chunk in chunks])

"""PyArrow's use of memory and threads."""

from __future__ import annotations

import pyarrow as pa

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

"""How much memory there is."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from .space import Space


@cache
def host_memory() -> int:
    """Return the bytes of this machine, or of its container; 16 GiB where it will not say."""
    total = 2**34
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def capacity(space: Space) -> int:
    """Return the bytes of a space's device."""
    sizes = getattr(space.device, "mem_info", None)
    return host_memory() if sizes is None else int(sizes[1])

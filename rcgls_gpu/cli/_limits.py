"""Limits on input, checked before the memory is asked for. docs/cli.md states them."""

from __future__ import annotations

import mmap
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from rcgls_backends.interface.memory import host_memory

#: A longer line is nearly always a file of another kind, or one whose line ends were lost.
MAX_LINE_BYTES = 16 * 2**20
#: Each column of a table costs time and memory of its own, however few rows there are.
MAX_COLUMNS = 250_000
#: Memory that parsing takes for each byte of text: the text, its cells, and their numbers.
TEXT_OVERHEAD = 6
#: Bytes of the vectors that a solve may keep for each row and each column.
VECTOR_BYTES = 200

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def available_memory() -> int:
    """Return the bytes that this process can still use, under every limit that applies to it."""
    total = min([host_memory(), *_container_limits()])
    resident = _memory_in_use()[1]
    return max(0, min([total - resident, *address_space_left()]))


def address_space_left() -> list[int]:
    """Return the bytes left under ``ulimit -v`` and ``ulimit -d``, for each one that is set."""
    if sys.platform == "win32":
        return []
    import resource

    mapped, _, data = _memory_in_use()
    left = []
    for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, data)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            left.append(limit - used)
    return left


def _memory_in_use() -> tuple[int, int, int]:
    """Return this process's mapped, resident and data bytes; zeros where Linux does not say."""
    try:
        pages = Path("/proc/self/statm").read_text().split()
    except OSError:
        return 0, 0, 0
    mapped, resident, data = (int(pages[field]) * mmap.PAGESIZE for field in (0, 1, 5))
    return mapped, resident, data


def _container_limits() -> Iterator[int]:
    """Yield the memory limits of this process's control group and its parents, in v1 or v2."""
    try:
        entries = _OWN_CGROUPS.read_text().splitlines()
    except OSError:
        return
    for entry in entries:
        _, controllers, name = entry.split(":", 2)
        if controllers == "":
            root, file = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, file = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # There is no such file, or it says "max".
                yield int((root / folder / file).read_text())


def format_bytes(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:.0f} MiB"


def check_bytes(size: float, what: str) -> None:
    """Refuse something larger than the available memory."""
    available = available_memory()
    if size > available:
        raise ValueError(
            f"{what} would take {format_bytes(size)}, and {format_bytes(available)} of memory is "
            "available. If that is no mistake, allow more memory, or save a dense A as .npy, "
            "which is mapped and not loaded."
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a shape whose vectors alone are larger than the available memory."""
    check_bytes(VECTOR_BYTES * (int(rows) + int(columns)), f"a problem of {rows} x {columns}")


def check_columns(count: int) -> None:
    """Refuse a table with too many columns."""
    if count > MAX_COLUMNS:
        raise ValueError(
            f"it has {count:,} columns, and a table's limit is {MAX_COLUMNS:,}; "
            "check its line ends, or save it as .npy, .npz or LIBSVM text"
        )

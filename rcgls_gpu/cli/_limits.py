"""Refuse what a file claims to hold, before trying to hold it."""

from __future__ import annotations

from rcgls_backends.interface.memory import host_memory as memory

#: Bytes of vectors that a solve may keep for each row and each column.
_BYTES_A_LINE = 200


def check_bytes(size: float, what: str) -> None:
    """Refuse something larger than memory."""
    if size > memory():
        raise ValueError(
            f"{what} would take {size / 2**30:.3g} GiB, and this machine's memory is "
            f"{memory() / 2**30:.3g} GiB. If that is no mistake, save a dense A as .npy, "
            "which is mapped and not loaded."
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a shape whose vectors alone are larger than memory."""
    check_bytes(_BYTES_A_LINE * (int(rows) + int(columns)), f"a problem of {rows} x {columns}")

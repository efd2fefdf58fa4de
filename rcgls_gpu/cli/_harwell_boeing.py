"""Harwell-Boeing text.

SciPy's `hb_read` takes neither rectangular matrices nor right-hand sides, and the collection's
least-squares problems have both.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from . import _limits
from ._decoding import line_error

_SIZES = re.compile(r"\s*([RPIC])([URSZH])([AE])\s+(\d+)\s+(\d+)\s+(\d+)", re.IGNORECASE)
_FORMAT = re.compile(r"\((?:-?\d+P,?)?(\d*)\(?(?:-?\d+P,?)?[IEDFG](\d+)")


def is_harwell_boeing(text: str) -> bool:
    lines = text[:1000].split("\n")
    return len(lines) > 3 and bool(_SIZES.match(lines[2])) and "(" in lines[3]


def _block(lines: Iterator[tuple[int, str]], layout: tuple[str, str], count: int) -> Any:
    """Read that many numbers, in fields of a fixed width that may touch."""
    each, width = int(layout[0] or 1), int(layout[1])
    values: list[float] = []
    for number, line in islice(lines, -(-count // each)):
        wanted, fields = min(each, count - len(values)), line.split()
        if len(fields) != wanted or len(line.rstrip()) == wanted * width:
            fields = [line[i * width : (i + 1) * width] for i in range(wanted)]
        try:
            values += map(_number, fields)
        except ValueError:
            raise line_error(number, f"{line[:40]!r} is not {wanted} numbers") from None
    if len(values) < count:
        raise ValueError(f"it is truncated: {count} numbers are claimed, {len(values)} follow")
    return np.array(values)


def _number(field: str) -> float:
    """Fortran may write an exponent with a D, a blank for its sign, or no letter."""
    return float(re.sub(r"(?<=[0-9.])(?:[ED] ?|(?=[-+]))", "E", field.strip()))


def read_harwell_boeing(text: str) -> dict[str, Any]:
    """Return `A`, and `b` if the file holds it in full."""
    from scipy import sparse

    head = text.upper().split("\n")
    lines = enumerate(head[4:], 5)
    sizes, formats = _SIZES.match(head[2]), _FORMAT.findall(head[3].replace(" ", ""))
    assert sizes is not None
    kind, symmetry, storage, *counts = sizes.groups()
    rows, columns, entries = map(int, counts)
    if kind == "C" or storage == "E":
        raise line_error(3, "it is complex or unassembled; save it in Matrix Market's format")
    has_b = head[1].split()[4:5] not in ([], ["0"])
    if len(formats) < (4 if has_b else 2 if kind == "P" else 3):
        raise line_error(4, "expected a Fortran format for each part, such as (16I5)")
    _limits.check_shape(rows, columns)
    described = next(lines)[1].split() if has_b else [""]
    pointers = _block(lines, formats[0], columns + 1).astype(np.int64) - 1
    indices = _block(lines, formats[1], entries).astype(np.int64) - 1
    values = np.ones(entries) if kind == "P" else _block(lines, formats[2], entries)
    A = sparse.csc_array((values, indices, pointers), shape=(rows, columns))
    A.check_format(full_check=True)
    if symmetry in "SHZ":
        A = A + (-1 if symmetry == "Z" else 1) * sparse.tril(A, -1).T
    if not described[0].startswith("F"):
        return {"A": A}
    return {"A": A, "b": _block(lines, formats[3], rows * int(described[1])).reshape(-1, rows).T}

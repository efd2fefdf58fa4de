"""Harwell-Boeing text.

SciPy's `hb_read` takes neither rectangular matrices nor right-hand sides, and the collection's
least-squares problems have both.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from . import _limits
from ._decoding import line_error

#: The third line: the kind of value, the symmetry, the storage, and then the sizes.
_SIZES = re.compile(r"\s*([RPIC])([URSZH])([AE])\s+(\d+)\s+(\d+)\s+(\d+)", re.IGNORECASE)
#: A Fortran format such as (1P,3D10.3): the fields on a line, and the width of each.
_FORMAT = re.compile(r"\((?:-?\d+P,?)?(\d*)\(?(?:-?\d+P,?)?[IEDFG](\d+)")
#: Enough for the header's five lines of 80 characters, however they are padded.
_HEADER_CHARACTERS = 1000


def is_harwell_boeing(text: str) -> bool:
    lines = text[:_HEADER_CHARACTERS].split("\n")
    return len(lines) > 3 and bool(_SIZES.match(lines[2])) and "(" in lines[3]


def _read_numbers(lines: Iterator[tuple[int, str]], layout: tuple[str, str], count: int) -> Any:
    """Read that many numbers, in fields of a fixed width that may touch."""
    per_line, width = int(layout[0] or 1), int(layout[1])
    values: list[float] = []
    for number, line in islice(lines, math.ceil(count / per_line)):
        wanted, fields = min(per_line, count - len(values)), line.split()
        if len(fields) != wanted or len(line.rstrip()) == wanted * width:
            fields = [line[i * width : (i + 1) * width] for i in range(wanted)]
        try:
            values += map(_fortran_number, fields)
        except ValueError:
            raise line_error(number, f"{line[:40]!r} is not {wanted} numbers") from None
    if len(values) < count:
        raise ValueError(f"it is truncated: {count} numbers are claimed, {len(values)} follow")
    return np.array(values)


def _fortran_number(field: str) -> float:
    """Fortran may write an exponent with a D, a blank for its sign, or no letter."""
    return float(re.sub(r"(?<=[0-9.])(?:[ED] ?|(?=[-+]))", "E", field.strip()))


def read_harwell_boeing(text: str) -> dict[str, Any]:
    """Return `A`, and `b` if the file holds it in full."""
    from scipy import sparse

    _title, line_counts, size_line, format_line, *body = text.upper().split("\n")
    lines = enumerate(body, 5)
    sizes, formats = _SIZES.match(size_line), _FORMAT.findall(format_line.replace(" ", ""))
    assert sizes is not None
    kind, symmetry, storage, *counts = sizes.groups()
    rows, columns, entries = map(int, counts)
    if kind == "C" or storage == "E":
        raise line_error(3, "it is complex or unassembled; save it in Matrix Market's format")
    has_b = line_counts.split()[4:5] not in ([], ["0"])  # The fifth count is b's lines.
    is_pattern = kind == "P"
    parts = 2 if is_pattern else 3  # Pointers, indices and perhaps values.
    if len(formats) < (4 if has_b else parts):
        raise line_error(4, "expected a Fortran format for each part, such as (16I5)")
    _limits.check_shape(rows, columns)
    b_header = next(lines)[1].split() if has_b else [""]
    pointers = _read_numbers(lines, formats[0], columns + 1).astype(np.int64) - 1
    indices = _read_numbers(lines, formats[1], entries).astype(np.int64) - 1
    values = np.ones(entries) if is_pattern else _read_numbers(lines, formats[2], entries)
    A = sparse.csc_array((values, indices, pointers), shape=(rows, columns))
    A.check_format(full_check=True)
    if symmetry in ("S", "H"):
        A = A + sparse.tril(A, -1).T
    elif symmetry == "Z":  # Skew-symmetric.
        A = A - sparse.tril(A, -1).T
    if not b_header[0].startswith("F"):  # F is for full storage.
        return {"A": A}
    targets = int(b_header[1])
    b = _read_numbers(lines, formats[3], rows * targets)
    return {"A": A, "b": b.reshape(targets, rows).T}

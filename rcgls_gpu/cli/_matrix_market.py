"""Matrix Market text.

SciPy reads it, once each line is known to be valid: left alone, it would take "1,5" for 1.
"""

from __future__ import annotations

import io
import re
from typing import Any

from . import _limits
from ._decoding import line_error
from ._spelling import NUMBER

#: Lines, each with its number in the file.
Lines = list[tuple[int, str]]

_BANNER = re.compile(r"\s*%+ ?matrixmarket", re.IGNORECASE)
_SIZES = re.compile(r"[0-9]{1,18}( [0-9]{1,18}){1,2}")


def is_matrix_market(text: str) -> bool:
    """Tell whether the text starts with Matrix Market's banner."""
    return bool(_BANNER.match(text))


def read_matrix_market(text: str) -> Any:
    """Return a coordinate file as a sparse matrix, and an array file as a dense one."""
    from scipy.io import mminfo, mmread

    lines = [
        (n, " ".join(line.split())) for n, line in enumerate(text.split("\n"), 1) if line.strip()
    ]
    banner = "%%MatrixMarket " + lines[0][1].lower().partition("matrixmarket")[2].strip()
    lines = [(number, line) for number, line in lines if not line.startswith("%")]
    banner, lines = _as_matrix(banner, lines)
    size_line, sizes = lines[0] if lines else (2, "")
    if not _SIZES.fullmatch(sizes):
        raise line_error(size_line, "expected the sizes: rows, columns and entries")
    header, entry_lines = f"{banner}\n{sizes}\n", lines[1:]
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(header.encode()))
    _limits.check_shape(rows, columns)
    if symmetry != "general" and rows != columns:
        raise line_error(size_line, f"a {symmetry} matrix must be square")
    if layout == "array":
        entries = _stored_entries(rows, columns, symmetry)
    entry = _entry_pattern(layout, field)
    for number, line in entry_lines:
        if not entry.fullmatch(line):
            raise line_error(number, f"{line[:40]!r} is not an entry of a {field} {layout} matrix")
    present = len(entry_lines)
    if present != entries:
        cause = "it is truncated" if present < entries else "it is too long"
        raise line_error(size_line, f"{cause}: {entries} entries are claimed, {present} follow")
    body = "".join(f"{line}\n" for _, line in entry_lines).replace("+", "")
    try:
        return mmread(io.BytesIO((header + body).encode()))
    except (ValueError, OverflowError) as error:
        # SciPy counts the lines that it was given, where the sizes are on line 2.
        found = re.match(r"Line (\d+): (.*)", str(error))
        if found is None or not 2 <= int(found[1]) <= len(lines) + 1:
            raise
        raise line_error(lines[int(found[1]) - 2][0], found[2]) from None


def _stored_entries(rows: int, columns: int, symmetry: str) -> int:
    """Return how many entries a dense matrix stores: all of them, or one triangle."""
    if symmetry == "general":
        return rows * columns
    if symmetry == "skew-symmetric":
        return rows * (rows - 1) // 2
    return rows * (rows + 1) // 2


def _entry_pattern(layout: str, field: str) -> re.Pattern[str]:
    parts = [] if layout == "array" else ["[0-9]+", "[0-9]+"]
    if "integer" in field:
        parts.append("[-+]?[0-9]+")
    elif field == "complex":
        parts += [NUMBER, NUMBER]
    elif field != "pattern":
        parts.append(NUMBER)
    return re.compile(" ".join(parts))


def _as_matrix(banner: str, lines: Lines) -> tuple[str, Lines]:
    """Rewrite a file of the vector kind as a matrix of one column."""
    words = banner.split()
    if words[1:2] != ["vector"]:
        return banner, lines
    # The sizes gain a count of columns, and each entry with an index gains a column.
    indexed = len(lines) if "coordinate" in words else 1
    widened = [(n, re.sub(r"^\S+", r"\g<0> 1", line)) for n, line in lines[:indexed]]
    return " ".join([words[0], "matrix", *words[2:4], "general"]), widened + lines[indexed:]

"""Matrix Market text.

SciPy reads it, once each line is known to be sound: left alone, it would take "1,5" for 1.
"""

from __future__ import annotations

import io
import re
from typing import Any

from . import _limits
from ._decoding import line_error
from ._spelling import NUMBER

Lines = list[tuple[int, str]]


def is_matrix_market(text: str) -> bool:
    """Tell whether the text starts with Matrix Market's banner."""
    return bool(re.match(r"\s*%+ ?matrixmarket", text[:1000], re.IGNORECASE))


def read_matrix_market(text: str) -> Any:
    """Return a coordinate file as a sparse matrix, and an array file as a dense one."""
    from scipy.io import mminfo, mmread

    lines = [
        (n, " ".join(line.split())) for n, line in enumerate(text.split("\n"), 1) if line.strip()
    ]
    banner = "%%MatrixMarket " + lines[0][1].lower().partition("matrixmarket")[2].strip()
    lines = [(number, line) for number, line in lines if not line.startswith("%")]
    banner, lines = _as_matrix(banner, lines)
    if not lines or not re.fullmatch(r"[0-9]{1,18}( [0-9]{1,18}){1,2}", lines[0][1]):
        raise line_error(
            lines[0][0] if lines else 2, "expected the sizes: rows, columns and entries"
        )
    header = f"{banner}\n{lines[0][1]}\n"
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(header.encode()))
    _limits.check_shape(rows, columns)
    if symmetry != "general" and rows != columns:
        raise line_error(lines[0][0], f"a {symmetry} matrix must be square")
    if layout == "array":
        diagonal = -1 if symmetry == "skew-symmetric" else 1
        entries = rows * columns if symmetry == "general" else rows * (rows + diagonal) // 2
    value = [] if field == "pattern" else ["[-+]?[0-9]+" if "integer" in field else NUMBER]
    value *= 2 if field == "complex" else 1
    sound = re.compile(" ".join(["[0-9]+"] * (0 if layout == "array" else 2) + value))
    for number, line in lines[1:]:
        if not sound.fullmatch(line):
            raise line_error(number, f"{line[:40]!r} is not an entry of a {field} {layout} matrix")
    if len(lines) - 1 != entries:
        cause = "it is truncated" if len(lines) - 1 < entries else "it is too long"
        raise line_error(
            lines[0][0], f"{cause}: {entries} entries are claimed, {len(lines) - 1} follow"
        )
    body = "".join(f"{line}\n" for _, line in lines[1:]).replace("+", "")
    try:
        return mmread(io.BytesIO((header + body).encode()))
    except (ValueError, OverflowError) as error:
        found = re.match(r"Line (\d+): (.*)", str(error))
        if found is None or not 2 <= int(found[1]) <= len(lines) + 1:
            raise
        raise line_error(lines[int(found[1]) - 2][0], found[2]) from None


def _as_matrix(banner: str, lines: Lines) -> tuple[str, Lines]:
    """Rewrite a file of the vector kind as a matrix of one column."""
    words = banner.split()
    if words[1:2] != ["vector"]:
        return banner, lines
    indexed = len(lines) if "coordinate" in words else 1
    widened = [(n, re.sub(r"^\S+", r"\g<0> 1", line)) for n, line in lines[:indexed]]
    return " ".join([words[0], "matrix", *words[2:4], "general"]), widened + lines[indexed:]

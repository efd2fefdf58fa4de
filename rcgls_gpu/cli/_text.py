"""LIBSVM and Matrix Market text, as people save it.

SciPy reads Matrix Market, once each line is known to be sound: left alone, it would take
"1,5" for 1. LIBSVM is split here, since scikit-learn's reader is an optional dependency,
refuses unsorted indices and cannot name a faulty line.
"""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from rcgls_backends.interface.memory import host_memory

from . import _limits

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
#: Parsing takes about this many bytes of memory for each byte of text.
_EXPANSION = 6
_NUMBER = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
_PAIR = rf"[0-9]{{1,15}}+:{_NUMBER}"
_LIBSVM_LINE = re.compile(rf"\s*+({_NUMBER})(?:\s++qid:[0-9]++)?+((?:\s++{_PAIR})*+)\s*+")


def decode(path: Path) -> str:
    """Return a file's text with plain newlines, whatever its compression and encoding."""
    with path.open("rb") as file:
        head = file.read(8)
    opener = next((o for magic, o in _OPENERS.items() if head.startswith(magic)), open)
    if opener is open:
        _limits.check_bytes(_EXPANSION * path.stat().st_size, "reading its text")
    raw = bytearray()
    with opener(path, "rb") as file:
        while piece := file.read(2**24):
            if not raw and b"\0\0\0\0" in piece[:4096]:
                raise ValueError("it is not text, nor any format that rcgls reads")
            raw += piece
            _limits.check_bytes(_EXPANSION * len(raw), "reading its text")
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Bytes that do not decode are harmless in a comment, and are reported anywhere else.
    text = raw.decode(encoding, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _fault(number: int, message: str) -> ValueError:
    return ValueError(f"line {number}: {message}")


def read_libsvm(
    text: str, n_features: int | None, base: int | None, labels_only: bool
) -> dict[str, Any]:
    """Return `A` and `b`. Indices start at 1, unless `base` says otherwise or a 0 appears."""
    from scipy.sparse import csr_array

    labels, rows, numbers = [], [], []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("#")[0]
        if not line.strip():
            continue
        match = _LIBSVM_LINE.fullmatch(line)
        if match is None:
            raise _fault(number, _diagnose(line.split()))
        labels.append(float(match[1]))
        rows.append(np.array(match[2].replace(":", " ").split(), dtype=np.float64))
        numbers.append(number)
    if not labels:
        raise ValueError("it holds no data")
    if labels_only:
        return {"b": np.array(labels)}
    pairs = np.concatenate(rows)
    indptr = np.append(0, np.cumsum([len(row) // 2 for row in rows]))
    indices, values = pairs[::2].astype(np.int64), pairs[1::2].copy()
    if not len(indices) and n_features is None:
        raise ValueError("it holds labels but no index:value pairs")

    def check(faulty: Any, message: str) -> None:
        if faulty.any():
            place = int(np.argmax(faulty))
            line = numbers[int(np.searchsorted(indptr, place, side="right")) - 1]
            raise _fault(line, f"index {indices[place] + base} {message}")

    base = int(not (indices == 0).any()) if base is None else base
    indices -= base
    check(indices < 0, "is below --index-base 1; use --index-base 0")
    check(~np.isfinite(values), "has a value too large for a float")
    width = int(indices.max()) + 1 if n_features is None else n_features
    if width < 1:
        raise ValueError(f"--n-features must be 1 or more, not {width}")
    check(indices >= width, f"is beyond --n-features {width}; raise that")
    check(indices > host_memory() // 200, "needs more columns than memory holds")
    A = csr_array((values, indices, indptr), shape=(len(labels), width))
    A.sort_indices()
    indices, repeated = A.indices, np.append(np.diff(A.indices) == 0, False)
    repeated[indptr[1:] - 1] = False
    check(repeated, "appears twice; keep one")
    return {"A": A, "b": np.array(labels)}


def _diagnose(fields: list[str]) -> str:
    if not re.fullmatch(_NUMBER, fields[0]):
        return f"{fields[0][:40]!r} is not a label; LIBSVM lines read 'label index:value ...'"
    rest = fields[2:] if re.fullmatch("qid:[0-9]+", fields[1]) else fields[1:]
    field = next(field for field in rest if not re.fullmatch(_PAIR, field))
    return f"{field[:40]!r} is not 'index:value' with a whole index from 0 up and a finite value"


def is_matrix_market(text: str) -> bool:
    """Tell whether the text starts with Matrix Market's banner."""
    return text[:1000].lstrip().lower().startswith("%%matrixmarket")


def read_matrix_market(text: str) -> Any:
    """Return a coordinate file as a sparse matrix, and an array file as a dense one."""
    from scipy.io import mminfo, mmread

    lines = [
        (n, " ".join(line.split())) for n, line in enumerate(text.split("\n"), 1) if line.strip()
    ]
    banner = "%%MatrixMarket " + lines[0][1].lower().partition(" ")[2]
    lines = [(number, line) for number, line in lines if not line.startswith("%")]
    if not lines or not re.fullmatch(r"[0-9]{1,18}( [0-9]{1,18}){1,2}", lines[0][1]):
        raise _fault(lines[0][0] if lines else 2, "expected the sizes: rows, columns and entries")
    header = f"{banner}\n{lines[0][1]}\n"
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(header.encode()))
    if field == "complex":
        raise ValueError("it is complex, and only real problems are solved")
    _limits.check_shape(rows, columns)
    if symmetry != "general" and rows != columns:
        raise _fault(lines[0][0], f"a {symmetry} matrix must be square")
    if layout == "array":
        diagonal = -1 if symmetry == "skew-symmetric" else 1
        entries = rows * columns if symmetry == "general" else rows * (rows + diagonal) // 2
    value = [] if field == "pattern" else ["[-+]?[0-9]+" if "integer" in field else _NUMBER]
    sound = re.compile(" ".join(["[0-9]+"] * (0 if layout == "array" else 2) + value))
    for number, line in lines[1:]:
        if not sound.fullmatch(line):
            raise _fault(number, f"{line[:40]!r} is not an entry of a {field} {layout} matrix")
    if len(lines) - 1 != entries:
        fault = "it is truncated" if len(lines) - 1 < entries else "it is too long"
        raise _fault(
            lines[0][0], f"{fault}: {entries} entries are claimed and {len(lines) - 1} follow"
        )
    body = "".join(f"{line}\n" for _, line in lines[1:]).replace("+", "")
    try:
        return mmread(io.BytesIO((header + body).encode()))
    except (ValueError, OverflowError) as error:
        found = re.match(r"Line (\d+): (.*)", str(error))
        if found is None or not 2 <= int(found[1]) <= len(lines) + 1:
            raise
        raise _fault(lines[int(found[1]) - 2][0], found[2]) from None

"""LIBSVM text.

scikit-learn's reader is an optional dependency, refuses unsorted indices and cannot name a
faulty line.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from . import _limits
from ._decoding import line_error
from ._spelling import NUMBER

_PAIR = rf"[0-9]{{1,15}}+:{NUMBER}"
_LABELS = rf"{NUMBER}(?:,{NUMBER})*+"
_LINE = re.compile(rf"\s*+({_LABELS}(?!:))?(?:\s++qid:[0-9]++)?+((?:\s*+(?<!\S){_PAIR})*+)\s*+")


def is_libsvm(text: str) -> bool:
    """Tell whether the first line with any data is one number, or an early one has a pair."""
    lines = (line.partition("#")[0].strip() for line in text[: 2**20].split("\n"))
    first = [line for line in lines if line][:20] or ["0"]
    paired = (re.match(rf"(?:[^\s,;|]++\s++|{_LABELS}\s++)?(?:qid|-?[0-9]++):", s) for s in first)
    return bool(re.fullmatch(NUMBER, first[0]) or (any(paired) and _is_like(first[0])))


def _is_like(line: str) -> bool:
    """Tell a line of data, even a faulty one, from a table's header."""
    return bool(_LINE.fullmatch(line) or re.search(r"\s-?[0-9]+:", line))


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
        match = _LINE.fullmatch(line)
        if match is None:
            raise line_error(number, _diagnose(line.split()))
        labels.append([float(label) for label in match[1].split(",")] if match[1] else [])
        rows.append(np.array(match[2].replace(":", " ").split(), dtype=np.float64))
        numbers.append(number)
    if not labels:
        raise ValueError("it holds no data")
    if labels_only:
        return _targets(labels, numbers)
    pairs = np.concatenate(rows)
    indptr = np.append(0, np.cumsum([len(row) // 2 for row in rows]))
    indices, values = pairs[::2].astype(np.int64), pairs[1::2].copy()
    if not len(indices) and n_features is None:
        raise ValueError("it holds labels but no index:value pairs")

    def check(faulty: Any, message: str) -> None:
        if faulty.any():
            place = int(np.argmax(faulty))
            line = numbers[int(np.searchsorted(indptr, place, side="right")) - 1]
            raise line_error(line, f"index {indices[place] + base} {message}")

    base = int(not (indices == 0).any()) if base is None else base
    indices -= base
    check(indices < 0, "is below --index-base 1; use --index-base 0")
    check(~np.isfinite(values), "has a value too large for a float")
    width = int(indices.max()) + 1 if n_features is None else n_features
    if width < 1:
        raise ValueError(f"--n-features must be 1 or more, not {width}")
    check(indices >= width, f"is beyond --n-features {width}; raise that")
    most_columns = _limits.available_memory() // _limits.VECTOR_BYTES
    check(indices > most_columns, "needs more columns than memory holds")
    A = csr_array((values, indices, indptr), shape=(len(labels), width))
    A.sort_indices()
    indices, repeated = A.indices, np.append(np.diff(A.indices) == 0, False)
    repeated[indptr[1:] - 1] = False
    check(repeated, "appears twice; keep one")
    return {"A": A, "index_base": base, **_targets(labels, numbers)}


def _diagnose(fields: list[str]) -> str:
    if not re.fullmatch(f"{_LABELS}|{_PAIR}", fields[0]):
        return f"{fields[0][:40]!r} is not a label; LIBSVM lines read 'label index:value ...'"
    rest = fields[2:] if re.fullmatch("qid:[0-9]+", fields[1]) else fields[1:]
    field = next(field for field in rest if not re.fullmatch(_PAIR, field))
    return f"{field[:40]!r} is not 'index:value' with a whole index from 0 up and a finite value"


def _targets(labels: list[list[float]], numbers: list[int]) -> dict[str, Any]:
    """Return `b`. Where a line has several labels, it has a column of 0 and 1 for each class."""
    counts = np.array([len(own) for own in labels])
    flat = np.array([label for own in labels for label in own])
    if (counts == 1).all():
        return {"b": flat}
    if not counts.any():
        return {}
    if counts.max() == 1:
        raise line_error(
            numbers[np.argmin(counts)], "it has no label, unlike other lines; give it one"
        )
    classes, columns = np.unique(flat, return_inverse=True)
    _limits.check_bytes(8.0 * len(labels) * len(classes), "its labels")
    b = np.zeros((len(labels), len(classes)))
    b[np.repeat(np.arange(len(labels)), counts), columns] = 1
    return {"b": b, "classes": classes}

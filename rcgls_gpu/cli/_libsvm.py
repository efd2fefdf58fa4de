"""LIBSVM text.

scikit-learn's reader is an optional dependency, refuses unsorted indices and cannot name a
faulty line.
"""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Host

from . import _limits
from ._decoding import line_error
from ._progress import progress
from ._spelling import NUMBER

#: An index has at most 15 digits, so that a float holds it exactly.
_PAIR = rf"[0-9]{{1,15}}+:{NUMBER}"
_LABELS = rf"{NUMBER}(?:,{NUMBER})*+"
_LINE = re.compile(
    rf"\s*+(?P<labels>{_LABELS}(?!:))?(?:\s++qid:[0-9]++)?+(?P<pairs>(?:\s*+(?<!\S){_PAIR})*+)\s*+"
)
#: An index and its colon, but not the hour of a time such as 10:30:00.
_INDEX = r"-?[0-9]++:(?![0-9]{2}:)"
#: The start of a line that is meant for LIBSVM's, even if it is faulty.
_LINE_START = re.compile(rf"(?:[^\s,;|]++\s++|{_LABELS}\s++)?(?:qid:|{_INDEX})")
#: The format is recognised from this many lines, within this many characters.
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 20, 2**20


def _first_lines(text: str) -> list[str]:
    """Return the first lines that hold data, without their comments."""
    lines = (line.partition("#")[0].strip() for line in text[:_SAMPLE_CHARACTERS].split("\n"))
    return [line for line in lines if line][:_SAMPLE_LINES]


def is_libsvm(text: str) -> bool:
    """Tell whether the text is empty, starts with a lone label, or has index:value pairs."""
    lines = _first_lines(text)
    if not lines or re.fullmatch(NUMBER, lines[0]):
        return True
    starts_with_data = _LINE.fullmatch(lines[0]) or re.search(rf"\s{_INDEX}", lines[0])
    return bool(starts_with_data) and any(map(_LINE_START.match, lines))


def is_valid_libsvm(text: str) -> bool:
    """Tell whether the first line of data has no fault."""
    return all(map(_LINE.fullmatch, _first_lines(text)[:1]))


def read_libsvm(
    text: str, n_features: int | None, base: int | None, labels_only: bool
) -> dict[str, Any]:
    """Return `A` and `b`. Indices start at 1, unless `base` says otherwise or a 0 appears."""
    labels, rows, line_numbers = [], [], []
    with progress("parsing", len(text)) as advance:
        for number, line in enumerate(text.split("\n"), 1):
            advance(len(line) + 1)
            line = line.partition("#")[0]
            if not line.strip():
                continue
            match = _LINE.fullmatch(line)
            if match is None:
                raise line_error(number, _describe_fault(line.split()))
            own_labels = match["labels"].split(",") if match["labels"] else []
            labels.append([float(label) for label in own_labels])
            rows.append(np.array(match["pairs"].replace(":", " ").split(), dtype=np.float64))
            line_numbers.append(number)
    if not labels:
        raise ValueError("it holds no data")
    if labels_only:
        return _targets(labels, line_numbers)
    A, base = _matrix(rows, line_numbers, n_features, base)
    return {"A": A, "index_base": base, **_targets(labels, line_numbers)}


def _matrix(
    rows: list[Host], line_numbers: list[int], n_features: int | None, stated_base: int | None
) -> tuple[Any, int]:
    """Return A and the index base. In each of the `rows`, indices and values alternate."""
    from scipy.sparse import csr_array

    pairs = np.concatenate(rows)
    indptr = np.append(0, np.cumsum([len(row) // 2 for row in rows]))
    indices, values = pairs[::2].astype(np.int64), pairs[1::2].copy()
    if len(indices) == 0 and n_features is None:
        raise ValueError("it holds labels but no index:value pairs")
    if n_features is not None and n_features < 1:
        raise ValueError(f"--n-features must be 1 or more, not {n_features}")
    detected_base = 0 if (indices == 0).any() else 1
    base = detected_base if stated_base is None else stated_base
    indices -= base

    def refuse_any(faulty: Host, indices: Host, message: str) -> None:
        if faulty.any():
            entry = int(np.argmax(faulty))
            row = int(np.searchsorted(indptr, entry, side="right")) - 1
            raise line_error(line_numbers[row], f"index {indices[entry] + base} {message}")

    refuse_any(indices < 0, indices, "is below --index-base 1; use --index-base 0")
    refuse_any(~np.isfinite(values), indices, "has a value too large for a float")
    width = int(indices.max()) + 1 if n_features is None else n_features
    refuse_any(indices >= width, indices, f"is beyond --n-features {width}; raise that")
    most_columns = _limits.available_memory() // _limits.VECTOR_BYTES
    refuse_any(indices > most_columns, indices, "needs more columns than memory holds")

    A = csr_array((values, indices, indptr), shape=(len(rows), width))
    A.sort_indices()
    same_as_next = np.append(np.diff(A.indices) == 0, False)
    same_as_next[indptr[1:] - 1] = False  # After a row's last entry, another row starts.
    refuse_any(same_as_next, A.indices, "appears twice; keep one")
    return A, base


def _describe_fault(fields: list[str]) -> str:
    if not re.fullmatch(f"{_LABELS}|{_PAIR}", fields[0]):
        return f"{fields[0][:40]!r} is not a label; LIBSVM lines read 'label index:value ...'"
    pairs = fields[2:] if re.fullmatch("qid:[0-9]+", fields[1]) else fields[1:]
    field = next((field for field in pairs if not re.fullmatch(_PAIR, field)), fields[1])
    return f"{field[:40]!r} is not 'index:value' with a whole index from 0 up and a finite value"


def _targets(labels: list[list[float]], line_numbers: list[int]) -> dict[str, Any]:
    """Return `b`. Where a line has several labels, it has a column of 0 and 1 for each class."""
    counts = np.array([len(own_labels) for own_labels in labels])
    all_labels = np.array([label for own_labels in labels for label in own_labels])
    if (counts == 1).all():
        return {"b": all_labels}
    if not counts.any():
        return {}
    if counts.max() == 1:
        line = line_numbers[np.argmin(counts)]
        raise line_error(line, "it has no label, unlike other lines; give it one")
    classes, columns = np.unique(all_labels, return_inverse=True)
    _limits.check_bytes(8 * len(labels) * len(classes), "its labels")
    b = np.zeros((len(labels), len(classes)))
    b[np.repeat(np.arange(len(labels)), counts), columns] = 1
    return {"b": b, "classes": classes}

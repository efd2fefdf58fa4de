"""Turn a table into A, with a column of ones and zeros for each category of its text."""

from __future__ import annotations

import difflib
import unicodedata
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from scipy import sparse

from ._cells import Cells
from ._tables import Table

#: For each of the table's columns that is used, its categories, or none if it holds numbers.
Features = dict[str, list[str]]


def check_names(table: Table, names: Iterable[str], what: str) -> None:
    """Refuse a name that the table lacks."""
    for name in names:
        if name not in table.columns:
            near = difflib.get_close_matches(name, table.columns, 1)
            hint = f"did you mean {near[0]!r}?" if near else listed(table)
            raise ValueError(f"it has no column {name!r}, which {what}; {hint}")


def listed(table: Table) -> str:
    names = [repr(name[:40]) for name in table.columns]
    return f"its columns are {', '.join(names if len(names) < 25 else [*names[:24], '...'])}"


def learn(cells: Cells, left_out: Collection[str], categorical: Collection[str]) -> Features:
    """Find which columns hold text, and their categories."""
    features: Features = {}
    for name in (name for name in cells.table.columns if name not in left_out):
        is_text = name in categorical or not cells.is_numeric(name)
        features[name] = sorted(set(cells.text(name, name in categorical))) if is_text else []
        if name not in categorical:
            _warn_of_odd_text(cells.table, name, features[name])
    if not features:
        raise ValueError("it has no column left to predict from")
    return features


def _warn_of_odd_text(table: Table, name: str, categories: list[str]) -> None:
    if len(categories) > max(20, len(table.lines) / 2):
        warnings.warn(
            f"column {name!r} is text with {len(categories)} different values, each of which "
            "becomes a feature; if it holds names or dates, leave it out with --drop",
            stacklevel=1,
        )
    first: dict[str, str] = {}
    for text in categories:
        plain = " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())
        if (twin := first.setdefault(plain, text)) != text:
            row = table.columns[name].index(min(twin, text, key=table.columns[name].count))
            message = f"{twin!r} and {text!r} count as two categories; if they are one, respell it"
            return warnings.warn(str(table.fault(row, name, message)), stacklevel=1)
    return None


def encode(cells: Cells, features: Features) -> Any:
    """Return A, which is sparse if most of it is zeros."""
    rows, widths = len(cells.table.lines), [len(own) or 1 for own in features.values()]
    values, places = np.ones((rows, len(features))), np.zeros((rows, len(features)), np.int64)
    for j, (name, categories) in enumerate(features.items()):
        if categories:
            places[:, j] = _codes(cells, name, categories)
            values[:, j] = places[:, j] >= 0
        else:
            values[:, j] = cells.numbers(name, f"correct it, or fit with --categorical {name!r}")
    if sum(widths) == len(widths):
        return values
    places = places.clip(0) + np.cumsum([0, *widths[:-1]])
    parts = values.ravel(), places.ravel(), len(widths) * np.arange(rows + 1)
    A = sparse.csr_array(parts, shape=(rows, sum(widths)))
    return A.toarray() if sum(widths) <= 3 * len(widths) else A


def _codes(cells: Cells, name: str, categories: list[str]) -> list[int]:
    """Return each row's category, and -1 for one that the model has not seen."""
    known, column = {text: i for i, text in enumerate(categories)}, cells.text(name, True)
    codes = [known.get(cell, -1) for cell in column]
    if -1 in codes:
        row = codes.index(-1)
        message = (
            f"the model has not seen {column[row]!r}; "
            f"such categories, in {codes.count(-1)} of the rows, add nothing to the prediction"
        )
        warnings.warn(str(cells.table.fault(row, name, message)), stacklevel=1)
    return codes

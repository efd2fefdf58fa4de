"""Turn a table into A, with a column of ones and zeros for each category of its text."""

from __future__ import annotations

import unicodedata
import warnings
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from rcgls_backends.interface.arrays import Host

from . import _limits
from ._spelling import is_missing, is_number

if TYPE_CHECKING:
    from ._cells import Categories, Cells

#: For each of the table's columns that is used, its categories, or none if it holds numbers.
Features = dict[str, list[str]]

#: Up to this many different values, text is plausibly a category however few rows there are.
FEW_CATEGORIES = 20
#: A is stored dense if that takes at most this many entries for each nonzero.
_MAX_DENSE_RATIO = 3


def missing_text(text: Categories, real_words: Collection[str] | None) -> Host:
    """Return a mask of the rows that are empty, or hold a word such as NA.

    The `real_words` are never taken for missing. With None, only an empty cell is missing.
    """
    if real_words is None:
        return text.rows_with(not value for value in text.values)
    known = set(real_words)
    return text.rows_with(is_missing(value) and value not in known for value in text.values)


def learn(cells: Cells, names: list[str], numeric: Collection[str], keep: Host) -> Features:
    """Return the features of these columns, with the categories in the rows to `keep`."""
    features: Features = {}
    for name in names:
        if name in numeric:
            features[name] = []
        else:
            values, codes = cells.categories(name)
            features[name] = [values[code] for code in np.unique(codes[keep])]
    return features


def warn_of_odd_categories(cells: Cells, name: str, categories: list[str]) -> None:
    """Warn of text that is probably no category, and of two spellings of one."""
    values, codes = cells.categories(name)
    if 2 * sum(map(is_number, categories)) > len(categories):
        word = next((text for text in categories if not is_number(text)), categories[0])
        warnings.warn(
            f"column {name!r} has numbers among text such as {word[:40]!r}, so each number becomes "
            f"a category; replace that text, or accept it with --categorical {name!r}",
            stacklevel=1,
        )
    elif len(categories) > max(FEW_CATEGORIES, len(codes) / 2):
        warnings.warn(
            f"column {name!r} is text with {len(categories)} different values, each of which "
            "becomes a feature; if it holds names or dates, leave it out with --drop",
            stacklevel=1,
        )
    warn_of_two_spellings(cells, name, categories)


def warn_of_two_spellings(cells: Cells, name: str, categories: list[str]) -> None:
    """Warn of two categories that differ only in case, spaces or a final full stop."""
    values, codes = cells.categories(name)
    first_spelling: dict[str, str] = {}
    for text in categories:
        simplified = " ".join(unicodedata.normalize("NFKC", text).casefold().rstrip(".").split())
        other = first_spelling.setdefault(simplified, text)
        if other != text:
            rarer = min((np.flatnonzero(codes == values.index(v)) for v in (other, text)), key=len)
            warnings.warn(
                f"{cells.table.locate(rarer[0], name)}: {other!r} and {text!r} count as two "
                "categories; if they are one, respell it",
                stacklevel=1,
            )
            return


def encode(cells: Cells, features: Features, numbers: Mapping[str, Host], keep: Host) -> Any:
    """Return the rows of A to `keep`, given its columns of `numbers`. It may be sparse."""
    rows = int(np.count_nonzero(keep))
    kept = slice(None) if rows == len(keep) else keep
    widths = [len(categories) or 1 for categories in features.values()]
    starts = np.cumsum([0, *widths])
    shape = rows, int(starts[-1])
    if shape[1] <= _MAX_DENSE_RATIO * len(features):
        _limits.check_bytes(8 * rows * shape[1], "its features")
        A = np.zeros(shape, order="F")
        for start, (name, categories) in zip(starts, features.items(), strict=False):
            if categories:
                codes = _category_codes(cells, name, categories, keep)
                A[np.arange(rows), start + codes.clip(0)] = codes >= 0
            else:
                A[:, start] = numbers[name][kept]
        return A
    _limits.check_bytes(16 * rows * len(features), "its features")
    values = np.empty((rows, len(features)))
    columns = np.empty((rows, len(features)), np.int32)
    for j, (name, categories) in enumerate(features.items()):
        if categories:
            codes = _category_codes(cells, name, categories, keep)
            values[:, j], columns[:, j] = codes >= 0, starts[j] + codes.clip(0)
        else:
            values[:, j], columns[:, j] = numbers[name][kept], starts[j]
    row_starts = len(features) * np.arange(rows + 1)
    return sparse.csr_array((values.ravel(), columns.ravel(), row_starts), shape=shape)


def _category_codes(cells: Cells, name: str, categories: list[str], keep: Host) -> Host:
    """Return each kept row's position in `categories`, and -1 where the model has not seen it."""
    text = cells.categories(name)
    position = {category: i for i, category in enumerate(categories)}
    codes: Host = np.array([position.get(value, -1) for value in text.values])[text.codes]
    unseen = np.flatnonzero((codes < 0) & keep)
    if len(unseen):
        warnings.warn(
            f"{cells.table.locate(unseen[0], name)}: the model has not seen "
            f"{cells.cell(unseen[0], name)!r}; such categories, in {len(unseen)} of the rows, "
            "add nothing to the prediction",
            stacklevel=1,
        )
    return codes[keep]

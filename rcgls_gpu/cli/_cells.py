"""A table's columns as numbers or as categories. What could mean two things is refused."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute

from rcgls_backends.interface.arrays import Host

from ._arrow import to_numpy
from ._progress import progress
from ._spelling import (
    CURRENCY_SIGNS,
    TRUTH_VALUES,
    format_number,
    is_missing,
    is_number,
    parse_number,
    tidy,
)
from ._tables import Dialect, Table

#: The usual spellings of a missing value, which Arrow can pass over without our help.
_COMMON_MISSING = ["", "NA", "N/A", "NaN", "nan", "null", "NULL", "?"]
#: A column's first cells usually show its decimal mark, and whether Arrow can convert it.
_PROBE_CELLS = 32


class Categories(NamedTuple):
    """A column of text."""

    #: The different values, in sorted order.
    values: list[str]
    #: Each row's position in `values`.
    codes: Host

    def rows_with(self, chosen: Iterable[bool]) -> Host:
        """Return a mask of the rows, given one of `values`."""
        mask: Host = np.fromiter(chosen, bool, len(self.values))[self.codes]
        return mask


class _Reading(NamedTuple):
    """A column as read with one decimal mark."""

    #: NaN where a cell is missing or holds other text.
    values: Host
    #: The number of cells that hold other text.
    words: int


class Cells:
    """Interprets the columns of one table.

    Parameters
    ----------
    table : Table
    decimal : str or None
        The decimal mark that a flag states.
    usual : Dialect
        That of a model's training data, for numbers that do not show their decimal mark.
    """

    def __init__(self, table: Table, decimal: str | None, usual: Dialect) -> None:
        self.table = table
        #: The decimal mark that is stated or that the numbers show, or None.
        self.decimal = decimal
        self._usual = usual
        #: For each column, its best reading with each decimal mark; one if the other is worse.
        self._readings: dict[str, dict[str, _Reading]] = {}
        self._categories: dict[str, Categories] = {}
        #: The columns that Arrow could convert by itself.
        self._plain: list[str] = []

    def convert(self, names: Collection[str]) -> None:
        """Read these columns as numbers, as far as they are, and find the decimal mark."""
        columns = self.table.columns
        shown: set[str] = set()
        with progress("converting", len(names), unit="column") as advance:
            for name in names:
                values = _cast_column(columns[name], self.decimal)
                if values is not None:
                    self._readings[name] = {".": _Reading(values, 0)}
                    self._plain.append(name)
                elif (truths := self._truth_values(name)) is not None:
                    self._readings[name] = {".": _Reading(truths, 0)}
                else:
                    shown |= self._read_both_ways(name)
                advance(1)
        if self.decimal is None:
            self._find_decimal_mark(shown)

    def _find_decimal_mark(self, shown: set[str]) -> None:
        """Set `decimal`, given the marks `shown` by the columns that are not plain numbers."""
        # Arrow took 2.400 for 2.4. Look again if anything speaks for a decimal comma.
        suspect = "," in shown or self._usual.decimal == "," or self.table.dialect.separator == ";"
        if suspect or self._is_ambiguous():
            for name in self._plain:
                if not _holds_numbers(self.table.columns[name]):
                    shown |= self._read_both_ways(name)
        if not shown and self._usual.decimal is None and self._is_ambiguous():
            for sample in self.table.unused_samples:
                marks = [mark for mark in ".," if _read_numbers(sample, mark).words == 0]
                if len(marks) == 1:
                    shown.add(marks[0])
        if len(shown) == 1:
            self.decimal = shown.pop()

    def _is_ambiguous(self) -> bool:
        return any(len(_ambiguous_rows(readings)) for readings in self._readings.values())

    def _read_both_ways(self, name: str) -> set[str]:
        """Keep a column's best readings. Return the decimal mark that it shows, if any."""
        column = self.table.columns[name]
        marks = [self.decimal] if self.decimal else _likely_marks(column)
        if any(is_number(cell) or is_missing(cell) for cell in _first_cells(column)):
            readings = {mark: _read_numbers(column, mark) for mark in marks}
        else:  # It is probably text, whose categories are needed in any case.
            readings = {mark: _read_distinct(*self.categories(name), mark) for mark in marks}
        fewest = min(reading.words for reading in readings.values())
        best = {mark: reading for mark, reading in readings.items() if reading.words == fewest}
        self._readings[name] = best
        return set(best) if len(best) == 1 and self.is_numeric(name) else set()

    def _truth_values(self, name: str) -> Host | None:
        """Return a column of TRUE and FALSE as 1 and 0, or None for any other column."""

        def all_truths(cells: list[str]) -> bool:
            return all(cell.lower() in TRUTH_VALUES or is_missing(cell) for cell in cells)

        if not all_truths(_first_cells(self.table.columns[name])):
            return None
        values, codes = self.categories(name)
        if not all_truths(values):
            return None
        return np.array([TRUTH_VALUES.get(value.lower(), np.nan) for value in values])[codes]

    def is_numeric(self, name: str) -> bool:
        """Tell whether at least half of the cells that are not missing are numbers."""
        values, words = next(iter(self._readings[name].values()))
        return words == 0 or words <= int(np.count_nonzero(~np.isnan(values)))

    def numbers(self, name: str, remedy: str) -> Host:
        """Return a converted column, with NaN where it is missing. `remedy` is for other text."""
        readings = self._readings[name]
        values, words = next(iter(readings.values()))
        if words or np.isinf(values).any():
            suspects = map(int, np.flatnonzero(~np.isfinite(values)))
            row = next(row for row in suspects if not is_missing(self.cell(row, name)))
            raise ValueError(
                f"{self.table.locate(row, name)}: "
                f"{self.cell(row, name)[:40]!r} is not a finite number; {remedy}"
            )
        if name not in self._plain:
            self._warn_of_mixed_units(name, values)
        differs = _ambiguous_rows(readings)
        if len(differs) == 0:
            return values
        row = differs[0]
        mark = self._choose_mark(self.cell(row, name))
        if mark is None:
            either = " or ".join(format_number(one.values[row]) for one in readings.values())
            raise ValueError(
                f"{self.table.locate(row, name)}: "
                f"{self.cell(row, name)!r} may be {either}; give --decimal . or --decimal ,"
            )
        return readings[mark].values

    def _warn_of_mixed_units(self, name: str, values: Host) -> None:
        """Warn of two currencies in a column, or of percentages beside plain numbers but 0."""
        column = self.table.columns[name]
        if not compute.any(compute.match_substring_regex(column, f"[%{CURRENCY_SIGNS}]")).as_py():
            return
        counts = (compute.count_substring(column, sign) for sign in "%" + CURRENCY_SIGNS)
        rows = [to_numpy(count) > 0 for count in counts]
        if rows[0].any():
            rows = [rows[0], ~rows[0] & (abs(values) > 0)]
        first, *others = (int(marked.argmax()) for marked in rows if marked.any())
        if others:
            warnings.warn(
                f"{self.table.locate(others[0], name)}: {self.cell(others[0], name)!r} is in other "
                f"units than {self.cell(first, name)!r}; write the whole column in the same units",
                stacklevel=1,
            )

    def _choose_mark(self, cell: str) -> str | None:
        """Return the decimal mark for a cell such as 2.400, or None if there is doubt."""
        separator, usual = self.table.dialect.separator, self._usual
        if self.decimal is not None:
            return self.decimal if usual.decimal in (None, self.decimal) else None
        if usual.decimal is not None and usual.separator in (None, separator):
            return usual.decimal
        if separator == ";" or usual.decimal == "," or "," in cell:
            return None
        return "."

    def cell(self, row: int, name: str) -> str:
        return _as_text(self.table.columns[name][int(row)].as_py())

    def categories(self, name: str) -> Categories:
        """Return a column as text. An empty string stands for an empty cell."""
        if name not in self._categories:
            cells, codes = _distinct(self.table.columns[name])
            values = sorted(set(cells))
            position = {value: i for i, value in enumerate(values)}
            recoded = np.array([position[cell] for cell in cells], np.int32)[codes]
            self._categories[name] = Categories(values, recoded)
        return self._categories[name]


def _ambiguous_rows(readings: dict[str, _Reading]) -> Host:
    """Return the rows whose number depends on the decimal mark."""
    if len(readings) == 1:
        return np.empty(0, int)
    by_point, by_comma = readings["."].values, readings[","].values
    return np.flatnonzero((by_point != by_comma) & ~np.isnan(by_point))


def _holds_numbers(column: Any) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def _as_text(value: str | float | None) -> str:
    if isinstance(value, str):
        return tidy(value)
    if value is None or math.isnan(value):
        return ""
    return str(value) if isinstance(value, int) else format_number(value)


def _first_cells(column: Any) -> list[str]:
    return [tidy(cell) for cell in column[:_PROBE_CELLS].to_pylist()]


def _distinct(column: Any) -> tuple[list[str], Host]:
    """Return a column's different cells, and each row's position among them."""
    encoded = compute.dictionary_encode(column, null_encoding="encode")
    if isinstance(encoded, pa.ChunkedArray):
        encoded = encoded.combine_chunks()
    return [_as_text(cell) for cell in encoded.dictionary.to_pylist()], to_numpy(encoded.indices)


def _cast(cells: Any) -> Host | None:
    """Return Arrow's conversion of strings to numbers, or None if any is not a plain number."""
    try:
        if len(cells) > 10 * _PROBE_CELLS:  # Arrow is slow to fail on a long column of text.
            cells[:_PROBE_CELLS].cast(pa.float64())
        return to_numpy(cells.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None


def _cast_column(column: Any, decimal: str | None) -> Host | None:
    """Return a column that needs none of our own reading, or else None."""
    if _holds_numbers(column):
        return np.asarray(to_numpy(column), np.float64)
    return None if decimal == "," else _cast(column)


def _likely_marks(column: Any) -> list[str]:
    """Return the decimal marks under which most of a column's first cells are numbers."""
    cells = _first_cells(column)
    failures = {mark: sum(math.isnan(parse_number(c, mark)) for c in cells) for mark in ".,"}
    return [mark for mark, count in failures.items() if count == min(failures.values())]


def _read_numbers(column: Any, decimal: str) -> _Reading:
    """Read a column chunk by chunk, so that one odd cell slows only its own chunk."""
    parts = [_read_chunk(chunk, decimal) for chunk in column.chunks if len(chunk)]
    return _Reading(np.concatenate([p.values for p in parts]), sum(p.words for p in parts))


def _read_chunk(chunk: Any, decimal: str) -> _Reading:
    values = _cast_simplified(chunk, decimal)
    if values is not None:
        return _Reading(values, 0)
    return _read_distinct(*_distinct(chunk), decimal)


def _read_distinct(cells: list[str], codes: Host, decimal: str) -> _Reading:
    """Read each of the different `cells` once. `codes` are each row's position among them."""
    numbers = np.array([parse_number(cell, decimal) for cell in cells])
    is_word = np.isnan(numbers)
    is_word[is_word] = [not is_missing(cells[i]) for i in np.flatnonzero(is_word)]
    return _Reading(numbers[codes], int(np.count_nonzero(is_word[codes])))


def _cast_simplified(chunk: Any, decimal: str) -> Host | None:
    """Let Arrow convert cells that have only padding, missing values or a decimal comma."""
    cells = compute.ascii_trim_whitespace(chunk)
    missing = compute.is_in(cells, pa.array(_COMMON_MISSING, cells.type))
    cells = compute.if_else(missing, pa.scalar(None, cells.type), cells)
    if decimal == ",":
        if compute.any(compute.match_substring(cells, ".")).as_py():
            return None
        cells = compute.replace_substring(cells, ",", ".")
    return _cast(cells)

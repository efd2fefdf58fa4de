"""A table's cells as numbers or as text. What could mean two things is refused."""

from __future__ import annotations

import re
from functools import cached_property

import numpy as np

from rcgls_backends.interface.arrays import Host

from ._decoding import NUMBER
from ._tables import Table

_MISSING = re.compile(r"|n/?a|<na>|nan|nat|null|\\n|[-–—?.]|#[a-z/0]+[!?a]", re.IGNORECASE)
_PLAIN = re.compile(NUMBER)
_TRUTHS = {"false": 0.0, "true": 1.0}


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a number as a spreadsheet shows it."""
    whole = rf"[1-9]\d{{0,2}}(?:(?:[{group}]\d\d)*[{group}]\d{{3}}|[ '’]\d{{3}})+|\d+"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    sign, money = "[-+−]?", "(?: ?[$€£¥₹] ?)?"
    return re.compile(
        rf"(\()?({sign}){money}({sign})({digits})([eE][-+−]?\d+)?{money}( ?%)?(?(1)\))"
    )


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def _number(cell: str, decimal: str) -> float:
    """Return NaN unless the cell is a number with that decimal mark."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    if (match := _SPELLINGS[decimal].fullmatch(cell)) is None:
        return np.nan
    bracket, before, after, digits, exponent, percent = match.groups("")
    digits = re.sub(rf"[^\d{decimal}]", "", digits).replace(",", ".")
    value = float(digits + exponent.replace("−", "-")) / (100 if percent else 1)
    return -value if bracket or (before + after).strip("+") else value


def shown(number: float) -> str:
    return f"{number:.0f}" if float(number).is_integer() and abs(number) < 2**53 else str(number)


class Cells:
    """`decimal` is the decimal mark, or None to tell it from the numbers."""

    def __init__(self, table: Table, decimal: str | None) -> None:
        self.table, self.decimal = table, decimal
        self._known: dict[str, dict[str, Host]] = {}

    def _readings(self, name: str) -> dict[str, Host]:
        """Return the column as read with each decimal mark under which most cells are numbers."""
        if name not in self._known:
            column, readings = self.table.columns[name], {}
            if isinstance(column, np.ndarray):
                readings["."] = column.astype(float)
            elif all(cell.lower() in _TRUTHS or not cell for cell in column):
                readings["."] = np.array([_TRUTHS.get(cell.lower(), np.nan) for cell in column])
            else:
                distinct = set(column)
                for mark in self.decimal or ".,":
                    values = {cell: _number(cell, mark) for cell in distinct}
                    readings[mark] = np.array([values[cell] for cell in column])
            least = min(np.isnan(values).sum() for values in readings.values())
            self._known[name] = {m: v for m, v in readings.items() if np.isnan(v).sum() == least}
        return self._known[name]

    @cached_property
    def _mark(self) -> str | None:
        """The decimal mark that the columns with only one reading agree on."""
        marks = {
            mark
            for name, column in self.table.columns.items()
            if not isinstance(column, np.ndarray) and len(readings := self._readings(name)) == 1
            for mark in readings
            if self.is_numeric(name) and column[0].lower() not in _TRUTHS
        }
        return marks.pop() if len(marks) == 1 else None

    def is_numeric(self, name: str) -> bool:
        """Tell whether at least half of the cells that are not missing are numbers."""
        column, values = self.table.columns[name], next(iter(self._readings(name).values()))
        if isinstance(column, np.ndarray):
            return True
        others = sum(not _MISSING.fullmatch(column[i]) for i in np.flatnonzero(np.isnan(values)))
        return bool(others <= np.count_nonzero(~np.isnan(values)))

    def numbers(self, name: str, remedy: str) -> Host:
        """Return a column's numbers. `remedy` is for a cell that holds text."""
        table, readings = self.table, self._readings(name)
        column, values = table.columns[name], next(iter(readings.values()))
        if len(faulty := np.flatnonzero(~np.isfinite(values))):
            row = int(faulty[0])
            if _MISSING.fullmatch(cell := str(column[row])):
                raise self._missing(name, row, len(faulty))
            raise table.fault(row, name, f"{cell[:40]!r} is not a finite number; {remedy}")
        if len(readings) == 1 or not len(unsure := np.flatnonzero(readings["."] != readings[","])):
            return values
        usual = table.separator != ";" and not any("," in cell for cell in column)
        if (mark := self._mark or "." * usual) in readings:
            return readings[mark]
        row = int(unsure[0])
        either = " or ".join(shown(values[row]) for values in readings.values())
        raise table.fault(row, name, f"{column[row]!r} may be {either}; give --decimal . or ,")

    def text(self, name: str, as_written: bool) -> list[str]:
        """Return a column's text. Unless `as_written`, words such as NA count as missing."""
        column = self.table.columns[name]
        if isinstance(column, np.ndarray):
            column = [
                "" if v != v else str(v) if type(v) is int else shown(v) for v in column.tolist()
            ]
        absent = {c for c in set(column) if not c or (not as_written and _MISSING.fullmatch(c))}
        if faulty := [row for row, cell in enumerate(column) if cell in absent]:
            if word := column[faulty[0]]:
                message = (
                    f"{word!r} may be a missing value; fill it, or give --categorical {name!r}"
                )
                raise self.table.fault(faulty[0], name, message)
            raise self._missing(name, faulty[0], len(faulty))
        return list(column)

    def _missing(self, name: str, row: int, count: int) -> ValueError:
        others = f", as are {count - 1} more" * (count > 1)
        remedy = f"fill or remove such rows, or leave the column out with --drop {name!r}"
        return self.table.fault(row, name, f"the value is missing{others}; {remedy}")

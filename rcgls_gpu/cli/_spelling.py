"""How one cell spells a number, a truth value or a missing value."""

from __future__ import annotations

import math
import re
import unicodedata

#: A number as programs write it.
NUMBER = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
CURRENCY_SIGNS = "$€£¥₹"
TRUTH_VALUES = {"false": 0.0, "true": 1.0}
#: Nothing, a word such as NA, a dash, or a spreadsheet's error such as #DIV/0!.
_MISSING = re.compile(r"|n/?a|<na>|-?nan|nat|null|\\n|[-–—?.]|#[a-z/0]+[!?]|#n/a", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(NUMBER)
_INVISIBLE = re.compile("[\0\u200b\u200e\u200f\ufeff]")
_SPECIAL_SPACE = re.compile("[\xa0\u202f\u2009]")


def _formatted_number(decimal: str, thousands: str) -> re.Pattern[str]:
    """Return the pattern of a number as a spreadsheet shows it, such as ($1,200.50) or 25%."""
    # Groups of two digits are Indian, and apostrophes Swiss.
    grouped = rf"[1-9]\d{{0,2}}(?:(?:[{thousands}]\d\d)*[{thousands}]\d{{3}}|[ '’]\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    sign, currency = "[-+−]?", f"(?: ?[{CURRENCY_SIGNS}] ?)?"
    return re.compile(
        rf"(\()?({sign}){currency}({sign})({digits})([eE][-+−]?\d+)?{currency}( ?%)?(?(1)\))"
    )


_FORMATTED_NUMBERS = {".": _formatted_number(".", ","), ",": _formatted_number(",", ".")}
_NOT_DIGITS = {".": re.compile(r"[^\d.]"), ",": re.compile(r"[^\d,]")}


def tidy(cell: str) -> str:
    """Remove the differences between two cells that nobody can see."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
        cell = _SPECIAL_SPACE.sub(" ", cell)
    return cell.strip()


def parse_number(cell: str, decimal: str) -> float:
    """Return the cell's value with that decimal mark, or NaN if it is not a number."""
    if decimal == "." and _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    match = _FORMATTED_NUMBERS[decimal].fullmatch(cell)
    if match is None:
        return math.nan
    bracket, first_sign, second_sign, digits, exponent, percent = match.groups("")
    digits = _NOT_DIGITS[decimal].sub("", digits).replace(",", ".")
    value = float(digits + exponent.replace("−", "-"))
    if percent:
        value /= 100
    negative = bracket or (first_sign + second_sign).strip("+")
    return -value if negative else value


def is_number(cell: str) -> bool:
    """Tell whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _FORMATTED_NUMBERS.values())


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def format_number(number: float) -> str:
    """Write a number, without ".0" if it is whole."""
    if float(number).is_integer() and abs(number) < 2**53:
        return f"{number:.0f}"
    return str(number)

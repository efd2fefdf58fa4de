"""Split a few lines of a table into rows, and find the separator that does it best."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from . import _limits
from ._spelling import NUMBER, is_missing, is_number, tidy
from ._tables import WHITESPACE, name_key

#: Where they do equally well, the first wins: commas also turn up inside numbers.
_SEPARATORS = "\t;|,"
#: The separator and the header are looked for in this many rows, or fewer if they are long.
_SAMPLE_ROWS, _MIN_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 4, 50_000
#: Markdown's line across a table, or its fence around one.
_RULE = re.compile(r"[-=:+]*[-=]{3}[-=:+]*|```\w*")
#: A number that is followed by a comment.
_COMMENTED_NUMBER = re.compile(rf"\s*({NUMBER})[ \t]+#(?:\s|$)")
#: A comment that cannot be a cell such as #ff0000.
CERTAIN_COMMENT = re.compile(r"#(\s|#|$)")


class Row(NamedTuple):
    first_line: int
    last_line: int
    cells: list[str]

    def is_blank(self) -> bool:
        return all(not cell.strip() or _RULE.fullmatch(cell.strip()) for cell in self.cells)

    def starts_with_hash(self) -> bool:
        """Tell whether the row may be a comment. A spreadsheet's error, such as #N/A, is none."""
        first = self.cells[0].strip() if self.cells else ""
        return first.startswith("#") and not is_missing(first)


def split_rows(text: str, separator: str, first_line: int = 1) -> Iterator[Row]:
    """Yield every row, blank ones too. A comment is split like a row, but opens no quote."""
    csv.field_size_limit(2**31 - 1)
    between_rows, has_hash = True, "#" in text

    def lines() -> Iterator[str]:
        nonlocal between_rows
        for line in io.StringIO(text):
            if between_rows and line.lstrip().startswith("#") and line.count('"') % 2:
                line = line.replace('"', "'")
            if separator == WHITESPACE:
                line = line.replace("\t", " ").strip(" \n") + "\n"
            between_rows = False
            yield line

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True)
    start = first_line
    for cells in reader:
        between_rows = True
        if has_hash:
            cells = _without_final_comment(cells, separator)
        yield Row(start, first_line + reader.line_num - 1, cells)
        start = first_line + reader.line_num


def _without_final_comment(cells: list[str], separator: str) -> list[str]:
    for position, cell in enumerate(cells):
        if separator == WHITESPACE and position > 0 and cell == "#":
            return cells[:position]
        if "#" in cell and (match := _COMMENTED_NUMBER.match(cell)):
            return [*cells[:position], match[1]]
    return cells


def sample_rows(head: str, separator: str) -> tuple[list[Row], list[Row]]:
    """Return the first rows that are not blank, and apart from them those that may be comments."""
    rows: list[Row] = []
    hashed: list[Row] = []
    cells = 0
    for row in split_rows(head, separator):
        if row.is_blank():
            continue
        row = row._replace(cells=[tidy(cell) for cell in row.cells])
        if row.starts_with_hash():
            hashed.append(row)
            continue
        rows.append(row)
        cells += len(row.cells)
        if len(rows) == _SAMPLE_ROWS or (len(rows) >= _MIN_SAMPLE_ROWS and cells > _SAMPLE_CELLS):
            break
    if len(rows) <= 1:  # Every row of data may start with a hash, as colours do.
        after = rows[0].first_line if rows else 0
        data = [r for r in hashed if r.first_line > after and not CERTAIN_COMMENT.match(r.cells[0])]
        if data:
            comments = [row for row in hashed if row.first_line < data[0].first_line]
            return rows + data[:_SAMPLE_ROWS], comments
    return rows, hashed


class _Split(NamedTuple):
    """How well one separator splits the first rows."""

    rows: list[Row]
    #: The number of rows of the commonest width above 1.
    regular: int
    #: The most expected names that one row of about that width holds.
    names_found: int


def _try_separator(head: str, separator: str, names: set[str]) -> _Split:
    if separator not in head and not (separator == WHITESPACE and "\t" in head):
        return _Split([], 0, 0)
    rows = sample_rows(head, separator)[0]
    widths = Counter(len(row.cells) for row in reversed(rows) if len(row.cells) > 1)
    if not widths:
        return _Split(rows, 0, 0)
    width, regular = widths.most_common(1)[0]
    if 2 * regular < len(rows) and len(rows[-1].cells) == 1:  # Only a title holds the separator.
        return _Split(rows, 0, 0)
    full = (row for row in rows if len(row.cells) >= max(2, width - 1))
    found = max(len(names.intersection(map(name_key, row.cells))) for row in full)
    return _Split(rows, regular, found)


def find_separator(head: str, expected: Collection[str], decimal: str | None) -> str:
    """Return the separator that shows the `expected` names, or else gives rows of one width."""
    for line in islice(io.StringIO(head), _SAMPLE_ROWS):
        if len(line) > _limits.MAX_COLUMNS:  # Refuse it before splitting it in five ways.
            _limits.check_columns(max(len(line.split()), *(1 + line.count(s) for s in _SEPARATORS)))
    names = {name_key(name) for name in expected if not is_number(name)}
    splits = {mark: _try_separator(head, mark, names) for mark in _SEPARATORS + WHITESPACE}
    best = max(_SEPARATORS, key=lambda mark: (splits[mark].names_found, splits[mark].regular))
    if _is_one_column(head, names, decimal):
        return "\t"
    if _whitespace_is_better(splits[WHITESPACE], splits[best], best):
        return WHITESPACE
    return best


def _is_one_column(head: str, names: set[str], decimal: str | None) -> bool:
    """Tell whether each line is one cell, though it may hold a decimal comma or a space."""
    lines = [tidy(line) for line in islice(io.StringIO(head), _SAMPLE_ROWS)]
    lines = [line for line in lines if line and not line.startswith("#")]
    if not lines:
        return True
    if name_key(lines[0]) in names and not any(separator in head for separator in _SEPARATORS):
        return True
    if not all(is_number(line) and " " not in line for line in lines[1:]):
        return False
    if is_number(lines[0]):
        return decimal == "," and " " not in lines[0]
    return len(lines) > 1 and not any(separator in lines[0] for separator in _SEPARATORS)


def _whitespace_is_better(whitespace: _Split, other: _Split, separator: str) -> bool:
    """Whitespace needs more evidence than other separators, since cells hold spaces too."""
    if whitespace.regular >= other.regular and whitespace.names_found != other.names_found:
        return whitespace.names_found > other.names_found
    if other.regular == 0:
        return 2 * whitespace.regular > len(whitespace.rows)
    if whitespace.regular < other.regular:
        return False
    if separator == "," and _splits_decimal_commas(whitespace.rows[-1], other.rows[-1]):
        return True
    if separator != "\t":
        return whitespace.regular > 2 * other.regular
    # Tabs and spaces are mixed if tabs alone leave ragged rows, or several numbers in a cell.
    with_numbers = [row for row in other.rows[1:] if any(map(is_number, _words(row)))]
    ragged = len({len(row.cells) for row in with_numbers}) > 1
    if ragged and whitespace.regular == len(whitespace.rows):
        return True
    suspects = with_numbers if whitespace.regular == len(whitespace.rows) else other.rows[-1:]
    return any(_holds_several_numbers(cell) for row in suspects for cell in row.cells)


def _splits_decimal_commas(by_whitespace: Row, by_commas: Row) -> bool:
    """Tell whether a line is like ``1,5 2,25``, whose commas are inside its numbers."""
    all_numbers = all(is_number(cell) and not cell.endswith(",") for cell in by_whitespace.cells)
    return all_numbers and any(len(cell.split()) > 1 for cell in by_commas.cells)


def _words(row: Row) -> list[str]:
    return [word for cell in row.cells for word in cell.split()]


def _holds_several_numbers(cell: str) -> bool:
    pairs = pairwise(cell.split())
    return any(is_number(a) and is_number(b) for a, b in pairs) and not is_number(cell)

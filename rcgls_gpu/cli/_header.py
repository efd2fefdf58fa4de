"""Find a table's header, or that it has none, from its first rows."""

from __future__ import annotations

import re
import warnings
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise

from ._decoding import line_error
from ._rows import CERTAIN_COMMENT, Row, sample_rows
from ._spelling import TRUTH_VALUES, is_missing, is_number, parse_number
from ._tables import WHITESPACE, name_key

#: This many numbers that count up, such as 0,1,2,3,4, are names and no coincidence.
_CERTAIN_COUNT = 5
_YEARS = range(1800, 2200)


@dataclass(frozen=True)
class Layout:
    """Where a table's data starts, and what its columns are called."""

    separator: str
    #: A name for each cell of a row; empty for a column that has none.
    names: list[str]
    header_line: int | None
    first_data_line: int
    #: The first column's values in the first rows, if it holds text; None if it holds numbers.
    first_column_text: frozenset[str] | None

    def is_comment(self, row: Row) -> bool:
        """Tell a comment from a row whose first cell is, say, #ff0000."""
        if not row.starts_with_hash():
            return False
        first = row.cells[0].strip()
        if len(row.cells) != len(self.names):
            return True
        if self.separator != WHITESPACE and first.startswith("###") and not first.strip("#"):
            return not any(map(is_number, row.cells))  # A spreadsheet's cell was too narrow.
        if CERTAIN_COMMENT.match(first):
            return True
        if self.first_column_text is None:
            return True
        return first.removeprefix("#") in self.first_column_text  # A row that was commented out.


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in TRUTH_VALUES or cell.lower() in ("inf", "-inf")


def _is_word(cell: str) -> bool:
    return not _is_value(cell) and not is_missing(cell)


def _count_filled(row: Row) -> int:
    return sum(1 for cell in row.cells if cell)


class _Sample:
    """The first rows of a table, and what kind of cell each column holds in them."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        self.width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
        regular = [row.cells for row in rows if len(row.cells) == self.width]
        self.columns = list(zip(*regular, strict=True))
        self.numeric = [self._is_numeric(column[1:] or column) for column in self.columns]
        # A title fills fewer cells than the data does. A header may leave the index's cell empty.
        usual = Counter(map(_count_filled, reversed(rows))).most_common(1)[0][0]
        least = max(usual - 1, min(usual, 2))
        self.full_rows = [row for row in rows if _count_filled(row) >= least]

    @staticmethod
    def _is_numeric(cells: Collection[str]) -> bool:
        present = [cell for cell in cells if not is_missing(cell)]
        return bool(present) and 2 * sum(map(_is_value, present)) >= len(present)

    @property
    def first_column_text(self) -> frozenset[str] | None:
        return None if self.numeric[0] else frozenset(self.columns[0])

    def over_numbers(self, row: Row) -> list[str]:
        """Return a row's cells in the numeric columns. A short row is aligned on the right."""
        numeric = self.numeric[max(0, self.width - len(row.cells)) :]
        return [cell for cell, wanted in zip(row.cells, numeric, strict=False) if wanted]

    def has_words_over_numbers(self, row: Row) -> bool:
        return any(map(_is_word, self.over_numbers(row)))

    def looks_like_data(self, row: Row) -> bool:
        cells = self.over_numbers(row)
        fits = len(row.cells) == self.width and not any(map(_is_word, cells))
        return fits and any(map(_is_value, cells))

    def words_recur(self, row: Row) -> bool:
        """Tell whether most of a row's words turn up again in their columns, as categories do."""
        pairs = zip(row.cells, self.columns, strict=False)
        recurs = [column.count(cell) > 1 for cell, column in pairs if _is_word(cell)]
        return 2 * sum(recurs) > len(recurs)


def find_layout(
    head: str, separator: str, expected: Collection[str], stated: bool | None, usual: bool | None
) -> Layout:
    """Return the layout of a table that starts with `head`.

    `expected` are names that the header should hold. `stated` is what a flag says about there
    being a header, and `usual` what to assume if the rows could be read both ways.
    """
    rows, comments = sample_rows(head, separator)
    if not rows:
        lines = head.count("\n")
        raise ValueError(f"it holds no data up to line {lines}" if lines else "it holds no data")
    sample = _Sample(rows)
    header = None if stated is False else _find_header(sample, comments, expected, stated, usual)
    if header is None:
        return _layout_without_header(sample, comments, separator)
    skipped = [r for r in rows if r.first_line < header.first_line and sample.looks_like_data(r)]
    if skipped:
        warnings.warn(
            f"line {skipped[0].first_line} looks like data, but is skipped: "
            f"it comes before the header on line {header.first_line}",
            stacklevel=1,
        )
    body = [row for row in rows if row.first_line > header.last_line]
    names = header.cells
    if _has_row_names(header, body):
        names = ["", *names]
    names = names + [""] * (sample.width - len(names))
    return Layout(
        separator, names, header.first_line, header.last_line + 1, sample.first_column_text
    )


def _has_row_names(header: Row, body: list[Row]) -> bool:
    """Tell whether each row starts with a name of its own, which R leaves out of the header."""
    longer = all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in body)
    return bool(body) and longer and len({row.cells[0] for row in body}) == len(body)


def _layout_without_header(sample: _Sample, comments: list[Row], separator: str) -> Layout:
    """Number the columns from 1. The data starts after any title."""
    used = [j for j, column in enumerate(sample.columns) if any(column)]
    start = used[0] if separator == "|" else 0  # Bars may also frame the table.
    names = [""] * sample.width
    for j in range(start, used[-1] + 1):
        names[j] = str(j - start + 1)
    starts = [sample.full_rows[0].first_line]
    starts += [row.first_line for row in sample.rows + comments if sample.looks_like_data(row)]
    starts += [row.first_line for row in sample.rows if all(map(_is_value, row.cells))]
    starts += [row.first_line for row in sample.rows[:1] if sample.words_recur(row)]
    return Layout(separator, names, None, min(starts), sample.first_column_text)


def _find_header(
    sample: _Sample,
    comments: list[Row],
    expected: Collection[str],
    stated: bool | None,
    usual: bool | None,
) -> Row | None:
    # A number that is asked for may be a position, and any row of data may hold it by chance.
    words = {name_key(name) for name in expected if not is_number(name)}
    numbers = {name for name in expected if is_number(name)}

    def words_in(row: Row) -> int:
        return len(words.intersection(map(name_key, row.cells)))

    first = sample.full_rows[0]
    commented = _commented_headers(sample, comments)
    named = max([*sample.full_rows, *commented], key=words_in)
    if words_in(named) and (sample.has_words_over_numbers(named) or not sample.words_recur(named)):
        return named
    if commented and sample.looks_like_data(first):
        if words or stated or not CERTAIN_COMMENT.match(comments[0].cells[0]):
            return commented[0]
        return None
    if usual and numbers and numbers <= set(first.cells):  # It repeats a model's header.
        return first
    is_header = stated or _is_header(sample, first, numbers)
    if is_header is None:
        is_header = usual
    if is_header is None:
        shown = ", ".join(first.cells[:6])[:60]
        raise line_error(
            first.first_line, f"{shown!r} may be names or data; give --header or --no-header"
        )
    return first if is_header else None


def _commented_headers(sample: _Sample, comments: list[Row]) -> list[Row]:
    """Return the comments above the rows that could name each column, the nearest first.

    `numpy.savetxt` writes its header so, and not always with the separator of the data.
    """
    headers = []
    for row in reversed(comments):
        if row.first_line > sample.rows[0].first_line:
            continue
        first = row.cells[0].lstrip("# ")
        unmarked = [first, *row.cells[1:]] if first else row.cells[1:]
        resplit = re.split(r"[\s,;]+", WHITESPACE.join(unmarked))
        for names in (unmarked, row.cells, resplit):
            if len(names) == sample.width and any(map(_is_word, unmarked)):
                if not sample.looks_like_data(row._replace(cells=names)):
                    headers.append(row._replace(cells=names))
                break
    return headers


def _is_header(sample: _Sample, row: Row, numbers: set[str]) -> bool | None:
    """Tell whether a row holds names, or None if it could be read both ways.

    `numbers` are the numbers by which columns are asked for.
    """
    positions = {str(j + 1) for j in range(sample.width)}
    in_row = numbers.intersection(row.cells)
    values = [cell for cell in sample.over_numbers(row) if is_number(cell)]
    if sample.has_words_over_numbers(row):
        # One mistyped cell must not turn a row of data into names.
        if in_row & positions and not _is_sequence(values):
            return None
        return True
    if sample.words_recur(row):
        return False
    if not any(sample.numeric):
        return None if numbers else True
    if _is_sequence(values):
        if in_row - positions:
            return True  # Such as --target-column 2020, or 0.
        following = sample.full_rows[1:2]
        if following and _is_sequence(sample.over_numbers(following[0])):
            return False
        counts_up = values == [str(j) for j in range(len(values))]
        if counts_up and (len(values) >= _CERTAIN_COUNT or not row.cells[0]):
            return True  # The default names of pandas.
        return None
    return None if in_row - positions else False


def _is_sequence(cells: list[str]) -> bool:
    """Tell whether whole numbers rise in equal steps, as counts, years and wavelengths do."""
    if not all(cell.isdecimal() for cell in cells):
        return False
    numbers = [parse_number(cell, ".") for cell in cells]
    steps = {later - earlier for earlier, later in pairwise(numbers)}
    if len(numbers) == 2:
        return steps == {1} and (numbers[0] <= 1 or numbers[0] in _YEARS)
    return len(steps) == 1 and min(steps) > 0

"""CSV, TSV and Parquet files, as named columns whose cells are not yet interpreted."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from . import _limits
from ._decoding import fault

#: Where they do equally well, the first wins: commas also turn up inside numbers.
_SEPARATORS = "\t;|,"
#: The rows in which the separator and the header are looked for.
_HEAD = 200
#: Bytes of memory that a table of Python strings takes for each byte of text.
_EXPANSION = 15
_INDEX = re.compile(r"|Unnamed: 0|__index_level_\d+__")
_NUMBER_LIKE = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
Row = tuple[int, list[str]]


class Table(NamedTuple):
    #: Each is a sequence of strings or, from Parquet, an array of numbers.
    columns: dict[str, Any]
    #: Each row's line in the file; for Parquet, its number.
    lines: Sequence[int]
    separator: str | None

    def spelled_as(self, names: Collection[str]) -> Table:
        """Give these names to the columns that differ from them only in case."""
        counts = Counter(name.casefold() for name in self.columns)
        wanted = {n.casefold(): n for n in names if counts[n.casefold()] == 1}
        return self._replace(
            columns={wanted.get(n.casefold(), n): c for n, c in self.columns.items()}
        )

    def fault(self, row: int, name: str, message: str) -> ValueError:
        unit = "row" if self.separator is None else "line"
        return ValueError(f"{unit} {self.lines[row]}, column {name!r}: {message}")


def tidy(cell: str) -> str:
    """Drop the differences between two cells that nobody can see."""
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", re.sub("[\0\u200b\u200e\u200f\ufeff]", "", cell))
        cell = re.sub("[\xa0\u202f\u2009]", " ", cell)
    return cell.strip()


def _rows(text: str, separator: str, strict: bool) -> Iterator[Row]:
    """Yield each row that is not empty, with the line on which it starts."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if strict and reader.line_num > line + 50:
                raise fault(line, "a quote is not closed; close it or remove it")
            if any(cells := [tidy(cell) for cell in cells]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise fault(line, f"{error}; check that its quotes are closed") from None


def _separator(text: str) -> str:
    """Return the separator that gives the most rows of one width."""

    def agreeing(separator: str) -> int:
        widths = Counter(len(cells) for _, cells in islice(_rows(text, separator, False), _HEAD))
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(_SEPARATORS, key=agreeing)
    return " " if agreeing(" ") > 2 * max(agreeing(best), 1) else best


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _header(rows: list[Row], expected: Collection[str]) -> int | None:
    """Return the position of the header, which may follow a title; None if there is none."""
    head = [cells for _, cells in rows[:_HEAD]]
    width = Counter(map(_filled, head[::-1])).most_common(1)[0][0]
    full = [i for i, cells in enumerate(head) if _filled(cells) >= max(width - 1, min(width, 2))]
    first = [cell for cell in head[full[0]] if cell]
    counting = [[str(i + start) for i in range(len(first))] for start in (0, 1)]
    if _is_data(first) and first not in counting:
        return None
    wanted = {name.casefold() for name in expected}
    return max(full[:20], key=lambda i: len(wanted.intersection(map(str.casefold, head[i]))))


def read_delimited(text: str, expected: Collection[str]) -> Table:
    """Read text. The header is the row with most of the `expected` names."""
    _limits.check_bytes(_EXPANSION * len(text), "reading its table")
    stated = re.match(r'"?sep=(.)"?.*', text)
    text = text[stated.end() :] if stated else text
    separator = stated[1] if stated else _separator(text[: 2**22])
    rows = list(_rows(text, separator, True))
    position = _header(rows, expected) if rows else 0
    if position is None:
        rows = rows[next(i for i, (_, cells) in enumerate(rows) if _is_data(cells)) :]
        line, names = 0, [str(i + 1) for i in range(len(rows[0][1]))]
    elif len(rows) < position + 2:
        raise ValueError("it holds no data")
    else:
        (line, names), rows = rows[position], rows[position + 1 :]
    if all(len(cells) == len(names) + 1 and cells[-1] for _, cells in rows):
        names = ["", *names]  # R leaves its row names out of the header.
    return Table(_columns(line, names, rows), [number for number, _ in rows], separator)


def _is_data(cells: list[str]) -> bool:
    return all(_NUMBER_LIKE.fullmatch(cell) for cell in cells if cell)


def _columns(line: int, names: list[str], rows: list[Row]) -> dict[str, Any]:
    width = max(i for i, name in enumerate(names) if name) + 1
    for number, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise fault(
                number,
                f"it has {len(cells)} cells and the header has {width} names; "
                "quote any cell that holds the separator, and remove notes",
            )
    columns: dict[str, Any] = {}
    whole = [(i, n, [cells[i] for _, cells in rows]) for i, n in enumerate(names[:width])]
    for order, (i, name, column) in enumerate(item for item in whole if item[1] or any(item[2])):
        if order == 0 and _INDEX.fullmatch(name):
            continue
        if not name or name in columns:
            cause = f"repeats the name {name!r}" if name else "has no name"
            raise fault(line, f"column {i + 1} {cause}; give it one of its own")
        columns[name] = column
    return columns


def read_parquet(path: Path) -> Table:
    """Read a Parquet file, less the index that pandas may have saved in it."""
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise ValueError('Parquet files need PyArrow: pip install ".[parquet]"') from None
    with parquet.ParquetFile(path) as file:
        _limits.check_bytes(8.0 * file.metadata.num_rows * file.metadata.num_columns, "its table")
        stored = file.read()
    table = Table({}, range(1, stored.num_rows + 1), None)
    for name, column in zip(map(tidy, stored.column_names), stored.columns, strict=True):
        if name in table.columns:
            raise ValueError(f"it has two columns named {name!r}; rename one")
        if types.is_integer(column.type) or types.is_floating(column.type):
            table.columns[name] = column.to_numpy()
        else:
            table.columns[name] = ["" if v is None else tidy(str(v)) for v in column.to_pylist()]
    if not stored.num_rows:
        raise ValueError("it holds no data")
    named = {name: column for name, column in table.columns.items() if not _INDEX.fullmatch(name)}
    return table._replace(columns=named)

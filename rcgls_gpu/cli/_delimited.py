"""CSV and its relatives, as columns of strings.

PyArrow parses the text a block at a time. It knows neither comments nor line numbers, so a block
whose lines are not simply one row each goes through the standard library's reader instead.
"""

from __future__ import annotations

import re
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from . import _limits
from ._arrow import compact, configure_arrow
from ._decoding import Text, line_error
from ._header import Layout, find_layout
from ._progress import progress
from ._rows import Row, find_separator, split_rows
from ._spelling import is_number, tidy
from ._tables import INDEX_NAME, WHITESPACE, ColumnRequest, Dialect, Table

#: The bytes of a block. Wide tables take more, since each block makes an array for each column.
_BLOCK_BYTES, _BLOCK_BYTES_A_COLUMN, _MAX_BLOCK_BYTES = 2**21, 2**12, 2**28
#: Memory for a cell beside its text: Arrow's offset, and its number in the column and in A.
_CELL_BYTES = 4 + 8 + 8
#: Memory for a column, however short: Arrow's builders and Python's objects.
_COLUMN_BYTES = 4096
#: A cell of more lines than this is taken for a quote that was never closed.
_MAX_CELL_LINES = 50
#: How many cells of an unused column are kept, to show the decimal mark.
_SAMPLE_CELLS = 200
#: The first line by which Excel is told the separator.
_STATED_SEPARATOR = re.compile(r'"?sep=(.)"?.*')
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "whitespace"}


def read_delimited(text: Text, request: ColumnRequest, stated: Dialect, usual: Dialect) -> Table:
    """Read a table, having checked its header against the request.

    `stated` is what flags say of the dialect, and `usual` is that of a model's training data.
    """
    layout = _find_layout(text.head, request, stated, usual)
    _limits.check_columns(len(layout.names))
    names = _column_names(layout)
    positions = request.select(names)
    parser = _BlockParser(layout, request.keeps_empty_rows)
    cells, lines = _parse(text.read(), layout, parser)
    _check_unnamed_columns(cells, lines, layout)
    header = f"header on line {layout.header_line}" if layout.header_line else "no header"
    separator = _SEPARATOR_NAMES.get(layout.separator, repr(layout.separator))
    description = header if len(names) == 1 else f"separated by {separator}, {header}"
    if parser.comments:
        description += f", comment lines among the rows: {parser.comments}"
    if not layout.names[0] and request.others:
        _warn_unless_index(cells.column(0))
    columns = {name: cells.column(position) for name, position in positions.items()}
    unused = set(range(len(names))) - set(positions.values())
    samples = [cells.column(position)[:_SAMPLE_CELLS] for position in sorted(unused)]
    dialect = Dialect(layout.separator, header=layout.header_line is not None)
    if len(names) == 1 and usual.separator is not None:  # One column shows no separator.
        dialect = replace(dialect, separator=usual.separator)
    return Table(columns, lines, dialect, description, samples, parser.doubtful_lines(lines))


def _find_layout(head: str, request: ColumnRequest, stated: Dialect, usual: Dialect) -> Layout:
    separator = stated.separator
    if first_line := _STATED_SEPARATOR.match(head):
        separator, head = separator or first_line[1], head[first_line.end() :]
    if separator is None and usual.separator not in (None, *_SEPARATOR_NAMES):
        # A flag gave the model a separator that is never detected.
        separator = usual.separator if str(usual.separator) in head else None
    separator = separator or find_separator(head, request.names, stated.decimal or usual.decimal)
    return find_layout(head, separator, request.names, stated.header, usual.header)


def _column_names(layout: Layout) -> list[str]:
    """Return the names, with none for a saved index. Refuse one that is repeated."""
    names = list(layout.names)
    first = next((j for j, name in enumerate(names) if name), None)
    if first is not None and INDEX_NAME.fullmatch(names[first]):
        names[first] = ""
    seen: Counter[str] = Counter()
    for position, name in enumerate(names, 1):
        seen[name] += 1
        if name and seen[name] > 1:
            message = f"column {position} repeats the name {name!r}; give it one of its own"
            raise line_error(layout.header_line or 1, message)
    return names


def _check_unnamed_columns(cells: Any, lines: Any, layout: Layout) -> None:
    """Refuse data in a column without a name, unless it is the first and so an index."""
    is_first = True
    for position, name in enumerate(layout.names):
        if name:
            is_first = False
            continue
        column = cells.column(position)
        filled = next((cell for cell in column.unique().to_pylist() if tidy(cell)), None)
        if filled is None:
            continue
        if not is_first:
            raise line_error(
                lines[column.index(filled).as_py()],
                f"{filled[:40]!r} is in column {position + 1}, which has no name; "
                "name the column, or quote any cell that holds the separator",
            )
        is_first = False


def _warn_unless_index(column: Any) -> None:
    """Warn if the unnamed first column, which is left out, looks like a column of categories."""
    values = column[:_SAMPLE_CELLS].to_pylist()
    words = [cell for cell in map(tidy, values) if cell and not is_number(cell)]
    if words and len(set(words)) <= len(words) / 2:  # An index would not repeat itself.
        warnings.warn(
            "the first column has no name, so it is left out as an index; name it to use it",
            stacklevel=1,
        )


def _parse(text: bytearray, layout: Layout, parser: _BlockParser) -> tuple[Any, Any]:
    """Return an Arrow table of the cells, and each row's line."""
    width = len(layout.names)
    cell_count = min(text.count(b"\n") * width, len(text))
    _limits.check_bytes(len(text) + _CELL_BYTES * cell_count + _COLUMN_BYTES * width, "its table")
    block_bytes = min(max(_BLOCK_BYTES, _BLOCK_BYTES_A_COLUMN * width), _MAX_BLOCK_BYTES)
    start = 0
    for _ in range(layout.first_data_line - 1):
        start = text.index(b"\n", start) + 1
    with progress("parsing", len(text) - start) as advance:
        while start < len(text):
            stop = text.find(b"\n", start + block_bytes) + 1 or len(text)
            parser.add(bytes(memoryview(text)[start:stop]))
            advance(stop - start)
            start = stop
    return parser.finish()


class _BlockParser:
    """Collects the rows of consecutive blocks, each of which is whole lines."""

    def __init__(self, layout: Layout, keeps_empty_rows: bool) -> None:
        self._layout, self._keeps_empty_rows = layout, keeps_empty_rows
        self._is_limited = configure_arrow()
        self._schema = pa.schema([(str(j), pa.string()) for j in range(len(layout.names))])
        self._tables: list[Any] = []
        self._lines: list[Any] = []
        self.comments = 0
        #: The lines that were skipped, though they have a cell for each column.
        self._skipped_lines: list[int] = []
        #: The lines that start with a hash, and were kept as rows.
        self._hashed_lines: list[int] = []
        self._next_line = layout.first_data_line
        #: The lines of a row whose quote was still open at the end of the last block.
        self._unfinished = b""
        # A comment, a Markdown rule or fence, or a row of empty cells.
        separator = re.escape(layout.separator.encode())
        self._not_a_row = re.compile(
            rb'\n(?:[ \t"|:+]*+(?:#|---|===|```)|[ \t"%b]++\n)' % separator
        )

    def add(self, block: bytes) -> None:
        block, self._unfinished = self._unfinished + block, b""
        line_ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))
        filled_lines = np.flatnonzero(np.diff(line_ends, prepend=-1) > 1)
        if len(filled_lines):
            table = self._parse_regular(block)
            if table is None or table.num_rows != len(filled_lines):
                self._add_irregular(block)
                return
            self._tables.append(compact(table) if self._is_limited else table)
            self._lines.append(self._next_line + filled_lines)
        self._next_line += len(line_ends)

    def finish(self) -> tuple[Any, Any]:
        if self._unfinished:
            raise line_error(self._next_line, "a quote is not closed; close it or remove it")
        if not self._tables:
            raise ValueError("it holds no data")
        lines = np.concatenate(self._lines)
        if 0 < 2 * len(self._hashed_lines) < len(lines):
            warnings.warn(
                f"line {self._hashed_lines[0]} starts with # but is read as a row of data; "
                "if it is a comment, put a space after the #",
                stacklevel=1,
            )
        return pa.concat_tables(self._tables), lines

    def doubtful_lines(self, lines: Any) -> list[int]:
        """Return the skipped lines that could be rows, given those that are."""
        if len(self._layout.names) == 1:  # Even an empty line could be an empty cell.
            return list(lines[:-1][np.diff(lines) > 1] + 1)
        return [line for line in self._skipped_lines if line < lines[-1]]

    def _parse_regular(self, block: bytes) -> Any:
        """Return the block's rows, or None if any line needs the standard library's reader."""
        separator = self._layout.separator
        if self._not_a_row.search(b"\n" + block):
            return None
        if b"#" in block and (b" #" in block or b"\t#" in block):  # A comment may end a line.
            return None
        has_quotes = b'"' in block
        if separator == WHITESPACE:
            if has_quotes and (b"  " in block or b"\t" in block):
                return None
            block = b"\n".join(b" ".join(line.split()) for line in block.split(b"\n"))
        if has_quotes and f'{separator} "'.encode() in block:  # Arrow would keep such quotes.
            return None
        try:
            table = csv.read_csv(
                pa.py_buffer(block),
                csv.ReadOptions(
                    column_names=self._schema.names,
                    block_size=len(block) + 1,
                    use_threads=not self._is_limited,
                ),
                csv.ParseOptions(delimiter=separator, newlines_in_values=has_quotes),
                csv.ConvertOptions(column_types=self._schema, check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        if has_quotes and "\n" in table.column(table.num_columns - 1)[-1].as_py():
            return None  # The last cell's quote is still open.
        return table

    def _add_irregular(self, block: bytes) -> None:
        """Add the block's rows, less comments and blank ones. Refuse one of the wrong width."""
        layout, text = self._layout, block.decode()
        empty_cell_lines = self._empty_cell_lines(text)
        # The added line comes back as an empty row, unless a quote is open.
        *rows, last = split_rows(text + "\n", layout.separator, self._next_line)
        if last.cells:
            self._unfinished = block.split(b"\n", last.first_line - self._next_line)[-1]
        self._next_line = last.first_line
        kept, lines = [], []
        for row in [*rows, last]:
            if row.last_line - row.first_line > _MAX_CELL_LINES:
                raise line_error(row.first_line, "a quote is not closed; close it or remove it")
            if row is last:
                continue
            is_full = len(row.cells) == len(layout.names) > 1
            is_empty = is_full and not "".join(row.cells).strip()
            is_missing = row.first_line in empty_cell_lines or (is_empty and self._keeps_empty_rows)
            is_comment = layout.is_comment(row)
            if is_comment or (row.is_blank() and not is_missing):
                self.comments += is_comment
                if is_empty or (is_full and is_comment):
                    self._skipped_lines.append(row.first_line)
                continue
            if row.starts_with_hash():
                self._hashed_lines.append(row.first_line)
            kept.append(row.cells if len(row.cells) == len(layout.names) else self._fit_width(row))
            lines.append(row.first_line)
        if kept:
            self._tables.append(pa.table(list(zip(*kept, strict=True)), schema=self._schema))
            self._lines.append(np.array(lines))

    def _empty_cell_lines(self, text: str) -> set[int]:
        """Return the lines on which a table of one column has "", as pandas writes NaN."""
        if len(self._layout.names) > 1:
            return set()
        lines = enumerate(text.split("\n"), self._next_line)
        return {number for number, line in lines if line == '""'}

    def _fit_width(self, row: Row) -> list[str]:
        """Return one cell for each column, or refuse a row that has more or fewer values."""
        layout, cells = self._layout, row.cells
        width = len(layout.names)
        if layout.separator == "\t":  # A row of numbers may have been typed with spaces.
            words = " ".join(cells).split()
            if len(words) == width and all(layout.names) and all(map(is_number, words)):
                return words
        surplus = [cell for cell in map(tidy, cells[width:]) if cell]
        if layout.separator == WHITESPACE and surplus and surplus[0].startswith("#"):
            return cells[:width]
        named = max((j + 1 for j, name in enumerate(layout.names) if name), default=1)
        if len(cells) < named or surplus:
            others = "the header has" if layout.header_line else "other rows have"
            raise line_error(
                row.first_line,
                f"it has {len(cells)} cells and {others} {named}; "
                "quote any cell that holds the separator, and remove notes",
            )
        return (cells + [""] * width)[:width]

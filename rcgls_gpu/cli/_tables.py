"""A table of named columns, and the choice of those that a command needs."""

from __future__ import annotations

import difflib
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

#: The names under which pandas saves its index.
INDEX_NAME = re.compile(r"|Unnamed: 0|__index_level_\d+__")
#: The separator that stands for any run of spaces and tabs.
WHITESPACE = " "
#: How many names an error message lists.
_LISTED_NAMES = 24


@dataclass(frozen=True)
class Dialect:
    """How a table is written. None stands for what is not known."""

    separator: str | None = None
    header: bool | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class Table:
    #: Arrow arrays of strings that are not yet interpreted or, from Parquet, of numbers.
    columns: dict[str, Any]
    #: Each row's line in the file; for Parquet, its number.
    lines: Any
    #: Empty for Parquet. The decimal mark is found later, from the cells.
    dialect: Dialect = Dialect()
    #: How the file was read, for the user to check.
    description: str = "Parquet"
    #: The first cells of the columns that were not asked for. They may show the decimal mark.
    unused_samples: Sequence[Any] = ()
    #: The lines among the rows that were skipped as empty or as comments, but could be rows.
    doubtful_lines: Sequence[int] = ()

    def locate(self, row: int, name: str) -> str:
        """Return a cell's place, as messages give it."""
        unit = "row" if self.dialect.separator is None else "line"
        return f"{unit} {self.lines[row]}, column {name!r}"


@dataclass(frozen=True)
class ColumnRequest:
    """The columns that a command asks of a table."""

    #: Names that must be there, each with the words that say who asks for it.
    required: Mapping[str, str] = field(default_factory=dict)
    optional: Collection[str] = ()
    dropped: Collection[str] = ()
    #: Whether the columns that are not named here are needed too.
    others: bool = True
    #: Whether nothing says what to predict, which is an error if the file is a table.
    lacks_target: bool = False
    #: Whether a row of empty cells counts as one whose values are all missing.
    keeps_empty_rows: bool = False

    @property
    def names(self) -> list[str]:
        return [*self.required, *self.optional]

    def select(self, header: Sequence[str]) -> dict[str, int]:
        """Return the position of each column to read, by name. Refuse a name that is absent."""
        # A name that differs only in case is taken for the one requested.
        counts = Counter(map(name_key, header))
        requested = {name_key(name): name for name in self.names if counts[name_key(name)] == 1}
        positions = {
            requested.get(name_key(name), name): position
            for position, name in enumerate(header)
            if name
        }
        for name, asker in self.required.items():
            if name not in positions:
                close = difflib.get_close_matches(name, positions, n=1)
                if close and not name.isdecimal():
                    hint = f"did you mean {close[0]!r}?"
                else:
                    hint = _list_columns(positions, by_number=name.isdecimal())
                raise ValueError(f"it has no column {name!r}, which {asker}; {hint}")
        if self.lacks_target:
            raise ValueError(f"name the target with --target-column; {_list_columns(positions)}")
        needed = set(positions if self.others else self.names) - set(self.dropped)
        return {name: position for name, position in positions.items() if name in needed}


def name_key(name: str) -> str:
    """Return what is compared of a column's name: neither its case nor a comment's mark."""
    return (name.lstrip("# ") or name).casefold()


def _list_columns(header: Collection[str], by_number: bool = False) -> str:
    names = [repr(name[:40]) for name in list(header)[:_LISTED_NAMES]]
    if len(header) > _LISTED_NAMES:
        names.append("...")
    listed = f"its columns are {', '.join(names)}"
    if by_number or all(name.isdecimal() for name in header):
        return f"{listed} (--header and --no-header say whether its first row holds names)"
    return listed

"""What the command line says about the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ._tables import Dialect


@dataclass(frozen=True)
class Source:
    """Each field is the flag of that name."""

    file: str
    target: str | None = None
    target_column: Sequence[str] = ()
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    classify: bool = False
    skip_missing: bool = False
    header: bool | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    n_features: int | None = None
    index_base: int | None = None

    @property
    def dialect(self) -> Dialect:
        return Dialect(self.separator, self.header, self.decimal)

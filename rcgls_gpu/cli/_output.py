"""Files that the commands write, each whole or not at all."""

from __future__ import annotations

import csv
import io
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

SEPARATORS = {".csv": ",", ".tsv": "\t"}
#: Text that a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_TEXT = re.compile(r"[=+\-@\t\r'].*|[\d.][\d\s.,:/%-]*([eE][-+]?\d+)?", re.DOTALL)


def suffix(name: str) -> str:
    return Path(name).suffix.lower()


def check_paths(inputs: Iterable[str | None], **outputs: str | None) -> None:
    """Refuse, before any work, outputs that cannot be written or would overwrite a file in use."""
    taken = [Path(name).resolve() for name in inputs if name]
    for flag, name in outputs.items():
        if name is None:
            continue
        path = Path(name).resolve()
        if path in taken:
            raise ValueError(f"--{flag} {name} would overwrite an input or output; rename it.")
        if (path.exists() and not path.is_file()) or not os.access(path.parent, os.W_OK):
            raise ValueError(
                f"--{flag} {name} cannot be written; name a file in an existing folder."
            )
        taken.append(path)


def as_text(rows: Iterable[Sequence[Any]], separator: str = ",") -> str:
    """Return a table. An apostrophe marks any string that a spreadsheet would not keep as text."""
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows(
        [f"'{c}" if isinstance(c, str) and _NOT_TEXT.fullmatch(c) else c for c in row]
        for row in rows
    )
    return text.getvalue()


def write_table(name: str, rows: Iterable[Sequence[Any]]) -> None:
    text = as_text(rows, SEPARATORS[suffix(name)])
    with replacing(name) as file:
        # Excel takes a file for UTF-8 only if it starts with that encoding's mark.
        file.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))


@contextmanager
def replacing(name: str) -> Iterator[BinaryIO]:
    """Yield a new file that takes the name's place only once it is whole."""
    path = Path(name).resolve()
    draft = path.with_name(f".rcgls-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

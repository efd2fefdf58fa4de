"""The bytes of a file or a pipe, decompressed and held to the limit on size."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import stat
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from . import _limits

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
ZIP_SIGNATURES = b"PK\3\4", b"PK\5\6"
#: Enough of a file to hold any format's signature.
_SIGNATURE_BYTES = 4096
#: The size of one read. It must not exceed the longest line allowed.
_PIECE_BYTES = 2**20
#: The ratio of compression so far predicts the expanded size. After this many bytes of text, a
#: file is refused if that is this many times the limit. An early prediction is rough.
_PREDICTION_MARGINS = {64 * 2**20: 1.5, 512 * 2**20: 1.0}


class _Reader(io.RawIOBase):
    """A file whose first bytes can be looked at even if it is a pipe, and which counts reads."""

    def __init__(self, file: Any, size: int | None = None) -> None:
        self.signature: bytes = file.read(_SIGNATURE_BYTES)
        self.size = size
        self.position = 0
        self.longest_read = _PIECE_BYTES
        self._file = file

    def read(self, size: int = -1) -> bytes:
        size = self.longest_read if size < 0 else min(size, self.longest_read)
        piece = self.signature[self.position : self.position + size] or self._file.read(size)
        self.position += len(piece)
        return piece


class Stream:
    """The content of one input, which can be read once.

    Attributes
    ----------
    signature : bytes
        Its first bytes.
    path : Path or None
        A regular file that holds exactly this content, if there is one.
    size : int or None
        Its length, if that is known before reading.
    """

    def __init__(self, content: _Reader, source: _Reader, path: Path | None) -> None:
        self.signature, self.size, self.path = content.signature, content.size, path
        self._content, self._source = content, source

    def pieces(self, overhead: int) -> Iterator[bytes]:
        """Yield the content, unless `overhead` bytes of memory for each byte are too many."""
        limit = _limits.available_memory() // overhead
        while piece := self._content.read():
            if self._exceeds(limit):
                verb = "is larger than" if self._content is self._source else "expands past"
                raise ValueError(
                    f"it {verb} the limit of {_limits.format_bytes(limit)}, which is "
                    f"1/{overhead} of the available memory; allow more memory, use fewer rows, "
                    "or save a dense A as .npy, which is mapped and not loaded"
                )
            yield piece

    def _exceeds(self, limit: int) -> bool:
        expanded = self._content.position
        if max(expanded, self.size or 0) > limit:
            return True
        if self.size is not None or self._source.size is None:
            return False
        predicted = expanded * self._source.size / self._source.position
        return any(
            expanded >= sample and predicted > margin * limit
            for sample, margin in _PREDICTION_MARGINS.items()
        )

    @contextmanager
    def as_file(self) -> Iterator[Path]:
        """Yield a regular file with this content, for a reader that must seek."""
        if self.path is not None:
            yield self.path
            return
        with tempfile.TemporaryDirectory(prefix="rcgls-", ignore_cleanup_errors=True) as folder:
            path = Path(folder) / "input"
            with path.open("wb") as file:
                file.writelines(self.pieces(overhead=2))  # The folder may itself be in memory.
            yield path


@contextmanager
def open_stream(name: str) -> Iterator[Stream]:
    """Open a file, a pipe, or standard input for "-". An archive of one file gives that file."""
    with ExitStack() as stack:
        if name == "-":
            source, path = _Reader(sys.stdin.buffer), None
        elif os.path.isdir(name):
            raise ValueError("it is a folder; name a file")
        else:
            file = stack.enter_context(open(name, "rb"))
            status = os.fstat(file.fileno())
            if stat.S_ISREG(status.st_mode):
                source, path = _Reader(file, status.st_size), Path(name)
            else:
                source, path = _Reader(file), None
        if source.signature.startswith(ZIP_SIGNATURES):
            path = stack.enter_context(Stream(source, source, path).as_file())
            content = _unzip(path, source, stack)
        else:
            content = _decompress(source, stack)
        yield Stream(content, source, path if content is source else None)


def _decompress(source: _Reader, stack: ExitStack) -> _Reader:
    for signature, decompressor in _DECOMPRESSORS.items():
        if source.signature.startswith(signature):
            if source.size is not None:
                # Short reads keep the position close to what has really been decompressed.
                source.longest_read = max(16, source.size // 1000)
            return _Reader(stack.enter_context(decompressor(source, "rb")))
    return source


def _is_hidden(name: str) -> bool:
    """Tell whether an archive's member is one of those that macOS adds."""
    return name.startswith("__MACOSX/") or PurePosixPath(name).name.startswith(".")


def _unzip(path: Path, source: _Reader, stack: ExitStack) -> _Reader:
    """Return the only file in a zip archive, or `source` itself if that is a .npz file."""
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [m for m in archive.infolist() if not m.is_dir() and not _is_hidden(m.filename)]
    names = [member.filename for member in members]
    if all(name.endswith(".npy") for name in names) or "A.npy" in names:
        return source
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise ValueError("it is a spreadsheet; save it as CSV")
    if len(members) > 1:
        raise ValueError(
            f"it is a zip archive of {len(names)} files, such as {names[0]!r} and {names[1]!r}; "
            "unpack it and name one"
        )
    if members[0].flag_bits & 1:
        raise ValueError("it is a zip archive with a password; unpack it first")
    return _Reader(stack.enter_context(archive.open(members[0])), members[0].file_size)

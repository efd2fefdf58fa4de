"""A file's text, whatever its compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import _limits

_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
#: The encodings other than Unicode in which spreadsheets save text.
_USUAL = "cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp874 cp932 cp949 gb18030 big5 mac_roman"
_UTF32_MARKS = codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE
#: Parsing takes about this many bytes of memory for each byte of text.
_EXPANSION = 6
NUMBER = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"


def fault(line: int, message: str) -> ValueError:
    return ValueError(f"line {line}: {message}")


def _bytes(path: Path) -> bytearray:
    with path.open("rb") as file:
        head = file.read(8)
    opener = next((o for magic, o in _OPENERS.items() if head.startswith(magic)), open)
    if opener is open:
        _limits.check_bytes(_EXPANSION * path.stat().st_size, "reading its text")
    raw = bytearray()
    with opener(path, "rb") as file:
        while piece := file.read(2**24):
            if not raw and b"\0\0\0\0" in piece[:4096] and not piece.startswith(_UTF32_MARKS):
                raise ValueError("it is not text, nor any format that rcgls reads")
            raw += piece
            _limits.check_bytes(_EXPANSION * len(raw), "reading its text")
    return raw


def _unicode(raw: bytearray) -> str:
    if raw.startswith(_UTF32_MARKS):
        return "utf-32"
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in raw[:2]:
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8"


def _legacy(raw: bytearray) -> str:
    """Guess an encoding that is not Unicode. A few accents cannot tell most of them apart."""
    from charset_normalizer import from_bytes

    sample = b"\n".join([line for line in raw[: 2**24].splitlines() if not line.isascii()][:2000])
    western = sample.decode("cp1252", errors="replace")
    letters = [letter for letter in western if letter.isalpha()]
    if "\ufffd" not in western and 2 * sum(map(str.isascii, letters)) >= len(letters):
        pairs = sum(a > 127 and b > 127 for a, b in zip(sample, sample[1:], strict=False))
        if 2 * pairs <= sum(byte > 127 for byte in sample):
            return "cp1252"
    matches = from_bytes(sample, cp_isolation=_USUAL.split())
    best = min(matches, key=lambda match: match.chaos - match.coherence, default=None)
    return "latin-1" if best is None else best.encoding


def decode(path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """Return the text with plain newlines, and the encoding if that had to be guessed."""
    raw, guessed = _bytes(path), None
    try:
        text = raw.decode(encoding or _unicode(raw))
    except UnicodeDecodeError as error:
        if encoding or _unicode(raw) != "utf-8":
            line = raw[: error.start].count(b"\n") + 1
            raise fault(line, f"it is truncated, or not in {error.encoding}") from None
        guessed = _legacy(raw)
        text = raw.removeprefix(codecs.BOM_UTF8).decode(guessed, errors="replace")
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return text.removesuffix("\x1a"), guessed

"""A stream's text as UTF-8 with plain newlines, whatever its encoding and line ends."""

from __future__ import annotations

import codecs

from . import _limits
from ._progress import progress
from ._streams import Stream

#: The encodings other than Unicode in which spreadsheets save text.
_LEGACY = (
    "cp1250 cp1251 cp1252 cp1253 cp1254 cp1255 cp1256 cp874 cp932 cp949 gb18030 big5 mac_roman"
)
_UTF32_MARKS = codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE
#: The head of a text is whole lines: about this many bytes, and more if lines are long.
_HEAD_BYTES, _HEAD_LINES = 2**18, 4
#: How much of a text is used to guess its encoding.
_SAMPLE_BYTES, _SAMPLE_LINES = 2**24, 2000


def line_error(line: int, message: str) -> ValueError:
    return ValueError(f"line {line}: {message}")


class Text:
    """A text whose first lines, `head`, can be examined before the rest is read."""

    def __init__(self, stream: Stream, encoding: str | None) -> None:
        start = stream.signature
        if b"\0\0\0\0" in start and not start.startswith(_UTF32_MARKS):
            raise ValueError("it is not text, nor any format that rcgls reads")
        #: The encoding, if it had to be guessed.
        self.guessed_encoding: str | None = None
        self._encoding = encoding or _unicode_encoding(start)
        self._may_guess = encoding is None and self._encoding == "utf-8"
        self._size = stream.size
        self._pieces = stream.pieces(_limits.TEXT_OVERHEAD)
        self._raw = bytearray()
        self._line_bytes = 0
        self.head = self._read_head()

    def read(self) -> bytearray:
        """Return the whole text, which ends in a newline. This can be called once."""
        with progress("reading", self._size) as advance:
            advance(len(self._raw))
            for piece in self._pieces:
                self._append(piece)
                advance(len(piece))
        text, self._raw = self._raw, bytearray()
        if self._encoding != "utf-8" or not text.isascii():
            text = bytearray(self._decode(text, final=True), "utf-8")
        if b"\r" in text:
            text = text.replace(b"\r\n", b"\n")
        if b"\r" in text:
            text = text.replace(b"\r", b"\n")
        if text.endswith(b"\x1a"):  # The end-of-file mark of DOS.
            del text[-1]
        if not text.endswith(b"\n"):
            text += b"\n"
        return text

    def _read_head(self) -> str:
        lines, at_end = 0, True
        for piece in self._pieces:
            self._append(piece)
            lines += max(piece.count(b"\n"), piece.count(b"\r"))
            if len(self._raw) >= _HEAD_BYTES and lines >= _HEAD_LINES:
                at_end = False
                break
        head = self._decode(self._raw, final=at_end).replace("\r\n", "\n").replace("\r", "\n")
        # Text that is valid UTF-8 beyond ASCII is no accident, so a later fault is an error.
        self._may_guess = self._may_guess and head.isascii()
        return head.removesuffix("\x1a") if at_end else head[: head.rfind("\n") + 1]

    def _append(self, piece: bytes) -> None:
        """Keep a piece, unless it makes a line too long."""
        ends = [place for place in (piece.find(b"\n"), piece.find(b"\r")) if place >= 0]
        if self._line_bytes + min(ends, default=len(piece)) > _limits.MAX_LINE_BYTES:
            line = max(self._raw.count(b"\n"), self._raw.count(b"\r")) + 1
            limit = _limits.format_bytes(_limits.MAX_LINE_BYTES)
            raise line_error(
                line,
                f"it is longer than the limit of {limit}; "
                "check the file's line ends, or save the data as .npy or .npz",
            )
        if ends:
            self._line_bytes = len(piece) - 1 - max(piece.rfind(b"\n"), piece.rfind(b"\r"))
        else:
            self._line_bytes += len(piece)
        self._raw += piece

    def _decode(self, raw: bytearray, final: bool) -> str:
        if self.guessed_encoding is None:
            try:
                decoder = codecs.getincrementaldecoder(self._encoding)()
                return decoder.decode(raw, final).lstrip("\ufeff")
            except UnicodeDecodeError as error:
                if not self._may_guess:
                    raise line_error(
                        raw.count(b"\n", 0, error.start) + 1,
                        f"it is truncated, or not in {error.encoding}; --encoding names another",
                    ) from None
                self.guessed_encoding = _guess_encoding(raw[max(0, error.start - 80) :])
        return raw.removeprefix(codecs.BOM_UTF8).decode(self.guessed_encoding, errors="replace")


def _unicode_encoding(start: bytes) -> str:
    """Return the form of Unicode that a text's first bytes suggest."""
    if start.startswith(_UTF32_MARKS):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def _guess_encoding(raw: bytearray) -> str:
    """Guess an encoding that is not Unicode."""
    from charset_normalizer import from_bytes

    lines = [line for line in raw[:_SAMPLE_BYTES].splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:_SAMPLE_LINES])
    if _looks_western(sample):  # A few accents are too little for charset_normalizer.
        return "cp1252"
    matches = from_bytes(sample, cp_isolation=_LEGACY.split())
    best = min(matches, key=lambda match: match.chaos - match.coherence, default=None)
    return "latin-1" if best is None else best.encoding


def _looks_western(sample: bytes) -> bool:
    """Tell whether most letters are ASCII, and most of the other bytes stand alone."""
    text = sample.decode("cp1252", errors="replace")
    letters = [letter for letter in text if letter.isalpha()]
    if "\ufffd" in text or 2 * sum(map(str.isascii, letters)) < len(letters):
        return False
    adjacent = sum(a > 127 and b > 127 for a, b in zip(sample, sample[1:], strict=False))
    return 2 * adjacent <= sum(byte > 127 for byte in sample)

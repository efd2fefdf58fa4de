"""Read a file of any format, which is recognised by its content."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rcgls_backends.interface.arrays import is_sparse

from . import _binary, _limits
from ._decoding import Text
from ._harwell_boeing import is_harwell_boeing, read_harwell_boeing
from ._libsvm import is_libsvm, is_valid_libsvm, read_libsvm
from ._matrix_market import is_matrix_market, read_matrix_market
from ._source import Source
from ._streams import ZIP_SIGNATURES, Stream, open_stream
from ._tables import ColumnRequest, Dialect, Table

Arrays = dict[str, Any]

#: Memory for the Python objects of one line, in the formats that are read line by line.
_LINE_BYTES = 400


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Begin each error's message with the file's name."""
    if file == "-":
        file = "standard input"
    try:
        yield
    except FileNotFoundError:
        raise ValueError(f"{file}: no such file") from None
    except MemoryError:
        remedy = "allow more memory, or use fewer rows"
        raise ValueError(f"{file}: memory ran out while it was read; {remedy}") from None
    except (ValueError, PermissionError, ImportError) as error:
        raise ValueError(f"{file}: {error}") from None
    except Exception as error:  # Each reader has its own classes for a damaged file.
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{file}: it is truncated, damaged or unreadable ({cause})") from None


def read(
    file: str, wanted: str, source: Source, request: ColumnRequest, usual: Dialect
) -> Arrays | Table:
    """Return a table, or a file's arrays by name. An array with no name of its own is `wanted`.

    `usual` is the dialect to assume for a table that could be read in two ways.
    """
    with open_stream(file) as stream:
        found = _read_binary(stream, Path(file).suffix.lower(), wanted, request)
        if found is not None:
            return found
        text = Text(stream, source.encoding)
        if is_matrix_market(text.head):
            return {wanted: read_matrix_market(_whole(text))}
        if is_harwell_boeing(text.head):
            return read_harwell_boeing(_whole(text))
        if is_libsvm(text.head) and not _must_be_table(text.head, source, request, usual):
            labels_only = wanted == "b"
            return read_libsvm(_whole(text), source.n_features, source.index_base, labels_only)
        from ._delimited import read_delimited  # PyArrow is imported only for tables.

        table = read_delimited(text, request, source.dialect, usual)
    if text.guessed_encoding not in (None, "cp1252"):
        message = f"{file} was read as {text.guessed_encoding}; --encoding names another"
        warnings.warn(message, stacklevel=1)
    return table


def _read_binary(
    stream: Stream, suffix: str, wanted: str, request: ColumnRequest
) -> Arrays | Table | None:
    """Read a binary format, or return None for text."""
    signature = stream.signature
    if signature.startswith(b"\x93NUMPY"):
        with stream.as_file() as path:
            return {wanted: _binary.read_npy(path)}
    if signature.startswith(ZIP_SIGNATURES) or suffix == ".npz":
        with stream.as_file() as path:
            return _binary.read_npz(path, wanted)
    if signature.startswith(b"MATLAB") or suffix == ".mat":
        with stream.as_file() as path:
            return _binary.read_mat(path, hdf5=signature.startswith(b"MATLAB 7.3"))
    if signature.startswith(b"PAR1\x15") or suffix == ".parquet":
        from ._parquet import read_parquet

        with stream.as_file() as path:
            return read_parquet(path, request)
    if signature.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is a spreadsheet; save it as CSV")
    if signature[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError("it is a tar archive; unpack it and name one file")
    if signature.startswith((b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a")):
        raise ValueError("it is compressed, but not by gzip, bzip2, xz or zip; unpack it first")
    if suffix in (".npy", ".pkl", ".pickle"):
        raise ValueError("it is not a .npy array, and pickles are never loaded; use numpy.save")
    return None


def _must_be_table(head: str, source: Source, request: ColumnRequest, usual: Dialect) -> bool:
    """Tell whether text that could be LIBSVM's, such as times or lone numbers, is a table."""
    if source.header is not None or source.separator is not None:
        return True
    if ":" not in head:  # It has no index:value pairs.
        decimal = source.decimal or usual.decimal
        return bool(request.required) or decimal == "," or source.skip_missing
    if request.required and not is_valid_libsvm(head):
        return True
    return any(name in head for name in request.names if name.isalpha())


def _whole(text: Text) -> str:
    """Return all of a text that is then read line by line, if there is memory for that."""
    content = text.read()
    size = (_limits.TEXT_OVERHEAD - 1) * len(content) + _LINE_BYTES * content.count(b"\n")
    _limits.check_bytes(size, "reading its lines")
    return content.decode()


def _pick(arrays: Arrays, name: str) -> Any:
    """Return the array of that name, or the only one."""
    if name in arrays:
        return arrays[name]
    if len(arrays) == 1 and not arrays.keys() & {"A", "b"}:
        return next(iter(arrays.values()))
    raise ValueError(f"it holds {sorted(arrays)} but no array named {name}; save one as {name}")


def matrix_of(arrays: Arrays) -> Any:
    A = _pick(arrays, "A")
    if A.ndim != 2:
        raise ValueError(f"it holds an array of shape {A.shape}; A must be 2-D")
    _limits.check_shape(*A.shape)
    return A


def targets_of(arrays: Arrays, rows: int) -> Any:
    b = _pick(arrays, "b")
    if is_sparse(b):
        _limits.check_bytes(8.0 * b.shape[0] * b.shape[-1], "b")
        if hasattr(b, "check_format"):
            b.check_format(full_check=True)
        b = b.toarray()
    # MATLAB and Matrix Market have no 1-D arrays.
    b = b.reshape(-1) if b.shape in ((rows, 1), (1, rows)) else b
    if b.ndim not in (1, 2) or len(b) != rows:
        raise ValueError(f"its b has shape {b.shape}, and A has {rows} rows; give b one for each")
    return b

"""Read a file of any format, which is recognised by its content."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rcgls_backends.interface.arrays import is_sparse

from . import _binary, _limits
from ._decoding import decode
from ._harwell_boeing import is_harwell_boeing, read_harwell_boeing
from ._libsvm import is_libsvm, read_libsvm
from ._matrix_market import is_matrix_market, read_matrix_market
from ._tables import Table, read_delimited, read_parquet

Arrays = dict[str, Any]


class Hints(NamedTuple):
    """What the command line says of a file."""

    n_features: int | None = None
    index_base: int | None = None
    encoding: str | None = None
    #: Names that a table's header should hold.
    names: Collection[str] = ()


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Begin each error's message with the file's name."""
    try:
        yield
    except FileNotFoundError:
        raise ValueError(f"{file}: no such file") from None
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    except Exception as error:  # Each reader has its own classes for a damaged file.
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{file}: it is truncated, damaged or unreadable ({cause})") from None


def read(file: str, wanted: str, hints: Hints) -> Arrays | Table:
    """Return a table, or a file's arrays by name. One with no name of its own is `wanted`."""
    path = Path(file)
    if path.exists() and not path.is_file():
        raise ValueError("it is not a regular file")
    with path.open("rb") as stream:
        head = stream.read(128)
    if head.startswith(b"\x93NUMPY"):
        return {wanted: _binary.read_npy(path)}
    if path.suffix.lower() in (".xls", ".xlsx", ".ods") and head.startswith((b"PK", b"\xd0\xcf")):
        raise ValueError("it is a spreadsheet; save it as CSV")
    if head.startswith((b"PK\3\4", b"PK\5\6")) or path.suffix == ".npz":
        return _binary.read_npz(path, wanted)
    if head.startswith(b"MATLAB") or path.suffix == ".mat":
        return _binary.read_mat(path, hdf5=head.startswith(b"MATLAB 7.3"))
    if head.startswith(b"PAR1\x15") or path.suffix == ".parquet":
        return read_parquet(path)
    if path.suffix in (".npy", ".pkl", ".pickle"):
        raise ValueError("it is not a .npy array, and pickles are never loaded; use numpy.save")
    return _read_text(path, wanted, hints)


def _read_text(path: Path, wanted: str, hints: Hints) -> Arrays | Table:
    text, guessed = decode(path, hints.encoding)
    if is_matrix_market(text):
        return {wanted: read_matrix_market(text)}
    if is_harwell_boeing(text):
        return read_harwell_boeing(text)
    if is_libsvm(text) and not any(name in text[: 2**16] for name in hints.names if name.isalpha()):
        return read_libsvm(text, hints.n_features, hints.index_base, labels_only=wanted == "b")
    if guessed not in (None, "cp1252"):
        warnings.warn(f"{path} was read as {guessed}; --encoding names another", stacklevel=1)
    return read_delimited(text, hints.names)


def pick(arrays: Arrays, name: str) -> Any:
    """Return the array of that name, or the only one."""
    if name in arrays:
        return arrays[name]
    if len(arrays) == 1 and not arrays.keys() & {"A", "b"}:
        return next(iter(arrays.values()))
    raise ValueError(f"it holds {sorted(arrays)} but no array named {name}; save one as {name}")


def matrix_of(arrays: Arrays) -> Any:
    A = pick(arrays, "A")
    if A.ndim != 2:
        raise ValueError(f"it holds an array of shape {A.shape}; A must be 2-D")
    _limits.check_shape(*A.shape)
    return A


def targets_of(arrays: Arrays, rows: int) -> Any:
    b = pick(arrays, "b")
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

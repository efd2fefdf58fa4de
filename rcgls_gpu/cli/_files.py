"""Read a problem from files, which are recognised by their first bytes."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from rcgls_backends.interface.arrays import is_sparse

from . import _binary, _limits, _text


def _read(name: str, wanted: str, n_features: int | None, base: int | None) -> dict[str, Any]:
    """Return a file's arrays by name. One with no name of its own is called `wanted`."""
    path = Path(name)
    try:
        if path.exists() and not path.is_file():
            raise ValueError("it is not a regular file")
        with path.open("rb") as file:
            head = file.read(128)
        if head.startswith(b"\x93NUMPY"):
            arrays = {wanted: _binary.read_npy(path)}
        elif head.startswith(b"PK") or path.suffix == ".npz":
            arrays = _binary.read_npz(path, wanted)
        elif head.startswith(b"MATLAB") or path.suffix == ".mat":
            arrays = _binary.read_mat(path, hdf5=head.startswith(b"MATLAB 7.3"))
        elif path.suffix in (".npy", ".pkl", ".pickle"):
            raise ValueError("it is not a .npy array, and pickles are never loaded; use numpy.save")
        else:
            text = _text.decode(path)
            if not _text.is_matrix_market(text):
                return _text.read_libsvm(text, n_features, base, labels_only=wanted == "b")
            arrays = {wanted: _text.read_matrix_market(text)}
    except FileNotFoundError:
        raise ValueError(f"{name}: no such file") from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    except Exception as error:  # Each reader has its own classes for a damaged file.
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{name}: it is truncated, damaged or unreadable ({cause})") from None
    if n_features is not None or base is not None:
        raise ValueError(
            f"{name} states its own shape; --n-features and --index-base are for LIBSVM."
        )
    return arrays


def _pick(arrays: dict[str, Any], name: str, file: str) -> Any:
    if name in arrays:
        return arrays[name]
    if len(arrays) == 1 and not arrays.keys() & {"A", "b"}:
        return next(iter(arrays.values()))
    raise ValueError(
        f"{file} holds {sorted(arrays)} but no array named {name}; save one as {name}."
    )


def read_problem(
    file: str, target: str | None = None, n_features: int | None = None, base: int | None = None
) -> tuple[Any, Any]:
    """Return A and b."""
    arrays = _read(file, "A", n_features, base)
    A = _pick(arrays, "A", file)
    if A.ndim != 2:
        raise ValueError(f"{file} holds an array of shape {A.shape}; A must be 2-D.")
    _limits.check_shape(*A.shape)
    if target is None and "b" not in arrays:
        raise ValueError(f"{file} holds no b; name the file that does with --target.")
    b = arrays["b"] if target is None else _pick(_read(target, "b", None, None), "b", target)
    if is_sparse(b):
        _limits.check_bytes(8.0 * b.shape[0] * b.shape[-1], "b")
        if hasattr(b, "check_format"):
            b.check_format(full_check=True)
        b = b.toarray()
    # MATLAB and Matrix Market have no 1-D arrays.
    return A, b.reshape(-1) if b.shape in ((A.shape[0], 1), (1, A.shape[0])) else b

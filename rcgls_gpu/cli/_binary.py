"""NumPy and MATLAB files. Nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from . import _limits

#: A .npy file larger than this is mapped, so that it need not fit in memory.
_MAP_BYTES = 2**26
#: The arrays that `scipy.sparse.save_npz` always writes, and those that depend on the format.
_SPARSE_ARRAYS = {"format", "data", "shape"}
_SPARSE_INDEX_ARRAYS = {"indices", "indptr", "row", "col", "coords", "offsets"}


def _claimed_bytes(file: IO[bytes], available: int) -> int:
    """Return the size that a .npy header claims, having checked that the data is there."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded; save numeric arrays")
    size = math.prod(shape) * dtype.itemsize
    if size > available - file.tell():
        raise ValueError(f"it is truncated: its header claims shape {shape}, or {size} bytes")
    return size


def read_npy(path: Path) -> Any:
    """Load or map one array."""
    with path.open("rb") as file:
        size = _claimed_bytes(file, path.stat().st_size)
    return np.load(path, mmap_mode="r" if size > _MAP_BYTES else None, allow_pickle=False)


def read_npz(path: Path, wanted: str) -> dict[str, Any]:
    """Read `A` and `b`, or a matrix from ``scipy.sparse.save_npz`` with an optional `b`."""
    with zipfile.ZipFile(path) as archive:
        members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
        is_sparse = members.keys() >= _SPARSE_ARRAYS
        names = members.keys() & {"A", "b"}
        if is_sparse:
            needed = names | (members.keys() & (_SPARSE_ARRAYS | _SPARSE_INDEX_ARRAYS))
        else:
            needed = names = names or set(members)
        total = 0
        for name in needed:
            with archive.open(members[name]) as file:
                total += _claimed_bytes(file, members[name].file_size)
    _limits.check_bytes(total, "its arrays")
    with np.load(path, allow_pickle=False) as stored:
        arrays = {name: stored[name] for name in names}
    if is_sparse and wanted not in arrays:
        from scipy.sparse import load_npz

        arrays[wanted] = load_npz(path)
    return arrays


def read_mat(path: Path, hdf5: bool) -> dict[str, Any]:
    """Read the variables `A` and `b`, SuiteSparse's `Problem`, or the only variable."""
    if hdf5:
        return _read_hdf5(path)
    from scipy.io import loadmat, whosmat

    listed = {name: (shape, kind) for name, shape, kind in whosmat(path)}
    names = _choose(list(listed))
    if names == ["Problem"]:
        _limits.check_bytes(path.stat().st_size, "its Problem")  # A struct states no size.
        problem = loadmat(path, variable_names=names)["Problem"]
        return {name: problem[name].item() for name in ("A", "b") if name in problem.dtype.names}
    for name in names:
        shape, kind = listed[name]
        if kind in ("struct", "cell", "char", "object", "function", "opaque"):
            raise ValueError(f"its variable {name} is a {kind}; save A and b as plain matrices")
        # A sparse matrix states no count of entries, but has a pointer for each column.
        entries = shape[1] if kind == "sparse" else math.prod(shape)
        _limits.check_bytes(8 * entries, name)
    stored = loadmat(path, variable_names=names)
    return {name: stored[name] for name in names}


def _choose(names: list[str]) -> list[str]:
    """Return the variables to read: A and b, or else Problem, or else all of them."""
    if named := [name for name in names if name in ("A", "b")]:
        return named
    return ["Problem"] if "Problem" in names else names


def _read_hdf5(path: Path) -> dict[str, Any]:
    from scipy.sparse import csc_array

    try:
        import h5py
    except ImportError:
        remedy = 'pip install ".[hdf5]", or save it with -v7'
        raise ValueError(f"MATLAB v7.3 files need h5py: {remedy}") from None

    def member(group: Any, name: str) -> Any:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"its variable {name} is a link; save the data in the file itself")
        return group[name]

    def load(node: Any) -> Any:
        is_text_or_cell = node.attrs.get("MATLAB_class") in (b"char", b"cell")
        if not isinstance(node, h5py.Dataset) or is_text_or_cell:
            raise ValueError(f"its variable {node.name} is not numeric; save plain matrices")
        if node.external or node.is_virtual or node.attrs.get("MATLAB_empty"):
            raise ValueError(f"its variable {node.name} is empty or stored in another file")
        _limits.check_bytes(8.0 * math.prod(node.shape), node.name)
        return node["real"] + 1j * node["imag"] if node.dtype.names else node[()]

    arrays = {}
    with h5py.File(path, "r") as file:
        group = member(file, "Problem") if _choose(list(file)) == ["Problem"] else file
        for name in _choose([name for name in group if not name.startswith("#")]):
            node = member(group, name)
            if "MATLAB_sparse" not in node.attrs:
                arrays[name] = load(node).T
                continue
            data, rows, starts = (
                load(member(node, part)).ravel() if part in node else np.zeros(0)
                for part in ("data", "ir", "jc")
            )
            shape = (int(node.attrs["MATLAB_sparse"]), len(starts) - 1)
            arrays[name] = csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)
    return arrays

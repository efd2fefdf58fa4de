"""Check a raw kernel's arguments against its C++ signature, which CuPy never does."""

import ctypes
import re
from functools import cache

import numpy as np

from .memory import current

_TYPES = {
    "bool": "bool",
    "__half": "float16",
    "float": "float32",
    "double": "float64",
    "signed char": "int8",
    "short": "int16",
    "int": "int32",
    "long long": "int64",
    "unsigned char": "uint8",
    "unsigned short": "uint16",
    "unsigned int": "uint32",
    "unsigned long long": "uint64",
}
#: Kernels that are told their first array's strides.
_STRIDED = "dense_"


@cache
def _parameters(mangled):
    """Return each parameter's type. A struct is "struct", and a pointer to one is "struct*"."""
    demangle = ctypes.CDLL("libstdc++.so.6").__cxa_demangle
    demangle.restype = ctypes.c_char_p
    signature = demangle(mangled.encode(), None, None, None).decode()
    while "<" in signature:
        signature = re.sub(r"<[^<>]*>", "", signature)
    listed = re.sub(" const| restrict| volatile", "", re.search(r"\((.*)\)$", signature)[1])
    kinds = []
    for word in listed.split(", "):
        name, star, _ = word.partition("*")
        kinds.append(_TYPES.get(name.strip(), "struct") + star)
    return kinds


def _is_device_array(value):
    return hasattr(type(value), "__cuda_array_interface__")


def _kind(value):
    """Return the type that a value arrives as."""
    if isinstance(value, np.ndarray | np.void):
        return "struct" if value.dtype.names and value.size == 1 else "a host array"
    if _is_device_array(value):
        return f"{value.dtype}*"
    return str(np.asarray(value).dtype)


def _matches(given, wanted):
    return given == wanted or (wanted == "struct*" and given.endswith("*"))


def _extent(array):
    """Return the first address of an array, and the one after its last."""
    if not array.size:
        return 0, 0
    reaches = [(n - 1) * step for n, step in zip(array.shape, array.strides, strict=True)]
    start = array.data.ptr + sum(reach for reach in reaches if reach < 0)
    return start, start + sum(map(abs, reaches)) + array.itemsize


def checked(launch):
    """Return `Kernel.__call__` with the checks added.

    The kernel must also stay inside the arrays that it is given. One that takes a struct may hold
    other pointers, so it must only stay inside live allocations.
    """

    def call(kernel, threads, *arguments, **grid):
        name, given = kernel.function.name, list(map(_kind, arguments))
        wanted = _parameters(name)
        if len(given) != len(wanted) or not all(map(_matches, given, wanted)):
            raise TypeError(f"{name} takes {wanted}, and was given {given}")
        arrays = list(filter(_is_device_array, arguments))
        if not all(x.flags.c_contiguous for x in (arrays[1:] if _STRIDED in name else arrays)):
            raise TypeError(f"{name} ignores strides, and was given a strided array")
        if not any(kind.startswith("struct") for kind in wanted):
            current.views = list(map(_extent, arrays))
        try:
            return launch(kernel, threads, *arguments, **grid)
        finally:
            current.views = ()

    return call

"""Check a raw kernel's arguments against its C++ signature, which CuPy never does."""

import ctypes
import re
from functools import cache

import numpy as np

_TYPES = {
    "float": "float32",
    "double": "float64",
    "int": "int32",
    "long long": "int64",
    "unsigned long long": "uint64",
}


@cache
def _parameters(mangled):
    demangle = ctypes.CDLL("libstdc++.so.6").__cxa_demangle
    demangle.restype = ctypes.c_char_p
    listed = re.search(r"\((.*)\)$", demangle(mangled.encode(), None, None, None).decode())[1]
    words = (re.sub(" const| restrict", "", word) for word in listed.split(", "))
    return [_TYPES[word.rstrip("*")] + "*" * word.endswith("*") for word in words]


def _kind(value):
    """Return the type that a value arrives as."""
    if isinstance(value, np.ndarray):
        return "a host array"
    if hasattr(value, "__cuda_array_interface__"):
        return f"{value.dtype}*"
    return str(np.asarray(value).dtype)


def checked(launch):
    """Return `Kernel.__call__` with the check added."""

    def call(kernel, threads, *arguments, **grid):
        name, given = kernel.function.name, list(map(_kind, arguments))
        if given != _parameters(name):
            raise TypeError(f"{name} takes {_parameters(name)}, and was given {given}")
        strided = [x for x in arguments if hasattr(x, "strides") and not x.flags.c_contiguous]
        if len(strided) > ("dense_product" in name):  # That one is told its matrix's strides.
            raise TypeError(f"{name} ignores strides, and was given a strided array")
        return launch(kernel, threads, *arguments, **grid)

    return call

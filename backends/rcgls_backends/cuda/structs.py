"""Fill in a kernel's struct argument by its fields' names.

A launch then passes one argument in place of dozens, each of which would cost Python time.
"""

from __future__ import annotations

import re
from functools import cache
from typing import Any

import numpy as np

from .runtime import source

_FIELD = re.compile(r"^ +(?:const )?(i64|double)(\*?) (\w+);", re.MULTILINE)
_DTYPES = {"i64": np.int64, "double": np.float64}


@cache
def _layout(file: str, name: str) -> tuple[np.dtype[Any], dict[str, Any]]:
    """Read a struct's declaration. Return its layout, and the type that each pointer is to."""
    body = source(file).split(f"struct {name} {{\n")[1].split("\n};")[0]
    fields, pointers = [], {}
    for kind, star, field in _FIELD.findall(body):
        fields.append((field, np.uint64 if star else _DTYPES[kind]))
        if star:
            pointers[field] = _DTYPES[kind]
    return np.dtype(fields), pointers


class Struct:
    """A struct of a kernel file, whose fields are `i64`, `double` or pointers to them.

    Pass `argument` to a kernel. The arrays that it points at live as long as this object does.
    None is a null pointer.
    """

    def __init__(self, file: str, name: str, /, **fields: Any) -> None:
        dtype, pointers = _layout(file, name)
        assert dtype.names is not None and set(fields) == set(dtype.names)
        self._arrays = [fields[field] for field in pointers]
        for field, pointee in pointers.items():
            array = fields[field]
            assert array is None or (array.dtype == pointee and array.flags.c_contiguous), field
            fields[field] = 0 if array is None else array.data.ptr
        filled = np.array([tuple(fields[field] for field in dtype.names)], dtype)
        # NumPy describes each field anew at every launch, so CuPy is shown only one.
        self.argument = filled.view([("bytes", f"V{dtype.itemsize}")])

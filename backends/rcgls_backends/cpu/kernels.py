"""Load the build of the C++ kernels that suits this processor.

The environment variable ``RCGLS_KERNELS`` names another: a narrower instruction set, ``none`` for
NumPy and SciPy alone, or ``sanitized``, which ``make test`` builds.
"""

from __future__ import annotations

import os
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..interface.arrays import Array, Host

#: From the narrowest. Other processors than x86-64 have only the first.
_INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
#: What a kernel takes in place of an optional array.
NOTHING = np.empty(0)


def load(build: str) -> Any:
    """Return one build's extension module."""
    return import_module(f"{__package__}._kernels_{build}")


def usable_builds() -> list[str]:
    """Return the instruction sets that were built and that this processor has, widest last."""
    try:
        widest = load("baseline").widest_instruction_set()
    except ImportError:
        return []
    supported = _INSTRUCTION_SETS[: _INSTRUCTION_SETS.index(widest) + 1]
    return [name for name in supported if find_spec(f"{__package__}._kernels_{name}")]


def _choose() -> str:
    asked = os.environ.get("RCGLS_KERNELS")
    if asked in ("none", "sanitized"):
        return asked
    choices = ["none", *usable_builds()]
    if asked and asked not in choices:
        raise ValueError(f"RCGLS_KERNELS is {asked!r}; unset it, or use one of {choices}.")
    return asked or choices[-1]


build = _choose()
#: The extension module, or None if there is none.
native: Any = None if build == "none" else load(build)


def describe() -> str:
    """Say which kernels run, or why none do."""
    if native is not None:
        return f"compiled ({build})"
    try:
        load("baseline")
    except ModuleNotFoundError:
        reason = "they were not built; reinstall with GCC or Clang on the PATH"
    except ImportError as error:
        reason = f"they do not load: {error}"
    else:
        reason = "RCGLS_KERNELS is 'none'"
    return f"not compiled, so the slower NumPy and SciPy do their work ({reason})"


def can_read(array: Host) -> bool:
    """Tell whether there are kernels for a dense array. None reads half or extended precision."""
    is_plain = array.dtype.isnative and array.flags.aligned
    return native is not None and is_plain and array.dtype.char in "fdbBhHiIlLqQ"


def or_nothing(array: Array | None) -> Array:
    """Return an optional array as a kernel takes it."""
    return NOTHING if array is None else array


def backend_name(storage: str) -> str:
    """Return what a plan calls this backend."""
    return f"cpu ({storage})" if native is not None else f"cpu ({storage}, no compiled kernels)"

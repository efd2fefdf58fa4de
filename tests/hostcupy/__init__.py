"""The real CuPy with no GPU. docs/gpu.md says what it shows and what it cannot.

NVRTC's PTX becomes C (`ptx.py`) and runs on fibers (`rt.c`). cuBLAS, cuSOLVER, cuSPARSE and Thrust
become SciPy and NumPy (`libraries.py`). An unknown PTX statement or routine raises an error.

A race, a stray or misaligned access, or work that is out of order between streams raises a `Fault`
(`memory.c`, `streams.py`). `stats` counts the calls, and `measure` times the Python between them.

Call `install` before importing CuPy, or run ``python -m tests.hostcupy MODULE [ARGUMENTS]``.
`HOSTCUPY_CACHE` is the folder of compiled kernels, and `HOSTCUPY_MEMORY` each device's bytes.
"""

import platform
import shutil
import sys
from importlib.util import find_spec

from .install import install
from .memory import Fault
from .meter import measure
from .stats import stats

__all__ = ["Fault", "install", "measure", "obstacle", "stats"]


def obstacle():
    """Return why this machine cannot run it, or None."""
    if sys.platform != "linux" or platform.machine() != "x86_64":
        return "the host runtime for CuPy needs x86-64 Linux"
    if shutil.which("gcc") is None:
        return "the host runtime for CuPy needs gcc"
    return None if find_spec("cupy") else "CuPy is not installed; `make test` installs it"

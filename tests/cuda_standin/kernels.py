"""The stand-in's RawModule: builds CUDA source with g++, and passes arguments as CuPy does."""

import ctypes
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from .arrays import ledger, ndarray


@cache
def _build(code, names):
    entries = "".join(
        f'extern "C" int launch{i}(unsigned* s, void** a) '
        f"{{ return host::launch(&{name}, s, a); }}\n"
        f'extern "C" const char* signature{i}() {{ return host::signature(&{name}); }}\n'
        for i, name in enumerate(names)
    )
    with tempfile.TemporaryDirectory() as folder:
        library, header = Path(folder) / "kernels.so", Path(__file__).with_name("host_cuda.h")
        flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fno-gnu-unique"]
        command = ["g++", *flags, "-include", header, "-x", "c++", "-", "-o", library]
        subprocess.run(command, input=code + entries, text=True, check=True)
        return ctypes.CDLL(str(library))


def _pack(value, strided):
    """Return an argument's type and its C value. A Python int is a long long, a float a double."""
    if isinstance(value, ndarray):
        assert value.device.id == ledger.device, "a kernel got another device's array"
        assert strided or value.flags.c_contiguous, "kernels ignore strides"
        return f"{value.dtype}*", ctypes.c_void_p(value.host.ctypes.data)
    if type(value) is int:
        return "int64", ctypes.c_longlong(value)
    if type(value) is float:
        return "float64", ctypes.c_double(value)
    if isinstance(value, np.generic):
        return str(value.dtype), np.ctypeslib.as_ctypes_type(value.dtype)(value)
    raise TypeError(f"Unsupported type {type(value)}")


class RawModule:
    def __init__(self, *, code, name_expressions):
        self.names = tuple(name_expressions)
        self.library = _build(code, self.names)

    def get_function(self, name):
        number = self.names.index(name)
        signature = self.library[f"signature{number}"]
        signature.restype = ctypes.c_char_p
        wanted, run = signature().decode().split(), self.library[f"launch{number}"]

        def launch(grid, block, arguments):
            assert 0 < grid[0] < 2**31 and 0 < grid[1] < 2**16 and block[0] in range(32, 1025, 32)
            packed = [
                _pack(a, i == 0 and name.startswith("dense")) for i, a in enumerate(arguments)
            ]
            assert [kind for kind, _ in packed] == wanted, f"wrong arguments for {name}"
            pointers = (ctypes.c_void_p * len(packed))(*(ctypes.addressof(v) for _, v in packed))
            ledger.counts["launches"] += 1
            ledger.kernels.add(name)
            with ledger.lock:
                diverged = run((ctypes.c_uint * 3)(*grid, *block), pointers)
            assert not diverged, f"part of a warp missed a shuffle in {name}"

        return launch

"""Compile C with gcc, once."""

import ctypes
import hashlib
import os
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
CACHE = Path(os.environ.get("HOSTCUPY_CACHE") or Path.home() / ".cache" / "hostcupy").resolve()
_FLAGS = [
    "-shared",
    "-fPIC",
    "-w",
    "-fwrapv",
    "-fno-strict-aliasing",
    "-ffp-contract=off",
    "-fno-math-errno",
]


def build(source, *flags, mode=ctypes.RTLD_LOCAL):
    """Compile C, or find it in the cache, and load it. Calls into it keep the GIL."""
    key = hashlib.sha256(
        repr((source, flags, _FLAGS, (HERE / "rt.h").read_text())).encode()
    ).hexdigest()
    path = CACHE / f"{key[:32]}.so"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            command = [
                "gcc",
                *_FLAGS,
                *flags,
                f"-I{HERE}",
                "-xc",
                "-",
                "-o",
                f"{folder}/out.so",
                "-lm",
            ]
            done = subprocess.run(
                command, input=source, text=True, capture_output=True, check=False
            )
            if done.returncode:
                raise RuntimeError(f"gcc failed:\n{done.stderr[:2000]}")
            os.replace(f"{folder}/out.so", path)
    return ctypes.PyDLL(str(path), mode)

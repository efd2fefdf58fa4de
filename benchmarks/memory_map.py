"""Solve a dense file four times the size of the process's private memory. Linux only."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .report import relative_error

_COLUMNS, _BLOCK = 500, 10_000
_CAPPED = """
import json, resource, sys, time
resource.setrlimit(resource.RLIMIT_DATA, (int(sys.argv[1]),) * 2)
import numpy as np
from rcgls_gpu import ridge

try:
    refused = np.load("A.npy") is None
except MemoryError:
    refused = True
start = time.perf_counter()
result = ridge(np.load("A.npy", mmap_mode="r"), np.load("b.npy"), fit_intercept=True)
print(json.dumps({"load refused": refused, "converged": result.converged, "epochs": result.epochs,
                  "seconds": round(time.perf_counter() - start, 1), "x": result.x.tolist()}))
"""


def measure(folder: Path, cap: int) -> dict[str, Any]:
    """Write the problem, solve it in a capped process, and compare with LAPACK."""
    blocks, rng = -(-4 * cap // (8 * _COLUMNS * _BLOCK)), np.random.default_rng(0)
    A = np.lib.format.open_memmap(folder / "A.npy", "w+", float, (blocks * _BLOCK, _COLUMNS))
    for block in np.split(A, blocks):
        block[:] = rng.random(block.shape)
    b = A @ rng.standard_normal(_COLUMNS) + rng.standard_normal(len(A))
    np.save(folder / "b.npy", b)
    mean = A.mean(axis=0)
    gram = A.T @ A - len(A) * np.outer(mean, mean) + np.eye(_COLUMNS)
    truth, size = np.linalg.solve(gram, A.T @ (b - b.mean())), A.nbytes
    del A, block
    # Each BLAS thread reserves its own buffers, which count against the cap.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", _CAPPED, str(cap)]
    try:
        said = subprocess.check_output(command, cwd=folder, env=environment, timeout=600)
    finally:
        (folder / "A.npy").unlink()
    report: dict[str, Any] = json.loads(said)
    error = relative_error(report.pop("x"), truth)
    return report | {"file": size, "cap": cap, "error": error}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print(measure(Path(name), cap=512 * 2**20))

"""Time, memory and errors, and Markdown tables of them."""

from __future__ import annotations

import re
import time
import tracemalloc
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

#: BLAS threads spin for a while after a call, which would slow whoever is timed next.
_REST = 0.15
_PROCESS = Path("/proc/self")


def table(heads: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Return a Markdown table."""
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    """Return a call's seconds and its value."""
    time.sleep(_REST)
    start = time.perf_counter()
    value = task()
    return time.perf_counter() - start, value


def race(tasks: dict[str, Callable[[], Any]], repeats: int) -> dict[str, tuple[float, Any]]:
    """Return each task's best time and last value, taking turns so that noise is shared."""
    best: dict[str, tuple[float, Any]] = {}
    for _ in range(repeats):
        for name, task in tasks.items():
            seconds, value = timed(task)
            best[name] = min(seconds, best.get(name, (seconds,))[0]), value
    return best


def peak_bytes(task: Callable[[], Any]) -> int:
    """Return the most host memory that a call's NumPy arrays take at once."""
    tracemalloc.start()
    try:
        task()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resident_bytes(task: Callable[[], Any]) -> int:
    """Return `peak_bytes` or, if Linux saw more, the rise in resident memory.

    That also counts the copies that compiled code makes, as SciPy's `solve` does.
    """

    def status(field: str) -> int:
        return 1024 * int(re.findall(rf"{field}:\s*(\d+)", (_PROCESS / "status").read_text())[0])

    try:
        (_PROCESS / "clear_refs").write_text("5")  # This resets the peak.
    except OSError:
        return peak_bytes(task)
    before = status("VmRSS")
    return max(peak_bytes(task), status("VmHWM") - before)


def relative_error(x: Any, truth: Any) -> float:
    """Return the largest relative error among the targets."""
    gaps = np.linalg.norm(np.reshape(x, truth.shape) - truth, axis=0)
    return float(np.max(gaps / np.linalg.norm(truth, axis=0)))


def stored_bytes(A: Any) -> int:
    """Return the size of a dense or compressed matrix."""
    parts = (A.data, A.indices, A.indptr) if hasattr(A, "indptr") else (A,)
    return sum(part.nbytes for part in parts)

"""What every benchmark shares: its command line, its measurements and its tables."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import re
import time
import tracemalloc
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  (It loads SciPy's own BLAS, which `machine` reports.)
from threadpoolctl import threadpool_info

#: BLAS threads spin for a while after a call, which would slow whoever is timed next.
_REST = 0.15
_PROCESS = Path("/proc/self")


def machine() -> str:
    """Return the cores, the BLAS kernels and the versions that a figure depends on."""
    kernels = {
        f"{pool['internal_api']} with {pool.get('architecture', 'its own')} kernels "
        f"on {pool['num_threads']} thread(s)"
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }
    versions = [f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "scikit-learn")]
    blas = " and ".join(sorted(kernels)) or "a BLAS that threadpoolctl does not know"
    return f"{os.cpu_count()} cores; {blas}; {', '.join(versions)}"


def blas_threads() -> int:
    return min((p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"), default=1)


def command_line(description: str | None, repeats: int | None = None) -> argparse.ArgumentParser:
    """Return a parser with the arguments that `chosen` reads, and perhaps ``--repeats``."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="run the rows whose names contain any of these")
    parser.add_argument("--all", action="store_true", help="also run the slow rows")
    parser.add_argument("--list", action="store_true", help="print the rows' names and stop")
    if repeats is not None:
        parser.add_argument("--repeats", type=int, default=repeats, help="the best run counts")
    return parser


def chosen(
    arguments: argparse.Namespace, names: Iterable[str], slow: Iterable[str] = ()
) -> list[str]:
    """Return the rows to run, and print the machine. A slow row runs only when asked for."""
    names, slow = list(names), set(slow)
    if arguments.list:
        print(*(f"{name} (slow)" if name in slow else name for name in names), sep="\n")
        raise SystemExit(0)
    for word in arguments.rows:
        if not any(word.lower() in name.lower() for name in names):
            raise SystemExit(f"No row's name contains {word!r}. --list prints the names.")
    print(machine(), flush=True)
    if arguments.rows:
        return [name for name in names if any(w.lower() in name.lower() for w in arguments.rows)]
    return [name for name in names if arguments.all or name not in slow]


def _line(cells: Sequence[Any]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def table(heads: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """Return a Markdown table."""
    return "\n".join(map(_line, [heads, ["---"] * len(heads), *rows]))


def print_table(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is measured. Print nothing for no rows."""
    for index, row in enumerate(rows):
        if index == 0:
            print(f"\n{table(heads, [])}")
        print(_line(row), flush=True)


def geometric_mean(values: Sequence[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))


def timed(task: Callable[[], Any], rest: bool = True) -> tuple[float, Any]:
    """Return a call's seconds and its value."""
    if rest:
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


def _status(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", (_PROCESS / "status").read_text())[0])


def resident_bytes(task: Callable[[], Any]) -> int:
    """Return `peak_bytes` or, if Linux saw more, the rise in resident memory.

    That also counts the copies that compiled code makes, as SciPy's `solve` does.
    """
    try:
        (_PROCESS / "clear_refs").write_text("5")  # This resets the peak.
    except OSError:
        return peak_bytes(task)
    before = _status("VmRSS")
    return max(peak_bytes(task), _status("VmHWM") - before)


def peak_resident_bytes() -> int:
    """Return the most memory that this process has held, the interpreter and the data included."""
    if _PROCESS.exists():  # Linux's getrusage would report the parent's peak, if that is more.
        return _status("VmHWM")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # macOS counts it in bytes.


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return a call's value from a fresh interpreter, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def relative_error(x: Any, truth: Any) -> float:
    """Return the largest relative error among the targets."""
    gaps = np.linalg.norm(np.reshape(x, truth.shape) - truth, axis=0)
    return float(np.max(gaps / np.linalg.norm(truth, axis=0)))


def stored_bytes(A: Any) -> int:
    """Return the size of a dense or compressed matrix."""
    parts = (A.data, A.indices, A.indptr) if hasattr(A, "indptr") else (A,)
    return sum(part.nbytes for part in parts)

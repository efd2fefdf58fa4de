"""Run kernels that release the GIL on a pool of Python threads.

Numba's own parallel layers are not used: depending on which is installed, they abort when
two Python threads enter at once, or after a fork.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

#: Sparse entries that a thread needs before waking it pays. Virtual machines tend to run a
#: briefer task on the core that woke it.
GRAIN = 200_000


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's pool; a forked child, whose threads are gone, gets a new one."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="rcgls")


@cache
def _blas(with_scipy: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def _blas_lock(process: int) -> threading.RLock:
    return threading.RLock()


@contextmanager
def _held_blas() -> Iterator[Any]:
    """Yield the loaded BLAS libraries, whose thread limits are shared by the whole process."""
    with _blas_lock(os.getpid()):
        yield _blas("scipy.linalg" in sys.modules)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread for a moment."""
    with _held_blas() as blas, blas.limit(limits=1):
        yield


def thread_limit() -> int:
    """Return the least of the CPU affinity and the OpenMP, BLAS and Numba thread limits."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for name in ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"):
        value = os.environ.get(name, "").split(",")[0].strip()
        if value.isdigit():
            limits.append(int(value))
    with _held_blas() as blas:
        limits += [library.num_threads or limits[0] for library in blas.lib_controllers]
    # Asking Numba would start its threads, so ask only if set_num_threads already has.
    parallel = sys.modules.get("numba.np.ufunc.parallel")
    if parallel is not None and getattr(parallel, "_is_initialized", False):
        limits.append(parallel.get_num_threads())
    return max(1, min(limits))


def run(task: Callable[[_Item], _Value], items: Sequence[_Item], threads: int) -> list[_Value]:
    """Return ``[task(item) for item in items]``, using this thread and `threads - 1` more."""
    threads = min(threads, len(items))
    if threads <= 1:
        return [task(item) for item in items]

    def lane(first: int) -> list[_Value]:
        return [task(item) for item in items[first::threads]]

    others = [_pool(os.getpid()).submit(lane, first) for first in range(1, threads)]
    lanes = [lane(0), *(future.result() for future in others)]
    return [lanes[i % threads][i // threads] for i in range(len(items))]


def even_spans(length: int, count: int) -> list[tuple[int, int]]:
    """Cut ``range(length)`` into `count` nearly equal spans."""
    return [(length * i // count, length * (i + 1) // count) for i in range(count)]

"""Run kernels that release the GIL on a pool of Python threads.

Numba's own parallel layers are not used: depending on which is installed, they abort when
two Python threads enter at once, or after a fork.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Value = TypeVar("_Value")

#: Sparse entries that a thread needs before waking it pays. Virtual machines tend to run a
#: briefer task on the core that woke it.
GRAIN = 200_000


class _Pool:
    """Daemon threads. The standard library's pool refuses work once the main thread has ended."""

    def __init__(self) -> None:
        self._tasks: SimpleQueue[tuple[Callable[[], Any], SimpleQueue[Any]]] = SimpleQueue()
        self._count, self._lock = 0, threading.Lock()

    def grow(self, count: int) -> int:
        """Start threads until there are that many, if Python allows; return how many to use."""
        with self._lock, suppress(RuntimeError):
            while self._count < count:
                threading.Thread(target=self._serve, name="rcgls", daemon=True).start()
                self._count += 1
        return min(count, self._count)

    def submit(self, task: Callable[[], Any]) -> SimpleQueue[Any]:
        """Return the queue in which the task's value, or its exception, will arrive."""
        reply: SimpleQueue[Any] = SimpleQueue()
        self._tasks.put((task, reply))
        return reply

    def _serve(self) -> None:
        _worker.is_pooled = True
        while True:
            task, reply = self._tasks.get()
            try:
                reply.put(task())
            except BaseException as error:
                reply.put(error)
            del task, reply  # They hold a solve's arrays.


_worker = threading.local()


@cache
def _pool(process: int) -> _Pool:
    """Return this process's pool; a forked child, whose threads are gone, gets a new one."""
    return _Pool()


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
def limit_blas(count: int) -> Iterator[None]:
    """Keep every loaded BLAS to that many threads for a moment."""
    if hasattr(_worker, "is_pooled"):  # Whoever waits for this thread has set the limit.
        yield
        return
    with _held_blas() as blas:
        if any((library.num_threads or 1) > count for library in blas.lib_controllers):
            with blas.limit(limits=count):
                yield
            return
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
    if threads <= 1 or hasattr(_worker, "is_pooled"):
        return [task(item) for item in items]
    pool = _pool(os.getpid())
    threads = 1 + pool.grow(threads - 1)

    def lane(first: int) -> list[_Value]:
        return [task(item) for item in items[first::threads]]

    replies = [pool.submit(partial(lane, first)) for first in range(1, threads)]
    lanes = [lane(0), *(reply.get() for reply in replies)]
    for outcome in lanes:
        if isinstance(outcome, BaseException):
            raise outcome
    return [lanes[i % threads][i // threads] for i in range(len(items))]


def even_spans(length: int, count: int) -> list[tuple[int, int]]:
    """Cut ``range(length)`` into `count` nearly equal spans."""
    return [(length * i // count, length * (i + 1) // count) for i in range(count)]

"""Run kernels that release the GIL on a pool of Python threads.

OpenMP is not used: some of its runtimes hang after a fork, and a process may hold several.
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
#: The dense entries that are read in the time of one sparse entry.
DENSE_PER_SPARSE = 4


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
    """Return a controller for each loaded BLAS. Importing SciPy's linear algebra loads another."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _blas_lock(process: int) -> threading.RLock:
    return threading.RLock()


def _loaded_blas() -> Any:
    """Return the BLAS libraries. The whole process shares their limits, so hold `_blas_lock`."""
    return _blas("scipy.linalg" in sys.modules)


@contextmanager
def limit_blas(count: int) -> Iterator[None]:
    """Keep every loaded BLAS to that many threads for a moment."""
    if hasattr(_worker, "is_pooled"):  # Whoever waits for this thread has set the limit.
        yield
        return
    with _blas_lock(os.getpid()):
        # threadpoolctl's own context manager costs more than a small product.
        before = [(library, library.num_threads or 1) for library in _loaded_blas()]
        above = [(library, threads) for library, threads in before if threads > count]
        if above:
            try:
                for library, _ in above:
                    library.set_num_threads(count)
                yield
            finally:
                for library, threads in above:
                    library.set_num_threads(threads)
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
    with _blas_lock(os.getpid()):
        limits += [library.num_threads or limits[0] for library in _loaded_blas()]
    numba = sys.modules.get("numba")
    if numba is not None:
        with suppress(AttributeError, ValueError):
            # Asking for the number would start Numba's threads. This raises until they have.
            numba.threading_layer()
            limits.append(numba.get_num_threads())
    return max(1, min(limits))


def run(task: Callable[[_Item], _Value], items: Sequence[_Item], threads: int) -> list[_Value]:
    """Return ``[task(item) for item in items]``, using this thread and `threads - 1` more."""
    threads = min(threads, len(items))
    if threads <= 1 or hasattr(_worker, "is_pooled"):
        return [task(item) for item in items]
    pool = _pool(os.getpid())
    threads = 1 + pool.grow(threads - 1)

    def share(first: int) -> list[_Value]:
        return [task(item) for item in items[first::threads]]

    replies = [pool.submit(partial(share, first)) for first in range(1, threads)]
    # This thread now counts as one of the pool's, or its own calls of `run` would wait for them.
    _worker.is_pooled = True
    try:
        own = share(0)
    finally:
        del _worker.is_pooled
    shares = [own, *(reply.get() for reply in replies)]
    for outcome in shares:
        if isinstance(outcome, BaseException):
            raise outcome
    return [shares[i % threads][i // threads] for i in range(len(items))]


def each_share(kernel: Callable[..., _Value], shares: int, *arguments: Any) -> _Value:
    """Call ``kernel(*arguments, share, shares)`` on a thread each, and return the first's value."""
    if shares == 1:
        return kernel(*arguments, 0, 1)
    return run(lambda share: kernel(*arguments, share, shares), range(shares), shares)[0]


def even_spans(length: int, count: int) -> list[tuple[int, int]]:
    """Cut ``range(length)`` into `count` nearly equal spans."""
    return [(length * i // count, length * (i + 1) // count) for i in range(count)]

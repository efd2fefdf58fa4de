"""The time that Python and CuPy take to issue a task's calls, with none of the emulation's.

The task runs once in full, and every download is kept. It then runs again with each call to the
device skipped and each download answered from the record, so it takes the same branches. Each gap
between two calls keeps its least time over the repeats, which removes the noise of a busy machine.
The time of NVIDIA's driver and libraries is not included.
"""

import ctypes
import gc
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from .memory import memory
from .stats import stats


class Measurement(NamedTuple):
    """What `measure` returns."""

    #: What the task returned when it ran in full.
    value: Any
    #: Its calls, as in `stats.trace`.
    trace: list
    #: The Python seconds before each call, and lastly after them all. A graph's nodes take none.
    gaps: np.ndarray

    @property
    def seconds(self):
        return float(self.gaps.sum())


class _Diverged(BaseException):
    """A repeat made other calls than the recorded run."""


class Meter:
    """Records a run, and stands in for the device while it is repeated."""

    def __init__(self):
        self.recording = self.replaying = False
        self._names, self._downloads, self._gaps, self._start = [], {}, [], 0.0

    def keep_name(self, name):
        if self.recording:
            self._names.append(name)

    def keep_download(self, pointer, size):
        if self.recording:
            self._downloads[len(self._names)] = ctypes.string_at(pointer, size)

    def skip(self, name, target=None):
        """Take the place of the next recorded call."""
        gap, index = perf_counter() - self._start, len(self._gaps)
        if self._names[index : index + 1] != [name]:
            raise _Diverged(f"call {index} was {name}, not {self._names[index : index + 1]}")
        if target is not None and (data := self._downloads.get(index)):
            ctypes.memmove(target, data, len(data))
        self._gaps.append(gap)
        self._start = perf_counter()

    def untimed(self, function):
        """Return a function whose own time is left out."""

        def call(*arguments):
            began = perf_counter()
            value = function(*arguments)
            self._start += perf_counter() - began
            return value

        return call

    def record(self, task):
        stats.reset()
        self._names, self._downloads, self.recording = [], {}, True
        try:
            return task()
        finally:
            self.recording = False

    def replay(self, task):
        """Return the gaps of one repeat."""
        self._gaps, self.replaying, self._start = [], True, perf_counter()
        try:
            task()
        finally:
            last, self.replaying = perf_counter() - self._start, False
        if len(self._gaps) != len(self._names):
            raise _Diverged(f"it made {len(self._gaps)} calls, not {len(self._names)}")
        return [*self._gaps, last]


meter = Meter()


def measure(task, repeats=7):
    """Return the `Measurement` of ``task()``, which must be seeded and leave its inputs unchanged.

    A first run often fills caches. If the repeats differ from it, a second run is recorded.
    """
    for _ in range(2):
        value, trace = meter.record(task), list(stats.trace)
        gc.collect()
        try:
            with memory.unwatched():
                least = np.min([meter.replay(task) for _ in range(repeats)], axis=0)
        except _Diverged as divergence:
            reason = str(divergence)
            continue
        gaps = np.zeros(len(trace) + 1)
        gaps[[not call.in_graph for call in trace] + [True]] = least
        return Measurement(value, trace, gaps)
    raise RuntimeError(f"the task does not repeat itself: {reason}")

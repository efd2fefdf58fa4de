"""The time that a GPU would take over a run of the host runtime. benchmarks/gpu.md explains it.

Every constant here is an assumption. None was measured on a device.
"""

from __future__ import annotations

from typing import NamedTuple

from rcgls_backends.cuda.runtime import BLOCK, VECTOR_BLOCKS
from tests.hostcupy.meter import Measurement
from tests.hostcupy.stats import SECTOR_BYTES, Call

_MICROSECOND, _NANOSECOND = 1e-6, 1e-9
#: The host's time in NVIDIA's code: to queue a kernel or a copy, to call a library or launch a
#: graph, to prepare one node of a graph, and to wake after a wait.
_LAUNCH, _LIBRARY_CALL, _NODE, _WAKE = (count * _MICROSECOND for count in (4, 10, 5, 10))
#: The device's time between one call and the next, and between the nodes of a graph.
_START, _START_IN_GRAPH = 2 * _MICROSECOND, 1 * _MICROSECOND
#: The share of the peak rate that memory traffic, products and factorisations reach.
_MEMORY, _PRODUCTS, _FACTORISATIONS = 0.8, 0.8, 0.1
_SOLVER_ROUTINES = ("potrf", "potrs", "syevd", "getrf", "getrs", "geqrf")
#: The cache's bandwidth over the memory's. The bytes a second of one multiprocessor, and of PCIe.
_CACHE_SPEEDUP, _PROCESSOR_BANDWIDTH, _BUS_BANDWIDTH = 4, 50e9, 12e9
#: What each load adds to a thread that has a few in flight, and each atomic to others at its place.
_LOAD, _ATOMIC = 100 * _NANOSECOND, 2 * _NANOSECOND
_WARP = 32
#: The most atomic additions to one sum, however large the problem: one from each warp of a grid.
_MOST_CONTENDED = VECTOR_BLOCKS * BLOCK // _WARP
#: Python time beyond this, between two calls, is taken for NumPy work that grows with the problem.
_LONGEST_FIXED_GAP = 300 * _MICROSECOND
#: The memory bus that the planner is told of, in bits. Only its product with the clock matters.
_BUS_WIDTH = 256


class Card(NamedTuple):
    """The maker's peak figures, in bytes and flops a second."""

    name: str
    processors: int
    bandwidth: float
    float32_flops: float
    float64_slowdown: int
    #: On the tensor cores, with sums in float32.
    float16_flops: float

    def attributes(self) -> dict[str, int]:
        """Return what the planner reads from such a device. Clocks are in kHz."""
        lanes = 128  # The planner's count for the host runtime's compute capability.
        return {
            "MultiProcessorCount": self.processors,
            "SingleToDoublePrecisionPerfRatio": self.float64_slowdown,
            "ClockRate": int(self.float32_flops / (2 * lanes * self.processors) / 1000),
            "MemoryClockRate": int(self.bandwidth / (2 * _BUS_WIDTH / 8) / 1000),
            "GlobalMemoryBusWidth": _BUS_WIDTH,
        }

    def seconds(self, run: Measurement, copies: float = 1.0) -> float:
        """Play a run through one stream, as if each call served that many copies of its data."""
        host = device = 0.0
        nodes = 0
        for call, gap in zip(run.trace, run.gaps, strict=False):
            host += _python_seconds(gap, copies)
            if call.name == "wait":
                host = max(host, device) + _WAKE
            elif call.name == "capture":
                host, nodes = host + _LAUNCH, nodes + 1
            elif call.name == "instantiate":
                host, nodes = host + nodes * _NODE, 0
            elif call.in_graph:
                device += _START_IN_GRAPH + self.busy_seconds(call, copies)
            else:
                is_plain = call.work or call.name in ("upload", "download", "device", "memset")
                host += _LAUNCH if is_plain else _LIBRARY_CALL
                device = max(host, device) + _START + self.busy_seconds(call, copies)
        return max(host + _python_seconds(run.gaps[-1], copies), device)

    def busy_seconds(self, call: Call, copies: float = 1.0) -> float:
        """Return the time of one call on the device: the longest that any one limit imposes."""
        if call.name in ("upload", "download"):
            return copies * call.bytes / _BUS_BANDWIDTH
        memory = copies * call.bytes / (_MEMORY * self.bandwidth)
        if call.work is not None:
            return max(memory, *self._kernel_limits(call, copies))
        if call.name in ("spMV", "spMM"):  # Each nonzero fetches a sector of the vector.
            fetched = call.bytes + SECTOR_BYTES * call.flops / 2
            return max(memory, copies * fetched / self._cache_bandwidth)
        share = _FACTORISATIONS if call.name in _SOLVER_ROUTINES else _PRODUCTS
        return max(memory, copies * call.flops / (share * self._flops(call.dtype)))

    def _kernel_limits(self, call: Call, copies: float) -> list[float]:
        work = call.work
        occupancy = min(1.0, copies * work.blocks / self.processors)
        float64_flops = 2 * _WARP * copies * work.float64_instructions
        contended = min(copies * work.contended_atomics, _MOST_CONTENDED)
        return [
            copies * SECTOR_BYTES * work.requests / self._cache_bandwidth,
            float64_flops / (_PRODUCTS * occupancy * self._flops("float64")),
            SECTOR_BYTES * work.busiest_block / _PROCESSOR_BANDWIDTH,
            _LOAD * work.longest_thread,
            _ATOMIC * max(work.contended_atomics, contended),
        ]

    @property
    def _cache_bandwidth(self) -> float:
        return _CACHE_SPEEDUP * self.bandwidth

    def _flops(self, dtype: str) -> float:
        if dtype == "float16":
            return self.float16_flops
        return self.float32_flops / (self.float64_slowdown if dtype == "float64" else 1)


def _python_seconds(gap: float, copies: float) -> float:
    fixed = min(gap, _LONGEST_FIXED_GAP)
    return fixed + copies * (gap - fixed)


CARDS = [
    Card("T4", 40, 320e9, 8.1e12, 32, 65e12),
    Card("RTX 4090", 128, 1008e9, 82.6e12, 64, 165e12),
    Card("A100", 108, 1555e9, 19.5e12, 2, 312e12),
]

"""Counts of what CuPy asks of the device."""

from collections import Counter
from typing import NamedTuple

#: A GPU moves global memory in sectors of this size.
SECTOR_BYTES = 32


class Work(NamedTuple):
    """What one launch of a kernel did. The fields after `threads` are `Counts` in rt.h."""

    blocks: int
    threads: int
    multiply_adds: int
    #: Float64 instructions, one for a whole warp.
    float64_instructions: int
    #: The distinct sectors that it used, and the sum of those that each warp used.
    sectors: int
    requests: int
    #: Atomic operations, and the most of them on one sector.
    atomics: int
    contended_atomics: int
    #: The most requests of one block, and the most loads of one thread.
    busiest_block: int
    longest_thread: int


class Call(NamedTuple):
    """A kernel, a library's routine, or one of these.

    - "upload", "download", "device" (a copy within it) and "memset";
    - "wait", where the host waits;
    - "capture", a call that was only added to a graph, and "instantiate", which ends that;
    - "graph", a graph's launch. Its nodes follow, with `in_graph` set.
    """

    name: str
    bytes: int = 0
    flops: float = 0
    dtype: str = "float64"
    work: Work | None = None
    in_graph: bool = False


class Stats:
    """What was asked of the device since `reset`.

    - `calls`: what Python queued or captured. The launch of a graph, counted in `graphs`, is one.
    - `kernels` and `library`: those that ran, by name, in a graph or not.
    - `flops` of cuBLAS products by (name, dtype), and `kernel_flops`, two a multiply-add, by name.
    - `copies`, and the bytes `copied` and `largest`, by "upload", "download" and "device".
    - `memsets` and `syncs`; `live` and `peak`, the bytes in use in CuPy's default pool.
    - `trace`: every `Call` in order. Its length seeds the order of a launch's blocks.
    """

    def __init__(self):
        self.pool = None
        self.reset()

    def reset(self):
        """Zero the counts, and start the peak from what is live."""
        self.kernels, self.library = Counter(), Counter()
        self.flops, self.kernel_flops = Counter(), Counter()
        self.copies, self.copied, self.largest = Counter(), Counter(), Counter()
        self.calls = self.graphs = self.memsets = self.syncs = 0
        self.peak, self.trace = self.live, []

    @property
    def live(self):
        return self.pool.used_bytes() if self.pool else 0

    @property
    def launches(self):
        return self.kernels.total()

    @property
    def bytes(self):
        """The memory traffic of all calls."""
        return sum(call.bytes for call in self.trace)


stats = Stats()

"""Counts of what CuPy asks of the device."""

from collections import Counter
from typing import NamedTuple


class Call(NamedTuple):
    """One call to the device. Our kernels do their arithmetic in float64."""

    name: str
    bytes: int = 0
    flops: float = 0
    dtype: str = "float64"


class Stats:
    """What was asked of the device since `reset`.

    - `kernels` and `library`: calls by name.
    - `flops` of cuBLAS products by (name, dtype), and `kernel_flops`, two a multiply-add, by name.
    - `copies`, and the bytes `copied` and `largest`, by "upload", "download" and "device".
    - `memsets` and `syncs`; `live` and `peak`, the bytes in use in CuPy's pool.
    - `trace`: every call in order, and a "wait" wherever the host waits.
    """

    def __init__(self):
        self.pool = None
        self.reset()

    def reset(self):
        """Zero the counts, and start the peak from what is live."""
        self.kernels = Counter()
        self.library = Counter()
        self.flops = Counter()
        self.kernel_flops = Counter()
        self.copies, self.copied, self.largest = Counter(), Counter(), Counter()
        self.memsets, self.syncs, self.peak, self.trace = 0, 0, self.live, []

    def note(self, *call):
        self.trace.append(Call(*call))

    @property
    def live(self):
        return self.pool.used_bytes() if self.pool else 0

    @property
    def launches(self):
        return self.kernels.total()

    @property
    def calls(self):
        """Everything that is queued on a stream."""
        return self.launches + self.library.total() + self.copies.total() + self.memsets


stats = Stats()

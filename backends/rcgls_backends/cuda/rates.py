"""What the planner is told of a device's speed."""

from __future__ import annotations

from ..interface.operator import Rates
from .space import CudaSpace

#: Entries that keep one multiprocessor busy for longer than a launch takes.
_ENTRIES_A_PROCESSOR = 16_384
#: The seconds of an iteration's calls and its wait.
_ITERATION_SECONDS = 1.5e-4
#: A block has at least the first of these columns, unless that would leave fewer blocks than the
#: second, which would cost more epochs. It always has the third, if the matrix does.
_USUAL_BLOCK, _FEWEST_BLOCKS, _SMALLEST_BLOCK = 512, 16, 32
#: A mid-range card's bytes a second and clock in hertz, for a driver that does not state them.
_USUAL_BANDWIDTH, _USUAL_CLOCK = 7e11, 1.5e9
#: The compute capabilities whose multiprocessors have 64 float32 lanes. The rest have 128.
_HALF_WIDTH = ("60", "70", "75", "80")
_KILOHERTZ = 1000


def device_rates(space: CudaSpace, size: int, entries: int, bytes_an_entry: int) -> Rates:
    """Return the rates for a matrix with that many columns and stored entries."""
    processors = space.attributes["MultiProcessorCount"]
    float32_speedup = space.attributes["SingleToDoublePrecisionPerfRatio"]
    # An epoch reads each entry twice.
    entries_a_second = _bandwidth(space) / (2 * bytes_an_entry)
    filling_the_device = _ENTRIES_A_PROCESSOR * processors * size // max(entries, 1)
    block_size = min(max(filling_the_device, _USUAL_BLOCK), size // _FEWEST_BLOCKS)
    return Rates(
        flops_per_entry=_float32_flops(space) / float32_speedup / entries_a_second,
        block_size=max(block_size, min(size, _SMALLEST_BLOCK)),
        float32_speedup=float32_speedup,
        overhead=_ITERATION_SECONDS * entries_a_second,
    )


def _bandwidth(space: CudaSpace) -> float:
    """Return the memory's peak bytes a second. It transfers twice in each cycle."""
    clock = _KILOHERTZ * space.attributes.get("MemoryClockRate", 0)
    bus_bytes = space.attributes.get("GlobalMemoryBusWidth", 0) / 8
    return 2 * clock * bus_bytes or _USUAL_BANDWIDTH


def _float32_flops(space: CudaSpace) -> float:
    """Return the peak flops a second. Each lane multiplies and adds in each cycle."""
    clock = _KILOHERTZ * space.attributes.get("ClockRate", 0) or _USUAL_CLOCK
    lanes = 64 if space.device.compute_capability in _HALF_WIDTH else 128
    return 2 * space.attributes["MultiProcessorCount"] * lanes * clock

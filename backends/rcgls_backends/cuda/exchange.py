"""Choose among CUDA devices, and share their memory with PyTorch and JAX."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ..interface.arrays import library

#: CuPy's pool may keep this much spare memory, so that a run of small fits allocates it only once.
SPARE_BYTES = 1 << 26


def device_count() -> int:
    """Return the number of devices that CuPy sees: 0 if it or the driver is missing."""
    try:
        import cupy

        return int(cupy.cuda.runtime.getDeviceCount())
    except (ImportError, RuntimeError):
        return 0


def current_device(number: int | None) -> AbstractContextManager[object]:
    """Return the context in which that device is CuPy's current one. None changes nothing."""
    if number is None or not device_count():
        return nullcontext()
    import cupy

    device: AbstractContextManager[object] = cupy.cuda.Device(number)
    return device


def to_cupy(array: Any) -> Any:
    """Return a CuPy view of another library's array. DLPack orders the two libraries' streams."""
    import cupy

    if library(array) != "torch":
        return cupy.from_dlpack(array)
    import torch

    # PyTorch exports a tensor only from its own current device, and only with no pending sign.
    with torch.cuda.device(array.device):
        return cupy.from_dlpack(array.resolve_conj().resolve_neg())


def from_cupy(x: Any, xp: Any) -> Any:
    """Return a copy of a CuPy array, in memory that the other library has allocated.

    A view would go back to CuPy's pool when dropped, while that library's streams might still be
    reading it. For the same reason, the copy is finished before this returns.
    """
    with x.device:
        packed = x.copy()  # PyTorch takes no negative strides.
        owned = xp.asarray(xp.from_dlpack(packed), copy=True)
        if hasattr(owned, "block_until_ready"):  # JAX queues its work from another thread.
            owned.block_until_ready()
        x.device.synchronize()
    return owned


def release_spare_memory(number: int | None) -> None:
    """Return the spare memory of CuPy's pool to a device, where other libraries can use it."""
    import cupy

    with current_device(number):
        pool = cupy.get_default_memory_pool()
        if pool.free_bytes() > SPARE_BYTES:
            pool.free_all_blocks()

"""One description of a device, whichever library names it."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

from .arrays import is_sparse, library


class Device(NamedTuple):
    """A kind of device, such as "cpu" or "cuda", and which one. None means any, or the current."""

    kind: str
    number: int | None = None

    def __str__(self) -> str:
        return self.kind if self.number is None else f"{self.kind}:{self.number}"

    def includes(self, other: Device) -> bool:
        """Tell whether an array on the other device is already on this one."""
        return self.kind == other.kind and self.number in (None, other.number)


CPU = Device("cpu")


def parse_device(device: Any) -> Device | None:
    """Read "cpu", "cuda", "cuda:1" or a library's device object. Return None for anything else."""
    if isinstance(device, str):
        if numbered := re.fullmatch(r"cuda:([0-9]{1,4})", device):
            return Device("cuda", int(numbered[1]))
        return Device(device) if device in ("cpu", "cuda") else None
    if not type(device).__name__.lower().endswith("device"):
        return None
    name = library(device)
    if name == "cupy":
        return Device("cuda", device.id)
    if name == "torch":
        return CPU if device.type == "cpu" else Device(device.type, device.index)
    if name.startswith("jax"):
        kind = "cuda" if device.platform == "gpu" else device.platform
        return CPU if kind == "cpu" else Device(kind, device.local_hardware_id)
    # The array API standard says nothing of a device object, so only its text can tell.
    return CPU if "cpu" in str(device).lower() else Device(str(device))


def device_of(array: Any) -> Device:
    """Return the device of a dense or sparse array of any library."""
    device = getattr(array.data if is_sparse(array) else array, "device", "cpu")
    return parse_device(device) or Device(str(device))

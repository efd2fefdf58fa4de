"""The CUDA runtime and driver of one device, whose memory is the host's."""

import ctypes
import itertools
import math
import os
import time
from dataclasses import dataclass

from . import ptx
from .compiler import HERE, build
from .stats import stats

MEMORY = int(os.environ.get("HOSTCUPY_MEMORY") or 8 << 30)

_MAX_BLOCK, _MAX_GRID, _MAX_THREADS = (1024, 1024, 64), (2**31 - 1, 65535, 65535), 1024
_SHARED, _SHARED_ON_REQUEST = 48 << 10, 99 << 10
#: A consumer card of compute capability 8.6. Attributes that are not named read 0.
ATTRIBUTES = {
    **{f"MaxBlockDim{axis}": limit for axis, limit in zip("XYZ", _MAX_BLOCK, strict=True)},
    **{f"MaxGridDim{axis}": limit for axis, limit in zip("XYZ", _MAX_GRID, strict=True)},
    "MaxThreadsPerBlock": _MAX_THREADS,
    "MaxThreadsPerMultiProcessor": 1536,
    "MaxSharedMemoryPerBlock": _SHARED,
    "MaxSharedMemoryPerBlockOptin": _SHARED_ON_REQUEST,
    "MultiProcessorCount": 68,
    "SingleToDoublePrecisionPerfRatio": 64,
    "WarpSize": 32,
}


def _constant(value):
    return lambda *_, **__: value


class Runtime:
    """The CUDA runtime of one device, on which all work is done at once. The names are CuPy's."""

    def __init__(self, module):
        self._module, self._device, self._pinned, self._times = module, {}, {}, {}
        self._libc = ctypes.CDLL(None)
        self._libc.aligned_alloc.restype = ctypes.c_void_p
        self._attributes = {
            getattr(module, f"cudaDevAttr{name}"): value for name, value in ATTRIBUTES.items()
        }
        self._attributes |= {75: 8, 76: 6}  # The compute capability.
        handles = itertools.count(16)
        for name in ("eventCreate", "streamCreate"):
            setattr(self, name, lambda *_: next(handles))
            setattr(self, name + "WithFlags", lambda *_: next(handles))

    getDevice = streamIsCapturing = deviceCanAccessPeer = eventQuery = streamQuery = staticmethod(
        _constant(0)
    )
    _ensure_context = streamDestroy = streamWaitEvent = staticmethod(_constant(None))
    driverGetVersion = runtimeGetVersion = staticmethod(_constant(13000))
    getDeviceCount = staticmethod(_constant(1))

    def setDevice(self, device):
        if device != 0:
            raise self._module.CUDARuntimeError(101)

    def deviceGetAttribute(self, attribute, device):
        self.setDevice(device)
        return self._attributes.get(attribute, 0)

    def getDeviceProperties(self, device):
        known = {name[0].lower() + name[1:]: value for name, value in ATTRIBUTES.items()}
        return known | {
            "name": b"hostcupy (no GPU)",
            "major": 8,
            "minor": 6,
            "totalGlobalMem": MEMORY,
        }

    def memGetInfo(self):
        return MEMORY - sum(self._device.values()), MEMORY

    def _allocate(self, table, size):
        pointer = self._libc.aligned_alloc(
            ctypes.c_size_t(512), ctypes.c_size_t((size // 512 + 1) * 512)
        )
        if not pointer:
            raise self._module.CUDARuntimeError(2)
        ctypes.memset(pointer, 0xFF, size)  # Memory that was never written reads as NaN.
        table[pointer] = size
        return pointer

    def malloc(self, size):
        if size > self.memGetInfo()[0]:
            raise self._module.CUDARuntimeError(2)
        return self._allocate(self._device, size)

    def hostAlloc(self, size, flags):
        return self._allocate(self._pinned, size)

    def free(self, pointer, address=ctypes.c_void_p):
        self._device.pop(pointer, None)
        self._pinned.pop(pointer, None)
        self._libc.free(address(pointer))

    freeHost = free

    def pointerGetMemoryType(self, pointer):
        for kind, table in (2, self._device), (1, self._pinned):
            if any(start <= pointer < start + size for start, size in list(table.items())):
                return kind
        return 0

    def pointerGetAttributes(self, pointer):
        kind = self.pointerGetMemoryType(pointer)
        return self._module.PointerAttributes(
            0 if kind else -2, pointer * (kind > 0), pointer * (kind < 2), kind
        )

    def memcpyAsync(self, target, source, size, kind, stream):
        if kind == self._module.memcpyDefault:
            kind = (self.pointerGetMemoryType(target) == 2) + 2 * (
                self.pointerGetMemoryType(source) == 2
            )
        ctypes.memmove(target, source, size)
        if way := (None, "upload", "download", "device")[kind]:
            stats.note(way, size * (1 + (way == "device")))
            stats.copies[way] += 1
            stats.copied[way] += size
            stats.largest[way] = max(stats.largest[way], size)
        return way

    def memcpy(self, target, source, size, kind):
        if self.memcpyAsync(target, source, size, kind, 0) != "device":
            self.deviceSynchronize()

    def memset(self, pointer, value, size, stream=0):
        stats.memsets += 1
        stats.note("memset", size)
        ctypes.memset(pointer, value, size)

    memsetAsync = memset

    def deviceSynchronize(self, *_):
        stats.syncs += 1
        stats.note("wait")

    streamSynchronize = eventSynchronize = deviceSynchronize

    def eventRecord(self, event, stream):
        self._times[event] = time.perf_counter()

    def eventDestroy(self, event):
        self._times.pop(event, None)

    def eventElapsedTime(self, start, end):
        return 1000 * (self._times[end] - self._times[start])


@dataclass
class _Function:
    name: str
    code: object
    module: ptx.Module
    most_dynamic: int


class Driver:
    """Modules and launches. The names are CuPy's."""

    def __init__(self, module):
        self._module, self._modules, self._functions = module, [None], [None]
        self._runtime = build(
            (HERE / "rt.c").read_text(), "-O2", "-Wl,-Bsymbolic", mode=ctypes.RTLD_GLOBAL
        )
        self._runtime.rt_launch.argtypes = [ctypes.c_void_p] * 3 + [ctypes.c_int] * 2
        self._fused = ctypes.c_uint64.in_dll(self._runtime, "rt_fused")
        self._sectors = ctypes.c_uint64.in_dll(self._runtime, "rt_sectors")

    ctxGetCurrent = staticmethod(_constant(1))
    ctxGetDevice = staticmethod(_constant(0))
    ctxSetCurrent = moduleUnload = staticmethod(_constant(None))

    def _error(self, status, reason):
        """Build the error by hand, since its class would ask the driver for the text."""
        error = self._module.CUDADriverError.__new__(self._module.CUDADriverError)
        error.args, error.status = (reason,), status
        return error

    def moduleLoadData(self, image):
        module = ptx.Module(bytes(image).rstrip(b"\0").decode())
        self._modules.append((module, build(module.source, "-O1"), {}))
        return len(self._modules) - 1

    def moduleGetFunction(self, handle, name):
        module, library, found = self._modules[handle]
        if name not in module.entries:
            raise self._error(500, f"CUDA_ERROR_NOT_FOUND: {name}")
        if name not in found:
            found[name], code = len(self._functions), library[ptx.identifier(name)]
            self._functions.append(
                _Function(name, code, module, _SHARED - module.entries[name].shared)
            )
        return found[name]

    def funcGetAttribute(self, attribute, handle):
        function = self._functions[handle]
        entry = function.module.entries[function.name]
        return {0: entry.most_threads, 1: entry.shared, 8: function.most_dynamic}.get(attribute, 0)

    def funcSetAttribute(self, handle, attribute, value):
        if attribute == 8:
            if value + self.funcGetAttribute(1, handle) > _SHARED_ON_REQUEST:
                raise self._error(1, f"CUDA_ERROR_INVALID_VALUE: {value} bytes of shared memory")
            self._functions[handle].most_dynamic = value

    def launchKernel(self, handle, gx, gy, gz, bx, by, bz, dynamic, stream, parameters, extra):
        function, shape = self._functions[handle], (gx, gy, gz, bx, by, bz)
        if (
            not all(
                1 <= size <= limit
                for size, limit in zip(shape, _MAX_GRID + _MAX_BLOCK, strict=True)
            )
            or math.prod(shape[3:]) > self.funcGetAttribute(0, handle)
            or not 0 <= dynamic <= function.most_dynamic
        ):
            launch = f"{function.name}: grid {shape[:3]}, block {shape[3:]}, {dynamic} shared bytes"
            raise self._error(1, f"CUDA_ERROR_INVALID_VALUE: {launch}")
        stats.kernels[function.name] += 1
        module, sizes = function.module, (ctypes.c_uint * 6)(*shape)
        if outcome := self._runtime.rt_launch(
            function.code, parameters, sizes, module.waits, module.shared + dynamic
        ):
            raise self._error(
                719, f"CUDA_ERROR_LAUNCH_FAILED: {function.name} {('trapped', 'hung')[outcome - 1]}"
            )
        stats.kernel_flops[function.name] += 2 * self._fused.value
        stats.note(function.name, 32 * self._sectors.value, 2 * self._fused.value)

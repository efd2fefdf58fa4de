"""The CUDA runtime of two devices, whose memory is the host's."""

import ctypes
from functools import partial

from .memory import DEVICES, MEMORY, PINNED, READ, WRITE, current, memory
from .meter import meter
from .stats import Call, stats
from .streams import LEGACY, streams

MAX_BLOCK, MAX_GRID, MAX_THREADS = (1024, 1024, 64), (2**31 - 1, 65535, 65535), 1024
SHARED, SHARED_ON_REQUEST = 48 << 10, 99 << 10
#: A consumer card of compute capability 8.6. Attributes that are not named read 0.
ATTRIBUTES = {
    **{f"MaxBlockDim{axis}": limit for axis, limit in zip("XYZ", MAX_BLOCK, strict=True)},
    **{f"MaxGridDim{axis}": limit for axis, limit in zip("XYZ", MAX_GRID, strict=True)},
    "MaxThreadsPerBlock": MAX_THREADS,
    "MaxThreadsPerMultiProcessor": 1536,
    "MaxSharedMemoryPerBlock": SHARED,
    "MaxSharedMemoryPerBlockOptin": SHARED_ON_REQUEST,
    "MultiProcessorCount": 68,
    "SingleToDoublePrecisionPerfRatio": 64,
    "WarpSize": 32,
}


#: cudaError_t.
_OUT_OF_MEMORY, _INVALID_DEVICE = 2, 101
#: cudaMemoryType.
_UNREGISTERED, _HOST, _DEVICE = 0, 1, 2
#: The direction of a copy, by whether its source and its target are on a device.
_DIRECTIONS = {
    (False, False): "host",
    (False, True): "upload",
    (True, False): "download",
    (True, True): "device",
}


def constant(value):
    return staticmethod(lambda *_, **__: value)


class Runtime:
    """CuPy's names for the runtime's functions. The devices have no access to each other."""

    def __init__(self, module):
        self._module = module
        self._attributes = {
            getattr(module, f"cudaDevAttr{name}"): value for name, value in ATTRIBUTES.items()
        }
        self._attributes |= {75: 8, 76: 6}  # The compute capability.

    deviceCanAccessPeer = streamGetPriority = constant(0)
    _ensure_context = graphUpload = constant(None)
    driverGetVersion = runtimeGetVersion = constant(13000)
    getDeviceCount = constant(DEVICES)

    streamCreate = streamCreateWithFlags = streamCreateWithPriority = streams.create
    streamGetFlags, streamDestroy = streams.flags, streams.destroy
    streamSynchronize, streamQuery = streams.synchronize, streams.query
    deviceSynchronize, streamWaitEvent = streams.synchronize_device, streams.wait_for_event
    eventCreate = eventCreateWithFlags = streams.create_event
    eventRecord, eventDestroy = streams.record_event, streams.destroy_event
    eventSynchronize, eventQuery = streams.synchronize_event, streams.query_event
    eventElapsedTime = streams.elapsed_milliseconds
    streamBeginCapture, streamEndCapture = streams.begin_capture, streams.end_capture
    streamIsCapturing = streams.is_capturing
    graphInstantiate, graphLaunch = streams.instantiate, streams.launch_graph
    graphDestroy = graphExecDestroy = streams.destroy_graph

    def _check_device(self, device):
        if not 0 <= device < DEVICES:
            raise self._module.CUDARuntimeError(_INVALID_DEVICE)

    def getDevice(self, current=current):  # CuPy calls it until the interpreter's very end.
        return current.device

    def setDevice(self, device):
        self._check_device(device)
        current.device = device

    def deviceGetAttribute(self, attribute, device):
        self._check_device(device)
        return self._attributes.get(attribute, 0)

    def getDeviceProperties(self, device):
        self._check_device(device)
        known = {name[0].lower() + name[1:]: value for name, value in ATTRIBUTES.items()}
        return known | {
            "name": b"hostcupy (no GPU)",
            "major": 8,
            "minor": 6,
            "totalGlobalMem": MEMORY,
        }

    def memGetInfo(self):
        return MEMORY - memory.used(current.device), MEMORY

    def _allocate(self, size, device):
        streams.check_allocation()
        pointer = memory.allocate(size, device)
        if not pointer:
            raise self._module.CUDARuntimeError(_OUT_OF_MEMORY)
        return pointer

    def malloc(self, size):
        if size > self.memGetInfo()[0]:
            raise self._module.CUDARuntimeError(_OUT_OF_MEMORY)
        return self._allocate(size, current.device)

    def hostAlloc(self, size, flags):
        return self._allocate(size, PINNED)

    free = freeHost = memory.free

    def pointerGetMemoryType(self, pointer):
        device = memory.device_of(pointer)
        if device >= 0:
            return _DEVICE
        return _HOST if device == PINNED else _UNREGISTERED

    def pointerGetAttributes(self, pointer):
        kind, device = self.pointerGetMemoryType(pointer), memory.device_of(pointer)
        return self._module.PointerAttributes(
            0 if kind == _HOST else device,
            0 if kind == _UNREGISTERED else pointer,
            0 if kind == _DEVICE else pointer,
            kind,
        )

    def memcpyAsync(self, target, source, size, kind, stream):
        if meter.replaying:
            return meter.skip("copy", target)
        places = memory.device_of(source), memory.device_of(target)
        direction = _DIRECTIONS[places[0] >= 0, places[1] >= 0]
        stream = streams.find(stream)
        if min(places) < PINNED:  # A graph would keep the address of an array that may be freed.
            streams.refuse_in_capture(stream)
        work = partial(_copy, target, source, size, direction)
        return streams.submit(stream, "copy", work, (target, source))

    def memcpy(self, target, source, size, kind):
        self.memcpyAsync(target, source, size, kind, LEGACY)
        if min(memory.device_of(source), memory.device_of(target)) < 0:
            streams.synchronize(LEGACY)

    def memcpyPeerAsync(self, target, target_device, source, source_device, size, stream=LEGACY):
        self.memcpyAsync(target, source, size, None, stream)

    memcpyPeer = memcpyPeerAsync

    def memsetAsync(self, pointer, value, size, stream=LEGACY):
        if meter.replaying:
            return meter.skip("memset")
        work = partial(_fill, pointer, value, size)
        return streams.submit(streams.find(stream), "memset", work, (pointer,))

    memset = memsetAsync


def _copy(target, source, size, direction):
    memory.use("a copy", source, size, READ, any_device=True)
    memory.use("a copy", target, size, WRITE, any_device=True)
    ctypes.memmove(target, source, size)
    if direction == "download":
        meter.keep_download(target, size)
    stats.copies[direction] += 1
    stats.copied[direction] += size
    stats.largest[direction] = max(stats.largest[direction], size)
    return Call(direction, 2 * size if direction == "device" else size)


def _fill(pointer, value, size):
    memory.use("a memset", pointer, size, WRITE)
    ctypes.memset(pointer, value, size)
    stats.memsets += 1
    return Call("memset", size)

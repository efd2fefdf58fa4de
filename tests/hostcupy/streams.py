"""Streams, events and graphs.

Work runs as soon as it is queued. Each stream keeps a vector clock of the work that it is sure to
come after, so that memory.c can refuse an access that only luck put in order.
"""

import itertools
import time
from dataclasses import dataclass, field

from .memory import DEVICES, Fault, current, memory
from .meter import meter
from .stats import Call, stats

#: The handle of the default stream. Handles 1 and 2 are its other names.
LEGACY = 0
_NON_BLOCKING, _RELAXED = 1, 2
#: cudaError_t.
_INVALID_HANDLE, _ILLEGAL_STATE = 400, 401
_UNSUPPORTED, _INVALIDATED, _ISOLATION, _IMPLICIT, _CAPTURED_EVENT = 900, 901, 905, 906, 907


@dataclass
class _Graph:
    mode: int
    #: The name, the work and the pointers of each operation.
    nodes: list = field(default_factory=list)
    valid: bool = True
    #: The last allocation before the capture ended.
    serial: int = 0


@dataclass
class _Stream:
    number: int
    device: int
    blocking: bool
    #: For each stream, the last of its operations that this stream's next one comes after.
    clock: dict = field(default_factory=dict)
    capture: _Graph | None = None


@dataclass
class _Event:
    clock: dict = field(default_factory=dict)
    time: float = 0.0
    capture: _Graph | None = None


def _merge(clock, other):
    for stream, operation in other.items():
        clock[stream] = max(clock.get(stream, 0), operation)


class Streams:
    """Streams, events and graphs, by handle. `error` is CuPy's class for the runtime's errors."""

    def __init__(self):
        self.error = RuntimeError
        self._handles, self._operations = itertools.count(16), itertools.count(1)
        self._legacy = [_Stream(1 + device, device, True) for device in range(DEVICES)]
        self._streams, self._events, self._graphs = {}, {}, {}
        #: The streams with work that the host has not waited for, and those being captured.
        self._busy, self._capturing = {}, {}
        #: The host's own clock, for the busy streams.
        self._seen = {}

    def create(self, flags=0, priority=0):
        handle = next(self._handles)
        self._streams[handle] = _Stream(handle, current.device, not flags & _NON_BLOCKING)
        return handle

    def destroy(self, handle):
        self._streams.pop(handle, None)
        if self._capturing.pop(handle, None):
            memory.captures -= 1

    def flags(self, handle):
        return 0 if self.find(handle).blocking else _NON_BLOCKING

    def find(self, handle):
        if handle <= 2:
            return self._legacy[current.device]
        if handle not in self._streams:
            raise self.error(_INVALID_HANDLE)
        return self._streams[handle]

    # Order.

    def _follow_implicitly(self, stream):
        """The default stream and the blocking streams of its device wait for each other."""
        legacy = self._legacy[stream.device]
        if stream is legacy:
            for other in list(self._capturing.values()):
                if other.blocking and other.device == stream.device:
                    self._invalidate(other.capture, _IMPLICIT)
            for other in list(self._busy.values()):
                if other.blocking and other.device == stream.device:
                    _merge(stream.clock, other.clock)
        elif stream.blocking:
            _merge(stream.clock, legacy.clock)

    def _run(self, stream, work):
        self._follow_implicitly(stream)
        _merge(stream.clock, self._seen)
        others = [number for number in list(self._busy) if number != stream.number]
        unordered = [(number, stream.clock.get(number, 0)) for number in others]
        stream.clock[stream.number] = operation = next(self._operations)
        self._busy[stream.number] = stream
        memory.begin_operation(stream.number, operation, unordered)
        return work()

    def submit(self, stream, name, work, pointers=()):
        """Run ``work()``, which returns its `Call`, or add it to the stream's graph."""
        if stream.device != current.device and name != "copy":
            raise self.error(_INVALID_HANDLE)
        with memory.lock:
            if stream.capture is None:
                call = self._run(stream, work)
            elif stream.capture.valid:
                stream.capture.nodes.append((name, work, pointers))
                call = Call("capture")
            else:
                raise self.error(_INVALIDATED)
            stats.calls += 1
            self._note(name, call)

    def _note(self, name, call):
        stats.trace.append(call)
        meter.keep_name(name)

    def _wait(self, clock):
        """Let the host wait for the operations in a clock."""
        _merge(self._seen, clock)
        self._busy = {
            number: stream
            for number, stream in list(self._busy.items())
            if stream.clock[number] > self._seen.get(number, 0)
        }
        self._seen = {number: last for number, last in self._seen.items() if number in self._busy}
        if meter.replaying:
            meter.skip("wait")
        else:
            stats.syncs += 1
            self._note("wait", Call("wait"))

    def synchronize(self, handle):
        stream = self.find(handle)
        self.refuse_in_capture(stream)
        self._follow_implicitly(stream)
        self._wait(stream.clock)

    def synchronize_device(self):
        for stream in list(self._capturing.values()):
            if stream.device == current.device:
                self.refuse_in_capture(stream)
        clock = {}
        for stream in list(self._busy.values()):
            if stream.device == current.device:
                _merge(clock, stream.clock)
        self._wait(clock)

    def query(self, handle):
        self.refuse_in_capture(self.find(handle))
        return 0

    # Events.

    def create_event(self, flags=0):
        handle = next(self._handles)
        self._events[handle] = _Event()
        return handle

    def destroy_event(self, handle):
        self._events.pop(handle, None)

    def record_event(self, event, handle):
        stream = self.find(handle)
        if stream.capture is None:
            self._follow_implicitly(stream)
        clock = {n: last for n, last in stream.clock.items() if n in self._busy}
        self._events[event] = _Event(clock, time.perf_counter(), stream.capture)

    def wait_for_event(self, handle, event, flags=0):
        stream, event = self.find(handle), self._events[event]
        if stream.capture is event.capture:
            _merge(stream.clock, event.clock)
        elif stream.capture is not None:
            self._invalidate(stream.capture, _ISOLATION)
        else:
            raise NotImplementedError("hostcupy captures a graph from one stream only")

    def query_event(self, event):
        """Say that it is done, but order nothing: CuPy polls events for its own ends."""
        if (capture := self._events[event].capture) is not None:
            self._invalidate(capture, _CAPTURED_EVENT)
        return 0

    def synchronize_event(self, event):
        self.query_event(event)
        self._wait(self._events[event].clock)

    def elapsed_milliseconds(self, start, end):
        return 1000 * (self._events[end].time - self._events[start].time)

    # Graphs.

    def _invalidate(self, graph, status):
        graph.valid = False
        raise self.error(status)

    def refuse_in_capture(self, stream):
        """Raise, and spoil the graph, if the stream is being captured."""
        if stream.capture is not None:
            self._invalidate(stream.capture, _UNSUPPORTED)

    def check_allocation(self):
        """Only the relaxed mode, which is CuPy's default, lets a pool grow during a capture."""
        for stream in list(self._capturing.values()):
            if stream.capture.mode != _RELAXED:
                self.refuse_in_capture(stream)

    def is_capturing(self, handle):
        stream = self._streams.get(handle)
        return int(stream is not None and stream.capture is not None)

    def begin_capture(self, handle, mode=_RELAXED):
        stream = self.find(handle)
        if handle <= 2:
            raise self.error(_UNSUPPORTED)
        if stream.capture is not None:
            raise self.error(_ILLEGAL_STATE)
        stream.capture, self._capturing[handle] = _Graph(mode), stream
        memory.captures += 1

    def end_capture(self, handle):
        if handle not in self._capturing:
            raise self.error(_ILLEGAL_STATE)
        stream = self._capturing.pop(handle)
        graph, stream.capture = stream.capture, None
        memory.captures -= 1
        if not graph.valid:
            raise self.error(_INVALIDATED)
        graph.serial, handle = memory.serial, next(self._handles)
        self._graphs[handle] = graph
        return handle

    def instantiate(self, graph):
        handle = next(self._handles)
        self._graphs[handle] = self._graphs[graph]
        if meter.replaying:
            meter.skip("instantiate")
        else:
            self._note("instantiate", Call("instantiate"))
        return handle

    def destroy_graph(self, handle):
        self._graphs.pop(handle, None)

    def launch_graph(self, graph, handle):
        if meter.replaying:
            return meter.skip("graph")
        stream, graph = self.find(handle), self._graphs[graph]
        self.refuse_in_capture(stream)
        self.submit(stream, "graph", lambda: Call("graph"))
        stats.graphs += 1
        for name, work, pointers in graph.nodes:
            if any(memory.serial_of(pointer) > graph.serial for pointer in pointers):
                raise Fault(f"{name}: a graph points at memory that now belongs to another array")
            with memory.lock:
                stats.trace.append(self._run(stream, work)._replace(in_graph=True))
        return None


streams = Streams()

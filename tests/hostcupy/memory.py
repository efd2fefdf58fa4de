"""Device memory, and the Python side of the checks in memory.c."""

import ctypes
import os
import threading
from contextlib import contextmanager

from .compiler import HERE, build
from .stats import stats

DEVICES = 2
#: The bytes of each device.
MEMORY = int(os.environ.get("HOSTCUPY_MEMORY") or 8 << 30)
#: These match memory.c.
PINNED, READ, WRITE, _PAGE, _MAX_VIEWS, _MAX_STREAMS = -1, 0, 1, 512, 256, 256
_FAULTS = {
    3: "an access out of bounds, or to freed memory",
    4: "a misaligned access",
    5: "a race between threads",
    6: "an access to another device's memory",
    7: "a race between streams, neither of which waited for the other",
}
_Pair = ctypes.c_uint64 * 2


class Fault(BaseException):
    """What a device might get wrong in silence. No ``except Exception`` can hide it."""


class _Current(threading.local):
    device = 0
    #: The (start, end) of each array that the kernel being launched was given, if they are known.
    views = ()


current = _Current()


class _Context(ctypes.Structure):
    _fields_ = [
        ("operation", _Pair),
        ("device", ctypes.c_int64),
        ("check_races", ctypes.c_int64),
        ("view_count", ctypes.c_int64),
        ("unordered_count", ctypes.c_int64),
        ("views", _Pair * _MAX_VIEWS),
        ("unordered", _Pair * _MAX_STREAMS),
    ]


class Memory:
    """What cudaMalloc gave out, and which parts of that CuPy's pools gave to arrays."""

    def __init__(self):
        #: Looking for races takes 24 bytes an element. Large runs may switch it off.
        self.check_races = True
        #: The number of allocations so far, and of captures under way.
        self.serial = self.captures = 0
        #: Held for each operation, since memory.c has one context.
        self.lock = threading.RLock()
        self._segments, self._captured = {}, set()

    def load(self):
        """Compile the checks and the scheduler."""
        source = (HERE / "memory.c").read_text() + (HERE / "rt.c").read_text()
        self.library = library = build(source, "-O2", "-Wl,-Bsymbolic", mode=ctypes.RTLD_GLOBAL)
        u64, integer, pointer = ctypes.c_uint64, ctypes.c_int, ctypes.c_void_p
        library.rt_launch.argtypes = [pointer, pointer, pointer, integer, integer, u64]
        library.rt_mark.argtypes = [u64, u64, u64, integer]
        library.rt_add_segment.argtypes = [u64, u64, integer, integer]
        library.rt_use_range.argtypes = [u64, u64, integer, integer]
        library.aligned_alloc.argtypes, library.aligned_alloc.restype = [u64, u64], pointer
        for name in ("rt_remove_segment", "rt_device_of", "rt_serial_of", "free"):
            getattr(library, name).argtypes = [u64]
        self.device_of, self.serial_of = library.rt_device_of, library.rt_serial_of
        self.counts = (u64 * 8).in_dll(library, "rt_counts")
        self._context = _Context.in_dll(library, "rt_context")

    def used(self, device):
        return sum(size for size, place in list(self._segments.values()) if place == device)

    def allocate(self, size, device):
        """Return new memory, or None."""
        pointer = self.library.aligned_alloc(_PAGE, (size // _PAGE + 1) * _PAGE)
        if pointer:
            ctypes.memset(pointer, 0xFF, size)  # Memory that was never written reads as NaN.
            self.serial += 1
            self._segments[pointer] = size, device
            self.library.rt_add_segment(pointer, size, device, self.serial)
        return pointer

    def free(self, pointer):
        self._segments.pop(pointer, None)
        self.library.rt_remove_segment(pointer)
        self.library.free(pointer)

    def watch_pools(self, cupy):
        """Follow the arrays that pools give out, so that a pool's spare bytes are out of bounds."""
        allocated, freed = self._allocated, self._freed

        class Hook(cupy.cuda.MemoryHook):
            name = "hostcupy"

            def malloc_postprocess(self, size, mem_size, mem_ptr, **_):
                allocated(mem_ptr, size, mem_size)

            def free_postprocess(self, mem_size, mem_ptr, **_):
                freed(mem_ptr, mem_size)

        def allocate(size):
            array = stats.pool.malloc(size)
            if threading.current_thread() is not thread:  # A hook sees only its own thread.
                allocated(array.ptr, size, array.mem.size)
            stats.peak = max(stats.peak, stats.live)
            return array

        thread = threading.current_thread()
        self._hook, self._allocator = Hook().__enter__(), allocate
        cupy.cuda.set_allocator(allocate)

    def _allocated(self, pointer, size, reserved):
        if pointer:
            self.serial += 1
            self.library.rt_mark(pointer, size, reserved, self.serial)
            ctypes.memset(pointer, 0xFF, size)
            if self.captures:
                self._captured.add(pointer)
            else:
                self._captured.discard(pointer)

    def _freed(self, pointer, reserved):
        # A graph may go on using its temporaries, for as long as their pool gives them to no other.
        if pointer not in self._captured:
            self.library.rt_mark(pointer, 0, reserved, self.serial_of(pointer))

    @contextmanager
    def unwatched(self):
        """Let CuPy allocate at its own speed. All memory is in bounds afterwards."""
        import cupy

        self._hook.__exit__()
        cupy.cuda.set_allocator(stats.pool.malloc)
        try:
            yield
        finally:
            cupy.cuda.set_allocator(self._allocator)
            self._hook.__enter__()
            for pointer, (size, _) in list(self._segments.items()):
                self.library.rt_mark(pointer, size, size, 0)

    def begin_operation(self, stream, number, unordered):
        """Name the next operation, and the last of each other stream that it comes after."""
        context = self._context
        context.operation[:], context.device = (stream, number), current.device
        context.view_count, context.unordered_count = 0, len(unordered)
        context.unordered[: len(unordered)] = unordered

    def prepare_launch(self, views, check_races):
        context = self._context
        context.check_races = check_races and self.check_races
        context.view_count = len(views)
        context.views[: len(views)] = views

    def use(self, name, pointer, size, mode, any_device=False):
        """Check the operand of a copy or of a library's routine."""
        self.raise_fault(name, self.library.rt_use_range(pointer, size, mode, any_device))

    def raise_fault(self, name, outcome):
        if not outcome:
            return
        address = ctypes.c_uint64.in_dll(self.library, "rt_fault_address").value
        place = f"{address:#x}"
        for number, (start, end) in enumerate(self._context.views[: self._context.view_count]):
            if start <= address <= end:
                place = f"byte {address - start} of the {end - start} in array argument {number}"
        raise Fault(f"{name}: {_FAULTS[outcome]}, at {place}")


memory = Memory()

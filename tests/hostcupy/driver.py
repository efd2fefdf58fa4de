"""The CUDA driver: modules, and launches of their kernels."""

import ctypes
import math
from dataclasses import dataclass
from functools import partial

from . import ptx
from .compiler import build
from .device import MAX_BLOCK, MAX_GRID, SHARED, SHARED_ON_REQUEST, constant
from .memory import current, memory
from .meter import meter
from .stats import SECTOR_BYTES, Call, Work, stats
from .streams import streams

#: Outcomes of a launch that a device reports too. The rest of those in memory.c are faults.
_FAILURES = {1: "trapped", 2: "hung"}


@dataclass
class _Function:
    name: str
    code: object
    module: ptx.Module
    most_dynamic: int
    device: int


class _Parameters:
    """A copy of a launch's arguments, which a graph keeps."""

    def __init__(self, table, sizes):
        addresses = (ctypes.c_void_p * len(sizes)).from_address(table) if sizes else []
        self._values = [
            ctypes.create_string_buffer(ctypes.string_at(address, size), size)
            for address, size in zip(addresses, sizes, strict=True)
        ]
        self._as_parameter_ = (ctypes.c_void_p * len(sizes))(*map(ctypes.addressof, self._values))

    def words(self):
        """Return every eight bytes that might be a pointer, those inside structs too."""
        return [
            int.from_bytes(value.raw[start : start + 8], "little")
            for value in self._values
            for start in range(0, len(value) - 7, 8)
        ]


class Driver:
    """CuPy's names for the driver's functions."""

    def __init__(self, module):
        self._module, self._modules, self._functions = module, [None], [None]

    ctxSetCurrent = moduleUnload = constant(None)

    def ctxGetCurrent(self):
        return 1 + current.device

    def ctxGetDevice(self):
        return current.device

    def _error(self, status, reason):
        """Build the error by hand, since its class would ask the driver for the text."""
        error = self._module.CUDADriverError.__new__(self._module.CUDADriverError)
        error.args, error.status = (reason,), status
        return error

    def moduleLoadData(self, image):
        module = ptx.Module(bytes(image).rstrip(b"\0").decode())
        self._modules.append((module, build(module.source, "-O1"), {}, current.device))
        return len(self._modules) - 1

    def moduleGetFunction(self, handle, name):
        module, library, found, device = self._modules[handle]
        if name not in module.entries:
            raise self._error(500, f"CUDA_ERROR_NOT_FOUND: {name}")
        if name not in found:
            found[name], code = len(self._functions), library[ptx.identifier(name)]
            self._functions.append(
                _Function(name, code, module, SHARED - module.entries[name].shared, device)
            )
        return found[name]

    def funcGetAttribute(self, attribute, handle):
        function = self._functions[handle]
        entry = function.module.entries[function.name]
        return {0: entry.most_threads, 1: entry.shared, 8: function.most_dynamic}.get(attribute, 0)

    def funcSetAttribute(self, handle, attribute, value):
        if attribute == 8:
            if value + self.funcGetAttribute(1, handle) > SHARED_ON_REQUEST:
                raise self._error(1, f"CUDA_ERROR_INVALID_VALUE: {value} bytes of shared memory")
            self._functions[handle].most_dynamic = value

    def launchKernel(self, handle, gx, gy, gz, bx, by, bz, dynamic, stream, parameters, extra):
        function, shape = self._functions[handle], (gx, gy, gz, bx, by, bz)
        if meter.replaying:
            return meter.skip(function.name)
        self._check_launch(handle, shape, dynamic)
        try:
            stream, pointers = streams.find(stream), ()
            if stream.capture is not None:
                sizes = function.module.entries[function.name].parameter_sizes
                parameters = _Parameters(parameters, sizes)
                pointers = parameters.words()
            work = partial(self._run, function, shape, dynamic, parameters, current.views)
            return streams.submit(stream, function.name, work, pointers)
        except streams.error as error:
            raise self._error(error.status, f"{function.name}: {error}") from None

    def _check_launch(self, handle, shape, dynamic):
        function = self._functions[handle]
        if function.device != current.device:
            reason = f"{function.name} was loaded on device {function.device}"
            raise self._error(400, f"CUDA_ERROR_INVALID_HANDLE: {reason}")
        limits = zip(shape, MAX_GRID + MAX_BLOCK, strict=True)
        if (
            not all(1 <= size <= limit for size, limit in limits)
            or math.prod(shape[3:]) > self.funcGetAttribute(0, handle)
            or not 0 <= dynamic <= function.most_dynamic
        ):
            launch = f"{function.name}: grid {shape[:3]}, block {shape[3:]}, {dynamic} shared bytes"
            raise self._error(1, f"CUDA_ERROR_INVALID_VALUE: {launch}")

    def _run(self, function, shape, dynamic, parameters, views):
        name, module = function.name, function.module
        stats.kernels[name] += 1
        # CuPy's own kernels race on purpose, as in a scatter with repeated indices.
        memory.prepare_launch(views, check_races=not name.startswith("cupy"))
        sizes, seed = (ctypes.c_uint * 6)(*shape), len(stats.trace)
        outcome = memory.library.rt_launch(
            function.code, parameters, sizes, module.waits, module.shared + dynamic, seed
        )
        if outcome in _FAILURES:
            raise self._error(719, f"CUDA_ERROR_LAUNCH_FAILED: {name} {_FAILURES[outcome]}")
        memory.raise_fault(name, outcome)
        work = Work(math.prod(shape[:3]), math.prod(shape), *memory.counts)
        stats.kernel_flops[name] += 2 * work.multiply_adds
        return Call(name, SECTOR_BYTES * work.sectors, 2 * work.multiply_adds, work=work)

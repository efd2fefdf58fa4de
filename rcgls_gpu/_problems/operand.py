"""Put the caller's matrix on its backend, and clean up after it."""

from __future__ import annotations

import traceback
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from rcgls_backends import dispatch
from rcgls_backends.array_api import matrix_free
from rcgls_backends.array_api.embedded import ComplexAsReal
from rcgls_backends.cpu.space import CpuSpace
from rcgls_backends.cuda import exchange
from rcgls_backends.interface.arrays import is_sparse, library, to_host
from rcgls_backends.interface.devices import CPU, Device, device_of, parse_device
from rcgls_backends.interface.operator import Operator
from rcgls_backends.interface.space import Space

from .complex import side_by_side
from .inputs import is_complex, numeric_array
from .options import check_device

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Operand:
    """The caller's matrix, made real."""

    matrix: Operator
    is_complex: bool = False
    #: Whether it was copied from the host, to which answers then return.
    uploaded: bool = False
    #: Turns an answer into an array of the caller's library.
    give_back: Callable[[Any], Any] = lambda x: x
    #: What the plan should say of the device.
    note: str = ""

    def export(self, x: Any) -> Any:
        return self.give_back(to_host(x) if self.uploaded else x)


def with_operand(
    A: Any, b: Any, device: Any, task: Callable[[Operand], _Value], name: str = "A"
) -> _Value:
    """Run a task on A's device. With "auto", a GPU that is broken or too small is passed over."""
    wanted = check_device(device)
    if matrix_free.is_operator(A):
        return _run(lambda: _from_operator(A, b, wanted, name), task, library(b) != "cupy")
    array = _checked(A, name)
    on_host = dispatch.is_host(array)
    is_there = wanted is not None and wanted.includes(device_of(A))
    if on_host and device is not None and wanted != CPU and not is_there:
        return _on_gpu(A, array, wanted, task)
    if wanted is not None and not on_host and not is_there:
        raise ValueError(
            f"device='{wanted}' moves only data in host memory, and {name} is a {library(A)} "
            f"array on {device_of(A)}; move {name} yourself, or leave device as None."
        )
    try:
        return _run(lambda: _from_array(A, array, dispatch.as_matrix), task, on_host)
    finally:
        if library(array) == "cupy" and library(A) != "cupy":
            exchange.release_spare_memory(device_of(array).number)


def with_preferred_device(
    A: Any, device: Any, task: Callable[[Operand], _Value], name: str
) -> _Value:
    """As `with_operand`, but pass over a GPU that is absent, as for a model loaded elsewhere."""
    wanted = check_device(device)
    if device is None or (wanted is not None and wanted.kind != "cuda"):
        return with_operand(A, None, None, task, name)
    number = None if wanted is None else wanted.number
    is_present = number is not None and number < exchange.device_count()
    with exchange.current_device(number if is_present else None):
        return with_operand(A, None, "auto", task, name)


def _on_gpu(A: Any, array: Any, wanted: Device | None, task: Callable[[Operand], _Value]) -> _Value:
    """Upload a host array and run a task. If no device is named, fall back to the CPU."""
    from rcgls_backends.cuda.health import obstacle
    from rcgls_backends.cuda.space import DeviceMemoryError
    from rcgls_backends.cuda.storage import upload

    with exchange.current_device(_gpu_number(wanted)):
        reason = obstacle()
        if reason is None:
            try:
                return _run(lambda: _from_array(A, array, upload, uploaded=True), task, False)
            except DeviceMemoryError:
                if wanted is not None:
                    raise
                reason = "the GPU's memory is too small"
            except (ValueError, Warning):
                raise
            except Exception:
                reason = obstacle(again=True)
                if reason is None:
                    raise
            finally:
                exchange.release_spare_memory(None)
    if wanted is not None:
        raise RuntimeError(f"device='{wanted}' cannot be used: {reason}")
    note = f"; fell back to the CPU, since {reason}"
    return _run(lambda: _from_array(A, array, dispatch.as_matrix, note=note), task, True)


def _gpu_number(wanted: Device | None) -> int | None:
    """Return the number of the GPU to upload to, or None for the current one."""
    if wanted is None:
        return None
    if wanted.kind != "cuda":
        raise ValueError(
            f"device='{wanted}' is not a CUDA GPU; move the data there yourself, or use 'cpu'."
        )
    if wanted.number is not None and 0 < (count := exchange.device_count()) <= wanted.number:
        raise ValueError(
            f"device='{wanted}' does not exist; the last GPU here is 'cuda:{count - 1}'."
        )
    return wanted.number


def _run(make: Callable[[], Operand], task: Callable[[Operand], _Value], on_host: bool) -> _Value:
    try:
        return _inside(make(), task)
    except BaseException as error:
        if on_host:
            raise
        # A notebook keeps the last traceback, whose frames would keep the device's memory.
        if not isinstance(error, (ValueError, MemoryError, KeyboardInterrupt)):
            error.add_note("".join(["Raised at:\n", *traceback.format_tb(error.__traceback__)]))
        cause: BaseException | None = error
        while cause is not None:
            cause = cause.with_traceback(None).__context__
        raise error from error.__cause__


def _inside(operand: Operand, task: Callable[[Operand], _Value]) -> _Value:
    # Overflow and 0/0 are found from the results and reported in the solver's own words.
    with closing(operand.matrix), operand.matrix.space.active(), np.errstate(all="ignore"):
        return task(operand)


def _checked(A: Any, name: str) -> Any:
    array = numeric_array(name, A)
    shape = tuple(array.shape)
    if len(shape) != 2:
        raise ValueError(
            f"{name} must be 2-D, one row a sample, but has shape {shape}; "
            f"for a single feature use {name}.reshape(-1, 1)."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}; give it a row and a column.")
    return array


def _from_array(A: Any, array: Any, store: Callable[[Any], Operator], **fields: Any) -> Operand:
    if not dispatch.is_host(A) and library(A) not in (library(array), "dask"):
        fields["give_back"] = dispatch.lender(A)
    if not is_complex(array):
        return Operand(store(array), **fields)
    return Operand(ComplexAsReal(store(side_by_side(array))), True, **fields)


def _from_operator(A: Any, b: Any, wanted: Device | None, name: str) -> Operand:
    if len(A.shape) != 2 or 0 in tuple(A.shape):
        raise ValueError(f"{name} has shape {tuple(A.shape)}; give it a row and a column.")
    space: Space = CpuSpace()
    if library(b) == "cupy" and library(A) != "scipy":
        space = dispatch.space_of(b.data if is_sparse(b) else b)
    elif library(A) == "cupy":
        from rcgls_backends.cuda.space import current_space

        with exchange.current_device(None if wanted == CPU else _gpu_number(wanted)):
            space = current_space()
    if wanted is not None and not wanted.includes(parse_device(space.device) or CPU):
        raise ValueError(
            f"device='{wanted}' cannot move a linear operator; build {name} on that device's "
            "arrays, pass b there too, and leave device as None."
        )
    with space.active():
        matrix = matrix_free.wrap(A, space, name, symmetric=name == "K")
    return Operand(matrix, matrix.shape[0] != A.shape[0])

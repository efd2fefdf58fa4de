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
from rcgls_backends.interface.arrays import is_sparse, library, to_host
from rcgls_backends.interface.operator import Operator
from rcgls_backends.interface.space import Space

from .complex import side_by_side
from .inputs import is_complex, numeric_array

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
    A: Any, b: Any, device: str | None, task: Callable[[Operand], _Value], name: str = "A"
) -> _Value:
    """Run a task on A's device. With "auto", a GPU that is broken or too small is passed over."""
    if matrix_free.is_operator(A):
        return _run(lambda: _from_operator(A, b, device, name), task, library(b) != "cupy")
    array = _checked(A, device, name)
    if device in (None, "cpu") or not dispatch.is_host(array):
        return _run(
            lambda: _from_array(A, array, dispatch.as_matrix), task, dispatch.is_host(array)
        )
    from rcgls_backends.cuda.health import obstacle
    from rcgls_backends.cuda.space import DeviceMemoryError
    from rcgls_backends.cuda.storage import upload

    reason = obstacle()
    if reason is None:
        try:
            return _run(lambda: _from_array(A, array, upload, uploaded=True), task, False)
        except DeviceMemoryError:
            if device == "cuda":
                raise
            reason = "the GPU's memory is too small"
        except Exception as error:
            if isinstance(error, (ValueError, Warning)) or (reason := obstacle(again=True)) is None:
                raise
    if device == "cuda":
        raise RuntimeError(f"device='cuda' cannot be used: {reason}")
    note = f"; fell back to the CPU, since {reason}"
    return _run(lambda: _from_array(A, array, dispatch.as_matrix, note=note), task, True)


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


def _checked(A: Any, device: str | None, name: str) -> Any:
    array = numeric_array(name, A)
    shape = tuple(array.shape)
    if len(shape) != 2:
        raise ValueError(
            f"{name} must be 2-D, one row a sample, but has shape {shape}; "
            f"for a single feature use {name}.reshape(-1, 1)."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}; give it a row and a column.")
    if device in ("cpu", "cuda") and not dispatch.is_host(array):
        place = "cuda" if library(array) == "cupy" else str(getattr(array, "device", "cpu"))
        if device not in place.lower():
            raise ValueError(
                f"device={device!r} moves only data in host memory, and {name} is a "
                f"{library(A)} array on {place}; move {name} yourself, or leave device as None."
            )
    return array


def _from_array(A: Any, array: Any, store: Callable[[Any], Operator], **fields: Any) -> Operand:
    if not dispatch.is_host(A) and library(A) not in (library(array), "dask"):
        fields["give_back"] = dispatch.lender(A)
    if not is_complex(array):
        return Operand(store(array), **fields)
    return Operand(ComplexAsReal(store(side_by_side(array))), True, **fields)


def _from_operator(A: Any, b: Any, device: str | None, name: str) -> Operand:
    if len(A.shape) != 2 or 0 in tuple(A.shape):
        raise ValueError(f"{name} has shape {tuple(A.shape)}; give it a row and a column.")
    space: Space = CpuSpace()
    if library(b) == "cupy" and library(A) != "scipy":
        space = dispatch.space_of(b.data if is_sparse(b) else b)
    elif library(A) == "cupy":
        from rcgls_backends.cuda.space import current_space

        space = current_space()
    if device in ("cpu", "cuda") and (device == "cpu") != (space.xp is np):
        raise ValueError(
            f"device={device!r} cannot move a linear operator; build {name} on that device's "
            "arrays, pass b there too, and leave device as None."
        )
    with space.active():
        matrix = matrix_free.wrap(A, space, name, symmetric=name == "K")
    return Operand(matrix, matrix.shape[0] != A.shape[0])

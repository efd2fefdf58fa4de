"""The scalar arguments of a solve, checked before any work."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, Protocol, get_args, runtime_checkable

import numpy as np

from rcgls_backends.interface.caching import cached_property
from rcgls_backends.interface.devices import Device, parse_device

MethodName = Literal[
    "auto", "sweep", "whitened", "cgls", "rcgls", "grcd", "rcgls-sparse", "ridge-sketch"
]
SideName = Literal["primal", "dual"]

METHODS: tuple[MethodName, ...] = get_args(MethodName)
#: The methods that draw a sketch at every step.
SKETCHED_METHODS: tuple[MethodName, ...] = ("rcgls", "grcd", "rcgls-sparse", "ridge-sketch")
SIDES = ("auto", *get_args(SideName))
DEVICES = ("cpu", "cuda", "auto")
COORDINATE_SKETCHES = ("uniform", "partition", "norm")
SKETCHES = (*COORDINATE_SKETCHES, "gaussian", "count")
DEFAULT_MAX_EPOCHS = 10_000
DEFAULT_TOL, DEFAULT_FLOAT32_TOL = 1e-6, 1e-4


@runtime_checkable
class Sketch(Protocol):
    """A sketch of your own: any object with this `draw` method.

    The methods converge if the mean of ``S @ S.T`` is positive definite.

    Examples
    --------
    >>> import numpy as np
    >>> from rcgls_gpu import ridge
    >>> class Window:
    ...     "Neighbouring coordinates, from a random start."
    ...
    ...     def draw(self, size, block_size, rng):
    ...         return (rng.integers(size) + np.arange(block_size)) % size
    >>> A = np.random.default_rng(0).normal(size=(60, 12))
    >>> ridge(A, A[:, 0], method="rcgls", sketch=Window(), block_size=4, rng=0).converged
    True
    """

    def draw(self, size: int, block_size: int, rng: np.random.Generator) -> Any:
        """Return the next S.

        Parameters
        ----------
        size : int
            The number of unknowns on the side being solved.
        block_size : int
            The q that was asked for. S may have another number of columns.
        rng : numpy.random.Generator
            The solve's source of randomness.

        Returns
        -------
        array
            Either a 1-D integer array, naming columns of the identity, or a NumPy or SciPy
            sparse matrix with `size` rows. Return the same kind each time. Coordinates are
            faster: a matrix costs a whole epoch a step.
        """


def _as_float(value: Any) -> float:
    """Return one real number as a float, and NaN for anything else."""
    shape = getattr(value, "shape", None)
    if shape or isinstance(value, (str, bytes, complex, np.complexfloating)):
        return math.nan
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def check_real(name: str, value: Any) -> float:
    """Return a finite real number as a float."""
    number = _as_float(value)
    if not math.isfinite(number):
        raise ValueError(f"{name} must be one finite number, not {value!r}.")
    return number


def check_number(name: str, value: Any, remedy: str = "") -> float:
    """Return a finite, non-negative real number as a float."""
    number = _as_float(value)
    if not 0 <= number < math.inf:
        message = f"{name} must be one finite number, 0 or more, not {value!r}. {remedy}"
        raise ValueError(message.strip())
    return number


def check_alphas(alphas: Any) -> list[float]:
    """Return a non-empty sequence of penalties as floats."""
    try:
        values = [check_number("each of alphas", alpha) for alpha in alphas]
    except TypeError:
        values = []
    if not values:
        raise ValueError(f"alphas must be a sequence of one or more numbers, not {alphas!r}.")
    return values


def check_name(name: str, value: Any, known: Sequence[str]) -> None:
    """Refuse a value that is not one of the known names."""
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name}={value!r} is unknown; use one of {', '.join(map(repr, known))}.")


def check_device(device: Any) -> Device | None:
    """Return the device that was asked for, or None for None and "auto"."""
    if device is None or (isinstance(device, str) and device == "auto"):
        return None
    parsed = parse_device(device)
    if parsed is None:
        raise ValueError(
            f"device={device!r} is unknown; use 'cpu', 'cuda', 'auto', a numbered GPU such as "
            "'cuda:1', or a device object of PyTorch, CuPy or JAX."
        )
    return parsed


def _generator(rng: Any) -> np.random.Generator:
    if isinstance(rng, np.random.RandomState):
        rng = rng.randint(2**31, size=4)
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        message = f"rng must be None, an integer from 0 up or a NumPy Generator, not {rng!r}."
        raise ValueError(message) from None


@dataclass
class Options:
    """See `ridge` for the meaning of each."""

    method: str = "auto"
    side: str = "auto"
    sketch: str | Sketch | None = None
    block_size: int | None = None
    tol: float | None = None
    device: Any = None
    max_epochs: float | None = None
    rng: Any = None
    callback: Callable[[Any], Any] | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        check_name("method", self.method, METHODS)
        check_name("side", self.side, SIDES)
        check_device(self.device)
        if self.sketch is not None:
            self._check_sketch()
        q = self.block_size
        if q is not None and (isinstance(q, bool) or not isinstance(q, Integral) or q < 1):
            raise ValueError(f"block_size must be an integer, 1 or more, or None, not {q!r}.")
        if self.tol is not None:
            self.tol = check_number("tol", self.tol, "It is the relative error of x, such as 1e-6.")
        if self.max_epochs is not None:
            self.max_epochs = check_number("max_epochs", self.max_epochs)
        if self.callback is not None and not callable(self.callback):
            raise ValueError("callback must be a function of one argument, or None.")
        is_seed = type(self.rng) is int and self.rng >= 0
        # A RandomState is often shared, so it is left untouched until randomness is needed.
        if not (self.rng is None or is_seed or isinstance(self.rng, np.random.RandomState)):
            self.rng = _generator(self.rng)

    @cached_property
    def generator(self) -> np.random.Generator:
        """The solve's source of randomness. Small solves never pay for making one."""
        return _generator(self.rng)

    @property
    def epoch_limit(self) -> float:
        return DEFAULT_MAX_EPOCHS if self.max_epochs is None else self.max_epochs

    def tolerance(self, float32: bool) -> float:
        """Return `tol`, or its default for answers in float32 or else float64."""
        if self.tol is not None:
            return self.tol
        return DEFAULT_FLOAT32_TOL if float32 else DEFAULT_TOL

    def _check_sketch(self) -> None:
        if not isinstance(self.sketch, Sketch):
            check_name("sketch", self.sketch, SKETCHES)
            if self.method == "rcgls-sparse":
                check_name("with method='rcgls-sparse', sketch", self.sketch, COORDINATE_SKETCHES)
        if self.method == "auto":
            self.method = "rcgls"
        if self.method not in SKETCHED_METHODS:
            raise ValueError(
                f"method={self.method!r} draws no sketch; leave sketch as None, or use one of "
                f"{', '.join(map(repr, SKETCHED_METHODS))}."
            )

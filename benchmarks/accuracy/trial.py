"""One draw's call of the library, and the record of what was checked."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import dask
import numpy as np

import rcgls_gpu

#: The refusals that the docs allow for drawn input. Any other exception is a fault.
_REFUSALS = re.compile(
    "Leave-one-out breaks down|No alpha has a finite score|not positive (semi)?definite"
    "|rows.* weight|weight.* rows|Leave-one-out takes neither a Dask array"
)


class Check(NamedTuple):
    """The error of something that the library returned, and the most that is promised."""

    quantity: str
    error: float
    limit: float

    @property
    def fails(self) -> bool:
        return not self.error <= self.limit


@dataclass
class Outcome:
    seed: int
    kind: str
    #: What was drawn, in words.
    notes: list[str] = field(default_factory=list)
    shape: tuple[int, int] = (0, 0)
    #: Whether every option was left at its default.
    has_defaults: bool = False
    #: The texts of the convergence warnings, and of a refusal.
    complaints: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    #: The plans and the functions that served the draw.
    paths: set[str] = field(default_factory=set)
    seconds: float = 0.0

    @property
    def faults(self) -> list[Check]:
        return [check for check in self.checks if check.fails]

    def __str__(self) -> str:
        faults = (f"{name} {error:.2g} > {limit:.2g}" for name, error, limit in self.faults)
        what = f"seed {self.seed}, {self.kind}, {self.shape[0]} x {self.shape[1]}"
        return f"{what}: {'; '.join(dict.fromkeys(faults))} [{', '.join(self.notes)}]"


class NothingToJudgeError(Exception):
    """The library raised an exception, which is on record, or the true answer is ill defined."""


@contextmanager
def running() -> Iterator[None]:
    """The setting in which a trial runs. The judge's own arithmetic may divide by zero."""
    with (
        suppress(NothingToJudgeError),
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore"),
        dask.config.set(scheduler="synchronous"),
    ):
        yield


class Trial:
    """Draws from one seed, calls the library, and fills in the outcome."""

    def __init__(self, outcome: Outcome, rng: np.random.Generator) -> None:
        self.outcome, self.rng = outcome, rng
        #: Settings of the library, by dotted name, that send a small problem down the paths of a
        #: large one.
        self.patches: dict[str, Any] = {}
        #: Whether the library may factor the rows themselves, as LAPACK and SuperLU do.
        self.may_factor = True
        #: Whether the rows are given in batches, and seen only once.
        self.has_one_pass = False
        self.error: Exception | None = None
        #: Each call of the library, for whoever looks into a fault.
        self.calls: list[tuple[Any, ...]] = []

    def chance(self, probability: float) -> bool:
        return bool(self.rng.random() < probability)

    def pick(self, *choices: Any) -> Any:
        return choices[self.rng.integers(len(choices))]

    def log_uniform(self, least: float, most: float) -> float:
        return float(least * (most / least) ** self.rng.random())

    def note(self, text: str) -> None:
        self.outcome.notes.append(text)

    def note_options(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            text = f"{value:.2g}" if isinstance(value, float) else str(value)
            self.note(name if len(text) > 32 else f"{name}={text}")

    def check(self, quantity: str, errors: Any, limits: Any) -> None:
        """Record the error that is the largest beside its limit."""
        errors, limits = (np.ravel(part) for part in np.broadcast_arrays(errors, limits))
        errors = np.where(np.isnan(errors), np.inf, errors)
        worst = np.argmax(np.nan_to_num(errors / np.maximum(limits, 1e-300)))
        self.outcome.checks.append(Check(quantity, float(errors[worst]), float(limits[worst])))

    def require(self, quantity: str, holds: bool) -> None:
        self.check(quantity, 0.0 if holds else np.inf, 0.0)

    @property
    def has_warned(self) -> bool:
        return bool(self.outcome.complaints)

    def call(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Call the library, and record its warnings and exceptions."""
        self.calls.append((function, arguments, options))
        try:
            with self._as_a_user() as caught:
                value = function(*arguments, **options)
        except Exception as error:
            self.error = error
            if isinstance(error, ValueError) and _REFUSALS.search(str(error)):
                self.outcome.complaints.append(str(error))
            else:
                self.note(repr(error))
                self.require("exception", False)
            raise NothingToJudgeError from error
        for warning in caught:
            if issubclass(warning.category, rcgls_gpu.ConvergenceWarning):
                self.outcome.complaints.append(str(warning.message))
            elif issubclass(warning.category, RuntimeWarning):
                self.note(f"{warning.message} in {warning.filename}:{warning.lineno}")
                self.require("NumPy's warning", False)
        return value

    @contextmanager
    def _as_a_user(self) -> Iterator[list[warnings.WarningMessage]]:
        with ExitStack() as stack:
            caught = stack.enter_context(warnings.catch_warnings(record=True))
            warnings.simplefilter("always")
            stack.enter_context(np.errstate(all="warn", under="ignore"))
            for name, value in self.patches.items():
                # An older release lacks some. The report of paths shows if one has been renamed.
                with suppress(AttributeError, ImportError):
                    stack.enter_context(mock.patch(name, value))
            yield caught

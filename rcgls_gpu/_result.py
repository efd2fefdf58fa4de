"""What a solve returns. Pickles name these classes, so they stay in this module."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum
from html import escape
from typing import Any, NamedTuple


class ConvergenceWarning(UserWarning):
    """A solve stopped before it could show that the error of x is within `tol`."""


class Status(Enum):
    """Why a solve stopped. With several targets, the last of these that any target has.

    Attributes
    ----------
    PROVEN
        Converged: a proven bound on the error is within `tol`.
    ESTIMATED
        Converged: a cautious estimate of the error is within `tol`. It is used where alpha is
        too small for the proven bound, and where the factorisation was in float32.
    PRECISION_LIMIT
        Rounding errors keep the bound above `tol`; more epochs would not help.
    NOT_MINIMUM_NORM
        x fits the data, but other solutions do too and this method cannot pick the shortest.
    MAX_EPOCHS
        `max_epochs` ran out.
    STOPPED
        The callback returned True.
    """

    PROVEN = "proven"
    ESTIMATED = "estimated"
    PRECISION_LIMIT = "precision limit"
    NOT_MINIMUM_NORM = "not minimum norm"
    MAX_EPOCHS = "max epochs"
    STOPPED = "stopped"

    def __reduce__(self) -> tuple[Any, ...]:
        """Let skops, which does not call `__reduce_ex__`, save a member by its value."""
        return Status, (self.value,)


@dataclass(frozen=True)
class Plan:
    """How the answer was reached. After a switch of methods, it describes the last."""

    method: str
    side: str
    block_size: int
    backend: str
    why: str
    #: Such as "cholesky", "qr" or "jacobi", and empty if there is none.
    preconditioner: str = ""
    #: The method that was given up for being slow, and empty if none was.
    switched_from: str = ""
    #: "direct" if one factorisation gave the answer with no iteration, and else "iterative".
    solver: str = "iterative"

    @property
    def q(self) -> int:
        """The paper's name for `block_size`."""
        return self.block_size

    def __str__(self) -> str:
        return f"{self.method}, {self.side} side, q = {self.block_size}, {self.backend}: {self.why}"


class Record(NamedTuple):
    """One entry of `Result.history`."""

    iteration: int
    epoch: float
    seconds: float
    error: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer to one problem, and the evidence for it.

    Attributes
    ----------
    x : array of shape (d,) or (d, k)
        The coefficients, in A's array library, device and float type.
    intercept : float or array of shape (k,)
        Zero unless `fit_intercept` was set.
    converged : bool
        Whether the relative 2-norm error of x is within `tol`, for every target.
    status : Status
        Why the solve stopped.
    error_bound : float
        A bound on the relative error of x, the largest over the targets. It is infinite
        where nothing can be said.
    iterations : int
        Steps taken. For ``sweep``, one iteration is a whole sweep.
    epochs : float
        Passes over A, set-up and checks included. ``A @ v`` and ``A.T @ r`` make one.
    history : tuple of records
        After each epoch, the ``iteration``, ``epoch``, ``seconds`` and ``error``. The last
        is the solver's running estimate of the bound, for the worst target.
    plan : object
        The ``solver`` ("direct" or "iterative"), ``method``, ``side``, ``block_size`` (also ``q``),
        ``preconditioner`` and ``backend`` that ran, and ``why``. If a slow method was given up,
        ``switched_from`` names it.
    alpha : float
        The penalty.
    tol : float
        The relative error that was asked for.
    residual_norm : float or array of shape (k,)
        ``‖b - Ax - intercept‖``, weighted if there are weights. For `solve_spd`, it is
        ``‖b - (K + alpha I)x‖``. It is right to three digits, or to within ``tol ‖b‖``.

    Notes
    -----
    A result that release 0.1 pickled has NaN for `alpha`, `tol` and `residual_norm`.
    """

    x: Any
    intercept: Any
    converged: bool
    status: Status
    error_bound: float
    iterations: int
    epochs: float
    history: tuple[Record, ...]
    plan: Plan
    alpha: float = math.nan
    tol: float = math.nan
    residual_norm: Any = math.nan

    def _summary(self) -> dict[str, str]:
        verdict = "converged" if self.converged else "NOT converged"
        seconds = self.history[-1].seconds if self.history else 0.0
        one = isinstance(self.residual_norm, float)
        fit = f", residual norm {self.residual_norm:.4g}" if one else ""
        return {
            "Result": f"{verdict} ({self.status.value}), relative error <= {self.error_bound:.2g}",
            "x": f"shape {tuple(self.x.shape)}, {self.x.dtype}, at alpha {self.alpha:g}{fit}",
            "work": f"{self.iterations} iterations, {self.epochs:.4g} epochs, {seconds:.3g} s",
            "plan": str(self.plan),
        }

    def __repr__(self) -> str:
        return "\n  ".join(f"{name + ':':<5} {text}" for name, text in self._summary().items())

    def _repr_html_(self) -> str:
        cell = ' style="text-align: left"'
        rows = (
            f"<tr><th{cell}>{name}</th><td{cell}>{escape(text)}</td></tr>"
            for name, text in self._summary().items()
        )
        return f"<table>{''.join(rows)}</table>"

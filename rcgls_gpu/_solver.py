"""Solve one data set at one alpha after another, sharing the set-up."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rcgls_backends.protocol import Array, Matrix

from . import _starts
from ._inputs import check_vector, check_weights
from ._iterate import Finished, Limits, Run
from ._monitor import Monitor
from ._options import Options
from ._plan import Planner, Route, first_side
from ._problem import Data, Problem
from ._referee import Referee
from ._result import Plan, Result, Status
from ._sketches import Sampler
from ._whitener import whitener
from .methods._base import Method
from .methods._cgls import Cgls
from .methods._rcgls import rcgls
from .methods._ridge_sketch import RidgeSketch
from .methods._sweep import Sweep
from .methods._whitened import Whitened

DEFAULT_MAX_EPOCHS = 10_000
#: A factored problem with at most this many entries is refined to `_POLISH`, so that its
#: small coefficients are accurate too.
_SMALL = 200_000
_POLISH = 1e-11


class Solver:
    """Checked data and options. Use it inside ``matrix.space.active()``."""

    def __init__(
        self,
        matrix: Matrix,
        b: Any,
        fit_intercept: bool,
        sample_weight: Any,
        options: Options,
        to_host: bool,
        note: str,
    ) -> None:
        self.note = note
        self._since = (time.perf_counter(), 0.0)
        self.matrix, self.space, self.options, self.to_host = matrix, matrix.space, options, to_host
        n = matrix.shape[0]
        b = check_vector("b", b, self.space, f"shape ({n},) or ({n}, k)", n)
        self.flat = b.ndim == 1
        weights = check_weights(sample_weight, self.space, n)
        b = b[:, None] if self.flat else b
        self.data = Data(matrix, b, weights, fit_intercept, first_side(matrix, options))
        single = matrix.dtype == self.space.xp.float32
        self.tol = (1e-4 if single else 1e-6) if options.tol is None else options.tol
        self.max_epochs = DEFAULT_MAX_EPOCHS if options.max_epochs is None else options.max_epochs

    def _check_start(self, x0: Any) -> Array | None:
        """Return the caller's x0 in the scaled problem's units."""
        if x0 is None:
            return None
        d, k = self.matrix.shape[1], self.data.b.shape[1]
        shape = (d,) if self.flat else (d, k)
        x0 = check_vector("x0", x0, self.space, f"shape {shape}", d)
        if x0.ndim == 2 and x0.shape[1] != k:
            raise ValueError(f"x0 has shape {tuple(x0.shape)}, unlike b; give it shape {shape}.")
        return (x0[:, None] if x0.ndim == 1 else x0) / self.data.b_unit

    def solve(self, alphas: list[float], x0: Any) -> Iterator[tuple[int, Result]]:
        """Yield each alpha's position and result, from the largest alpha down."""
        start = self._check_start(x0)
        order = sorted(range(len(alphas)), key=lambda i: -alphas[i])
        falling = [alphas[i] for i in order]
        planner = Planner(self.data, self.options, self.tol, self.max_epochs, falling)
        solved: list[Array] = []
        if start is None and planner.shares_iterations():
            side = planner.choose(falling[0]).side
            problems = [self.data.problem(side, alpha) for alpha in planner.ordinary]
            solved = _starts.from_shifts(problems, self.tol, self.max_epochs)
        for i in order:
            route = planner.choose(alphas[i])
            problem = self.data.problem(route.side, alphas[i])
            ready = bool(solved)
            if ready:
                z, route = solved.pop(0), replace(route, why="started by multi-shift cgls")
            elif route.method == "cgls" and self.options.method == "auto":
                z = None  # It was chosen for staying in the row space.
            else:
                z = (
                    _starts.from_solutions(problem)
                    if start is None
                    else _starts.from_x(problem, start)
                )
            yield i, self._solve(route, problem, z, ready, share=len(alphas) > 1)
            start = None

    def _solve(
        self, route: Route, problem: Problem, start: Array | None, ready: bool, share: bool
    ) -> Result:
        """Solve one problem, checking first a start that is `ready`. `share` keeps the answer."""
        monitor = Monitor(self.data, self.options, self.tol, self._export, self._since)
        try:
            finished, route = self._run(route, problem, start, ready, monitor)
        finally:
            monitor.close()
        self._since = (time.perf_counter(), self.data.epochs)
        order = np.argsort(np.concatenate([part.targets for part in finished]))
        bounds = np.concatenate([part.bound for part in finished])[order]
        statuses = np.array([status for part in finished for status in part.status])[order]
        x = monitor.gather([(part.targets, part.x) for part in finished])
        sizes = {part.z.shape[0] for part in finished}
        if share and sizes == {self.data.sides[route.side].size} and np.isfinite(bounds).all():
            z = monitor.gather([(part.targets, part.z) for part in finished])
            gradient = monitor.gather([(part.targets, part.gradient) for part in finished])
            _starts.remember(replace(problem, side=self.data.sides[route.side]), z, gradient)
        x = self._settle(x, bounds, statuses)
        status = max(statuses, key=list(Status).index)
        plan = Plan(
            route.method, route.side, route.block_size, self.matrix.name, route.why + self.note
        )
        return Result(
            x=self._export(x),
            intercept=self._intercept(x),
            converged=status in (Status.PROVEN, Status.ESTIMATED),
            status=status,
            error_bound=float(bounds.max()),
            iterations=monitor.iterations,
            epochs=monitor.epochs,
            history=tuple(monitor.history),
            plan=plan,
        )

    def _run(
        self, route: Route, problem: Problem, start: Array | None, ready: bool, monitor: Monitor
    ) -> tuple[list[Finished], Route]:
        data, options = self.data, self.options
        targets = np.arange(data.b.shape[1])
        finished: list[Finished] = []
        while True:
            referee = Referee(problem, self.tol, max(self.max_epochs, 100), options.rng)
            method = self._method(route, problem, start, referee)
            polish = referee.factor is not None and self.matrix.entries <= _SMALL
            aim = min(self.tol, _POLISH) if polish else self.tol
            route = replace(route, fallback=None) if method.refines else route
            limits = Limits(self.tol, aim, self.max_epochs, route.give_up)
            run = Run(method, referee, monitor, limits, targets)
            run.until_done(check_first=ready)
            finished += run.finished
            if route.fallback is None or not len(run.targets):
                found = f"; {method.whitener}" if isinstance(method, Whitened) else ""
                return finished, replace(route, why=route.why + found)
            why = f"{route.fallback.why}: {route.method} was slow after {monitor.spent:.0f} epochs"
            before, route, targets = method.problem, replace(route.fallback, why=why), run.targets
            problem = Problem(data.sides[route.side], before.alpha, before.b)
            start = method.z
            if problem.side is not before.side:
                start = _starts.from_x(problem, before.solution(start))
            del method, run  # A sweep may hold the one copy of A that is allowed.

    def _method(
        self, route: Route, problem: Problem, start: Array | None, referee: Referee
    ) -> Method:
        """Start a route's method."""
        rng, side = self.options.rng, problem.side
        if route.method == "sweep":
            return Sweep(problem, start, route.block_size, rng)
        if route.method == "cgls":
            return Cgls(problem, start)
        if route.method == "whitened":
            return Whitened(problem, start, whitener(problem, route.grade, rng), referee)
        sampler = Sampler(
            self.options.sketch or "uniform",
            side.size,
            route.block_size,
            lambda: self.space.to_host(side.squares) + problem.alpha,
            rng,
        )
        if route.method == "ridge-sketch":
            return RidgeSketch(problem, start, sampler)
        return rcgls(problem, start, sampler, route.method)

    def _settle(self, x: Array, bounds: Any, statuses: Any) -> Array:
        """Amend the verdicts that a relative error in the scaled problem cannot express."""
        space, xp = self.space, self.space.xp
        if self.tol > 0 and (bounds > self.tol).any():
            # Where Aᵀb is exactly zero, so is x.
            zero = xp.all(self.data.sides["primal"].pull == 0, axis=0)
            x = xp.where(zero, 0.0, x)
            bounds[space.to_host(zero)], statuses[space.to_host(zero)] = 0.0, Status.PROVEN
        # In the caller's units and float type, x may overflow or vanish.
        limits = xp.finfo(self.matrix.dtype)
        peak, unit = space.to_host(xp.stack([xp.max(xp.abs(x), axis=0), self.data.b_unit]))
        size, least = peak * unit, float(limits.smallest_normal) * math.sqrt(x.shape[0])
        lost = (peak != 0) & ~((size > least) & (size < float(limits.max)))
        bounds[lost], statuses[lost] = np.inf, Status.PRECISION_LIMIT
        return x

    def _export(self, x: Array) -> Array:
        x = self.space.cast(x * self.data.b_unit, self.matrix.dtype)
        x = x[:, 0] if self.flat else x
        return self.space.to_host(x) if self.to_host else x

    def _intercept(self, x: Array) -> Any:
        data, space = self.data, self.space
        intercept = data.b_mean
        if data.mean is not None:
            intercept = intercept - space.weigh(data.mean[:, None], x)[0, :] * data.b_unit
        if self.flat:
            return float(intercept[0])
        intercept = space.cast(intercept, self.matrix.dtype)
        return space.to_host(intercept) if self.to_host else intercept

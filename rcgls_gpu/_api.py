"""The entry points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.interface.arrays import to_host

from ._answers import Answer
from ._autograd.recording import attach, detached, is_recorded
from ._autograd.rules import ridge_gradients, symmetric_gradients
from ._autograd.solves import Solver
from ._direct.factor import Factor
from ._driver.job import Job
from ._driver.regression import Regression, Terms
from ._driver.shortfall import warn_of
from ._problems.operand import Operand, with_operand
from ._problems.options import Options, Sketch, check_alphas, check_number
from ._problems.positive_definite import System
from ._progress import Progress
from ._result import Result


def ridge(
    A: Any,
    b: Any,
    alpha: float = 1.0,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    method: str = "auto",
    side: str = "auto",
    sketch: str | Sketch | None = None,
    block_size: int | None = None,
    tol: float | None = None,
    device: Any = None,
    max_epochs: float | None = None,
    x0: Any = None,
    rng: Any = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    penalty_factor: Any = None,
    positive: bool = False,
) -> Result:
    """Minimise ``‖Ax - b‖² + alpha ‖x‖²``.

    Parameters
    ----------
    A : array, sparse matrix or linear operator of shape (n, d)
        NumPy (memory maps too), SciPy sparse, CuPy dense or sparse, PyTorch, JAX, Dask, or any
        array API library. An operator is anything with ``shape``, ``matvec`` and ``rmatvec``.
        The backend follows A, which is never changed. It may be complex.
    b : array of shape (n,) or (n, k)
        One target, or k that share each pass over A. It may be complex.
    alpha : float, default=1.0
        The penalty, 0 or more. Where several x fit equally well, the shortest is returned.
    fit_intercept : bool, default=False
        Whether to add an unpenalised intercept.
    sample_weight : array of shape (n,), default=None
        Weights of the squared residuals, 0 or more.
    method : str, default="auto"
        "sweep", "whitened" or "cgls"; or the paper's "rcgls", "rcgls-sparse", "grcd" or
        "ridge-sketch". "auto" factors the Gram matrix if that is cheap. Otherwise it picks among
        the first three, and switches if its pick is slow.
    side : {"auto", "primal", "dual"}, default="auto"
        Whether the unknowns stand for A's columns or for its rows.
    sketch : str or Sketch, default=None
        For the paper's methods: "uniform", which None means, "partition", "norm", "gaussian",
        "count" or your own. With ``method="auto"`` a sketch selects "rcgls".
    block_size : int, default=None
        The paper's q: coordinates in a step, cut to the number of unknowns. None lets the solver
        choose.
    tol : float, default=None
        The relative 2-norm error of x to reach. None means 1e-6, or 1e-4 for a float32 A.
        0 runs to `max_epochs`.
    device : str or device, default=None
        Where to solve data that is in host memory: "cpu", "cuda", a GPU such as "cuda:1", or a
        library's device object. A GPU returns a host answer, or raises if it does not work.
        "auto" falls back to the CPU and says so in the plan. None solves where A is.
    max_epochs : float, default=None
        The most epochs of iteration. None means 10,000. Set-up, checks and a sweep's revisits
        come on top.
    x0 : array of shape (d,) or (d, k), default=None
        Where an iteration starts. It changes a converged answer only within `tol`. The dual side
        ignores it at alpha 0.
    rng : int or numpy.random.Generator, default=None
        The same seed gives the same answer on the same backend and thread count.
    callback : callable, default=None
        Called after each iteration with a state that has ``iteration``, ``epoch`` and
        ``x``, which is computed only when read. Returning True stops the solve.
    progress : bool, default=False
        Whether to show a bar that moves with the error toward `tol`.
    penalty_factor : array of shape (d,), default=None
        Makes the penalty ``alpha * sum(penalty_factor * x**2)``. A 0 leaves a column free.
    positive : bool, default=False
        Whether to keep every coefficient at or above 0. The intercept stays free.

    Returns
    -------
    Result
        The answer ``x`` and ``intercept``, with a bound on the error and the plan.

    Warns
    -----
    ConvergenceWarning
        Whenever ``converged`` is False. The message says what to change.

    Notes
    -----
    If A is a dense, real PyTorch tensor, ``x`` and ``intercept`` pass gradients back to A, b,
    `alpha`, `sample_weight` and `penalty_factor`. A call that cannot do so warns.

    References
    ----------
    Yun Zeng, Jian-Feng Cai, Deren Han and Jiaxin Xie, *Randomized conjugate gradient least
    squares*.

    Examples
    --------
    >>> from rcgls_gpu import ridge
    >>> result = ridge([[0], [1], [2]], [10, 12, 14], alpha=2, fit_intercept=True)
    >>> result.x.round(6), round(result.intercept, 6), result.converged
    (array([1.]), 11.0, True)
    """
    check_number("alpha", detached(alpha), "For several alphas, use ridge_path.")
    return _solve(A, b, [alpha], locals())[0]


def lstsq(
    A: Any,
    b: Any,
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    method: str = "auto",
    side: str = "auto",
    sketch: str | Sketch | None = None,
    block_size: int | None = None,
    tol: float | None = None,
    device: Any = None,
    max_epochs: float | None = None,
    x0: Any = None,
    rng: Any = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    positive: bool = False,
) -> Result:
    """Minimise ``‖Ax - b‖``, returning the shortest x where several do.

    Parameters
    ----------
    A : array, sparse matrix or linear operator of shape (n, d)
        The matrix, in any library that `ridge` takes. It may be complex.
    b : array of shape (n,) or (n, k)
        One target, or k that share each pass over A. It may be complex.
    fit_intercept : bool, default=False
        Whether to add an unpenalised intercept.
    sample_weight : array of shape (n,), default=None
        Weights of the squared residuals, 0 or more.
    method : str, default="auto"
        The algorithm, as for `ridge`.
    side : {"auto", "primal", "dual"}, default="auto"
        Whether the unknowns stand for A's columns or for its rows.
    sketch : str or Sketch, default=None
        How the paper's methods draw their steps, as for `ridge`.
    block_size : int, default=None
        The coordinates in one step. None lets the solver choose.
    tol : float, default=None
        The relative error of x to reach. None means 1e-6, or 1e-4 for a float32 matrix.
    device : str or device, default=None
        Where to solve data that is in host memory, as for `ridge`.
    max_epochs : float, default=None
        The most epochs of iteration. None means 10,000.
    x0 : array of shape (d,) or (d, k), default=None
        Where to start. It never changes the answer.
    rng : int or numpy.random.Generator, default=None
        Seeds the randomised methods.
    callback : callable, default=None
        Called after each iteration, as for `ridge`. Returning True stops the solve.
    progress : bool, default=False
        Whether to show a bar that moves with the error toward `tol`.
    positive : bool, default=False
        Whether to keep every coefficient at or above 0. The intercept stays free.

    Returns
    -------
    Result
        The answer ``x`` and ``intercept``, with a bound on the error and the plan.

    Warns
    -----
    ConvergenceWarning
        Whenever ``converged`` is False. The message says what to change.

    Notes
    -----
    If A is a dense, real PyTorch tensor, ``x`` and ``intercept`` pass gradients back to A, b and
    `sample_weight`. A call that cannot do so warns.

    References
    ----------
    Yun Zeng, Jian-Feng Cai, Deren Han and Jiaxin Xie, *Randomized conjugate gradient least
    squares*.

    Examples
    --------
    >>> from rcgls_gpu import lstsq
    >>> lstsq([[1, 2, 0], [2, 4, 0]], [5, 10]).x.round(6) + 0
    array([1., 2., 0.])
    """
    return _solve(A, b, [0.0], locals())[0]


def ridge_path(
    A: Any,
    b: Any,
    alphas: Sequence[float],
    *,
    fit_intercept: bool = False,
    sample_weight: Any = None,
    method: str = "auto",
    side: str = "auto",
    sketch: str | Sketch | None = None,
    block_size: int | None = None,
    tol: float | None = None,
    device: Any = None,
    max_epochs: float | None = None,
    x0: Any = None,
    rng: Any = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
    penalty_factor: Any = None,
    positive: bool = False,
) -> list[Result]:
    """Solve `ridge` at several alphas, sharing the work.

    One eigendecomposition serves every alpha where that is cheapest. Otherwise the alphas
    share each pass over A. With `callback` or `x0` they are solved in turn, the largest first.

    Parameters
    ----------
    A : array, sparse matrix or linear operator of shape (n, d)
        The matrix, in any library that `ridge` takes. It may be complex.
    b : array of shape (n,) or (n, k)
        One target, or k that share each pass over A. It may be complex.
    alphas : sequence of float
        The penalties, 0 or more, in any order.
    fit_intercept : bool, default=False
        Whether to add an unpenalised intercept.
    sample_weight : array of shape (n,), default=None
        Weights of the squared residuals, 0 or more.
    method : str, default="auto"
        The algorithm, as for `ridge`.
    side : {"auto", "primal", "dual"}, default="auto"
        Whether the unknowns stand for A's columns or for its rows.
    sketch : str or Sketch, default=None
        How the paper's methods draw their steps, as for `ridge`.
    block_size : int, default=None
        The coordinates in one step. None lets the solver choose.
    tol : float, default=None
        The relative error of x at each alpha. None means 1e-6, or 1e-4 for a float32 A.
    device : str or device, default=None
        Where to solve data that is in host memory, as for `ridge`.
    max_epochs : float, default=None
        The most epochs of iteration for each alpha. None means 10,000.
    x0 : array of shape (d,) or (d, k), default=None
        Where to start. It never changes the answer.
    rng : int or numpy.random.Generator, default=None
        Seeds the randomised methods.
    callback : callable, default=None
        Called after each iteration, as for `ridge`. Returning True stops the solve.
    progress : bool, default=False
        Whether to show a bar that moves with the error toward `tol`.
    penalty_factor : array of shape (d,), default=None
        Makes the penalty ``alpha * sum(penalty_factor * x**2)``. A 0 leaves a column free.
    positive : bool, default=False
        Whether to keep every coefficient at or above 0. The intercept stays free.

    Returns
    -------
    list of Result
        One for each alpha, in the order given. Their ``epochs`` add up to the total.

    Warns
    -----
    ConvergenceWarning
        Whenever ``converged`` is False. The message says what to change.

    Notes
    -----
    Each result passes PyTorch's gradients back, as that of `ridge` does.

    References
    ----------
    Yun Zeng, Jian-Feng Cai, Deren Han and Jiaxin Xie, *Randomized conjugate gradient least
    squares*.

    Examples
    --------
    >>> from rcgls_gpu import ridge_path
    >>> [float(r.x[0].round(6)) for r in ridge_path([[1.0]], [12.0], [1, 5, 2])]
    [6.0, 2.0, 4.0]
    """
    if np.iterable(alphas):
        alphas = list(alphas)
    check_alphas([detached(alpha) for alpha in alphas] if isinstance(alphas, list) else alphas)
    return _solve(A, b, alphas, locals())


def solve_spd(
    K: Any,
    b: Any,
    alpha: float = 0.0,
    *,
    method: str = "auto",
    sketch: str | Sketch | None = None,
    block_size: int | None = None,
    tol: float | None = None,
    device: Any = None,
    max_epochs: float | None = None,
    x0: Any = None,
    rng: Any = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Solve ``(K + alpha I) x = b`` for a symmetric positive semidefinite K.

    Parameters
    ----------
    K : array, sparse matrix or linear operator of shape (n, n)
        Real, in any library that `ridge` takes but Dask. An operator needs only ``matvec``.
    b : array of shape (n,) or (n, k)
        One right-hand side, or k that share each pass over K.
    alpha : float, default=0.0
        The shift, 0 or more. It must be above 0 if K is singular.
    method : str, default="auto"
        "sweep" solves exactly on blocks of nearby points. "whitened" factors K, or else
        scales by its diagonal. "cgls" is conjugate gradients. "rcgls" and "grcd" are the paper's.
    sketch : str or Sketch, default=None
        How the paper's methods draw their steps, as for `ridge`.
    block_size : int, default=None
        The coordinates in one step. None lets the solver choose.
    tol : float, default=None
        The relative error of x to reach. None means 1e-6, or 1e-4 for a float32 matrix.
    device : str or device, default=None
        Where to solve data that is in host memory, as for `ridge`.
    max_epochs : float, default=None
        The most passes over K that the iterations may take. None means 10,000.
    x0 : array of shape (n,) or (n, k), default=None
        Where to start. It never changes the answer.
    rng : int or numpy.random.Generator, default=None
        Seeds the randomised methods.
    callback : callable, default=None
        Called after each iteration, as for `ridge`. Returning True stops the solve.
    progress : bool, default=False
        Whether to show a bar that moves with the error toward `tol`.

    Returns
    -------
    Result
        The answer ``x``, with a bound on the error and the plan.

    Raises
    ------
    ValueError
        If K is not symmetric, or is found not to be positive definite.

    Warns
    -----
    ConvergenceWarning
        Whenever ``converged`` is False. The message says what to change.

    Notes
    -----
    If K is a dense PyTorch tensor, ``x`` passes gradients back to K, b and `alpha`. The gradient
    at K is symmetric. A call that cannot do so warns.

    References
    ----------
    Yun Zeng, Jian-Feng Cai, Deren Han and Jiaxin Xie, *Randomized conjugate gradient least
    squares*.

    Examples
    --------
    >>> from rcgls_gpu import solve_spd
    >>> solve_spd([[2, 1], [1, 2]], [5, 7], alpha=1).x.round(6)
    array([1., 2.])
    """
    shift, options = check_number("alpha", detached(alpha)), _options(locals())
    records = is_recorded("K", K, b, [alpha], positive=False, stacklevel=2)
    result, kept = _solve_symmetric(K, b, shift, options, x0, keeps_factors=records)
    warn_of([result], options, stacklevel=2)
    if not records:
        return result
    again = _backward_options(options, result)
    solver = kept.solver(shift, lambda K, b: _solve_symmetric(K, b, shift, again)[0])
    inputs = {"K": K, "b": b, "alpha": alpha}
    (x,) = attach(partial(symmetric_gradients, solver), inputs, [result.x])
    return replace(result, x=x)


_OPTIONS = [field.name for field in fields(Options)]


def _options(arguments: dict[str, Any]) -> Options:
    return Options(**{name: arguments[name] for name in _OPTIONS if name in arguments})


def _solve(A: Any, b: Any, alphas: Sequence[Any], arguments: dict[str, Any]) -> list[Result]:
    """Return a result for each checked alpha, given an entry point's other arguments by name."""
    options, x0 = _options(arguments), arguments["x0"]
    terms = Terms(**{name: arguments[name] for name in Terms._fields if name in arguments})
    weights, penalty = terms.sample_weight, terms.penalty_factor
    records = is_recorded("A", A, b, [*alphas, weights, penalty], terms.positive, stacklevel=3)
    numbers = [float(detached(alpha)) for alpha in alphas]
    results, kept = _solve_ridge(A, b, numbers, terms, options, x0, keeps_factors=records)
    warn_of(results, options, stacklevel=3)
    if not records:
        return results

    again = _backward_options(options, results[0])

    def least_squares(A: Any, b: Any) -> Result:
        return _solve_ridge(A, b, [0.0], Terms(), again)[0][0]

    def attached(result: Result, alpha: Any) -> Result:
        solver = kept.solver(result.alpha, least_squares)
        rule = partial(ridge_gradients, solver, kept.is_dual, bool(terms.fit_intercept))
        inputs = {"A": A, "b": b, "alpha": alpha, "weights": weights, "penalty": penalty}
        x, intercept = attach(rule, inputs, [result.x, result.intercept])
        return replace(result, x=x, intercept=intercept)

    return list(map(attached, results, alphas))


def _solve_ridge(
    A: Any,
    b: Any,
    alphas: list[float],
    terms: Terms,
    options: Options,
    x0: Any = None,
    keeps_factors: bool = False,
) -> tuple[list[Result], _Kept]:
    def task(operand: Operand) -> tuple[list[Result], _Kept]:
        job = Regression(operand, b, terms, options)
        job.kept_factors = {} if keeps_factors else None
        with Progress.titled(f"to tol {job.tol:g}", options.progress) as bar:
            results = job.solve([(alpha, None) for alpha in alphas], x0, bar)
        return results, _kept(job, is_dual=job.side == "dual" and job.least_penalty > 0)

    return with_operand(A, b, options.device, task)


def _solve_symmetric(
    K: Any, b: Any, alpha: float, options: Options, x0: Any = None, keeps_factors: bool = False
) -> tuple[Result, _Kept]:
    def task(operand: Operand) -> tuple[Result, _Kept]:
        matrix = operand.matrix
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"K has shape {matrix.shape}; it must be square, or else use lstsq.")
        if operand.is_complex or matrix.rates.partitions:
            raise ValueError("K must be real and not a Dask array; use lstsq for those.")
        job, system = Job(operand, b, options), System(matrix)
        job.kept_factors = {} if keeps_factors else None
        if system.short.has_columns:  # An operator has had its test.
            system.check_symmetry()
        answer = Answer(alpha, np.arange(job.targets.count))
        with Progress.titled(f"to tol {job.tol:g}", options.progress) as bar:
            job.run(system, [answer], job.start(x0), bar)
        return job.result(answer), _kept(job)

    return with_operand(K, b, options.device, task, name="K")


class _Kept(NamedTuple):
    """What a backward pass needs of a job. It holds no copy of the matrix on a device."""

    factors: dict[float, Factor]
    export: Callable[[Any], Any]
    tol: float
    is_dual: bool

    def solver(self, alpha: float, solve_afresh: Callable[[Any, Any], Result]) -> Solver:
        return Solver(self.factors.get(alpha), alpha, self.tol, self.export, solve_afresh)


def _kept(job: Job, is_dual: bool = False) -> _Kept:
    give_back, is_uploaded = job.operand.give_back, job.operand.uploaded
    export = (lambda x: give_back(to_host(x))) if is_uploaded else give_back
    return _Kept(job.kept_factors or {}, export, job.tol, is_dual)


def _backward_options(options: Options, result: Result) -> Options:
    """The backward pass has the forward one's `tol` and limit, and picks its own method."""
    return Options(tol=result.tol, device=options.device, max_epochs=options.max_epochs, rng=0)

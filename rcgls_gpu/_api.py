"""The entry points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from ._answers import Answer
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
    alpha : float, default 1.0
        The penalty, 0 or more. Where several x fit equally well, the shortest is returned.
    fit_intercept : bool, default False
        Whether to add an unpenalised intercept.
    sample_weight : array of shape (n,), optional
        Weights of the squared residuals, 0 or more.
    method : str, default "auto"
        "sweep", "whitened" or "cgls"; or the paper's "rcgls", "rcgls-sparse", "grcd" or
        "ridge-sketch". "auto" picks among the first three and changes course if it is slow.
    side : {"auto", "primal", "dual"}, default "auto"
        Whether the unknowns stand for A's columns or for its rows.
    sketch : str or Sketch, optional
        For the paper's methods: "uniform" (the default), "partition", "norm", "gaussian",
        "count" or your own. With ``method="auto"`` a sketch selects "rcgls".
    block_size : int, optional
        The paper's q: coordinates in a step, cut to the number of unknowns.
    tol : float, optional
        The relative 2-norm error of x to reach: by default 1e-6, and 1e-4 for a float32 A.
        0 runs to `max_epochs`.
    device : {"cuda", "auto", "cpu"}, "cuda:N" or a library's device object, optional
        A GPU uploads host data and returns a host answer, or raises if it does not work.
        "auto" falls back to the CPU and says so in the plan.
    max_epochs : float, optional
        The most epochs of iteration, by default 10,000. Set-up, checks and a sweep's
        revisits come on top.
    x0 : array of shape (d,) or (d, k), optional
        Where to start. It never changes the answer. The dual side ignores it at alpha 0.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same answer on the same backend and thread count.
    callback : callable, optional
        Called after each iteration with a state that has ``iteration``, ``epoch`` and
        ``x``, which is computed only when read. Returning True stops the solve.
    progress : bool, default False
        Whether to show a bar that moves with the error toward `tol`.
    penalty_factor : array of shape (d,), optional
        Makes the penalty ``alpha * sum(penalty_factor * x**2)``. A 0 leaves a column free.
    positive : bool, default False
        Whether to keep every coefficient at or above 0. The intercept stays free.

    Returns
    -------
    Result
        The answer ``x`` and ``intercept``, with a bound on the error and the plan.

    Warns
    -----
    ConvergenceWarning
        Whenever ``converged`` is False. The message says what to change.

    Examples
    --------
    >>> from rcgls_gpu import ridge
    >>> result = ridge([[0], [1], [2]], [10, 12, 14], alpha=2, fit_intercept=True)
    >>> result.x.round(6), round(result.intercept, 6), result.converged
    (array([1.]), 11.0, True)
    """
    alpha = check_number("alpha", alpha, "For several alphas, use ridge_path.")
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
    b : array of shape (n,) or (n, k)
    fit_intercept, sample_weight, method, side, sketch, block_size, tol, device
        As for `ridge`.
    max_epochs, x0, rng, callback, progress, positive
        As for `ridge`.

    Returns
    -------
    Result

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
    b : array of shape (n,) or (n, k)
    alphas : sequence of float
        In any order.
    fit_intercept, sample_weight, method, side, sketch, block_size, tol, device
        As for `ridge`. `tol` applies to each alpha.
    max_epochs, x0, rng, callback, progress, penalty_factor, positive
        As for `ridge`. `max_epochs` applies to each alpha.

    Returns
    -------
    list of Result
        One for each alpha, in the order given. Their ``epochs`` add up to the total.

    Examples
    --------
    >>> from rcgls_gpu import ridge_path
    >>> [float(r.x[0].round(6)) for r in ridge_path([[1.0]], [12.0], [1, 5, 2])]
    [6.0, 2.0, 4.0]
    """
    return _solve(A, b, check_alphas(alphas), locals())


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
    alpha : float, default 0.0
        The shift, 0 or more. It must be above 0 if K is singular.
    method : str, default "auto"
        "sweep" solves exactly on blocks of nearby points. "whitened" factors K, or else
        scales by its diagonal. "cgls" is conjugate gradients. "rcgls" and "grcd" are the paper's.
    sketch, block_size, tol, device, max_epochs, x0, rng, callback, progress
        As for `ridge`. An epoch is one pass over K.

    Returns
    -------
    Result

    Raises
    ------
    ValueError
        If K is not symmetric, or is found not to be positive definite.

    Examples
    --------
    >>> from rcgls_gpu import solve_spd
    >>> solve_spd([[2, 1], [1, 2]], [5, 7], alpha=1).x.round(6)
    array([1., 2.])
    """
    alpha, options = check_number("alpha", alpha), _options(locals())

    def task(operand: Operand) -> Result:
        matrix = operand.matrix
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"K has shape {matrix.shape}; it must be square, or else use lstsq.")
        if operand.is_complex or matrix.rates.partitions:
            raise ValueError("K must be real and not a Dask array; use lstsq for those.")
        job, system = Job(operand, b, options), System(matrix)
        if system.short.has_columns:  # An operator has had its test.
            system.check_symmetry()
        answer = Answer(alpha, np.arange(job.targets.count))
        with Progress.titled(f"to tol {job.tol:g}", options.progress) as bar:
            job.run(system, [answer], job.start(x0), bar)
        return job.result(answer)

    result = with_operand(K, b, options.device, task, name="K")
    warn_of([result], options, stacklevel=2)
    return result


_OPTIONS = [field.name for field in fields(Options)]


def _options(arguments: dict[str, Any]) -> Options:
    return Options(**{name: arguments[name] for name in _OPTIONS if name in arguments})


def _solve(A: Any, b: Any, alphas: list[float], arguments: dict[str, Any]) -> list[Result]:
    """Return one result for each alpha, given an entry point's other arguments by name."""
    options, x0 = _options(arguments), arguments["x0"]
    terms = Terms(**{name: arguments[name] for name in Terms._fields if name in arguments})

    def task(operand: Operand) -> list[Result]:
        job = Regression(operand, b, terms, options)
        with Progress.titled(f"to tol {job.tol:g}", options.progress) as bar:
            return job.solve([(alpha, None) for alpha in alphas], x0, bar)

    results = with_operand(A, b, options.device, task)
    warn_of(results, options, stacklevel=3)
    return results

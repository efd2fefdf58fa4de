"""The entry points."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from ._inputs import check_matrix
from ._options import Options, check_number
from ._result import ConvergenceWarning, Result, Status
from ._sketches import Sketch
from ._solver import Solver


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
    device: str | None = None,
    max_epochs: float | None = None,
    x0: Any = None,
    rng: Any = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``‖Ax - b‖² + alpha ‖x‖²``.

    Parameters
    ----------
    A : array or sparse matrix of shape (n, d)
        NumPy (memory maps too), SciPy sparse, CuPy dense or sparse, PyTorch, Dask, or any
        array API library. The backend follows A, which is never changed or densified.
    b : array of shape (n,) or (n, k)
        One target, or k that share each pass over A.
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
    device : {"cuda", "auto", "cpu"}, optional
        "cuda" uploads host data and returns a host answer, or raises if no GPU works.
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
    options = Options(
        method, side, sketch, block_size, tol, device, max_epochs, rng, callback, progress
    )
    return solve_all(A, b, [alpha], fit_intercept, sample_weight, x0, options)[0]


def lstsq(A: Any, b: Any, **options: Any) -> Result:
    """Minimise ``‖Ax - b‖``, returning the shortest x where several do.

    Parameters
    ----------
    A : array or sparse matrix of shape (n, d)
    b : array of shape (n,) or (n, k)
    **options
        Any keyword argument of `ridge` but `alpha`.

    Returns
    -------
    Result

    Examples
    --------
    >>> from rcgls_gpu import lstsq
    >>> lstsq([[1, 2, 0], [2, 4, 0]], [5, 10]).x.round(6) + 0
    array([1., 2., 0.])
    """
    return _with_keywords("lstsq", A, b, [0.0], options)[0]


def ridge_path(A: Any, b: Any, alphas: Sequence[float], **options: Any) -> list[Result]:
    """Solve `ridge` at several alphas, sharing the work.

    The set-up, such as a Gram matrix, is made once. Where "auto" would sweep, one run of
    multi-shift conjugate gradients serves as many alphas as it can, unseen by `callback`.
    The rest start from the best combination of the solutions at larger alphas.

    Parameters
    ----------
    A : array or sparse matrix of shape (n, d)
    b : array of shape (n,) or (n, k)
    alphas : sequence of float
        In any order.
    **options
        Any keyword argument of `ridge` but `alpha`. `tol` and `max_epochs` apply to each
        alpha, and `x0` to the largest.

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
    return _with_keywords("ridge_path", A, b, check_alphas(alphas), options)


def check_alphas(alphas: Any) -> list[float]:
    """Return a non-empty sequence of penalties as floats."""
    try:
        values = [check_number("each of alphas", alpha) for alpha in alphas]
    except TypeError:
        values = []
    if not values:
        raise ValueError(f"alphas must be a sequence of one or more numbers, not {alphas!r}.")
    return values


def _with_keywords(
    name: str, A: Any, b: Any, alphas: list[float], keywords: dict[str, Any]
) -> list[Result]:
    data = [keywords.pop(key, None) for key in ("fit_intercept", "sample_weight", "x0")]
    for key in keywords.keys() - Options.__dataclass_fields__.keys():
        raise TypeError(f"{name}() got an unexpected keyword argument {key!r}; see help({name}).")
    return solve_all(A, b, alphas, data[0], data[1], data[2], Options(**keywords), stacklevel=4)


@contextmanager
def open_solver(
    A: Any, b: Any, fit_intercept: bool, sample_weight: Any, options: Options
) -> Iterator[Solver]:
    """Yield a solver on A's device, and release what it holds afterwards."""
    matrix, uploaded, note = check_matrix(A, options.device)
    # Overflow and 0/0 are found from the results and reported in the solver's own words.
    with closing(matrix), matrix.space.active(), np.errstate(all="ignore"):
        yield Solver(matrix, b, bool(fit_intercept), sample_weight, options, uploaded, note)


def solve_all(
    A: Any,
    b: Any,
    alphas: list[float],
    fit_intercept: bool,
    sample_weight: Any,
    x0: Any,
    options: Options,
    stacklevel: int = 3,
) -> list[Result]:
    """Return one result for each alpha, and warn of each that falls short."""
    results: dict[int, Result] = {}
    with open_solver(A, b, fit_intercept, sample_weight, options) as solver:
        for i, result in solver.solve(alphas, x0):
            results[i] = result
            if not result.converged:
                message = _shortfall(result, alphas[i], solver.tol, options)
                warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
    return [results[i] for i in range(len(alphas))]


def _shortfall(result: Result, alpha: float, tol: float, options: Options) -> str:
    single = "32" in str(result.x.dtype)
    remedies = {
        Status.PRECISION_LIMIT: "Rounding errors allow no better: raise tol or alpha"
        + (", or convert A to float64" if single else ", or rescale A's rows and columns"),
        Status.NOT_MINIMUM_NORM: "x fits the data but may not be the shortest that does: "
        "use method='auto', or raise alpha",
        Status.MAX_EPOCHS: "Raise max_epochs, tol or alpha",
        Status.STOPPED: "The callback stopped the solve: let it run on, or raise tol",
    }
    remedy = remedies[result.status]
    if options.method != "auto" and result.status in (Status.MAX_EPOCHS, Status.PRECISION_LIMIT):
        remedy += ", or try method='auto'"
    if options.side != "auto" and result.status is not Status.STOPPED:
        remedy += ", or try side='auto'"
    return (
        f"{result.plan.method} did not converge at alpha={alpha:g}: after {result.epochs:.4g} "
        f"epochs the error bound is {result.error_bound:.2g}, and tol is {tol:g}. {remedy}."
    )

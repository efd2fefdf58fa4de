"""Plots of results. Each takes and returns Matplotlib axes, and needs the ``plot`` extra."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import to_host as _to_host

from ._problems.options import check_name as _check_name
from ._result import Result

__all__ = ["coefficient_path", "convergence", "validation_curve"]

_AXES = {"epoch": "epochs (passes over A)", "seconds": "seconds", "iteration": "iterations"}


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError('Plots need Matplotlib: pip install ".[plot]"') from None
    return pyplot.subplots(layout="constrained")[1]


def convergence(
    results: Result | Sequence[Result] | Mapping[str, Result], *, x: str = "epoch", ax: Any = None
) -> Any:
    """Draw the estimated error of one or more solves as they ran, and their `tol`.

    Parameters
    ----------
    results : Result, or a sequence or mapping of them
        A mapping's keys label the curves; otherwise their plans do.
    x : {"epoch", "seconds", "iteration"}, default "epoch"
        What the horizontal axis measures.
    ax : matplotlib.axes.Axes, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from rcgls_gpu import datasets, plots, ridge
    >>> A, b = datasets.make_paper_problem(200, 50, rng=0)
    >>> ax = plots.convergence([ridge(A, b, 0.05, method=m) for m in ("cgls", "sweep")])
    >>> len(ax.lines)
    2
    """
    _check_name("x", x, list(_AXES))
    ax = _axes(ax)
    if isinstance(results, Mapping):
        curves = list(results.items())
    else:
        listed = [results] if isinstance(results, Result) else results
        curves = [(f"{r.plan.method}, {r.plan.side}, q = {r.plan.block_size}", r) for r in listed]
    for label, result in curves:
        places = [getattr(record, x) for record in result.history]
        ax.plot(places, [record.error for record in result.history], ".-", label=label)
    for tol in sorted({result.tol for _, result in curves if result.tol > 0}):
        span = [0, ax.dataLim.x1]
        ax.hlines(tol, *span, colors="black", linestyles=":", label=f"tol = {tol:g}")
    ax.set(yscale="log", xlabel=_AXES[x], ylabel="relative error of x (estimated bound)")
    ax.legend()
    return ax


def coefficient_path(
    alphas: Sequence[float],
    results: Sequence[Result],
    *,
    target: int = 0,
    top: int = 10,
    names: Sequence[str] | None = None,
    ax: Any = None,
) -> Any:
    """Draw the largest coefficients of a `ridge_path` against alpha.

    Parameters
    ----------
    alphas : sequence of float
        The path's penalties.
    results : sequence of Result
        One for each alpha.
    target : int, default 0
        Which target to draw, if there are several.
    top : int, default 10
        How many coefficients to draw.
    names : sequence of str, default None
        The features' names.
    ax : matplotlib.axes.Axes, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from rcgls_gpu import datasets, plots, ridge_path
    >>> A, b = datasets.make_paper_problem(200, 50, rng=0)
    >>> len(plots.coefficient_path([1, 0.1], ridge_path(A, b, [1, 0.1]), top=3).lines)
    3
    """
    if len(alphas) != len(results):
        raise ValueError(f"alphas has {len(alphas)} values for {len(results)} results; match them.")
    ax, order = _axes(ax), np.argsort(alphas)
    path = np.array(
        [_to_host(results[i].x).reshape(results[i].x.shape[0], -1)[:, target] for i in order]
    )
    for j in np.argsort(-np.abs(path).max(axis=0))[:top]:
        ax.plot(np.take(alphas, order), path[:, j], label=f"x[{j}]" if names is None else names[j])
    ax.set(xscale="log", xlabel="alpha", ylabel="coefficient")
    ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def validation_curve(estimator: Any, *, ax: Any = None) -> Any:
    """Draw the held-out score of each alpha, and mark the one chosen.

    Parameters
    ----------
    estimator : RidgeCV or RidgeClassifierCV
        Already fitted.
    ax : matplotlib.axes.Axes, default None
        Where to draw. None makes a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> from rcgls_gpu import datasets, estimators, plots
    >>> model = estimators.RidgeCV().fit(*datasets.make_paper_problem(200, 50, rng=0))
    >>> plots.validation_curve(model).get_xlabel()
    'alpha'
    """
    if not hasattr(estimator, "cv_scores_"):
        raise ValueError("estimator must be a fitted RidgeCV or RidgeClassifierCV of rcgls_gpu.")
    ax, alphas = _axes(ax), np.ravel(estimator.alphas)
    order = np.argsort(alphas)
    ax.plot(alphas[order], estimator.cv_scores_[order], ".-")
    size = 12 if np.size(estimator.alpha_) < 20 else 3
    ax.plot(estimator.alpha_, estimator.best_score_, "k*", markersize=size, label="chosen")
    usual = "accuracy" if hasattr(estimator, "classes_") else "R²"
    score = estimator.scoring or ("negative squared error" if estimator.cv is None else usual)
    name = score if isinstance(score, str) else "score"
    ax.set(xscale="log", xlabel="alpha", ylabel=f"{name}, {estimator.cv_method_}")
    ax.legend()
    return ax

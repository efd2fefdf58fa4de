"""Products and distances between points, a block of pairs at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from rcgls_backends.array_api.kernel import Evaluate
from rcgls_backends.interface.arrays import Array, Host, is_sparse, spans, to_host
from rcgls_backends.interface.space import Space

from .points import Points, sparse_on_host

#: The roundoffs in any entry, before those of its sums.
_BASE_ROUNDOFFS = 4.0
#: A distance that is found from products or norms cancels on large features. So a feature that
#: adds more than `_LARGE` to the kernel's exponent is subtracted pair by pair, which is slower.
#: Only the `_MOST_LARGE` largest are, and any others that add more than `_HUGE`.
_LARGE, _MOST_LARGE, _HUGE = 1e3, 32, 1e7
#: With fewer features than this, the squared norms become two more, so that one product gives a
#: whole distance. With more, it pays to keep the product symmetric, which halves its work.
_MOST_FOLDED = 64
#: A sparse feature that more than this share of the points have is quicker to treat as dense.
_COMMON_SHARE = 1 / 8
#: The sparse features that are made dense at once, for one block of points.
_FEATURES_AT_ONCE = 256
#: The pairs of sparse entries that are listed at once.
_PAIRS_AT_ONCE = 1 << 16
#: The entries of a temporary array that stays in a CPU's cache.
_CACHED_ENTRIES = 1 << 15
#: Added to a sum of non-negative entries, this turns 0 / 0 into 0 and changes nothing else.
_TINY = 1e-300


class Pairwise(NamedTuple):
    """A function of two points."""

    evaluate: Evaluate
    #: About the most roundoffs that it leaves in a kernel's entry, relative to the diagonal.
    roundoffs: float = _BASE_ROUNDOFFS
    #: The same values in float32, where that is quicker.
    evaluate_float32: Evaluate | None = None


def inner_products(X: Points, Y: Points, scale: float) -> Pairwise:
    """Return ``scale xᵀy``."""

    def evaluate(rows: Host, columns: Host) -> Array:
        block = X.products(rows, Y, columns)
        if scale != 1:
            block *= scale
        return block

    return Pairwise(evaluate, _BASE_ROUNDOFFS + math.sqrt(Y.features))


def cosines(X: Points, Y: Points) -> Pairwise:
    """Return ``xᵀy / (‖x‖ ‖y‖)``, and 0 where either point is 0."""
    space, xp = Y.space, Y.space.xp
    left, right = (
        space.ratio(xp.ones_like(points.squared_norms), xp.sqrt(points.squared_norms))
        for points in (X, Y)
    )

    def evaluate(rows: Host, columns: Host) -> Array:
        block = X.products(rows, Y, columns)
        block *= space.take(left, rows)[:, None]
        block *= space.take(right, columns)
        return block

    return Pairwise(evaluate)


def called(
    function: Callable[..., Any], parameters: Mapping[str, Any], X: Any, Y: Any, space: Space
) -> Pairwise:
    """Return the caller's function, which gets two rows on the host in their own type."""
    left = _host_rows(X)
    right = left if X is Y else _host_rows(Y)

    def evaluate(rows: Host, columns: Host) -> Array:
        block, others = np.empty((len(rows), len(columns))), [right[j] for j in columns]
        is_symmetric = left is right and np.array_equal(rows, columns)
        for i, row in enumerate(rows):
            for j in range(i if is_symmetric else 0, len(columns)):
                block[i, j] = np.asarray(function(left[row], others[j], **parameters)).item()
            if is_symmetric:
                block[i:, i] = block[i, i:]
        return space.asarray(block)

    return Pairwise(evaluate)


def _host_rows(X: Any) -> Any:
    if not is_sparse(X):
        return to_host(X)
    matrix = sparse_on_host(X)
    return [matrix[i : i + 1, :] for i in range(matrix.shape[0])]


def squared_distances(X: Points, Y: Points, gamma: float) -> Pairwise:
    """Return ``-gamma ‖x - y‖²``, as ``gamma (2xᵀy - ‖x‖² - ‖y‖²)`` but for large features."""
    space, xp = Y.space, Y.space.xp
    centred_X, centred_Y = X, Y
    if not Y.is_sparse:
        mean = xp.mean(Y.array, axis=0)
        centred_X, centred_Y = _both(X, Y, lambda points: Points(points.array - mean, space))
    if gamma * float(xp.max(centred_Y.squared_norms)) <= _LARGE:
        return _squared_distances_by_products(centred_X, centred_Y, gamma)

    is_large = _is_large(gamma * centred_Y.peaks() ** 2)
    by_differences = _by_differences(*_features(X, Y, is_large), "sqeuclidean", gamma)
    if is_large.all():
        return by_differences
    by_products = _squared_distances_by_products(*_features(centred_X, centred_Y, ~is_large), gamma)
    return _sum(by_products, by_differences, space) if is_large.any() else by_products


def _squared_distances_by_products(X: Points, Y: Points, gamma: float) -> Pairwise:
    space, xp = Y.space, Y.space.xp
    left, right = (-gamma * points.squared_norms[:, None] for points in (X, Y))
    roundoffs = _BASE_ROUNDOFFS * (1 - float(xp.min(right)))
    is_folded = not Y.is_sparse and Y.features < _MOST_FOLDED
    if is_folded:
        X = Points(xp.concat([2 * gamma * X.array, left, xp.ones_like(left)], axis=1), space)
        Y = Points(xp.concat([Y.array, xp.ones_like(right), right], axis=1), space)
    else:
        X, Y = _both(X, Y, lambda points: Points(math.sqrt(2 * gamma) * points.array, space))

    def evaluate(X: Points, Y: Points, rows: Host, columns: Host) -> Array:
        block = X.products(rows, Y, columns)
        if not is_folded:
            block += space.cast(space.take(left, rows), block.dtype)
            block += space.cast(space.take(right, columns), block.dtype).T
        return block

    if Y.is_sparse:
        return Pairwise(partial(evaluate, X, Y), roundoffs)
    rounded = cache(partial(_both, X, Y, Points.in_float32))
    return Pairwise(
        partial(evaluate, X, Y),
        roundoffs,
        lambda rows, columns: evaluate(*rounded(), rows, columns),
    )


def additive_distances(X: Points, Y: Points, metric: str, gamma: float) -> Pairwise:
    """Return ``-gamma`` times the "cityblock" or "chi2" distance."""
    if not Y.is_sparse:
        return _by_differences(X, Y, metric, gamma)
    is_common = np.bincount(Y.array.indices, minlength=Y.features) > _COMMON_SHARE * Y.count
    is_dense = is_common | _is_large(gamma * Y.peaks())
    by_differences = _by_differences(*_features(X, Y, is_dense), metric, gamma)
    if is_dense.all():
        return by_differences
    by_norms = _by_shared_features(*_features(X, Y, ~is_dense), metric, gamma)
    return _sum(by_norms, by_differences, Y.space) if is_dense.any() else by_norms


def _by_shared_features(X: Points, Y: Points, metric: str, gamma: float) -> Pairwise:
    """Start from ``‖x‖₁ + ‖y‖₁``, and correct the terms of the features that both points have."""
    left, right = (np.ravel(abs(points.array).sum(axis=1)) for points in (X, Y))

    def evaluate(rows: Host, columns: Host) -> Array:
        x, y = X.rows(rows).tocoo(), Y.rows(columns).tocoo()
        total = left[rows, None] + right[columns]
        # Each entry of x meets a run of y's entries, once those are sorted by feature.
        order = np.argsort(y.col)
        starts, stops = (np.searchsorted(y.col[order], x.col, side) for side in ("left", "right"))
        counts = stops - starts
        for span in spans(x.nnz, max(1, _PAIRS_AT_ONCE // counts.max(initial=1))):
            runs = counts[span]
            in_x = np.repeat(np.arange(span.start, span.stop), runs)
            in_y = order[np.arange(len(in_x)) + np.repeat(stops[span] - np.cumsum(runs), runs)]
            a, b = x.data[in_x], y.data[in_y]
            corrections = _TERMS[metric](np, a, b) - np.abs(a) - np.abs(b)
            places = x.row[in_x].astype(np.intp) * len(columns) + y.row[in_y]
            np.add.at(total.reshape(-1), places, corrections)
        return Y.space.asarray(-gamma * total)

    return Pairwise(evaluate, _BASE_ROUNDOFFS * (1 + gamma * float(right.max())))


def _by_differences(X: Points, Y: Points, metric: str, gamma: float) -> Pairwise:
    """Return ``-gamma`` times a sum of one term for each feature, in which nothing cancels."""
    space, parts = Y.space, [(X, Y)]
    if Y.is_sparse and Y.features > _FEATURES_AT_ONCE:
        groups = np.arange(Y.features) // _FEATURES_AT_ONCE
        parts = [_features(X, Y, groups == group) for group in range(groups[-1] + 1)]

    def evaluate(rows: Host, columns: Host) -> Array:
        blocks = (
            _distances(space, metric, x.dense_rows(rows), y.dense_rows(columns)) for x, y in parts
        )
        total = next(blocks)
        for block in blocks:
            total += block
        total *= -gamma
        return total

    return Pairwise(evaluate, _BASE_ROUNDOFFS + math.sqrt(Y.features))


def _chi2_term(xp: Any, x: Any, y: Any) -> Any:
    """Return ``(x - y)² / (x + y)``, and 0 where both are 0."""
    term = x - y
    term *= term
    term /= (x + _TINY) + y
    return term


#: What one feature adds to each distance, under SciPy's name for the distance if it has one.
_TERMS: dict[str, Callable[[Any, Any, Any], Any]] = {
    "sqeuclidean": lambda xp, x, y: (x - y) ** 2,
    "cityblock": lambda xp, x, y: xp.abs(x - y),
    "chi2": _chi2_term,
}


def _distances(space: Space, metric: str, x: Array, y: Array) -> Array:
    """Return the distance from each of x's rows to each of y's."""
    xp, term = space.xp, _TERMS[metric]
    if xp is np and metric != "chi2":
        from scipy.spatial.distance import cdist

        return np.asarray(cdist(np.ascontiguousarray(x), np.ascontiguousarray(y), metric))
    total: Any = space.zeros(x.shape[0], y.shape[0])
    # Flattening makes a copy in which each feature is contiguous.
    by_feature = xp.reshape(xp.reshape(y.T, (-1,)), y.T.shape)
    step = max(1, _CACHED_ENTRIES // y.shape[0]) if xp is np else x.shape[0]
    for span in spans(x.shape[0], step):
        for j in range(x.shape[1]):
            total[span, :] += term(xp, x[span, j : j + 1], by_feature[j, :])
    distances: Array = total
    return distances


def _is_large(sizes: Host) -> Host:
    """Tell which features to subtract pair by pair, from the most that each adds to an exponent."""
    threshold = _LARGE
    if len(sizes) > _MOST_LARGE:
        threshold = np.clip(np.sort(sizes)[-_MOST_LARGE - 1], _LARGE, _HUGE)
    return sizes > threshold


def _both(X: Points, Y: Points, change: Callable[[Points], Points]) -> tuple[Points, Points]:
    """Apply a change to X and to Y, and only once if they are the same."""
    changed = change(Y)
    return changed if X is Y else change(X), changed


def _features(X: Points, Y: Points, is_kept: Host) -> tuple[Points, Points]:
    return _both(X, Y, partial(Points.with_features, features=np.flatnonzero(is_kept)))


def _sum(first: Pairwise, second: Pairwise, space: Space) -> Pairwise:
    def plus_second(evaluate: Evaluate) -> Evaluate:
        def total(rows: Host, columns: Host) -> Array:
            block = evaluate(rows, columns)
            block += space.cast(second.evaluate(rows, columns), block.dtype)
            return block

        return total

    in_float32 = None if first.evaluate_float32 is None else plus_second(first.evaluate_float32)
    return Pairwise(plus_second(first.evaluate), first.roundoffs + second.roundoffs, in_float32)

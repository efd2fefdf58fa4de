"""Products with class targets. A class's rows share their targets, so they are summed first."""

from __future__ import annotations

from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Array
from rcgls_backends.interface.space import RowProducts, Space

from .._problems.targets import ClassTargets
from .data import Data

#: From this many classes, columns and rows a class on, a pass that sums the rows of each class is
#: quicker than a product with the targets.
_CLASSES, _COLUMNS, _ROWS_A_CLASS = 16, 128, 8


def sums_by_class(data: Data, dtype: Any) -> bool:
    """Tell whether `class_products` applies, and is the quicker way."""
    (rows, size), count = data.matrix.shape, data.targets.count
    return (
        isinstance(data.targets, ClassTargets)
        and data.space.xp is np
        and dtype == data.space.dtype
        and size >= _COLUMNS
        and _CLASSES <= count <= min(rows // _ROWS_A_CLASS, size)
    )


def class_products(
    space: Space,
    X: Array,
    Y: Array,
    origins: tuple[Array | None, Array | None],
    scale: Array | None,
    dtype: Any,
    with_gram: bool,
) -> RowProducts:
    """Return `Space.row_products` of rows in host memory, whose Y is that of `ClassTargets`."""
    from scipy import sparse

    rows, count = Y.shape
    classes = np.argmax(np.asarray(Y), axis=1)
    roots = np.ones(rows) if scale is None else np.asarray(scale)
    X = space.shifted(X, origins[0], scale, dtype)
    # Each of these has a row for each class.
    sums = sparse.csr_array((roots, (classes, np.arange(rows))), (count, rows)) @ X
    targets = np.asarray(space.shifted(2 * space.eye(count) - 1, origins[1], None, dtype))
    weights = np.bincount(classes, roots * roots, count)
    return RowProducts(
        space.syrk(X) if with_gram else None,
        space.matmul(sums.T, targets),
        sums.sum(axis=0),
        weights @ targets,
        weights @ (targets * targets),
        rows,
    )

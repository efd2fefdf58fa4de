"""The columns of a wide problem that its Gram matrix cannot hold.

A column without a penalty has no place in it, and one that dwarfs the rest would round them away.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rcgls_backends.interface.arrays import Host
from rcgls_backends.interface.operator import columns_of

from .._direct.data import Data
from .._direct.dual import DualEquations
from .._problems.targets import Targets
from .complement import Border

#: A column is outsized if its squares exceed the typical ones by this much.
_OUTSIZED = 1e6
#: Free columns that are dependent to this accuracy count as dependent.
_DEPENDENT = 1e-12


def bordered(data: Data, least_alpha: float) -> tuple[DualEquations, Border] | None:
    """Return the equations of the ordinary columns and the border, or None if it is empty."""
    space, (rows, size) = data.space, data.matrix.shape
    penalty = np.ones(size) if data.penalty is None else space.to_host(data.penalty)
    squares = space.to_host(columns_of(data.matrix).column_squares(data.weights))
    sizes = np.where(penalty > 0, squares / penalty, 0.0)
    # The Gram matrix needs as many columns as it has rows.
    typical = np.sort(sizes)[-rows] + least_alpha
    is_apart = (penalty == 0) | (sizes > _OUTSIZED * typical)
    apart = np.flatnonzero(is_apart)
    if not len(apart):
        return None

    stored = Data(columns_of(data.matrix).columns(apart), data.targets).dense_rows(slice(0, rows))
    as_targets = replace(data, targets=Targets(stored, space))
    columns = space.to_host(as_targets.centred_targets(np.arange(len(apart)))[0])
    is_free = penalty[apart] == 0
    free = _orthonormal(columns[:, is_free])
    border = Border(
        np.hstack([free, columns[:, ~is_free]]),
        np.append(np.zeros(free.shape[1]), penalty[apart][~is_free]),
    )
    rest = replace(data, penalty=space.asarray(np.where(is_apart, np.inf, penalty)))
    return DualEquations(rest, space.dtype), border


def _orthonormal(columns: Host) -> Host:
    """Return a basis of the columns' span."""
    norms = np.linalg.norm(columns, axis=0)
    if not norms.any():
        return columns[:, :0]
    basis, values, _ = np.linalg.svd(columns[:, norms > 0] / norms[norms > 0], full_matrices=False)
    return np.asarray(basis[:, values > _DEPENDENT * values[0]])

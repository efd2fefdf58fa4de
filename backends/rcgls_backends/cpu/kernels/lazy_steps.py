"""The paper's Algorithm 2: block steps with momentum that touch only the block's nonzeros.

In the augmented layout of `array_api.augmented`, the net move is ``h + delta * q``, where q
is the direction times theta. Each augmented entry has one row of `table`, so that it costs
one cache miss. As printed, theta grows geometrically and ``h + delta * q`` cancels; here
it is folded back whenever it leaves [1 / _RANGE, _RANGE].
"""

from __future__ import annotations

from typing import Any

from ...interface.arrays import Host
from .base import entry, inline, kernel, prefetch, span, warm
from .steps import admit

#: Columns of the table. BASE is the state at the start, and SIZE weighs an entry of q.
BASE, H, Q, D, METRIC, SIZE, IN_Q, IN_D = range(8)
_RANGE = 16.0
#: Entries of q whose share of its curvature is below this are rounding errors.
_NEGLIGIBLE = 1e-34


@inline
def _state(table: Host, i: int, delta: float) -> Any:
    return table[i, BASE] - table[i, METRIC] * (table[i, H] + delta * table[i, Q])


@inline
def _add(table: Host, i: int, value: float, touched: Host, count: int) -> int:
    table[i, D] += value
    if table[i, IN_D]:
        return count
    table[i, IN_D] = 1.0
    touched[count] = i
    return count + 1


@inline
def _fold(table: Host, support: Host, live: int, delta: float, tau: float, least: float) -> int:
    """Move ``delta * q`` into h, multiply q by tau, and drop the entries that have decayed."""
    kept = 0
    for s in range(live):
        i = support[s]
        table[i, H] += delta * table[i, Q]
        table[i, Q] *= tau
        if table[i, SIZE] * table[i, Q] ** 2 > least:
            support[kept] = i
            kept += 1
        else:
            table[i, Q] = table[i, IN_Q] = 0.0
    return kept


@kernel
def lazy_steps(
    store: Any, system: Any, blocks: Any, order: Host, table: Host, memory: Host, scratch: Any
) -> float:
    """Step on each block of `order`; on return h is the net move and q the direction."""
    row_scale, column_scale, low_rank = system
    indices, bounds, scales = blocks
    last_descent, w, touched, support = scratch
    rows, tail = len(row_scale), len(row_scale) + len(column_scale)
    live = 0
    for i in range(len(table)):
        if table[i, Q] != 0.0:
            table[i, IN_Q], support[live] = 1.0, i
            live += 1
    delta, theta, decrease = 0.0, 1.0, 0.0
    for number in order:
        first, last = bounds[number], bounds[number + 1]
        for s in range(last, min(2 * last - first, len(indices))):
            start, stop = span(store, indices[s])
            warm(store, 0, start)
            warm(store, 0, stop)
            prefetch(table, 8 * (rows + int(indices[s])))
        count, slope = 0, 0.0
        for s in range(first, last):
            j, total = int(indices[s]), 0.0
            start, stop = span(store, j)
            for p in range(start, stop):
                i, value = entry(store, j, p)
                total += value * row_scale[i] * _state(table, i, delta)
            descent = column_scale[j] * total + _state(table, rows + j, delta)
            for h in range(low_rank.shape[1]):
                descent += low_rank[j, h] * _state(table, tail + h, delta)
            last_descent[j], w[s - first] = descent, scales[s] * descent
            slope += scales[s] * descent * descent
        for s in range(first, last):
            j, move = int(indices[s]), w[s - first]
            start, stop = span(store, j)
            for p in range(start, stop):
                i, value = entry(store, j, p)
                count = _add(
                    table, i, value * row_scale[i] * column_scale[j] * move, touched, count
                )
            count = _add(table, rows + j, move, touched, count)
            for h in range(low_rank.shape[1]):
                count = _add(table, tail + h, low_rank[j, h] * move, touched, count)
        own, cross = 0.0, 0.0
        for s in range(count):
            i = touched[s]
            own += table[i, METRIC] * table[i, D] ** 2
            cross += table[i, METRIC] * table[i, D] * table[i, Q]

        # The new direction is d + tau * q. Its curvature, own - removed, is recomputed
        # at each fold, and a fold is forced where that difference would cancel.
        tau = -cross / memory[0] if memory[0] > 0.0 else 0.0
        removed = tau * tau * memory[0]
        folding = not 1 / _RANGE < abs(tau) < _RANGE or removed > 0.99 * own
        if folding:
            live = _fold(table, support, live, delta, tau, _NEGLIGIBLE * abs(own))
            delta, theta = 0.0, 1.0
        else:
            theta = 1.0 / tau
        for s in range(count):
            i = touched[s]
            table[i, H] -= delta * theta * table[i, D]
            table[i, Q] += theta * table[i, D]
            table[i, D] = table[i, IN_D] = 0.0
            if not table[i, IN_Q]:
                table[i, IN_Q], support[live] = 1.0, i
                live += 1
        curvature = theta * theta * (own - removed)
        if folding:
            curvature = 0.0
            for s in range(live):
                curvature += table[support[s], METRIC] * table[support[s], Q] ** 2
        length = admit(memory, theta * slope, curvature, theta * theta * removed)
        delta, decrease = delta + length, decrease + length * theta * slope
    _fold(table, support, live, delta, 1.0 / theta, 0.0)
    memory[0] /= theta**2
    return decrease

"""Block steps for one target; `array_api.augmented` explains the layout.

`system` is ``(row_scale, column_scale, low_rank, metric)`` and `blocks` is
``(indices, bounds, scales)``. Lines are the matrix's columns, or with `by_rows` its rows.
"""

from __future__ import annotations

from typing import Any

from ...interface.arrays import Host
from ...interface.steps import DRIFT_LIMIT, FADE, NEGLIGIBLE_DECREASE
from .base import entry, inline, is_dense, kernel, span


@inline
def _block_dot(store: Any, by_rows: bool, block: Host, scale: Host, x: Host, out: Host) -> None:
    if by_rows:
        for s in range(len(block)):
            out[s] = 0.0
        for i in range(len(scale)):
            factor = scale[i] * x[i]
            for s in range(len(block)):
                out[s] += factor * entry(store, i, block[s])[1]
        return
    for s in range(len(block)):
        total = 0.0
        start, stop = span(store, block[s])
        for p in range(start, stop):
            i, value = entry(store, block[s], p)
            total += value * scale[i] * x[i]
        out[s] = total


@inline
def _block_add(store: Any, by_rows: bool, block: Host, scale: Host, w: Host, out: Host) -> None:
    if by_rows:
        for i in range(len(scale)):
            total = 0.0
            for s in range(len(block)):
                total += w[s] * entry(store, i, block[s])[1]
            out[i] += scale[i] * total
        return
    for s in range(len(block)):
        amount = w[s]
        start, stop = span(store, block[s])
        for p in range(start, stop):
            i, value = entry(store, block[s], p)
            out[i] += value * scale[i] * amount


@inline
def _drain(
    store: Any, block: Host, tail: int, metric: Host, p: Host, where: Host, values: Host
) -> tuple[int, float]:
    """Move a sparse direction's row entries from p to a list; return its size and curvature."""
    count, curvature = 0, 0.0
    for s in range(len(block)):
        start, stop = span(store, block[s])
        for position in range(start, stop):
            i = entry(store, block[s], position)[0]
            if p[i] != 0.0:
                where[count], values[count] = i, p[i]
                curvature += p[i] * p[i]
                p[i] = 0.0
                count += 1
    for i in range(tail, len(p)):
        curvature += metric[i] * p[i] * p[i]
    return count, curvature


@inline
def admit(memory: Host, slope: float, curvature: float, removed: float) -> float:
    """Note a direction whose conjugation `removed` that much curvature; return its step."""
    drift = 1.0 + memory[1] * removed / curvature if curvature > 0.0 else 1.0
    decrease = slope * slope / curvature if curvature > 0.0 and drift < DRIFT_LIMIT**2 else 0.0
    sound = decrease > NEGLIGIBLE_DECREASE * memory[2]
    memory[0], memory[1], memory[2] = curvature * sound, drift, max(decrease, FADE * memory[2])
    return slope / curvature if sound else 0.0


@kernel
def steps(
    store: Any,
    by_rows: bool,
    system: Any,
    blocks: Any,
    order: Host,
    momentum: bool,
    vectors: Any,
    scratch: Any,
) -> float:
    """Step on each block of `order`, and return twice the objective's decrease."""
    row_scale, column_scale, low_rank, metric = system
    indices, bounds, scales = blocks
    state, delta, last_descent, direction, memory = vectors
    p, w, where, values = scratch
    rows, tail = len(row_scale), len(row_scale) + len(column_scale)
    decrease = 0.0
    for number in order:
        first = bounds[number]
        block = indices[first : bounds[number + 1]]
        _block_dot(store, by_rows, block, row_scale, state, w)
        slope = 0.0
        for s in range(len(block)):
            j = int(block[s])
            descent = column_scale[j] * w[s] + state[rows + j]
            for h in range(low_rank.shape[1]):
                descent += low_rank[j, h] * state[tail + h]
            last_descent[j] = descent
            p[rows + j] = move = scales[first + s] * descent
            slope += move * descent
            for h in range(low_rank.shape[1]):
                p[tail + h] += low_rank[j, h] * move
            w[s] = column_scale[j] * move
        _block_add(store, by_rows, block, row_scale, w, p)

        if not momentum and not is_dense(store, 0, 0):
            # Only the block's own nonzeros are touched.
            count, curvature = _drain(store, block, tail, metric, p, where, values)
            for s in range(len(block)):
                i = rows + int(block[s])
                curvature += metric[i] * p[i] * p[i]
            length = slope / curvature if curvature > 0.0 else 0.0
            for s in range(count):
                state[where[s]] -= length * values[s]
            for s in range(len(block) + len(p) - tail):
                i = rows + int(block[s]) if s < len(block) else tail + s - len(block)
                if s < len(block):
                    delta[i - rows] += length * p[i]
                state[i] -= length * metric[i] * p[i]
                p[i] = 0.0
            decrease += length * slope
            continue

        tau, curvature = 0.0, 0.0
        if momentum and memory[0] > 0.0:
            for i in range(len(p)):
                tau -= metric[i] * p[i] * direction[i]
            tau /= memory[0]
        for i in range(len(p)):
            direction[i] = value = p[i] + tau * direction[i]
            curvature += metric[i] * value * value
            p[i] = 0.0
        length = slope / curvature if curvature > 0.0 else 0.0
        if momentum:
            length = admit(memory, slope, curvature, tau * tau * memory[0])
        for i in range(len(p)):
            state[i] -= length * metric[i] * direction[i]
        middle = direction[rows:tail]
        for i in range(len(middle)):
            delta[i] += length * middle[i]
        decrease += length * slope
    return decrease

"""Predict GPU times from the calls, bytes and flops that the host runtime counts.

No GPU produced these figures. Run ``python -m tests.hostcupy benchmarks.cost_model``.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from rcgls_gpu import ridge
from tests.hostcupy import stats

from . import gpu, peers, problems
from .problems import answer
from .report import relative_error, table

#: The host's seconds for a call and for a wait, and the least that a kernel takes.
_CALL, _WAIT, _KERNEL = 10e-6, 20e-6, 3e-6
#: The share of the peak rate that each kind of routine is taken to reach.
_MEMORY, _PRODUCTS, _FACTORISATIONS = 0.8, 0.8, 0.1
_SOLVER_ROUTINES = ("potrf", "potrs", "syevd")


class Card(NamedTuple):
    """The maker's peak figures, without tensor cores."""

    name: str
    processors: int
    bandwidth: float
    float32_flops: float
    float64_slowdown: int

    def attributes(self) -> dict[str, int]:
        """Return what the planner reads from such a device."""
        return {
            "MultiProcessorCount": self.processors,
            "SingleToDoublePrecisionPerfRatio": self.float64_slowdown,
            "ClockRate": int(self.float32_flops / (2e3 * 128 * self.processors)),
            "MemoryClockRate": int(self.bandwidth / (250 * 256)),
            "GlobalMemoryBusWidth": 256,
        }

    def seconds(self, trace: list[Any], scale: float = 1.0) -> float:
        """Play calls through one stream, with `scale` times their bytes and flops."""
        host = device = 0.0
        for name, size, flops, dtype, *_ in trace:
            if name == "wait":
                host = max(host, device) + _WAIT
                continue
            rate = self.float32_flops / (1 if dtype == "float32" else self.float64_slowdown)
            rate *= _FACTORISATIONS if name in _SOLVER_ROUTINES else _PRODUCTS
            host += _CALL
            busy = max(size / (_MEMORY * self.bandwidth), flops / rate)
            device = max(host, device) + max(_KERNEL, scale * busy)
        return max(host, device)


CARDS = [
    Card("T4", 40, 320e9, 8.1e12, 32),
    Card("RTX 4090", 128, 1008e9, 82.6e12, 64),
    Card("A100", 108, 1555e9, 19.5e12, 2),
]


def traced(task: Callable[[], Any]) -> tuple[list[Any], Any]:
    """Return a task's calls to the device, and its answer on the host."""
    stats.reset()
    x = task()
    return list(stats.trace), x.get()


def _jobs(scale: float) -> Iterator[tuple[str, Any, Any, float]]:
    def size(count: int) -> int:
        return max(70, int(count * scale))

    text = problems.suite()[0] if scale == 1 else problems.generated(scale)[0]
    A, b = text.load()
    for alpha in (1.0, 0.05):
        yield f"{text.name}, alpha {alpha:g}", A.astype(np.float32), b, alpha
    source = problems.images if scale == 1 else partial(problems.correlated, size(12_000), 70)
    A, b = problems.features(lambda: source()[:2], size(12_000), size(3000))
    yield f"features, {len(A):,} × {A.shape[1]:,}", A.astype(np.float32), b, 1.0
    A, b = problems.many_targets(size(8000), size(1000), size(4000))
    yield f"{len(A):,} × {A.shape[1]:,}, {b.shape[1]:,} targets", A, b, 1.0


def predict(name: str, A: Any, b: Any, alpha: float, cards: list[Card]) -> Iterator[list[str]]:
    """Yield a row for each card."""
    b = b.astype(A.dtype)
    truth, there = answer(A.astype(float), b.astype(float), alpha), gpu.upload(A, b)
    rivals = {}
    if b.ndim == 1:

        def on_the_host(count: int) -> Any:
            return lsmr(A.astype(float), b.astype(float), alpha**0.5, 0, 0, 0, count)[0]

        count = peers.least_iterations(
            on_the_host, lambda x: relative_error(x, truth) / gpu.TOL, 60
        )[0]
        rivals["`lsmr`"] = traced(partial(gpu.lsmr, *there, alpha, count))
    if not sparse.issparse(A):
        rivals["normal equations"] = traced(partial(gpu.normal_equations, *there, alpha))
    for card in cards:
        with mock.patch("rcgls_backends.cuda.space._attributes", return_value=card.attributes()):
            trace, x = traced(lambda: ridge(*there, alpha, tol=gpu.TOL, rng=0).x)
        assert relative_error(x, truth) <= gpu.TOL
        cells = [f"{1e3 * card.seconds(trace):.3g}"]
        for rival in ("`lsmr`", "normal equations"):
            if rival not in rivals:
                cells.append("-")
                continue
            theirs, x = rivals[rival]
            ratios = [card.seconds(theirs, s) / card.seconds(trace, s) for s in (1, 30)]
            missed = relative_error(x, truth) > 1.5 * gpu.TOL
            note = f", which errs by {relative_error(x, truth):.0e}" * missed
            cells.append(f"{ratios[0]:.2g} ({ratios[1]:.2g}){note}")
        yield [name, card.name, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="shrink the problems")
    rows = [row for job in _jobs(parser.parse_args().scale) for row in predict(*job, CARDS)]
    heads = ["our ms", "speed-up over `lsmr`", "over normal equations"]
    print(table(["float32 problem", "card", *(f"{head}, **predicted**" for head in heads)], rows))
    print("\nIn brackets: the same calls on 30 times the bytes and flops.")


if __name__ == "__main__":
    main()

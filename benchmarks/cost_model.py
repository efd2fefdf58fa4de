"""Predict GPU times from the calls, the work and the Python time that the host runtime records.

No GPU produced these figures, and benchmarks/gpu.md says what they assume.
Run ``python -m tests.hostcupy benchmarks.cost_model``.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr
from sklearn.metrics import r2_score

from rcgls_backends.cuda import space
from rcgls_backends.cuda.rates import device_rates
from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.caching import cached_property
from rcgls_gpu import ridge
from tests.hostcupy import measure
from tests.hostcupy.memory import memory
from tests.hostcupy.meter import Measurement

from . import encoding, gpu, peers, problems
from .cards import CARDS, Card
from .report import chosen, command_line, print_table, relative_error

#: A rival is said to miss the target if its error is larger by this factor.
_MISS = 1.5
#: The most seconds for one of the runs that count `lsmr`'s iterations on the CPU.
_PATIENCE = 10
#: How often a run of many thousands of calls is repeated, to find its Python time.
_LONG_REPEATS = 2


class Problem:
    """A float32 problem on the device, with its answer and its rivals' runs."""

    def __init__(self, A: Any, b: Any, alpha: float) -> None:
        self.A, self.b, self.alpha = A.astype(np.float32), b.astype(np.float32), alpha
        self.truth = problems.answer(self.A.astype(float), self.b.astype(float), alpha)
        self.on_device = gpu.upload(self.A, self.b)
        self._runs: dict[Any, Measurement] = {}

    @cached_property
    def lsmr(self) -> Measurement:
        """CuPy's `lsmr`, given the iterations that SciPy's needs to meet the target.

        Where float32 never meets it, they are those that float64 needs.
        """
        count = self._lsmr_iterations(np.float32) or self._lsmr_iterations(np.float64)
        return measure(lambda: gpu.lsmr(*self.on_device, self.alpha, count).get())

    def _lsmr_iterations(self, dtype: type) -> int | None:
        A, b = self.A.astype(dtype), self.b.astype(dtype)

        def solve(count: int) -> Any:
            with np.errstate(over="ignore"):  # Its estimate of the condition starts from 1e100.
                return lsmr(A, b, self.alpha**0.5, atol=0, btol=0, conlim=0, maxiter=count)[0]

        return peers.least_iterations(solve, lambda x: self.error(x) / gpu.TOL, _PATIENCE)[0]

    @cached_property
    def normal_equations(self) -> Measurement:
        return measure(lambda: gpu.normal_equations(*self.on_device, self.alpha).get())

    def ours(self, card: Card, copies: float, options: dict[str, Any]) -> Measurement:
        """Solve as that card would, if it were given so many copies of the problem."""
        with _planned_for(card, copies):
            key = (copies, self._plan(options))
            if key not in self._runs:
                self._runs[key] = measure(partial(self._solve, options))
                assert self.error(self._runs[key].value) <= gpu.TOL
        return self._runs[key]

    def _plan(self, options: dict[str, Any]) -> Any:
        """Return what tells runs apart, so that cards that would make the same calls share one."""
        if not sparse.issparse(self.A):
            return tuple(space.current_space().attributes.values())
        matrix = as_matrix(self.on_device[0])
        shorter = matrix if matrix.shape[1] <= matrix.shape[0] else matrix.T
        return tuple(options.items()), options.get("block_size", shorter.rates.block_size)

    def _solve(self, options: dict[str, Any]) -> Any:
        return ridge(*self.on_device, self.alpha, tol=gpu.TOL, rng=0, **options).x.get()

    def error(self, x: Any) -> float:
        return relative_error(x, self.truth)

    def remark(self, x: Any) -> str:
        """Return what to add to a rival's name, if its answer misses the target."""
        error = self.error(x)
        return f", which errs by {error:.0e}" if error > _MISS * gpu.TOL else ""


class BandedProblem:
    """The encoding model of three bands on the device, with its rival's run."""

    def __init__(self, scale: float) -> None:
        self.on_device = gpu.upload_banded(encoding.encoding_problem(scale))

    @cached_property
    def himalaya(self) -> Measurement:
        return measure(lambda: gpu.their_banded(self.on_device).get(), _LONG_REPEATS)

    @cached_property
    def _ours(self) -> Measurement:
        return measure(lambda: gpu.our_banded(self.on_device).get(), _LONG_REPEATS)

    def ours(self, card: Card, copies: float, options: dict[str, Any]) -> Measurement:
        """Return the one run that serves every card: the search plans nothing by their rates."""
        return self._ours

    def remark(self, predicted: Any) -> str:
        """Return both held-out scores, to add to the rival's name."""
        theirs, ours = (r2_score(self.on_device.y_test, y) for y in (predicted, self._ours.value))
        return f", with R² {theirs:.4f} to our {ours:.4f}"


@contextmanager
def _planned_for(card: Card, copies: float) -> Iterator[None]:
    """Give the planner a card's rates, and one copy's share of a large matrix's blocks.

    So the run takes as many steps as the large problem would, each on one copy's part of the work.
    """

    def rates(place: Any, size: int, entries: int, bytes_an_entry: int) -> Any:
        whole = device_rates(place, int(copies * size), int(copies * entries), bytes_an_entry)
        share = round(whole.block_size / copies)
        return whole._replace(block_size=share, overhead=whole.overhead / copies)

    with (
        mock.patch.object(space, "_attributes", lambda device: card.attributes()),
        mock.patch("rcgls_backends.cuda.sparse.device_rates", rates),
    ):
        yield


class Row(NamedTuple):
    """A problem, a way to solve it, and the name of the rival's run in the problem."""

    load: Callable[[], Problem | BandedProblem]
    rival: str
    options: dict[str, Any] = {}
    #: If given, the matrix is repeated along a diagonal until it has this many nonzeros.
    nonzeros: float | None = None


def predict(row: Row, cards: list[Card]) -> list[str]:
    """Return a row's cells: its rival, its Python time over the rival's, and each card's times."""
    problem = row.load()
    theirs: Measurement = getattr(problem, row.rival)
    copies = 1.0 if row.nonzeros is None else row.nonzeros / problem.A.nnz
    runs = [problem.ours(card, copies, row.options) for card in cards]
    rival = row.rival.replace("_", " ") + problem.remark(theirs.value)
    cells = [rival, f"{runs[0].seconds / theirs.seconds:.2g}"]
    for card, run in zip(cards, runs, strict=True):
        seconds = card.seconds(run, copies)
        cells.append(f"{1e3 * seconds:,.0f} ms, {card.seconds(theirs, copies) / seconds:.2g}×")
    return cells


def _rows() -> dict[str, Row]:
    text, rows = problems.suite()[0], {}
    for alpha in (1.0, 0.05):
        load, name = cache(partial(_problem, text.load, alpha)), f"{text.name}, alpha {alpha:g}"
        rows[name] = Row(load, "lsmr")
        for millions in (30, 300):
            rows[f"{name}, {millions}M nonzeros"] = Row(load, "lsmr", nonzeros=1e6 * millions)
    for q in (2000, 8192):
        options, name = {"method": "rcgls", "block_size": q}, f"{text.name}, alpha 1"
        rows[f"{name}, rcgls at q = {q:,}"] = rows[name]._replace(options=options)
    features = partial(problems.features, lambda: problems.images()[:2], 12_000, 3000)
    load = cache(partial(_problem, features, 1.0))
    rows["dense, 12,000 × 3,000"] = Row(load, "normal_equations")
    rows["dense, the same"] = Row(load, "lsmr")
    load = partial(_problem, partial(problems.many_targets, 8000, 1000, 4000), 1.0)
    rows["dense, 8,000 × 1,000, 4,000 targets"] = Row(load, "normal_equations")
    rows["banded ridge, 1,200 × 4,500, 1,500 targets"] = Row(
        partial(BandedProblem, 0.5), "himalaya"
    )
    return rows


def _problem(load: Callable[[], tuple[Any, Any]], alpha: float) -> Problem:
    return Problem(*load(), alpha)


def main() -> None:
    rows = _rows()
    parser = command_line(__doc__)
    known = [card.name for card in CARDS]
    parser.add_argument("--cards", nargs="+", choices=known, default=known)
    arguments = parser.parse_args()
    names, cards = chosen(arguments, rows), [card for card in CARDS if card.name in arguments.cards]
    memory.check_races = False  # The tests look for those, and it would take most of the time.
    heads = ["float32 problem", "rival", "our Python time over its"]
    heads += [f"{card.name}, **predicted**" for card in cards]
    print_table(heads, ([name, *predict(rows[name], cards)] for name in names))
    print("\nEach card's cell is our time, and our speed-up over the rival.")


if __name__ == "__main__":
    main()

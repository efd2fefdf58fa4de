"""Time single solves to a true relative error of 1e-5, against the fastest peer in the same run.

python -m benchmarks.speed                   # three sparse problems and one dense
python -m benchmarks.speed news20 --alphas 1
python -m benchmarks.speed --set held-out    # text that the solver was not tuned on
python -m benchmarks.speed my.npz            # a file, in any format of `rcgls solve`
"""

from __future__ import annotations

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rcgls_gpu import Result, ridge

from . import peers, problems, report, variants
from .report import race, relative_error, stored_bytes, timed

TOL = 1e-5
_SETS = {
    "suite": problems.suite,
    "others": problems.others,
    "tuning": variants.tuning,
    "held-out": variants.held_out,
}
#: Each takes minutes, nearly all of them the peers'.
_SLOW = ("features-tall", "features-wide", "fourier-wide")
_NAMED_METHODS = [("sweep", "primal"), ("sweep", "dual"), ("whitened", "auto"), ("cgls", "auto")]
#: A solver whose first run takes this much longer than the best is not timed again.
_OUT_OF_THE_RACE = 1.5

Tasks = dict[str, Callable[[], Any]]


class Row(NamedTuple):
    case: problems.Case
    alpha: float
    seconds: float
    result: Result
    error: float
    #: The seconds and the error of each peer that was in the race.
    peers: dict[str, tuple[float, float]]
    #: What is known of the other peers' times.
    losers: dict[str, str]
    #: Our peak extra memory over A's size.
    memory: float
    #: The default's time over that of the best method and side.
    over_best: float

    @property
    def fastest_peer(self) -> str:
        return min(self.peers, key=lambda name: self.peers[name][0])

    @property
    def speed_up(self) -> float:
        return self.peers[self.fastest_peer][0] / self.seconds if self.peers else math.nan


def _peer_tasks(
    A: Any, b: Any, alpha: float, error: Callable[[Any], float], our_seconds: float
) -> tuple[Tasks, dict[str, str]]:
    """Return the peers that may win, each at its cheapest setting, and the others' times."""
    tasks, losers, fastest = {}, {}, math.inf
    for name, peer in peers.available(A).items():
        solve = partial(peer, A, b, alpha)
        if name in peers.DIRECT:
            count, (seconds, x) = 1, timed(partial(solve, 1))
            if error(x) > TOL and A.dtype == np.float32:
                solve = partial(peers.widened, peer, A, b, alpha)
                seconds, x = timed(partial(solve, 1))
            if error(x) > TOL:
                losers[name] = "misses"
                continue
        else:
            patience = min(fastest, 100 * our_seconds)
            count, seconds = peers.least_iterations(solve, lambda x: error(x) / TOL, patience)
        if count is None:
            losers[name] = f">{seconds:.2g}"
        elif seconds > _OUT_OF_THE_RACE * fastest:
            losers[name] = f"{seconds:.3g}"
        else:
            tasks[name], fastest = partial(solve, count), min(fastest, seconds)
    return tasks, losers


def _method_tasks(solve: Callable[..., Result], auto_seconds: float) -> Tasks:
    """Return those of our own methods, named by hand, that may beat the default."""
    tasks = {}
    for method, side in _NAMED_METHODS:
        task = partial(solve, method=method, side=side)
        end = time.perf_counter() + _OUT_OF_THE_RACE * auto_seconds
        result = task(callback=lambda _, end=end: time.perf_counter() > end)
        if result.converged and time.perf_counter() <= end:
            tasks[f"{method} {side}"] = task
    return tasks


def compare(
    case: problems.Case, data: tuple[Any, Any], alpha: float, repeats: int, methods: bool = False
) -> Row:
    """Race the default against each peer and, with `methods`, against our named methods."""
    A, b = data
    error = partial(relative_error, truth=problems.answer(A.astype(float, copy=False), b, alpha))
    solve = partial(ridge, A, b, alpha, tol=TOL, rng=0)
    estimate = race({"auto": solve}, 2)["auto"][0]
    memory = report.peak_bytes(solve) / stored_bytes(A)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rivals, losers = _peer_tasks(A, b, alpha, error, estimate)
        ours = {"auto": solve} | (_method_tasks(solve, estimate) if methods else {})
        times = race(ours | rivals, repeats)
    seconds, result = times["auto"]
    raced = {name: (times[name][0], error(times[name][1])) for name in rivals}
    over_best = seconds / min(times[name][0] for name in ours)
    return Row(case, alpha, seconds, result, error(result.x), raced, losers, memory, over_best)


def _cells(row: Row, methods: bool) -> list[str]:
    raced = {name: f"{seconds:.3g}" for name, (seconds, _) in row.peers.items()}
    cells = [
        row.case.name,
        f"{row.alpha:g}",
        f"{row.result.plan.method} {row.result.plan.side}",
        f"{row.seconds:.3g}",
        f"**{row.speed_up:.1f}**",
        ", ".join(f"{name} {seconds}" for name, seconds in (raced | row.losers).items()),
        f"{row.result.epochs:.0f}",
        f"{row.error:.0e}",
        f"{row.memory:.2f}",
    ]
    return [*cells, f"{row.over_best:.2f}"] if methods else cells


def draw(rows: list[Row], path: str) -> None:
    """Save the speed-ups as bars."""
    from matplotlib.figure import Figure

    figure = Figure((7, 1 + 0.27 * len(rows)), layout="constrained")
    ax, rows = figure.subplots(), rows[::-1]
    colours = [f"C{['sparse', 'dense', 'other'].index(row.case.group)}" for row in rows]
    labels = [f"{row.case.name}, alpha {row.alpha:g}" for row in rows]
    bars = ax.barh(labels, [row.speed_up for row in rows], color=colours)
    notes = [f"{row.speed_up:.1f}× {row.fastest_peer}" for row in rows]
    ax.bar_label(bars, notes, padding=3, fontsize="small")
    ax.axvline(1, color="black", linewidth=1)
    ax.margins(x=0.25, y=0.01)
    ax.set_xlabel("the fastest peer's time over ours (left of the line, we lose)")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = report.command_line(__doc__, repeats=3)
    parser.add_argument("--set", choices=_SETS, default="suite")
    parser.add_argument("--others", action="store_const", const="others", dest="set")
    parser.add_argument("--gpu", action="store_true", help="run benchmarks.gpu instead")
    parser.add_argument("--alphas", type=float, nargs="+", default=[1.0, 0.05])
    parser.add_argument("--methods", action="store_true", help="also race our named methods")
    parser.add_argument("--figure", metavar="FILE")
    arguments = parser.parse_args()
    if arguments.gpu:
        from . import gpu

        return gpu.main([flag for flag in sys.argv[1:] if flag != "--gpu"])
    files = problems.from_files([word for word in arguments.rows if Path(word).is_file()])
    cases = {case.name: case for case in files or _SETS[arguments.set]()}
    rows: list[Row] = []

    def measure(names: list[str]) -> Iterator[list[str]]:
        for name in names:
            data = cases[name].load()
            for alpha in arguments.alphas:
                rows.append(compare(cases[name], data, alpha, arguments.repeats, arguments.methods))
                yield _cells(rows[-1], arguments.methods)

    heads = ["problem", "alpha", "plan", "ours", "speed-up", "peers", "epochs", "error", "memory"]
    if arguments.methods:
        heads.append("over our best")
    report.print_table(heads, measure(report.chosen(arguments, cases, _SLOW)))
    print()
    rows = [row for row in rows if row.peers]
    for group in dict.fromkeys(row.case.group for row in rows):
        ratios = [row.speed_up for row in rows if row.case.group == group]
        print(
            f"{group}: geometric mean {report.geometric_mean(ratios):.1f}, least {min(ratios):.1f}"
        )
    if arguments.figure:
        draw(rows, arguments.figure)


if __name__ == "__main__":
    main()

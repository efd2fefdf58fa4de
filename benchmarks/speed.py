"""Time to a true relative error of 1e-5, against the fastest peer in the same run."""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from functools import partial
from typing import Any

import numpy as np

from rcgls_gpu import ridge

from . import gpu, peers, problems, variants
from .problems import answer
from .report import peak_bytes, race, relative_error, stored_bytes, table, timed

TOL = 1e-5
_SETS = {
    "suite": problems.suite,
    "others": problems.others,
    "tuning": variants.tuning,
    "held-out": variants.held_out,
}
_HAND_PICKED = [("sweep", "primal"), ("sweep", "dual"), ("whitened", "auto"), ("cgls", "auto")]


def _solve(A: Any, b: Any, alpha: float, patience: float = math.inf, **options: Any) -> Any:
    """Return our result, giving up after `patience` seconds."""
    if patience < math.inf:
        end = time.perf_counter() + patience
        options["callback"] = lambda _: time.perf_counter() > end
    return ridge(A, b, alpha, tol=TOL, rng=0, **options)


def compare(
    case: problems.Case, data: tuple[Any, Any], alpha: float, repeats: int
) -> dict[str, Any]:
    """Race `auto` against each peer, and against our own methods picked by hand."""
    A, b = data
    truth = answer(A.astype(float, copy=False), b, alpha)
    error = partial(relative_error, truth=truth)
    tasks = {"auto": partial(_solve, A, b, alpha)}
    tasks["auto"]()
    own, slow, fastest = timed(tasks["auto"])[0], {}, math.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, peer in peers.available(A).items():
            solve = partial(peer, A, b, alpha)
            if name in peers.DIRECT:
                seconds, x = timed(partial(solve, 1))
                if error(x) > TOL and A.dtype == np.float32:
                    solve = partial(peers.widened, peer, A, b, alpha)
                    seconds, x = timed(partial(solve, 1))
                count = 1 if error(x) <= TOL else None
            else:
                patience = min(fastest, 100 * own)
                count, seconds = peers.least_iterations(solve, lambda x: error(x) / TOL, patience)
            if count is None or seconds > 1.5 * fastest:
                slow[name] = (
                    f"{seconds:.3g}"
                    if count
                    else "-"
                    if name in peers.DIRECT
                    else f">{seconds:.2g}"
                )
            else:
                tasks[name], fastest = partial(solve, count), min(fastest, seconds)
        rivals = set(tasks) - {"auto"}
        for method, side in _HAND_PICKED:
            pick = partial(_solve, A, b, alpha, method=method, side=side)
            pick(patience=0)  # Its kernels compile.
            seconds, result = timed(partial(pick, patience=1.2 * own))
            if result.converged and seconds < 1.5 * own:
                tasks[f"{method} {result.plan.side}"] = pick
        times = race(tasks, repeats)
    result = times["auto"][1]
    return {
        "case": case,
        "alpha": alpha,
        "seconds": times["auto"][0],
        "result": result,
        "error": error(result.x),
        "peers": {name: times[name][0] for name in rivals},
        "peer errors": {name: error(times[name][1]) for name in rivals},
        "slow peers": slow,
        "behind": times["auto"][0] / min(t for name, (t, _) in times.items() if name not in rivals),
        "memory": peak_bytes(tasks["auto"]) / stored_bytes(A),
    }


def _ratio(row: dict[str, Any]) -> float:
    return float(min(row["peers"].values(), default=math.nan) / row["seconds"])


def summarise(rows: list[dict[str, Any]]) -> str:
    """Return the table, and each group's geometric mean."""
    names = sorted(
        {name for row in rows for name in (*row["peers"], *row["slow peers"])}, key=str.lower
    )
    cells = [
        [
            row["case"].name,
            f"{row['alpha']:g}",
            f"{row['result'].plan.method} {row['result'].plan.side}",
            f"{row['seconds']:.3g}",
            f"**{_ratio(row):.1f}**",
            *(
                f"{row['peers'][n]:.3g}" if n in row["peers"] else row["slow peers"].get(n, "-")
                for n in names
            ),
            f"{row['result'].epochs:.0f}",
            f"{row['error']:.0e}",
            f"{row['memory']:.2f}",
            f"{row['behind']:.2f}",
        ]
        for row in rows
    ]
    heads = [
        "problem",
        "alpha",
        "plan",
        "ours",
        "speed-up",
        *names,
        "epochs",
        "error",
        "memory",
        "vs best",
    ]
    lines = [table(heads, cells), ""]
    for group in dict.fromkeys(row["case"].group for row in rows):
        ratios = [_ratio(row) for row in rows if row["case"].group == group]
        mean = np.exp(np.nanmean(np.log(ratios)))
        lines.append(f"{group}: geometric mean {mean:.1f}, least {np.nanmin(ratios):.1f}")
    return "\n".join(lines)


def draw(rows: list[dict[str, Any]], path: str) -> None:
    """Save the speed-ups as bars."""
    from matplotlib.figure import Figure

    figure = Figure((7, 1 + 0.27 * len(rows)), layout="constrained")
    ax, rows = figure.subplots(), [row for row in rows[::-1] if row["peers"]]
    colours = [f"C{['sparse', 'dense', 'other'].index(row['case'].group)}" for row in rows]
    labels = [f"{row['case'].name}, alpha {row['alpha']:g}" for row in rows]
    bars = ax.barh(labels, [_ratio(row) for row in rows], color=colours)
    notes = [f"{_ratio(row):.1f}× {min(row['peers'], key=row['peers'].get)}" for row in rows]
    ax.bar_label(bars, notes, padding=3, fontsize="small")
    ax.axvline(1, color="black", linewidth=1)
    ax.margins(x=0.25, y=0.01)
    ax.set_xlabel("the fastest peer's time over ours (left of the line, we lose)")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="your own problems, in any format of rcgls solve")
    parser.add_argument("--set", choices=_SETS, default="suite")
    parser.add_argument("--others", action="store_const", const="others", dest="set")
    parser.add_argument("--gpu", action="store_true", help="run benchmarks.gpu instead")
    parser.add_argument("--alphas", type=float, nargs="+", default=[1.0, 0.05])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--figure", metavar="FILE")
    arguments = parser.parse_args()
    if arguments.gpu:
        return gpu.main([flag for flag in sys.argv[1:] if flag != "--gpu"])
    rows = []
    for case in problems.from_files(arguments.files) or _SETS[arguments.set]():
        data = case.load()
        repeats = arguments.repeats if stored_bytes(data[0]) < 5e8 else min(2, arguments.repeats)
        for alpha in arguments.alphas:
            rows.append(compare(case, data, alpha, repeats))
            print(f"{case.name}, alpha {alpha:g}: {_ratio(rows[-1]):.1f}", flush=True)
    print(f"\n{summarise(rows)}")
    if arguments.figure:
        draw(rows, arguments.figure)


if __name__ == "__main__":
    main()

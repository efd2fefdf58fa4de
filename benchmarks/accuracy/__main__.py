"""Run the accuracy study. The exit status is 1 if any answer is wrong and says nothing."""

from __future__ import annotations

import argparse
import pickle
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ..report import table
from .draws import KINDS
from .study import Outcome, run

_SIZES: dict[str, Callable[[Outcome], bool]] = {
    "over 100,000 rows": lambda one: one.shape[0] > 100_000,
    "over 1,000,000 rows": lambda one: one.shape[0] > 1_000_000,
    "over 10,000 unknowns": lambda one: one.shape[1] > 10_000,
    "all": lambda one: True,
}


def _row(name: str, group: list[Outcome]) -> list[str]:
    auto = [one for one in group if one.is_auto]
    gave_up = [one for one in auto if not one.converged]
    rivalled = [one for one in gave_up if one.peer_error <= one.tol]
    counts = [
        len({one.seed for one in group}),
        len(group),
        sum(one.is_false_success for one in group),
        sum(one.bound_fails for one in group),
        len(auto),
        len(gave_up),
        len(rivalled),
        sum(one.error > one.tol for one in rivalled),
    ]
    return [name, *(f"{count:,}" for count in counts)]


def summarise(outcomes: list[Outcome]) -> str:
    """Return the table of docs/accuracy.md."""
    groups = {kind: [one for one in outcomes if one.kind == kind] for kind in KINDS}
    groups |= {name: list(filter(test, outcomes)) for name, test in _SIZES.items()}
    heads = ["", "problems", "answers", "false successes", "bound below error"]
    heads += ["by `auto`", "gave up", "a peer met `tol`", "and we did not"]
    slack = [one.bound / one.error for one in outcomes if one.converged and one.error > 1e-14]
    most = np.max([one.shape for one in outcomes], axis=0)
    return (
        f"{table(heads, [_row(name, group) for name, group in groups.items() if group])}\n\n"
        f"Up to {most[0]:,} rows and {most[1]:,} unknowns. "
        f"The median bound is {np.median(slack):,.0f} times the error."
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=31_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, help="skip the draws of other kinds")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--save", type=Path, help="pickle every outcome to this file")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.problems)
    with ProcessPoolExecutor(arguments.processes, None, threadpool_limits, (1,)) as pool:
        runs = pool.map(partial(run, kinds=arguments.kinds), seeds, chunksize=25)
        outcomes = [one for some in tqdm(runs, total=len(seeds), disable=None) for one in some]
    if arguments.save:
        arguments.save.write_bytes(pickle.dumps(outcomes))
    print(summarise(outcomes))
    wrong = [one for one in outcomes if one.is_false_success or one.bound_fails]
    print(*wrong, sep="\n")
    return int(bool(wrong))


if __name__ == "__main__":
    raise SystemExit(main())

"""Run the accuracy study. The exit status is 1 if any draw breaks a promise."""

from __future__ import annotations

import argparse
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .study import KINDS, run
from .summary import summarise

#: The seeds that a process takes at a time.
_CHUNK = 100


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", "--problems", type=int, default=30_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--kinds", nargs="+", default=[""], help="keep the kinds whose names contain any of these"
    )
    parser.add_argument("--without", nargs="+", default=[], help="and leave out those with these")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    parser.add_argument("--save", type=Path, help="pickle every outcome to this file")
    arguments = parser.parse_args()
    kinds = [kind for kind in KINDS if any(word in kind for word in arguments.kinds)]
    kinds = [kind for kind in kinds if not any(word in kind for word in arguments.without)]
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.draws)
    chunks = [seeds[start : start + _CHUNK] for start in range(0, len(seeds), _CHUNK)]
    with ProcessPoolExecutor(arguments.processes, None, threadpool_limits, (1,)) as pool:
        runs = tqdm(pool.map(partial(run, kinds=kinds), chunks), total=len(chunks), disable=None)
        outcomes = [outcome for some in runs for outcome in some]
    if not outcomes:
        parser.error(f"Those seeds draw none of those kinds. The kinds are: {'; '.join(KINDS)}.")
    if arguments.save:
        arguments.save.write_bytes(pickle.dumps(outcomes))
    print(summarise(outcomes))
    faulty = [outcome for outcome in outcomes if outcome.faults]
    print(*faulty, sep="\n")
    return 1 if faulty else 0


if __name__ == "__main__":
    raise SystemExit(main())

"""Turn seeds into draws, and run them."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Iterable

import numpy as np

from . import encoding, fits, functions, kernels, paths, searches, streams
from .trial import Outcome, Trial, running

#: Each kind of draw, and how many of it there are in every thousand.
KINDS: dict[str, tuple[Callable[[Trial], None], int]] = {
    "Ridge": (fits.ridge, 125),
    "LinearRegression": (fits.linear_regression, 90),
    "RidgeClassifier": (fits.classifier, 60),
    "RidgeCV, leave-one-out": (searches.leave_one_out, 80),
    "RidgeCV, folds": (searches.folds, 70),
    "RidgeCV, 64 targets": (searches.many_targets, 6),
    "RidgeClassifierCV": (searches.classifier, 50),
    "KernelRidge": (kernels.kernel_ridge, 90),
    "KernelRidgeCV": (encoding.kernel, 25),
    "BandedRidgeCV": (encoding.banded, 24),
    "BandedRidgeCV, 64 targets": (encoding.banded_many_targets, 1),
    "partial_fit": (streams.fixed_alpha, 40),
    "partial_fit with cv": (streams.chosen_alpha, 20),
    "ridge and lstsq": (functions.one_solve, 115),
    "ridge_path": (functions.path, 30),
    "solve_spd": (functions.positive_definite, 40),
    "the paper's methods": (functions.paper_methods, 20),
    "factors for large problems": (functions.large_factors, 20),
    "non-negative": (functions.nonnegative, 25),
    "operators": (functions.operator, 30),
    "complex": (functions.complex_data, 25),
    "64 targets": (functions.many_targets, 8),
    "over 100,000 rows": (functions.many_rows, 2),
    "large and sparse": (functions.many_unknowns, 4),
}
#: The share of draws that leave every option at its default, where the kind allows it.
_DEFAULTS = 0.4
#: Any thousand seeds in a row take each kind as often as `KINDS` says, in this order.
_ORDER = np.random.default_rng(0).permutation(
    [kind for kind, (_, count) in KINDS.items() for _ in range(count)]
)


def kind_of(seed: int) -> str:
    return str(_ORDER[seed % len(_ORDER)])


def run_trial(seed: int) -> Trial:
    """Run one draw. The trial's `calls` hold what the library was given."""
    trial = Trial(Outcome(seed, kind_of(seed)), np.random.default_rng(seed))
    trial.outcome.has_defaults = trial.chance(_DEFAULTS)
    draw, _ = KINDS[trial.outcome.kind]
    start = time.process_time()
    with running():
        draw(trial)
    trial.outcome.seconds = time.process_time() - start
    return trial


def run(seeds: Iterable[int], kinds: Collection[str] = KINDS) -> list[Outcome]:
    """Return the outcomes of those seeds whose draws are of those kinds."""
    outcomes = []
    with paths.watching() as called:
        for seed in seeds:
            if kind_of(seed) not in kinds:
                continue
            called.clear()
            try:
                outcome = run_trial(seed).outcome
            except Exception as error:
                error.add_note(f"The study itself failed, at seed {seed}.")
                raise
            if outcome.checks:  # A path counts only if its answer was judged.
                outcome.paths |= called
            outcomes.append(outcome)
    return outcomes

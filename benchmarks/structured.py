"""Banded, grid and graph problems, against SciPy's `splu` and LSMR.

Also a path of six alphas on two one-hot fields, against LSMR at each alpha.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import splu

from rcgls_gpu import ridge, ridge_path

from . import exact, peers
from .families import differences, dummies
from .report import chosen, command_line, print_table, race, relative_error, timed

TOL = 1e-5
#: Returns A, b, alpha and whether to fit an intercept.
Problem = Callable[[np.random.Generator], tuple[Any, Any, float, bool]]


def _smoother(size: int, stiffness: float, rng: np.random.Generator) -> Any:
    A = sparse.vstack([sparse.eye_array(size), stiffness * differences(size)], "csr")
    signal = np.sin(np.linspace(0, 20, size)) + 0.3 * rng.standard_normal(size)
    return A, np.append(signal, np.zeros(size - 2)), 0.0, False


def _spline(rng: np.random.Generator) -> Any:
    points, size = np.sort(rng.random(200_000)), 5000
    A = BSpline.design_matrix(points, np.arange(-3, size + 1) / (size - 3), 3)
    return A, np.sin(40 * points) + rng.standard_normal(len(points)), 1e-3, True


def _deconvolution(rng: np.random.Generator) -> Any:
    offsets, size = np.arange(-15, 16), 30_000
    A = sparse.diags_array(np.exp(-((offsets / 5) ** 2)), offsets=offsets, shape=(size, size))
    return A, A @ (rng.random(size) < 0.02) + 0.01 * rng.standard_normal(size), 1e-4, False


def _grid(rng: np.random.Generator) -> Any:
    side, identity = 250, sparse.eye_array(250)
    seen = rng.choice(side**2, side**2 // 50, replace=False)
    bends = sparse.kron(identity, differences(side)), sparse.kron(differences(side), identity)
    A = sparse.vstack([dummies(seen, side**2), *bends], "csr")
    heights = np.sin(seen // side / 30) * np.cos(seen % side / 20)
    return A, np.append(heights, np.zeros(A.shape[0] - len(seen))), 1e-6, False


def _ranking(local: bool, rng: np.random.Generator) -> Any:
    players, games = 20_000, 200_000
    first = rng.integers(players, size=games)
    second = (first + rng.integers(1, 30 if local else players, games)) % players
    A = dummies(first, players) - dummies(second, players)
    return A, A @ rng.standard_normal(players) + rng.standard_normal(games), 0.0, False


def _fixed_effects(movers: float, rng: np.random.Generator) -> Any:
    workers = np.repeat(np.arange(3000), 5)
    firms = rng.integers(300, size=3000)[workers]
    firms = np.where(rng.random(15_000) < movers, rng.integers(300, size=15_000), firms)
    A = sparse.hstack([dummies(workers, 3000), dummies(firms, 300)], "csr")
    return A, A @ rng.standard_normal(3300) + rng.standard_normal(15_000), 0.0, False


def _near_copies(rng: np.random.Generator) -> Any:
    A = sparse.random_array((8000, 1997), density=0.005, format="csc", rng=rng)
    twins = A[:, :3]
    twins.data *= 1 + 1e-6 * rng.standard_normal(twins.nnz)
    return sparse.hstack([A, twins], "csr"), rng.standard_normal(8000), 0.0, False


def _raw_columns(rng: np.random.Generator) -> Any:
    fields = [dummies(rng.integers(levels, size=100_000), levels) for levels in (12_000, 50)]
    raw = np.column_stack([rng.integers(18, 80, 100_000), 36_000 * rng.lognormal(0, 0.5, 100_000)])
    b = fields[0] @ rng.standard_normal(12_000) + raw[:, 1] / 3e4 + rng.standard_normal(100_000)
    return sparse.hstack([*fields, raw], "csr"), b, 1.0, True


PROBLEMS: dict[str, Problem] = {
    "smoother, 3,000 points": partial(_smoother, 3000, 40.0),
    "stiff smoother, 12,000 points": partial(_smoother, 12_000, 1e7**0.5),
    "spline, 200,000 × 5,000, intercept": _spline,
    "deconvolution, 30,000 points": _deconvolution,
    "surface on a 250 × 250 grid": _grid,
    "ranking, near rivals": partial(_ranking, True),
    "ranking, any rivals": partial(_ranking, False),
    "fixed effects, 2% movers": partial(_fixed_effects, 0.02),
    "fixed effects, 30% movers": partial(_fixed_effects, 0.3),
    "three near copies, 8,000 × 2,000": _near_copies,
    "one-hot with age and income": _raw_columns,
}
_UNFACTORABLE = "ranking, any rivals"
#: Their references or peers take several seconds.
_SLOW = ("surface on a 250 × 250 grid", "ranking, near rivals", "deconvolution, 30,000 points")
#: Whether each path has an intercept.
_PATHS = {"path on two one-hot fields": False, "path on two one-hot fields, intercept": True}


def _splu(ordering: str, A: Any, b: Any, alpha: float, intercept: bool) -> Any:
    size = A.shape[1]
    A = sparse.hstack([A, np.ones((len(b), 1))], "csr") if intercept else A
    system = A.T @ A + sparse.diags_array(np.where(np.arange(A.shape[1]) < size, alpha, 0.0))
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    return splu(system.tocsc(), ordering, **options).solve(A.T @ b)[:size]


def truth(name: str, A: Any, b: Any, alpha: float, intercept: bool) -> Any:
    if name == _UNFACTORABLE:
        return peers.lsmr(A, b, alpha, intercept, 300)
    penalties = np.full(A.shape[1], alpha)
    if "ranking" in name:  # Fixing one player's strength leaves only a constant to take out.
        penalties[0] = 1.0
    elif not alpha and "fixed effects" not in name:
        penalties += 1e-300  # A has full rank, so the refinement needs no shift.
    x = exact.refined_ridge(A, b, penalties, intercept, None)
    return x - x.mean() if "ranking" in name else x


def compare(name: str, repeats: int) -> list[str]:
    """Race `auto` against the better of two orderings of `splu`, and LSMR told when to stop."""
    A, b, alpha, intercept = PROBLEMS[name](np.random.default_rng(0))
    A = sparse.csr_array(A)
    problem = A, b, alpha, intercept
    tasks = {"ours": partial(ridge, A, b, alpha, fit_intercept=intercept, tol=TOL, rng=0)}
    answer = truth(name, *problem)
    error = partial(relative_error, truth=answer)
    result = tasks["ours"]()
    for ordering in () if name == _UNFACTORABLE else ("COLAMD", "MMD_AT_PLUS_A"):
        try:
            if error(_splu(ordering, *problem)) <= TOL:
                tasks[ordering] = partial(_splu, ordering, *problem)
        except RuntimeError:  # It is exactly singular.
            continue
    patience = 10 * min(timed(task)[0] for task in tasks.values())
    count, spent = peers.least_iterations(
        partial(peers.lsmr, *problem), lambda x: error(x) / TOL, patience
    )
    if count:
        tasks["LSMR"] = partial(peers.lsmr, *problem, count)
    times = {name: seconds for name, (seconds, _) in race(tasks, repeats).items()}
    ours, iterated = times.pop("ours"), times.pop("LSMR", math.inf)
    factored = min(times.values(), default=math.inf)
    best = min(factored, iterated)
    return [
        name,
        f"{1e3 * ours:.3g}",
        f"{1e3 * factored:.3g}" if times else "-",
        f"{1e3 * iterated:.3g}" if count else f"over {1e3 * spent:.0f}",
        f"**{best / ours:.2g}**" if best < math.inf else f"over {spent / ours:.0f}",
        f"{error(result.x):.0e}{'' if result.converged else ' (not converged)'}",
    ]


def compare_path(name: str, repeats: int) -> list[str]:
    """Race `ridge_path` against one run of LSMR for each alpha, told when to stop."""
    rng, rows, intercept = np.random.default_rng(0), 100_000, _PATHS[name]
    A = sparse.hstack([dummies(rng.integers(k, size=rows), k) for k in (12_000, 500)], "csr")
    b = A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(rows)
    alphas, truths, runs = np.geomspace(100, 0.001, 6), [], []
    for alpha in alphas:
        lsmr = partial(peers.lsmr, A, b, alpha, intercept)
        truths.append(exact.refined_ridge(A, b, np.full(A.shape[1], alpha), intercept, None, False))
        count, _ = peers.least_iterations(lsmr, lambda x: relative_error(x, truths[-1]) / TOL, 60)
        runs.append(partial(lsmr, count))
    path = partial(ridge_path, A, b, alphas, fit_intercept=intercept, tol=TOL, rng=0)
    times = race({"ours": path, "LSMR": lambda: [run() for run in runs]}, repeats)
    (ours, results), (theirs, _) = times.values()
    error = max(relative_error(r.x, truth) for r, truth in zip(results, truths, strict=True))
    cells = f"{1e3 * ours:.3g}", "-", f"{1e3 * theirs:.3g}", f"**{theirs / ours:.2g}**"
    return [name, *cells, f"{error:.0e}"]


def main() -> None:
    arguments = command_line(__doc__, repeats=3).parse_args()
    names = chosen(arguments, [*PROBLEMS, *_PATHS], _SLOW)
    print_table(
        ["problem", "ours, ms", "`splu`, ms", "LSMR, ms", "speed-up", "our error"],
        ((compare_path if name in _PATHS else compare)(name, arguments.repeats) for name in names),
    )


if __name__ == "__main__":
    main()

"""Cross every option with every backend. Each pair must work, or be refused in a clear sentence.

The exit status is 1 if any pair does neither. CuPy is included where it has a device. Without one,
``python -m tests.hostcupy benchmarks.accuracy.backends`` runs it on the host.
"""

from __future__ import annotations

import importlib.util
import re
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, TimeSeriesSplit, check_cv

from rcgls_backends.cuda import health
from rcgls_gpu import estimators, solve_spd

from ..report import chosen, command_line, table
from . import encoding, functions, kernels, reference, streams
from .data import PAPER_METHODS, Data
from .fits import judge_estimator
from .judge import judge_coefficients
from .scores import REGRESSION_SCORES
from .searches import judge_search
from .storage import STORAGES
from .trial import Outcome, Trial, running

_ROWS, _COLUMNS = 24, 4
_FACTORS = np.array([0, 0.5, 1, 8])
#: A refusal must name what it refuses: one of the case's options, or the kind of matrix.
_KINDS_OF_MATRIX = r"operator|Dask|compute\(\)|sparse|dense|complex"

Case = Callable[..., None]


def _data(trial: Trial, storage: str, form: str = "") -> Data:
    """Return a well-conditioned problem. JAX holds only float32 by default."""
    rng, shape = trial.rng, (6, 9) if form == "wide" else (_ROWS, _COLUMNS)
    dtype = np.float32 if form == "float32" or storage == "JAX" else np.float64
    X, new_rows = np.split(rng.random((shape[0] + 3, shape[1])).astype(dtype), [shape[0]])
    count = {"3 targets": 3, "64 targets": 64}.get(form, 1)
    Y = X @ rng.standard_normal((shape[1], count)) + 0.1 * rng.standard_normal((len(X), count))
    weights = np.arange(len(X)) % 5 / 2 if form == "weights" else None
    return Data(X, Y.astype(dtype), weights, new_rows, storage)


def _function(
    trial: Trial, storage: str, form: str = "", alphas: Any = (1.0,), **options: Any
) -> None:
    data = _data(trial, storage, form)
    if form == "complex":
        functions.solve_complex(trial, data, alphas[0], options)
        return
    if data.weights is not None:
        options["sample_weight"] = data.weights
    functions.solve_and_judge(trial, data, data.stored(), list(alphas), options)


def _definite(trial: Trial, storage: str, **options: Any) -> None:
    data = _data(trial, storage)
    K, b = data.X.T @ data.X, np.ones((_COLUMNS, 1))
    K = (K + K.T) / 2
    result = trial.call(solve_spd, data.stored(K), b, 1.0, rng=0, **options)
    truth = reference.solve(reference.precise(K) + np.eye(_COLUMNS), b)
    judge_coefficients(trial, result, result.x, reference.rounded(truth))


def _estimator(
    trial: Trial, storage: str, name: str, form: str = "", batches: bool = False, **options: Any
) -> None:
    data, estimator = _data(trial, storage, form), getattr(estimators, name)(**options)
    y = data.y
    if "Classifier" in name:
        y = np.arange(len(data.X)) % 3
        data.Y = np.where(y[:, None] == np.arange(3), 1.0, -1.0)
    if batches:
        streams.fit_in_batches(trial, estimator, data, y, merges=not name.endswith("CV"))
    else:
        for _ in range(2 if options.get("warm_start") else 1):
            trial.call(estimator.fit, data.stored(), y, data.weights)
    if "class_weight" in options:
        data.weights = np.where(y == 0, options["class_weight"][0], 1.0)
    if not name.endswith("CV"):
        judge_estimator(trial, estimator, data, getattr(estimator, "alpha", 0.0), options)
        return
    splits, rows = None, np.arange(len(y))
    if batches:
        splits = [(rows[rows % 2 != fold], rows[rows % 2 == fold]) for fold in range(2)]
    elif "cv" in options:
        splits = list(check_cv(options["cv"], y, classifier="Classifier" in name).split(rows, y))
    judge_search(trial, estimator, data, splits, options)


def _kernel(trial: Trial, storage: str, form: str = "", **options: Any) -> None:
    kernels.fit_and_judge(trial, _data(trial, storage, form), options)


def _banded(trial: Trial, storage: str, form: str = "", **options: Any) -> None:
    data = _data(trial, storage, form)
    options = {"bands": np.arange(data.X.shape[1]) % 2, "n_iter": 2, "cv": 2} | options
    encoding.fit_and_judge_banded(trial, data, options, _splits(data, options["cv"]))


def _kernel_search(trial: Trial, storage: str, form: str = "", **options: Any) -> None:
    data = _data(trial, storage, form)
    encoding.fit_and_judge_kernel(trial, data, options, _splits(data, options.get("cv")))


def _splits(data: Data, cv: Any) -> list[Any] | None:
    return None if cv is None else list(check_cv(cv).split(data.X))


def _cases() -> Iterator[tuple[str, Case, dict[str, Any]]]:
    forms = [{"form": form} for form in ("wide", "float32", "3 targets", "64 targets", "weights")]
    methods = [{"method": name} for name in ("sweep", "whitened", "cgls")]
    methods += [{"method": name, "block_size": _COLUMNS} for name in PAPER_METHODS[:3]]
    shared = [{}, *methods, {"tol": 1e-3}, {"progress": True}, {"device": "cpu"}]
    shared += [{"device": "auto"}, {"sketch": "gaussian", "block_size": _COLUMNS}]
    terms = [{"side": "primal"}, {"side": "dual"}, {"penalty_factor": _FACTORS}, {"positive": True}]
    sketches = ["uniform", "partition", "norm", "count"]
    of_functions = [{"x0": np.ones(_COLUMNS)}, {"callback": lambda state: state.x is None}]
    for options in [
        *(*shared, *forms, *terms, *of_functions, {"form": "complex"}, {"fit_intercept": True}),
        *({"sketch": name, "block_size": _COLUMNS, "tol": 1e-2} for name in sketches),
        {"method": "ridge-sketch", "block_size": _COLUMNS, "tol": 1e-2},
        {"max_epochs": 50},
    ]:
        yield "ridge", _function, options
    for options in [{}, {"form": "wide"}, {"positive": True}, {"form": "complex"}, *methods[:3]]:
        yield "lstsq", partial(_function, alphas=[0.0]), options
    for options in [{}, *methods[:3], *terms, {"form": "3 targets"}]:
        yield "ridge_path", partial(_function, alphas=[0.1, 10.0, 1.0]), options
    for options in [*shared, *of_functions[1:], {"x0": np.ones((_COLUMNS, 1))}]:
        yield "solve_spd", _definite, options

    folds = [{"cv": 2}, {"cv": TimeSeriesSplit(2)}, {"cv": KFold(2), "form": "wide"}]
    scores = [{"cv": 2, "scoring": name} for name in (*REGRESSION_SCORES, "neg_max_error")]
    searches = [{}, *forms, *folds, *scores, *terms[:3], *methods[:3], {"cv": 2, "batches": True}]
    searches += [{"alpha_per_target": True, "form": "3 targets"}, {"store_cv_results": True}]
    searches += [{"scoring": "r2"}, {"cv": 2, "form": "weights"}, {"fit_intercept": False}]
    common = [{}, {"form": "weights"}, {"fit_intercept": False, "form": "float32"}]
    classes = [*common, {"class_weight": {0: 0.25}}]
    for name, choices in {
        "Ridge": [*shared, *forms, *terms, *common[2:], {"warm_start": True}, {"batches": True}],
        "LinearRegression": [*common, {"positive": True}, {"batches": True}],
        "RidgeClassifier": [*classes, {"positive": True}, {"batches": True}],
        "RidgeCV": searches,
        "RidgeClassifierCV": [*classes, {"cv": 2}, {"scoring": "accuracy"}],
    }.items():
        for options in choices:
            yield name, partial(_estimator, name=name), options
    names = [name for name in dict.fromkeys(kernels.KERNELS) if name != "callable"]
    functions_of_rows = [{"kernel": name} for name in (*names, kernels.rational_quadratic)]
    unstored = {"kernel": "rbf", "cache_size": 1e-6}
    for options in [*functions_of_rows, *forms, *methods[:3], unstored]:
        yield "KernelRidge", _kernel, options
    both = [{}, *forms[:3], *common[1:], *folds[:2], {"cv": 2, "scoring": "correlation"}]
    for options in [*both, {"cv": None}, {"search": "exhaustive", "form": "wide"}]:
        yield "BandedRidgeCV", _banded, options
    per_target = {"alpha_per_target": True, "form": "3 targets"}
    gammas = {"kernel": "rbf", "gamma": [0.3, 3]}
    for options in [*both, per_target, gammas, {"kernel": "precomputed"}]:
        yield "KernelRidgeCV", _kernel_search, options


def _title(name: str, options: dict[str, Any]) -> str:
    words = []
    for key, value in options.items():
        if key == "form":
            words.append(value)
        elif isinstance(value, str | float | int) and value is not True:
            words.append(f"{key}={value}")
        else:
            words.append(f"{key}={type(value).__name__}" if key == "cv" else key)
    return f"{name}({', '.join(words)})"


CASES = {_title(name, options): (case, options) for name, case, options in _cases()}


def available() -> list[str]:
    """Return the backends whose libraries work here."""
    is_usable = {
        "PyTorch": importlib.util.find_spec("torch") is not None,
        "JAX": importlib.util.find_spec("jax") is not None,
        "CuPy": health.obstacle() is None,
    }
    return [name for name in STORAGES if is_usable.get(name.split()[0], True)]


def _is_clear_refusal(error: BaseException, options: dict[str, Any]) -> bool:
    """Tell whether the library itself raised it, in a sentence that names the cause."""
    origin = traceback.extract_tb(error.__traceback__)[-1]
    is_deliberate = re.search(r"rcgls_(gpu|backends)", origin.filename) and "raise" in origin.line
    names_cause = re.search("|".join([_KINDS_OF_MATRIX, *options]), str(error), re.IGNORECASE)
    is_sentence = isinstance(error, ValueError | TypeError) and str(error).endswith(".")
    return bool(is_deliberate and names_cause and is_sentence)


def run_pair(title: str, backend: str) -> Outcome:
    """Return an outcome whose `complaints` hold the refusal, if there was a clear one."""
    case, options = CASES[title]
    trial = Trial(Outcome(0, f"{title} on {backend}"), np.random.default_rng(0))
    with running(), redirect_stderr(StringIO()):
        case(trial, backend, **options)
    outcome = trial.outcome
    if trial.error is None:
        outcome.notes += outcome.complaints
        trial.require("convergence", bool(outcome.checks) and not outcome.complaints)
    elif _is_clear_refusal(trial.error, options):
        outcome.checks, outcome.complaints = [], [str(trial.error)]
    return outcome


def main() -> int:
    parser = command_line(__doc__)
    parser.add_argument("--backends", nargs="+", choices=STORAGES, default=available())
    arguments = parser.parse_args()
    titles, rows, faulty = chosen(arguments, CASES), [], []
    refusals: dict[str, set[str]] = defaultdict(set)
    for backend in arguments.backends:
        outcomes = [run_pair(title, backend) for title in titles]
        failed = [outcome for outcome in outcomes if outcome.faults]
        refused = [outcome for outcome in outcomes if outcome.complaints and not outcome.faults]
        for outcome in refused:
            refusals[outcome.complaints[0]].add(backend)
        rows.append([backend, len(titles) - len(failed) - len(refused), len(refused), len(failed)])
        faulty += failed
    print(table(["backend", "work", "refused clearly", "neither"], rows), end="\n\n")
    print(
        table(["refusal", "on"], [[text, ", ".join(sorted(on))] for text, on in refusals.items()])
    )
    print(*faulty, sep="\n")
    return 1 if faulty else 0


if __name__ == "__main__":
    raise SystemExit(main())

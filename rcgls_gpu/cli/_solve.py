"""``rcgls solve``: from files to a model file."""

from __future__ import annotations

import sys
import time
from argparse import Namespace
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Host

from .. import Result, ridge
from .._problems.options import Options, check_number
from ._data import Data, load
from ._features import FEW_CATEGORIES
from ._model import Model
from ._output import SEPARATORS, check_paths, replacing, suffix, write_table
from ._scores import score
from ._source import Source

_OPTIONS = ("method", "side", "sketch", "block_size", "tol", "device")
#: Extensions that name a format that is not written. One that names none gets .npz's.
_OTHER_FORMATS = """arrow bz2 feather gz h5 hb hdf5 html joblib json mat md mtx npy ods onnx parquet
pdf pickle pkl png pt svg svm toml txt xls xlsx xml xz yaml yml zip"""
#: A mean this many standard errors from zero is no accident.
_SIGNIFICANT_MEAN = 3
#: An intercept is not worth a hint if the target's mean is below this many standard deviations,
_NEGLIGIBLE_MEAN = 0.1
#: or if the fit leaves less than this share of the target's variance.
_NEGLIGIBLE_RESIDUAL = 1e-4


def solve(source: Source, arguments: Namespace) -> int:
    """Fit, report, write the outputs, and return the exit status."""
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    Options(**options, max_epochs=arguments.max_epochs, rng=arguments.seed)
    _check_before_reading(arguments)
    data = load(source)
    if data.b is None:
        raise ValueError(f"{source.file} holds no b; name the file that does with --target.")
    if data.index_base is None and (source.n_features, source.index_base) != (None, None):
        raise ValueError("--n-features and --index-base are for LIBSVM files; leave them out.")

    start = time.perf_counter()
    multilabel = data.classes is not None
    classes, b = data.classes, data.b
    if source.classify and not multilabel:
        classes, b = _number_the_classes(b)
    options |= {"fit_intercept": arguments.fit_intercept, "progress": sys.stderr.isatty()}
    if arguments.alphas is None:
        options |= {"max_epochs": arguments.max_epochs, "rng": arguments.seed}
        result = ridge(data.A, _regression_targets(b, classes), arguments.alpha, **options)
    else:
        result = _cross_validate(data.A, b, classes is not None, arguments, options)
    seconds = time.perf_counter() - start

    model = Model(
        x=result.x,
        intercept=result.intercept,
        alpha=result.alpha,
        converged=result.converged,
        error_bound=result.error_bound,
        features=data.features,
        target_names=data.target_names,
        classes=classes,
        multilabel=multilabel,
        zero_based=data.index_base == 0,
        dialect=data.dialect,
    )
    _print_problem(data, model)
    _print_result(result, seconds)
    outputs = model.outputs(data.A)
    for name, value in score(model, model.decide(outputs), data.b, data.classes).items():
        _print(name, f"{value} (on the training rows)")
    if not arguments.fit_intercept and _needs_intercept(_regression_targets(b, classes), outputs):
        _print("hint", "the target's mean is far from 0; --fit-intercept will probably fit better")
    if arguments.plot:
        _plot(result, arguments.plot)
    if arguments.out:
        _write(model, arguments.out)
        _print("wrote", arguments.out)
    return 0 if result.converged else 1


def _check_before_reading(arguments: Namespace) -> None:
    for alpha in arguments.alphas or [arguments.alpha]:
        check_number("--alphas" if arguments.alphas else "--alpha", alpha)
    if arguments.cv is not None and (arguments.cv < 2 or arguments.alphas is None):
        raise ValueError("--cv takes 2 or more folds, and goes with --alphas, as in 0.1,1,10.")
    check_paths((arguments.file, arguments.target), out=arguments.out, plot=arguments.plot)
    if suffix(arguments.out or "")[1:] in _OTHER_FORMATS.split():
        raise ValueError(f"--out {arguments.out} must end in .npz, or in .csv or .tsv for a table.")
    if arguments.plot and find_spec("matplotlib") is None:
        raise ValueError('--plot needs Matplotlib: pip install ".[plot]"')
    if arguments.plot and suffix(arguments.plot) not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {arguments.plot} must end in .png, .pdf or .svg.")
    if arguments.alphas and find_spec("sklearn") is None:
        raise ValueError('--alphas needs scikit-learn: pip install ".[sklearn]"')


def _number_the_classes(labels: Host) -> tuple[Host, Host]:
    """Return the classes in sorted order, and each row's position among them."""
    if labels.ndim != 1:
        raise ValueError("--classify needs one label a row; give b one column.")
    classes, codes = np.unique(labels, return_inverse=True)
    if classes.dtype.kind == "f" and not np.isfinite(classes).all():
        raise ValueError("The labels hold NaN or infinity; fill them, or give --skip-missing.")
    if not 2 <= len(classes) <= max(FEW_CATEGORIES, len(labels) / 2):
        raise ValueError(
            f"--classify found {len(classes)} classes in {len(labels)} rows; "
            "check the target, or leave --classify out to predict a number."
        )
    return classes, codes


def _regression_targets(b: Host, classes: Host | None) -> Host:
    """Return numbers as they are, and classes as ±1: one column for two, else one for each."""
    if classes is None:
        return b
    if b.ndim == 1 and len(classes) > 2:
        b = b[:, None] == np.arange(len(classes))
    return np.where(b, 1.0, -1.0)


def _cross_validate(
    A: Any, b: Host, classify: bool, arguments: Namespace, options: dict[str, Any]
) -> Result:
    """Print each alpha's held-out score, and return the fit at the best."""
    from ..estimators import RidgeClassifierCV, RidgeCV

    estimator = RidgeClassifierCV if classify else RidgeCV
    options = options | {"max_iter": arguments.max_epochs, "random_state": arguments.seed}
    search = estimator(arguments.alphas, cv=arguments.cv, **options).fit(A, b)
    if arguments.cv is None:
        score_name = "minus the mean squared error"
    else:
        score_name = "accuracy" if classify else "R²"
    print(f"{score_name}, by {search.cv_method_}:")
    for alpha, value in zip(arguments.alphas, search.cv_scores_, strict=True):
        mark = "  (chosen)" if alpha == search.alpha_ else ""
        print(f"  alpha {alpha:<10g} {value:.6g}{mark}")
    result: Result = search.results_[0]
    if b.ndim == 1 and result.x.ndim == 2 and result.x.shape[1] == 1:
        return replace(result, x=result.x[:, 0], intercept=float(result.intercept[0]))
    return result


def _needs_intercept(b: Host, outputs: Host) -> bool:
    """Tell whether some target is clearly not centred, and is not fitted well regardless."""
    b = b.astype(np.result_type(b.dtype, np.float64), copy=False)
    with np.errstate(all="ignore"):
        mean, deviation = np.abs(b.mean(axis=0)), b.std(axis=0)
        threshold = max(_NEGLIGIBLE_MEAN, min(1, _SIGNIFICANT_MEAN / len(b) ** 0.5))
        unexplained = np.mean(np.abs(b - outputs) ** 2, axis=0) / deviation**2
    return bool(np.any((mean > threshold * deviation) & (unexplained > _NEGLIGIBLE_RESIDUAL)))


def _print(label: str, text: str) -> None:
    print(f"{label + ':':<12} {text}")


def _print_problem(data: Data, model: Model) -> None:
    _print("problem", f"{data.A.shape[0]} x {data.A.shape[1]}, alpha {model.alpha:g}")
    if data.description is not None:
        comma = ", decimal commas" if data.dialect.decimal == "," else ""
        _print("table", data.description + comma)
    if data.kept is not None:
        skipped = np.count_nonzero(~data.kept)
        _print("skipped", f"{skipped} of {len(data.kept)} rows, for missing values")
    counts = [f"{name} ({len(values)})" for name, values in data.features.items() if values]
    if counts:
        _print("categories", ", ".join(counts))
    if model.classes is not None:
        several = ", several to a row" if model.multilabel else ""
        _print("classes", f"{len(model.classes)}{several}")


def _print_result(result: Result, seconds: float) -> None:
    verdict = "converged" if result.converged else "not converged"
    _print("plan", str(result.plan))
    _print("status", f"{verdict} ({result.status.value})")
    _print("error bound", f"{result.error_bound:.2g}")
    _print("time", f"{seconds:.3f} s, {result.epochs:.4g} epochs")


def _write(model: Model, name: str) -> None:
    if suffix(name) in SEPARATORS:
        write_table(name, _coefficient_table(model))
    else:
        with replacing(name) as file:
            model.save(file)


def _coefficient_table(model: Model) -> list[list[Any]]:
    """Return a header, a row for each feature, and one for the intercept."""
    values = np.vstack([model.x.reshape(len(model.x), -1), model.intercept]).tolist()
    if model.x.ndim == 1:
        header = ["coefficient"]
    else:
        targets: Any = model.classes
        if targets is None:
            targets = model.target_names or range(1, model.x.shape[1] + 1)
        header = [f"coefficient_{target}" for target in targets]
    features: list[Any] = [
        f"{column}={category}" if category else column for column, category in model.columns()
    ]
    features = [*(features or range(1, len(model.x) + 1)), "(intercept)"]
    rows = [[feature, *row] for feature, row in zip(features, values, strict=True)]
    return [["feature", *header], *rows]


def _plot(result: Result, name: str) -> None:
    from matplotlib.figure import Figure

    from ..plots import convergence

    figure = Figure(layout="constrained")
    convergence(result, ax=figure.subplots())
    with replacing(name) as file:
        figure.savefig(file, format=suffix(name)[1:])

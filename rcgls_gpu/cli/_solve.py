"""``rcgls solve``: from files to a result file."""

from __future__ import annotations

import sys
import time
from argparse import Namespace
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np

from .. import Result, ridge
from .._problems.options import Options, check_number
from ._data import Data, Source, load
from ._model import Model
from ._output import SEPARATORS, check_paths, replacing, suffix, write_table

_OPTIONS = ("method", "side", "sketch", "block_size", "tol", "device")
#: Extensions that name a format that is not written. One that names none gets .npz's.
_OTHER_FORMATS = """arrow bz2 feather gz h5 hb hdf5 html joblib json mat md mtx npy ods onnx parquet
pdf pickle pkl png pt svg svm toml txt xls xlsx xml xz yaml yml"""


def solve(source: Source, arguments: Namespace) -> int:
    """Return the exit status."""
    options = {name: getattr(arguments, name) for name in _OPTIONS}
    Options(**options, max_epochs=arguments.max_epochs, rng=arguments.seed)
    _check_before_reading(arguments)
    data = load(source)
    if data.b is None:
        raise ValueError(f"{source.file} holds no b; name the file that does with --target.")
    if data.index_base is None and (source.n_features, source.index_base) != (None, None):
        raise ValueError("--n-features and --index-base are for LIBSVM files; leave them out.")
    multilabel, start = data.classes is not None, time.perf_counter()
    if source.classify and not multilabel:
        _number_the_classes(data)
    options |= {"fit_intercept": arguments.fit_intercept, "progress": sys.stderr.isatty()}
    searches = arguments.alphas is not None
    result = (_cross_validated if searches else _at_one_alpha)(data, arguments, options)
    _report(data, result, time.perf_counter() - start)
    if arguments.plot:
        _plot(result, arguments.plot)
    if arguments.out:
        answer = result.x, result.intercept, result.alpha, result.converged, result.error_bound
        meaning = data.features, data.target_names, data.classes, multilabel, data.index_base == 0
        _write(Model(*answer, *meaning), arguments.out)
        print(f"wrote:       {arguments.out}")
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


def _number_the_classes(data: Data) -> None:
    if data.b.ndim != 1:
        raise ValueError("--classify needs one label a row; give b one column.")
    data.classes, data.b = np.unique(data.b, return_inverse=True)
    if data.classes.dtype.kind == "f" and not np.isfinite(data.classes).all():
        raise ValueError("The labels hold NaN or infinity; drop or fill those rows.")
    if not 2 <= len(data.classes) <= max(20, len(data.b) / 2):
        raise ValueError(
            f"--classify found {len(data.classes)} classes in {len(data.b)} rows; "
            "check the target, or leave --classify out to predict a number."
        )


def _at_one_alpha(data: Data, arguments: Namespace, options: dict[str, Any]) -> Result:
    b = data.b
    if data.classes is not None:
        many = b.ndim == 1 and len(data.classes) > 2
        b = 2.0 * (b[:, None] == np.arange(len(data.classes)) if many else b) - 1
    options |= {"max_epochs": arguments.max_epochs, "rng": arguments.seed}
    return ridge(data.A, b, arguments.alpha, **options)


def _cross_validated(data: Data, arguments: Namespace, options: dict[str, Any]) -> Result:
    from ..estimators import RidgeClassifierCV, RidgeCV

    kind = RidgeCV if data.classes is None else RidgeClassifierCV
    options |= {"max_iter": arguments.max_epochs, "random_state": arguments.seed}
    model = kind(arguments.alphas, cv=arguments.cv, **options).fit(data.A, data.b)
    usual = "R²" if data.classes is None else "accuracy"
    print(f"{usual if arguments.cv else 'minus the mean squared error'}, by {model.cv_method_}:")
    for alpha, score in zip(arguments.alphas, model.cv_scores_, strict=True):
        print(f"  alpha {alpha:<10g} {score:.6g}{'  (chosen)' * (alpha == model.alpha_)}")
    result = model.results_[0]
    if data.b.ndim == 1 and result.x.shape[1] == 1:
        return replace(result, x=result.x[:, 0], intercept=float(result.intercept[0]))
    return result


def _report(data: Data, result: Result, seconds: float) -> None:
    print(f"problem:     {data.A.shape[0]} x {data.A.shape[1]}, alpha {result.alpha:g}")
    if texts := [f"{name} ({len(own)})" for name, own in data.features.items() if own]:
        print(f"categories:  {', '.join(texts)}")
    if data.classes is not None:
        print(f"classes:     {len(data.classes)}{', several to a row' * (data.b.ndim == 2)}")
    print(f"plan:        {result.plan}")
    verdict = "converged" if result.converged else "not converged"
    print(f"status:      {verdict} ({result.status.value})")
    print(f"error bound: {result.error_bound:.2g}")
    print(f"time:        {seconds:.3f} s, {result.epochs:.4g} epochs")


def _write(model: Model, name: str) -> None:
    if suffix(name) not in SEPARATORS:
        with replacing(name) as file:
            model.save(file)
        return
    table = np.vstack([model.x.reshape(len(model.x), -1), model.intercept]).tolist()
    targets = model.target_names if model.classes is None else model.classes
    heads = [f"coefficient_{t}" for t in (targets if len(targets) else range(1, len(table[0]) + 1))]
    names: list[Any] = [f"{column}={one}" if one else column for column, one in model.columns()]
    names = [*(names or range(1, len(model.x) + 1)), "(intercept)"]
    rows = ([feature, *values] for feature, values in zip(names, table, strict=True))
    write_table(name, [["feature", *(["coefficient"] if model.x.ndim == 1 else heads)], *rows])


def _plot(result: Result, name: str) -> None:
    from matplotlib.figure import Figure

    from ..plots import convergence

    figure = Figure(layout="constrained")
    convergence(result, ax=figure.subplots())
    with replacing(name) as file:
        figure.savefig(file, format=suffix(name)[1:])

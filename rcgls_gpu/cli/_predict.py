"""``rcgls predict``: apply a result file to more data."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Host, is_sparse

from .._problems.inputs import numeric_array
from ._cells import shown
from ._data import Data, Source, load
from ._files import naming
from ._model import Model
from ._output import SEPARATORS, as_text, check_paths, replacing, suffix, write_table


def predict(source: Source, model_file: str, out: str | None) -> int:
    """Return the exit status."""
    check_paths((model_file, source.file, source.target), out=out)
    if out is not None and suffix(out) not in (*SEPARATORS, ".npy"):
        raise ValueError(f"--out {out} must end in .csv, .tsv or .npy.")
    with naming(model_file):
        model = Model.load(Path(model_file))
    if not model.converged:
        warnings.warn(f"{model_file} holds a solve that did not converge", stacklevel=1)
    base = 0 if source.index_base is None and model.zero_based else source.index_base
    source = replace(source, classify=model.classes is not None, index_base=base)
    data = load(source, model.features, model.target_names)
    with naming(source.file):
        predicted = _decided(model, _scores(model, data))
    if data.b is not None:
        _report(model, data, predicted)
    if out is not None and suffix(out) == ".npy":
        with replacing(out) as file:
            np.save(file, predicted)
    elif out is not None:
        write_table(out, _rows(model, predicted))
    elif data.b is None:
        print(as_text(_rows(model, predicted)), end="")
    if out is not None:
        print(f"wrote:    {out}, {len(predicted)} predictions")
    return 0


def _scores(model: Model, data: Data) -> Host:
    A, x = numeric_array("A", data.A), model.x
    if data.index_base is not None:  # LIBSVM text states no width.
        if A.shape[1] > len(x):
            warnings.warn(f"features past the model's {len(x)} add nothing", stacklevel=1)
        A.resize(A.shape[0], len(x))
    if A.shape[1] != len(x):
        remedy = "name the target with --target-column" if data.features else "match them"
        raise ValueError(f"it gives {A.shape[1]} features and the model has {len(x)}; {remedy}")
    if is_sparse(A):
        as_matrix(A.real)  # This checks its structure.
    with np.errstate(all="ignore"):
        scores: Host = A @ x + model.intercept
    if len(faulty := np.flatnonzero(~np.isfinite(scores.reshape(len(scores), -1)).all(axis=1))):
        raise ValueError(f"row {faulty[0] + 1} holds NaN or infinity; drop or fill it")
    return scores


def _decided(model: Model, scores: Host) -> Host:
    if model.classes is None:
        return scores
    if model.multilabel:
        return scores > 0
    chosen: Host = model.classes[scores.argmax(axis=1) if scores.ndim == 2 else 1 * (scores > 0)]
    return chosen


def _label(label: Any) -> Any:
    return int(label) if isinstance(label, float) and shown(label) != str(label) else label


def _rows(model: Model, predicted: Host) -> list[list[Any]]:
    if model.classes is not None and model.multilabel:
        rows = [[" ".join(map(shown, model.classes[row]))] for row in predicted]
    elif predicted.ndim == 2:
        names = model.target_names or range(1, predicted.shape[1] + 1)
        return [[f"prediction_{name}" for name in names], *predicted.tolist()]
    else:
        rows = [[v if model.classes is None else _label(v)] for v in predicted.tolist()]
    return [["prediction"], *rows]


def _report(model: Model, data: Data, predicted: Host) -> None:
    if model.classes is not None:
        print(f"accuracy: {np.mean(_right(model, data, predicted)):.6g}")
        return
    if data.b.shape != predicted.shape or data.classes is not None:
        raise ValueError(f"The targets have shape {data.b.shape}, unlike the model's; match them.")
    squares = np.atleast_1d(np.mean(abs(data.b - predicted) ** 2, axis=0))
    spread = np.atleast_1d(np.var(data.b, axis=0, dtype=predicted.dtype.char.replace("f", "d")))
    score = f"{np.mean(1 - squares / spread):.6g}" if spread.all() else "none for a constant target"
    print(f"R²:       {score}\nRMSE:     {np.mean(squares**0.5):.6g}")


def _right(model: Model, data: Data, predicted: Host) -> list[bool]:
    """Tell for each row whether the labels are exactly right."""

    def sets(labels: Host, classes: Any) -> list[set[Any]]:
        rows = (
            [[label] for label in labels] if labels.ndim == 1 else [classes[r > 0] for r in labels]
        )
        return [set(map(_key, row)) for row in rows]

    if data.b.ndim == 2 and data.classes is None:
        raise ValueError("The model predicts labels; give the targets one column.")
    pairs = zip(sets(predicted, model.classes), sets(data.b, data.classes), strict=True)
    return [ours == theirs for ours, theirs in pairs]


def _key(label: Any) -> str:
    return str(label) if isinstance(label, str) else shown(float(label))

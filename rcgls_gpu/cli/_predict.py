"""``rcgls predict``: apply a model file to more data."""

from __future__ import annotations

import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rcgls_backends.dispatch import as_matrix
from rcgls_backends.interface.arrays import Host, is_sparse

from .._problems.inputs import numeric_array
from ._data import Data, load
from ._files import naming
from ._model import Model
from ._output import SEPARATORS, as_text, check_paths, replacing, suffix, write_table
from ._scores import score
from ._source import Source
from ._spelling import format_number


def predict(source: Source, model_file: str, out: str | None) -> int:
    """Print the scores, write or print the predictions, and return the exit status."""
    check_paths((model_file, source.file, source.target), out=out)
    if out is not None and suffix(out) not in (*SEPARATORS, ".npy"):
        raise ValueError(f"--out {out} must end in .csv, .tsv or .npy.")
    with naming(model_file):
        model = Model.load(Path(model_file))
    if not model.converged:
        warnings.warn(f"{model_file} holds a solve that did not converge", stacklevel=1)
    source = replace(source, classify=model.classes is not None)
    if source.index_base is None and model.zero_based:
        source = replace(source, index_base=0)
    data = load(source, model)
    with naming(source.file):
        predicted = model.decide(_outputs(model, data))
    if data.kept is not None:
        skipped = np.count_nonzero(~data.kept)
        print(
            f"rcgls: {skipped} of {len(data.kept)} rows lack a feature, and get no prediction",
            file=sys.stderr,
        )
    if data.b is not None:
        _print_scores(model, data, predicted)
    if out is None:
        if data.b is None:
            print(as_text(_table(model, predicted, data.kept)), end="")
        return 0
    if suffix(out) == ".npy":
        with replacing(out) as file:
            np.save(file, _with_gaps(predicted, data.kept))
    else:
        write_table(out, _table(model, predicted, data.kept))
    print(f"wrote:    {out}, {len(predicted)} predictions")
    return 0


def _outputs(model: Model, data: Data) -> Host:
    """Return the model's outputs, having checked that A suits it."""
    A, width = numeric_array("A", data.A), len(model.x)
    if data.index_base is not None:  # LIBSVM text states no width.
        if A.shape[1] > width:
            warnings.warn(f"features past the model's {width} add nothing", stacklevel=1)
        A.resize(A.shape[0], width)
    if A.shape[1] != width:
        remedy = "name the target with --target-column" if data.features else "match them"
        raise ValueError(f"it gives {A.shape[1]} features and the model has {width}; {remedy}")
    if is_sparse(A):
        as_matrix(A.real)  # This checks its structure.
    outputs = model.outputs(A)
    finite = np.isfinite(outputs.reshape(len(outputs), -1)).all(axis=1)
    if not finite.all():
        raise ValueError(
            f"row {finite.argmin() + 1} holds NaN or infinity; "
            "fill it, or skip rows with NaN by --skip-missing"
        )
    return outputs


def _print_scores(model: Model, data: Data, predicted: Host) -> None:
    b = data.b
    if data.unlabelled is not None and data.unlabelled.any():
        b, predicted = b[~data.unlabelled], predicted[~data.unlabelled]
        print(f"scored:   the {len(b)} of {len(data.b)} rows that have a target")
    if len(b):
        for name, value in score(model, predicted, b, data.classes).items():
            print(f"{name + ':':<9} {value}")


def _with_gaps(predicted: Host, kept: Host | None) -> Host:
    """Return a prediction for each of the file's rows: NaN, or no text, if it was skipped."""
    if kept is None:
        return predicted
    shape = (len(kept), *predicted.shape[1:])
    if predicted.dtype.kind == "U":
        spaced = np.full(shape, "", predicted.dtype)
    else:
        spaced = np.full(shape, np.nan, np.result_type(predicted.dtype, np.float32))
    spaced[kept] = predicted
    return spaced


def _table(model: Model, predicted: Host, kept: Host | None) -> list[list[Any]]:
    """Return a header, and a row for each of the file's rows. A skipped row's is empty."""
    header = ["prediction"]
    rows: list[list[Any]]
    if model.classes is not None and model.multilabel:
        rows = [[" ".join(map(format_number, model.classes[mask]))] for mask in predicted]
    elif model.classes is not None:
        rows = [[_whole_if_possible(label)] for label in predicted.tolist()]
    elif predicted.ndim == 1:
        rows = [[value] for value in predicted.tolist()]
    else:
        names = model.target_names or range(1, predicted.shape[1] + 1)
        header, rows = [f"prediction_{name}" for name in names], predicted.tolist()
    if kept is not None:
        remaining = iter(rows)
        rows = [next(remaining) if is_kept else [""] * len(header) for is_kept in kept]
    return [header, *rows]


def _whole_if_possible(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label

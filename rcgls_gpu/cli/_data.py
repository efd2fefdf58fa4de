"""The data that a command's flags name: A, its targets, and what their columns mean."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rcgls_backends.interface.arrays import Host, is_sparse

from . import _limits
from ._features import Features
from ._files import Arrays, matrix_of, naming, read, targets_of
from ._model import Model
from ._source import Source
from ._tables import ColumnRequest, Dialect, Table

if TYPE_CHECKING:
    from ._columns import Columns

__all__ = ["Data", "Source", "load"]


@dataclass
class Data:
    A: Any = None
    #: Numbers or labels, or None. With `classes`, a column of 0 and 1 for each.
    b: Any = None
    features: Features = field(default_factory=dict)
    target_names: list[str] = field(default_factory=list)
    classes: Any = None
    #: None unless the file is LIBSVM text.
    index_base: int | None = None
    dialect: Dialect = Dialect()
    #: How a table was read; None for other files.
    description: str | None = None
    #: A mask of the file's rows that are in A; None if all of them are.
    kept: Host | None = None
    #: A mask of A's rows that lack a target, or None. Only a prediction keeps such rows.
    unlabelled: Host | None = None


def load(source: Source, model: Model | None = None) -> Data:
    """Read the files, to fit a model or else to apply `model`."""
    if source.file == "-" and source.target == "-":
        raise ValueError("Only one of the file and --target can be standard input.")
    data, columns = Data(), None
    with naming(source.file):
        usual = Dialect() if model is None else model.dialect
        found = read(source.file, "A", source, _request(source, model), usual)
        if isinstance(found, Table):
            columns = _read_table(data, found, source, model)
            incomplete = columns.incomplete
        else:
            _read_arrays(data, found, source)
            incomplete = _rows_with_nan(data.A, source)
    if source.target is not None:
        with naming(source.target):
            _read_target_file(data, len(incomplete), source, model)
    if data.b is not None and data.unlabelled is None:
        data.unlabelled = _rows_with_nan(data.b, source)

    keep = ~incomplete
    if model is None and data.unlabelled is not None:
        keep &= ~data.unlabelled
    with naming(source.file):
        if len(keep) and not keep.any():
            raise ValueError("every row has a missing value; fill some, or leave out a column")
        if columns is not None:
            data.A, data.features = columns.matrix(keep)
        elif not keep.all():
            data.A = _take_rows(data.A, keep)
    if not keep.all():
        data.kept = keep
        if data.unlabelled is not None:
            data.b, data.unlabelled = data.b[keep], data.unlabelled[keep]
    return data


def _request(source: Source, model: Model | None) -> ColumnRequest:
    """Return the columns to ask of the main file, should it be a table."""
    required: dict[str, str] = {}
    targets = list(source.target_column)
    if source.target is None:
        required |= dict.fromkeys(targets, "--target-column names")
    required |= dict.fromkeys(source.drop, "--drop names")
    required |= dict.fromkeys(source.categorical, "--categorical names")
    dropped = set(source.drop) - set(targets)
    if model is None:
        lacks_target = not targets and source.target is None
        return ColumnRequest(required, targets, dropped, lacks_target=lacks_target)
    required |= dict.fromkeys(model.features, "the model needs")
    optional = targets or model.target_names
    dropped -= set(model.features)
    return ColumnRequest(
        required, optional, dropped, not model.features, keeps_empty_rows=source.skip_missing
    )


def _read_table(data: Data, table: Table, source: Source, model: Model | None) -> Columns:
    from ._columns import Columns

    targets = list(source.target_column)
    if model is not None and not targets:
        targets = [name for name in model.target_names if name not in model.features]
    if model is not None and model.features:
        features = list(model.features)
    else:
        features = [name for name in table.columns if name not in targets]
    if not features:
        raise ValueError("it has no column left to predict from")
    if source.target is not None or not all(name in table.columns for name in targets):
        targets = []
    if model is not None and table.doubtful_lines:
        warnings.warn(
            f"line {table.doubtful_lines[0]} is skipped as empty or as a comment, so the "
            "predictions after it move up by a row; remove such lines if the rows must line up",
            stacklevel=1,
        )
    usual = Dialect() if model is None else model.dialect
    columns = Columns(table, features, targets, source, model, usual)
    data.dialect, data.description = columns.dialect, table.description
    if columns.targets is not None:
        data.b, data.unlabelled, data.target_names = columns.targets, columns.unlabelled, targets
    return columns


def _read_arrays(data: Data, arrays: Arrays, source: Source) -> None:
    if source.drop or source.categorical or (source.target_column and not source.target):
        raise ValueError("it has no named columns for --target-column, --drop or --categorical")
    data.A, data.index_base = matrix_of(arrays), arrays.get("index_base")
    if "b" in arrays and source.target is None:
        data.b, data.classes = targets_of(arrays, data.A.shape[0]), arrays.get("classes")


def _read_target_file(data: Data, rows: int, source: Source, model: Model | None) -> None:
    file, names = str(source.target), list(source.target_column)
    request = ColumnRequest(dict.fromkeys(names, "--target-column names"), others=not names)
    if data.description is not None:  # The flags describe the main table; this may differ.
        source = replace(source, header=None, separator=None)
    usual = data.dialect if data.description is not None or model is None else model.dialect
    found = read(file, "b", source, request, usual)
    if not isinstance(found, Table):
        data.b, data.classes = targets_of(found, rows), found.get("classes")
        return
    from ._columns import Columns

    columns = Columns(found, [], names or list(found.columns), source, model, usual)
    if columns.targets is None:
        return
    data.b = targets_of({"b": columns.targets}, rows)
    if len(columns.unlabelled) == rows:
        data.unlabelled = columns.unlabelled
    if data.description is None:  # The targets are the only table, so theirs is the decimal mark.
        data.dialect = Dialect(decimal=columns.dialect.decimal)
    if found.dialect.header is not False:
        data.target_names = names or list(found.columns)


def _rows_with_nan(array: Any, source: Source) -> Host:
    """Return a mask of the rows to skip. Without ``--skip-missing`` the solver refuses NaN."""
    mask = np.zeros(array.shape[0], bool)
    if not source.skip_missing or array.dtype.kind not in "fc":
        return mask
    if is_sparse(array):
        entries = array.tocoo()
        mask[entries.row[np.isnan(entries.data)]] = True
    else:
        mask |= np.isnan(array).reshape(len(mask), -1).any(axis=1)
    return mask


def _take_rows(A: Any, keep: Host) -> Any:
    if is_sparse(A):
        return A.tocsr()[keep]
    _limits.check_bytes(A.nbytes, "its complete rows")
    return A[keep]

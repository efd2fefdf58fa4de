"""The data that a command's flags name: A, its targets, and what their columns mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import _features
from ._cells import Cells, shown
from ._features import Features
from ._files import Hints, matrix_of, naming, read, targets_of
from ._tables import Table, tidy


@dataclass(frozen=True)
class Source:
    """Each field is the flag of that name."""

    file: str
    target: str | None = None
    target_column: Sequence[str] = ()
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()
    classify: bool = False
    decimal: str | None = None
    encoding: str | None = None
    n_features: int | None = None
    index_base: int | None = None


@dataclass
class Data:
    A: Any
    #: Numbers or labels, or None. With `classes`, a column of 0 and 1 for each.
    b: Any = None
    features: Features = field(default_factory=dict)
    target_names: list[str] = field(default_factory=list)
    classes: Any = None
    #: None unless the file is LIBSVM text.
    index_base: int | None = None


def load(source: Source, features: Features | None = None, known: Sequence[str] = ()) -> Data:
    """Read the files. A model gives its `features`, and the `known` names of its targets."""
    names = [tidy(name) for name in source.target_column]
    expected = [*names, *source.drop, *source.categorical, *(features or ())]
    with naming(source.file):
        hints = Hints(source.n_features, source.index_base, source.encoding, expected)
        found = read(source.file, "A", hints)
        if isinstance(found, Table):
            found = found.spelled_as([*known, *expected])
            here = [name for name in names or known if name in found.columns]
            required = names and source.target is None
            data = _from_table(found, source, names if required else here, features)
        else:
            data = _from_arrays(found, source)
    if source.target is not None:
        with naming(source.target):
            _add_targets(data, source, names)
    return data


def _from_arrays(arrays: dict[str, Any], source: Source) -> Data:
    if source.drop or source.categorical or (source.target_column and not source.target):
        raise ValueError("it has no named columns for --target-column, --drop or --categorical")
    data = Data(matrix_of(arrays), index_base=arrays.get("index_base"))
    if "b" in arrays and source.target is None:
        data.b, data.classes = targets_of(arrays, data.A.shape[0]), arrays.get("classes")
    return data


def _from_table(table: Table, source: Source, names: list[str], features: Features | None) -> Data:
    cells, drop, categorical = Cells(table, source.decimal), source.drop, source.categorical
    _features.check_names(table, names, "--target-column names")
    _features.check_names(table, [*drop, *categorical], "a flag names")
    if features is None and not names and source.target is None:
        raise ValueError(f"name the target with --target-column; {_features.listed(table)}")
    b = _table_targets(cells, names, source, features is not None) if names else None
    features = features or _features.learn(cells, {*names, *drop}, categorical)
    _features.check_names(table, features, "the model needs")
    return Data(_features.encode(cells, features), b, features, names)


def _table_targets(cells: Cells, names: list[str], source: Source, trusted: bool) -> Any:
    if not source.classify:
        columns = [cells.numbers(name, "for class labels, fit with --classify") for name in names]
        return columns[0] if len(names) == 1 else np.column_stack(columns)
    if len(names) > 1:
        raise ValueError("--classify takes one column of labels; name one with --target-column")
    labels = cells.text(names[0], as_written=trusted or names[0] in source.categorical)
    return np.array(labels, float if all(map(_is_plain_number, set(labels))) else str)


def _is_plain_number(label: str) -> bool:
    """Tell whether a label loses nothing as a number, unlike 007 or 1.10."""
    try:
        number = float(label)
    except ValueError:
        return False
    return np.isfinite(number) and label.removeprefix("+") in (shown(number), str(number))


def _add_targets(data: Data, source: Source, names: list[str]) -> None:
    assert source.target is not None
    found = read(source.target, "b", Hints(encoding=source.encoding, names=names))
    if isinstance(found, Table):
        data.target_names = names or list(found.columns)
        _features.check_names(found, names, "--target-column names")
        found = {"b": _table_targets(Cells(found, source.decimal), data.target_names, source, True)}
    data.b, data.classes = targets_of(found, data.A.shape[0]), found.get("classes")

"""A table's columns in their roles, as features and as targets, with their missing values."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from rcgls_backends.interface.arrays import Host

from . import _features
from ._cells import Cells
from ._features import Features
from ._model import Model
from ._source import Source
from ._spelling import format_number
from ._tables import Dialect, Table

_FILL_OR_SKIP = "fill it, or skip such rows with --skip-missing"


class Columns:
    """The features and targets in one table. Either list of names may be empty.

    Attributes
    ----------
    incomplete : array of bool
        The rows that lack a feature. Without ``--skip-missing`` such a row is refused.
    targets : array or None
        Numbers or labels for every row.
    unlabelled : array of bool
        The rows that lack a target.
    """

    def __init__(
        self,
        table: Table,
        feature_names: list[str],
        target_names: list[str],
        source: Source,
        model: Model | None,
        usual: Dialect,
    ) -> None:
        self._source, self._model, self._feature_names = source, model, feature_names
        self._known_features = model.features if model else {}
        self._categorical = set(source.categorical)
        self._cells = Cells(table, source.decimal, usual)
        self.incomplete = np.zeros(len(table.lines), bool)
        self.unlabelled = np.zeros(len(table.lines), bool)

        maybe_numeric = [name for name in feature_names if not self._is_known_text(name)]
        self._cells.convert(maybe_numeric if source.classify else maybe_numeric + target_names)
        self.targets = self._read_targets(target_names) if target_names else None
        self._numbers: dict[str, Host] = {}
        for name in feature_names:
            self._read_feature(name)

    @property
    def dialect(self) -> Dialect:
        return replace(self._cells.table.dialect, decimal=self._cells.decimal)

    def matrix(self, keep: Host) -> tuple[Any, Features]:
        """Return the rows of A to `keep`, and what its columns mean."""
        features = self._known_features
        if not features:
            features = _features.learn(self._cells, self._feature_names, self._numbers, keep)
            for name, categories in features.items():
                if categories and name not in self._categorical:
                    _features.warn_of_odd_categories(self._cells, name, categories)
        return _features.encode(self._cells, features, self._numbers, keep), features

    def _is_known_text(self, name: str) -> bool:
        return name in self._categorical or bool(self._known_features.get(name))

    def _read_feature(self, name: str) -> None:
        cells = self._cells
        if not self._is_known_text(name) and (self._model is not None or cells.is_numeric(name)):
            remedy = f"correct it, or fit with --categorical {name!r}"
            self._numbers[name] = cells.numbers(name, remedy)
            missing = np.isnan(self._numbers[name])
        else:
            real_words: Collection[str] | None = self._known_features.get(name, ())
            # To a model, NA is one more category that it has not seen, unless rows are skipped.
            if name in self._categorical or (self._model and not self._source.skip_missing):
                real_words = None
            missing = _features.missing_text(cells.categories(name), real_words)
        remedy = _FILL_OR_SKIP
        if self._model is None:
            remedy += f", or leave the column out with --drop {name!r}"
        self._check_missing(name, missing, remedy, is_text=name not in self._numbers)
        self.incomplete |= missing

    def _read_targets(self, names: list[str]) -> Any:
        if self._source.classify:
            if len(names) > 1:
                raise ValueError(
                    "--classify takes one column of labels; name one with --target-column"
                )
            targets, missing = self._read_labels(names[0])
            masks = [missing]
        else:
            remedy = "correct it or, for class labels, fit with --classify"
            columns = [self._cells.numbers(name, remedy) for name in names]
            targets = columns[0] if len(names) == 1 else np.column_stack(columns)
            masks = [np.isnan(column) for column in columns]
        if self._model is not None and all(missing.all() for missing in masks):
            return None  # The column is there to be filled in.
        for name, missing in zip(names, masks, strict=True):
            self._check_missing(name, missing, _FILL_OR_SKIP, is_text=self._source.classify)
            self.unlabelled |= missing
        return targets

    def _read_labels(self, name: str) -> tuple[Host, Host]:
        """Return the labels, as numbers if all of them are, and the rows that have none."""
        text = self._cells.categories(name)
        classes = None if self._model is None else self._model.classes
        real_words = [] if classes is None else [str(label) for label in classes]
        missing = _features.missing_text(text, None if name in self._categorical else real_words)
        present = {text.values[code] for code in np.unique(text.codes[~missing])}
        model_has_text = classes is not None and classes.dtype.kind == "U"
        if not model_has_text and all(map(_is_plain_number, present)):
            labels = np.array([float(v) if v in present else np.nan for v in text.values])
        else:
            labels = np.array(text.values)
            if self._model is None and name not in self._categorical:
                _features.warn_of_two_spellings(self._cells, name, sorted(present))
        return labels[text.codes], missing

    def _check_missing(self, name: str, missing: Host, remedy: str, is_text: bool) -> None:
        if not missing.any():
            return
        if self._source.skip_missing:
            if missing.all() and self._model is None:
                raise ValueError(f"column {name!r} has no values, so no row would be left")
            return
        row, count = int(missing.argmax()), int(missing.sum())
        place, cell = self._cells.table.locate(row, name), self._cells.cell(row, name)
        if cell and is_text and self._model is None:
            raise ValueError(
                f"{place}: {cell!r} may be a missing value; skip such rows with --skip-missing, "
                f"or keep it as a category with --categorical {name!r}"
            )
        others = f", as are {count - 1} more" if count > 1 else ""
        raise ValueError(f"{place}: the value is missing{others}; {remedy}")


def _is_plain_number(label: str) -> bool:
    """Tell whether a label loses nothing as a number, unlike 007 or 1.10."""
    try:
        number = float(label)
    except ValueError:
        return False
    return math.isfinite(number) and label.removeprefix("+") in (format_number(number), str(number))

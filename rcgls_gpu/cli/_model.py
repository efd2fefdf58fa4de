"""A fitted model and its file. docs/cli.md lists the file's arrays."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rcgls_backends.interface.arrays import Host, is_sparse

from ._binary import read_npz
from ._features import Features
from ._tables import Dialect

#: The latest layout. A model is written in the earliest version that has all its arrays.
FORMAT_VERSION = 3
_VERSION_1 = ("x", "intercept", "alpha", "converged", "error_bound")
#: Entries of a dense A that are multiplied at a time.
_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True)
class Model:
    x: Host
    intercept: Any
    alpha: float
    converged: bool
    error_bound: float
    features: Features = field(default_factory=dict)
    target_names: list[str] = field(default_factory=list)
    classes: Host | None = None
    multilabel: bool = False
    zero_based: bool = False
    #: How the training table was written. Files before version 3 do not say.
    dialect: Dialect = Dialect()

    def columns(self) -> list[tuple[str, str]]:
        """Return each coefficient's column and category, which is empty for a number."""
        return [
            (name, category)
            for name, categories in self.features.items()
            for category in categories or [""]
        ]

    def save(self, file: BinaryIO) -> None:
        arrays: dict[str, Any] = {}
        if self.features:
            arrays["feature_names"], arrays["categories"] = np.array(self.columns()).T
        if self.target_names:
            arrays["target_names"] = self.target_names
        if self.classes is not None:
            arrays |= {"classes": self.classes, "multilabel": self.multilabel}
        if self.zero_based:
            arrays["index_base"] = 0
        version = 2 if arrays else 1
        known = {name: value for name, value in asdict(self.dialect).items() if value is not None}
        if known:
            version = 3
            arrays |= known
        arrays |= {name: getattr(self, name) for name in _VERSION_1}
        np.savez(file, format_version=version, **arrays)

    @classmethod
    def load(cls, path: Path) -> Model:
        """Read a file of any version. An array that its version lacks takes its default."""
        with path.open("rb") as file:
            stored = read_npz(path, "x") if file.read(2) == b"PK" else {}
        if stored.get("format_version", 0) > FORMAT_VERSION:
            raise ValueError("it was written by a later rcgls-gpu; upgrade to read it")
        if not stored.keys() >= {"format_version", *_VERSION_1}:
            raise ValueError("it is not a model; name a file that rcgls solve --out NAME.npz wrote")
        features: Features = {}
        columns = stored.get("feature_names", ()), stored.get("categories", ())
        for name, category in zip(*columns, strict=True):
            categories = features.setdefault(str(name), [])
            if category:
                categories.append(str(category))
        names = [part.name for part in fields(Dialect) if part.name in stored]
        dialect = Dialect(**{name: stored[name].item() for name in names})
        return cls(
            x=stored["x"],
            intercept=stored["intercept"],
            alpha=float(stored["alpha"]),
            converged=bool(stored["converged"]),
            error_bound=float(stored["error_bound"]),
            features=features,
            target_names=[str(name) for name in stored.get("target_names", ())],
            classes=stored.get("classes"),
            multilabel=bool(stored.get("multilabel", False)),
            zero_based="index_base" in stored,
            dialect=dialect,
        )

    def outputs(self, A: Any) -> Host:
        """Return ``A @ x + intercept``, without a converted copy of a large A."""
        with np.errstate(all="ignore"):
            if is_sparse(A):
                return np.asarray(A @ self.x + self.intercept)
            step = max(1, _BLOCK_ENTRIES // max(1, A.shape[1]))
            blocks = [A[start : start + step] @ self.x for start in range(0, len(A) or 1, step)]
            return np.asarray(np.concatenate(blocks) + self.intercept)

    def decide(self, outputs: Host) -> Host:
        """Return the predictions: numbers, labels, or with several labels a mask of the classes."""
        if self.classes is None:
            return outputs
        if self.multilabel:
            return outputs > 0
        if outputs.ndim == 1:
            return np.asarray(np.where(outputs > 0, self.classes[1], self.classes[0]))
        return np.asarray(self.classes[outputs.argmax(axis=1)])

"""Result files. docs/cli.md lists their arrays."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rcgls_backends.interface.arrays import Host

from ._binary import read_npz
from ._features import Features

#: The latest layout. A model that needs none of its further arrays is written as version 1.
FORMAT_VERSION = 2
_VERSION_1 = ("x", "intercept", "alpha", "converged", "error_bound")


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

    def columns(self) -> list[tuple[str, str]]:
        """Return each coefficient's column and category, which is empty for a number."""
        return [(name, one) for name, own in self.features.items() for one in own or [""]]

    def save(self, file: BinaryIO) -> None:
        further: dict[str, Any] = {}
        if self.features:
            further["feature_names"], further["categories"] = np.array(self.columns()).T
        if self.target_names:
            further["target_names"] = self.target_names
        if self.classes is not None:
            further |= {"classes": self.classes, "multilabel": self.multilabel}
        if self.zero_based:
            further["index_base"] = 0
        arrays = {name: getattr(self, name) for name in _VERSION_1} | further
        np.savez(file, format_version=FORMAT_VERSION if further else 1, **arrays)

    @classmethod
    def load(cls, path: Path) -> Model:
        """Read a file of any version."""
        with path.open("rb") as file:
            stored = read_npz(path, "x") if file.read(2) == b"PK" else {}
        if stored.get("format_version", 0) > FORMAT_VERSION:
            raise ValueError("it was written by a later rcgls-gpu; upgrade to read it")
        if not stored.keys() >= {"format_version", *_VERSION_1}:
            raise ValueError("it is not a model; name a file that rcgls solve --out NAME.npz wrote")
        features: Features = {}
        columns = stored.get("feature_names", ()), stored.get("categories", ())
        for name, category in zip(*columns, strict=True):
            features.setdefault(str(name), []).extend([str(category)] * bool(category))
        return cls(
            stored["x"],
            stored["intercept"],
            float(stored["alpha"]),
            bool(stored["converged"]),
            float(stored["error_bound"]),
            features,
            list(map(str, stored.get("target_names", ()))),
            stored.get("classes"),
            bool(stored.get("multilabel", False)),
            "index_base" in stored,
        )

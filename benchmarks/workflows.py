"""Everyday scikit-learn workflows, run with its estimators and with ours."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import datasets, linear_model
from sklearn.model_selection import train_test_split

from rcgls_gpu import estimators

from .problems import data_file
from .report import timed


def documents() -> tuple[str, Any, Any]:
    """Return 20 Newsgroups if it is there, and else the digits that scikit-learn ships."""
    if path := data_file("news20_tfidf.npz"):
        return "20 Newsgroups (Lang)", sparse.load_npz(path), np.load(path)["label"]
    return "digits (Alpaydin and Kaynak)", *datasets.load_digits(return_X_y=True)


def tables() -> dict[str, tuple[pd.DataFrame, pd.Series]]:
    """Return the CSV files that are there, and else the diabetes data that scikit-learn ships."""
    found = {}
    for name, file, separator, target in [
        ("red wine (Cortez et al.)", "winequality-red.csv", ";", "quality"),
        (
            "California housing (Pace and Barry)",
            "california_housing.csv",
            ",",
            "median_house_value",
        ),
    ]:
        if path := data_file(file):
            frame = pd.get_dummies(pd.read_csv(path, sep=separator).dropna())
            found[name] = frame.drop(columns=target), frame[target]
    return found or {
        "diabetes (Efron et al.)": datasets.load_diabetes(return_X_y=True, as_frame=True)
    }


def side_by_side(build: Callable[[Any], Any], X: Any, y: Any) -> tuple[pd.DataFrame, Any]:
    """Fit ``build(module)`` from each library on three quarters of the rows; return ours too."""
    X, X_test, y, y_test = train_test_split(X, y, random_state=0)
    rows = {}
    for name, module in (("scikit-learn", linear_model), ("rcgls-gpu", estimators)):
        model = build(module)
        seconds = timed(partial(model.fit, X, y))[0]
        if seconds < 1:  # A first call also pays for imports.
            seconds = timed(partial(model.fit, X, y))[0]
        rows[name] = {
            "alpha": model.alpha_,
            "held-out score": model.score(X_test, y_test),
            "seconds": seconds,
        }
    return pd.DataFrame(rows).T.round(4), model

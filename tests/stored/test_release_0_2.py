"""What release 0.2 wrote opens whole, and what it offered is still offered."""

import argparse
import inspect
import json
import pickle
from functools import reduce
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone

from rcgls_gpu import Status, cli, ridge

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

HERE = Path(__file__).parent
SURFACE = json.loads((HERE / "surface_0.2.json").read_text())
#: By name: a pickled estimator, its attributes' names, its training data and its predictions.
FITS = pickle.loads((HERE / "estimators_format_2.pkl").read_bytes())


def rows_of(fit, model):
    if hasattr(model, "feature_names_in_"):
        return pd.DataFrame(fit["X"], columns=model.feature_names_in_)
    return sparse.csr_array(fit["X"]) if fit["is_sparse"] else fit["X"]


def assert_predicts(model, X, expected, tol):
    predicted = model.predict(X)
    assert predicted.dtype == expected.dtype and predicted.shape == expected.shape
    if expected.dtype.kind == "f":
        tol = 1e-4 if expected.dtype == np.float32 else tol
        np.testing.assert_allclose(predicted, expected, atol=tol * abs(expected).max())
    else:
        np.testing.assert_array_equal(predicted, expected)


@pytest.mark.parametrize("name", FITS)
def test_an_estimator_opens_whole_and_predicts_the_same(name):
    fit = FITS[name]
    model = pickle.loads(fit["model"])
    X, public = rows_of(fit, model), [key for key in fit["attributes"] if key[0] != "_"]
    assert [key for key in public if not hasattr(model, key)] == []
    assert all(result.converged and result.plan.method in repr(result) for result in model.results_)
    assert_predicts(model, X, fit["predictions"], 1e-12)
    assert_predicts(pickle.loads(pickle.dumps(model)), X, fit["predictions"], 1e-12)

    refitted = clone(model).fit(X, fit["y"], fit["weights"])
    assert_predicts(refitted, X, fit["predictions"], 1e-5)
    for key in public:
        assert np.shape(getattr(refitted, key)) == np.shape(getattr(model, key)), key


def test_a_pickled_result_opens_whole():
    result = pickle.loads((HERE / "result_format_2.pkl").read_bytes())
    fit = FITS["LinearRegression"]
    fresh = ridge(fit["X"], fit["y"], 2.0, fit_intercept=True)
    assert (result.status, result.alpha, result.tol) == (Status.PROVEN, 2.0, 1e-6)
    assert vars(result).keys() == vars(fresh).keys() and result.plan.method in repr(result)
    for name in ("x", "intercept", "residual_norm"):
        np.testing.assert_allclose(getattr(result, name), getattr(fresh, name), atol=1e-5)


def test_a_result_file_predicts_the_same(tmp_path):
    model, table, out = (
        HERE / "result_format_2.npz",
        HERE / "table_format_2.csv",
        tmp_path / "p.csv",
    )
    assert np.load(model)["format_version"] == 2
    assert cli._main(["predict", str(model), str(table), "--out", str(out)]) == 0
    assert out.read_text().split() == (HERE / "predictions_format_2.csv").read_text().split()


@pytest.mark.parametrize("module", [name for name in SURFACE if name.startswith("rcgls_gpu")])
def test_the_arguments_remain(module):
    for name, released in SURFACE[module].items():
        function = reduce(getattr, name.split("."), import_module(module))
        parameters = inspect.signature(function).parameters.values()
        now = {p.name: [p.kind.name, repr(p.default)] for p in parameters}
        assert {key: now.get(key) for key in released} == released, name
        positional = [key for key, (kind, _) in released.items() if "POSITIONAL" in kind]
        assert list(now)[: len(positional)] == positional, name


def test_the_statuses_commands_and_flags_remain():
    assert {status.name: status.value for status in Status}.items() >= SURFACE["statuses"].items()
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, flags in SURFACE["commands"].items():
        actions = commands.choices[command]._option_string_actions
        for flag, choices in flags.items():
            assert actions[flag].choices is None or set(choices) <= set(actions[flag].choices), flag

"""Check X and y as scikit-learn does, without reading or copying X.

scikit-learn's checks take longer than a small fit. So input that is plainly acceptable skips them,
and anything else goes to them to be converted or refused. NaN and infinity are left for the solver
to find in its first pass, and `refuse_non_finite` then raises scikit-learn's error.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.utils import assert_all_finite
from sklearn.utils.validation import check_array, validate_data

from rcgls_backends.array_api.matrix_free import is_operator
from rcgls_backends.dispatch import is_host
from rcgls_backends.interface.arrays import is_sparse, library

from .._problems.inputs import is_complex, is_numeric_frame, numeric_array, refuse_times
from ._arrays import to_host

#: NumPy's kinds of real number: boolean, signed, unsigned and floating.
_REAL_KINDS = "biuf"


def check_X(estimator: Any, X: Any, reset: bool) -> Any:
    """Return X as a matrix that the solver reads, on its own device.

    With `reset`, note its columns' number and names on the estimator. Otherwise compare them.
    """
    if type(X) is np.ndarray or (is_sparse(X) and library(X) == "scipy"):
        if X.ndim == 2 and X.dtype.kind in _REAL_KINDS and 0 not in X.shape:
            _check_columns(estimator, X, None, reset)
            return X
    elif library(X) == "pandas":
        if X.ndim == 2 and X.size and is_numeric_frame(X):
            _check_columns(estimator, X, X.columns, reset)
            return _real_array("X", X)
        if X.ndim == 2:
            refuse_times("X", X)
    elif is_operator(X):
        raise ValueError("X is a linear operator, which estimators do not take; use ridge.")
    elif not is_host(X) or hasattr(X, "todense"):
        return _check_foreign_X(estimator, X, reset)
    _refuse_masked("X", X)
    return validate_data(estimator, X, reset=reset, accept_sparse=True, ensure_all_finite=False)


def _check_columns(estimator: Any, X: Any, columns: Any, reset: bool) -> None:
    """Do what `validate_data` does with the columns, and call it for all but the usual cases."""
    names = None if columns is None else columns.tolist()
    is_usual = names is None or (set(map(type, names)) == {str} and columns.is_unique)
    if is_usual and reset:
        estimator.n_features_in_ = X.shape[1]
        if names is None:
            vars(estimator).pop("feature_names_in_", None)
        else:
            estimator.feature_names_in_ = np.array(names, dtype=object)
        return
    if is_usual and X.shape[1] == getattr(estimator, "n_features_in_", None):
        fitted = getattr(estimator, "feature_names_in_", None)
        if names == (None if fitted is None else list(fitted)):
            return
    validate_data(estimator, X, reset=reset, skip_check_array=True)


def _check_foreign_X(estimator: Any, X: Any, reset: bool) -> Any:
    """Check an array of another library, which scikit-learn would copy to the host."""
    if len(X.shape) != 2:
        raise ValueError(f"X must be 2-D, not {X.shape}; use X.reshape(-1, 1).")
    if library(X) != "dask":
        _refuse_complex("X", X)
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        return X
    array = _real_array("X", X)
    # A Dask frame keeps its column names in an empty pandas frame.
    named = X._meta if hasattr(X, "to_dask_array") else X
    validate_data(estimator, named, reset=reset, skip_check_array=True)
    return array


def check_y(estimator: Any, y: Any, rows: int) -> Any:
    """Return y as a dense 1-D or 2-D array of numbers or labels, on its own device."""
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    if type(y) is not np.ndarray:
        y = _dense_y(y)
    if not is_host(y):
        if y.ndim not in (1, 2):
            raise ValueError(f"y must be 1-D or 2-D, not {tuple(y.shape)}; give it a row a sample.")
    elif not _is_plain_y(y):
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=estimator)
    if y.shape[0] != rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: {[rows, y.shape[0]]}. "
            "Give y one row for each of X's."
        )
    return y


def _is_plain_y(y: Any) -> bool:
    if type(y) is not np.ndarray:
        return False
    return y.ndim in (1, 2) and y.size > 0 and y.dtype.kind in _REAL_KINDS + "U"


def _dense_y(y: Any) -> Any:
    _refuse_masked("y", y)
    if is_sparse(y):
        return y.toarray()
    if library(y) == "pandas" and y.ndim == 1 and isinstance(y.dtype, np.dtype):
        return y.to_numpy()
    return y if is_host(y) else _real_array("y", y)


def refuse_non_finite(estimator: Any, name: str, array: Any) -> None:
    """Raise scikit-learn's error if an array in host memory holds NaN or infinity."""
    if is_sparse(array):
        array = to_host(array).tocoo().data
    if isinstance(array, np.ndarray):
        try:
            assert_all_finite(array, estimator_name=type(estimator).__name__, input_name=name)
        except ValueError as error:
            raise error from None


def _real_array(name: str, value: Any) -> Any:
    array = numeric_array(name, value)
    _refuse_complex(name, array)
    return array


def _refuse_complex(name: str, array: Any) -> None:
    if is_complex(array):
        raise ValueError(f"Complex data not supported: {name} is complex; use rcgls_gpu.ridge.")


def _refuse_masked(name: str, value: Any) -> None:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them (.filled) or drop their rows.")

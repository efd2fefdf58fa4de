"""Replacements for scikit-learn's ridge estimators. They need the ``sklearn`` extra."""

from importlib.util import find_spec as _find_spec

if _find_spec("sklearn") is None:
    raise ImportError('rcgls_gpu.estimators needs scikit-learn: pip install ".[sklearn]"')

from ._banded import BandedRidgeCV
from ._kernel_ridge import KernelRidge
from ._kernel_ridge_cv import KernelRidgeCV
from ._linear_regression import LinearRegression
from ._ridge import Ridge, RidgeClassifier
from ._ridge_cv import RidgeClassifierCV, RidgeCV

__all__ = [
    "BandedRidgeCV",
    "KernelRidge",
    "KernelRidgeCV",
    "LinearRegression",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "RidgeClassifierCV",
]

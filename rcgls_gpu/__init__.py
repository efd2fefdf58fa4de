"""Fast least squares and ridge regression, with a bound on the error of the answer."""

from ._api import lstsq, ridge, ridge_path, solve_spd
from ._problems.options import Sketch
from ._result import ConvergenceWarning, Result, Status

__version__ = "0.3.0"
__all__ = [
    "ConvergenceWarning",
    "Result",
    "Sketch",
    "Status",
    "lstsq",
    "ridge",
    "ridge_path",
    "solve_spd",
]

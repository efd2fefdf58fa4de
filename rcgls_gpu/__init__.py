"""Fast least squares and ridge regression, with a bound on the error of the answer."""

from ._api import lstsq, ridge, ridge_path
from ._result import ConvergenceWarning, Result, Status
from ._sketches import Sketch

__version__ = "0.1.0"
__all__ = ["ConvergenceWarning", "Result", "Sketch", "Status", "lstsq", "ridge", "ridge_path"]

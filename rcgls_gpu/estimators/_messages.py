"""The solver's errors and warnings, in the words of scikit-learn's interface."""

from __future__ import annotations

import inspect
import re
import traceback
import warnings

from sklearn import exceptions

from .. import _result

#: The estimators' name for each argument of `ridge` that they call something else.
_NAMES = {"A": "X", "b": "y", "max_epochs": "max_iter", "rng": "random_state"}
#: One of those names, unless it is quoted or is the article that starts a sentence.
_NAME = re.compile(
    r"(?<![\w'\"])(?:b|max_epochs|rng)\b"
    r"|(?<=[a-z,;:] )A\b"
    r"|\bA(?='s|\.| (?:is|has|contains|must)\b)"
)
_PACKAGES = ("rcgls_gpu.", "rcgls_backends.")


class ConvergenceWarning(_result.ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """An estimator's fit fell short. A filter on either library's class matches it."""


def reworded(message: str) -> str:
    """Return a message of the solver with the estimators' names for its arguments."""
    return _NAME.sub(lambda match: _NAMES[match[0]], message)


def reword(error: Exception) -> None:
    """Reword an error in place, unless the caller's own code, such as a scorer, raised it."""
    *_, (origin, _) = traceback.walk_tb(error.__traceback__)
    is_ours = origin.f_globals.get("__name__", "").startswith(_PACKAGES)
    if is_ours and error.args and isinstance(error.args[0], str):
        error.args = (reworded(error.args[0]), *error.args[1:])


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn in the estimators' words, from the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_PACKAGES):
        frame, level = frame.f_back, level + 1
    warnings.warn(reworded(message), category, stacklevel=level)

"""Which of the library's paths the draws reach: its plans, and its direct solver's functions."""

from __future__ import annotations

import functools
import importlib
import inspect
import pkgutil
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol
from unittest import mock

#: The values that a result or an estimator can report.
PLANS = {
    "solver": ["direct", "iterative"],
    "method": ["whitened", "sweep", "cgls", "rcgls", "rcgls-sparse", "grcd", "ridge-sketch"],
    "side": ["primal", "dual"],
    "preconditioner": [
        *("none", "jacobi", "cholesky", "cholesky-float32", "shifted-cholesky", "count-sketch"),
        *("qr", "eigendecomposition", "banded", "sparse"),
        *("projected-jacobi", "woodbury", "pseudo-inverse"),
    ],
    "status": ["PROVEN", "ESTIMATED", "PRECISION_LIMIT", "NOT_MINIMUM_NORM", "MAX_EPOCHS"],
    "cv_method_": ["leave-one-out", "5-fold", "cv"],
}
#: No plan tells the paths inside these packages apart, so every function of theirs is watched.
_WATCHED = "_direct", "_selection", "_kernels"


def _modules() -> Iterator[Any]:
    for name in _WATCHED:
        if importlib.util.find_spec(f"rcgls_gpu.{name}") is None:  # As in release 0.2.
            continue
        package = importlib.import_module(f"rcgls_gpu.{name}")
        for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            yield importlib.import_module(found.name)


def _functions() -> Iterator[tuple[Any, str, Any]]:
    """Yield the module or class that defines each function, its name there, and the function."""
    for module in _modules():
        classes = [value for value in vars(module).values() if inspect.isclass(value)]
        for owner in [module, *(own for own in classes if own.__module__ == module.__name__)]:
            for name, value in vars(owner).items():
                is_written_here = (
                    inspect.isfunction(value) and value.__code__.co_filename == module.__file__
                )
                is_protocol = Protocol in getattr(owner, "__bases__", ())
                if is_written_here and not (is_protocol or _is_abstract(value)):
                    yield owner, name, value


def _is_abstract(function: Any) -> bool:
    raises = function.__code__.co_names == ("NotImplementedError",)
    return raises or getattr(function, "__isabstractmethod__", False)


def _label(function: Any) -> str:
    return f"{function.__module__.removeprefix('rcgls_gpu.')}: {function.__qualname__}"


def every_path() -> list[str]:
    """Return each path as "group: name"."""
    plans = [f"{field}: {value}" for field, values in PLANS.items() for value in values]
    return plans + [_label(function) for _, _, function in _functions()]


def _recording(function: Any, called: set[str]) -> Callable[..., Any]:
    label = _label(function)

    @functools.wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        called.add(label)
        return function(*arguments, **options)

    return wrapper


@contextmanager
def watching() -> Iterator[set[str]]:
    """Yield a set, to which each watched function adds its label when it is called."""
    called: set[str] = set()
    functions = list(_functions())
    wrappers = {function: _recording(function, called) for _, _, function in functions}
    owners = {owner for owner, _, _ in functions}
    owners |= {module for name, module in sys.modules.items() if name.startswith("rcgls_gpu")}
    with ExitStack() as stack:
        for owner in owners:
            for name, value in list(vars(owner).items()):
                if inspect.isfunction(value) and value in wrappers:
                    stack.enter_context(mock.patch.object(owner, name, wrappers[value]))
                elif isinstance(value, dict) and not name.startswith("__"):  # A table of functions.
                    own = {
                        k: v for k, v in value.items() if inspect.isfunction(v) and v in wrappers
                    }
                    if own:
                        stack.enter_context(
                            mock.patch.dict(value, {k: wrappers[v] for k, v in own.items()})
                        )
        yield called

"""Time a whole script on a new machine: start Python, import, load the data, fit and predict.

Every run gets an empty home folder and empty caches. Only Python's bytecode is there already, for
both libraries, as pip leaves it. On sparse data, scikit-learn gets a `tol` that matches our error.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import Ridge

from . import peers, problems, report

#: Our default `tol`.
_GOAL = 1e-6
_CACHES = ("HOME", "XDG_CACHE_HOME", "CUPY_CACHE_DIR")
_SCRIPT = """
import numpy as np
from scipy import sparse
{imports}

X, y = {load}, np.load("y.npy")
{fit}
np.save("coef.npy", coef)
"""
_ESTIMATOR = "model = Ridge({}).fit(X, y); model.predict(X); coef = model.coef_"
_FUNCTION = "fit = ridge(X, y, fit_intercept=True); X @ fit.x + fit.intercept; coef = fit.x"


def _problems() -> dict[str, Callable[[], tuple[Any, Any]]]:
    text = problems.suite()[0]
    return {
        f"sparse text, {text.name}": text.load,
        "sparse one-hot, 100,000 × 5,000": partial(problems.one_hot, 100_000, [4000, 900, 93, 7]),
        "dense, 20,000 × 500": partial(problems.correlated, 20_000, 500),
        "dense, 1,000 × 20": partial(problems.correlated, 1000, 20),
    }


def _run(script: str, folder: Path) -> Any:
    """Run a script with empty caches, and return the coefficients that it saves."""
    with tempfile.TemporaryDirectory() as home:
        environment = os.environ | dict.fromkeys(_CACHES, home)
        environment["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        subprocess.run([sys.executable, "-c", script], cwd=folder, env=environment, check=True)
    return np.load(folder / "coef.npy")


def compare(name: str, X: Any, y: Any, folder: Path, repeats: int) -> list[str]:
    np.save(folder / "y.npy", y)
    error = partial(report.relative_error, truth=Ridge(tol=1e-13).fit(X, y).coef_)
    if sparse.issparse(X):
        sparse.save_npz(folder / "X.npz", X, compressed=False)
        tol = peers.loosest_tol(lambda t: error(Ridge(tol=t).fit(X, y).coef_), 1e-4, _GOAL, 1e-13)
        load, options = 'sparse.load_npz("X.npz")', f"tol={tol}"
    else:
        np.save(folder / "X.npy", X)
        load, options = 'np.load("X.npy")', ""
    scripts = {
        "peer": ("from sklearn.linear_model import Ridge", _ESTIMATOR.format(options)),
        "estimator": ("from rcgls_gpu.estimators import Ridge", _ESTIMATOR.format("")),
        "function": ("from rcgls_gpu import ridge", _FUNCTION),
    }
    tasks = {
        key: partial(_run, _SCRIPT.format(imports=imports, load=load, fit=fit), folder)
        for key, (imports, fit) in scripts.items()
    }
    if not (folder / "bytecode").exists():
        report.race(tasks, 1)
    (theirs, their_x), (ours, x), (function, _) = report.race(tasks, repeats).values()
    times = f"{theirs:.2f}", f"{ours:.2f}", f"**{theirs / ours:.2f}**"
    alone = f"{function:.2f}", f"{theirs / function:.2f}"
    return [name, *times, *alone, f"{error(x):.0e}", f"{error(their_x):.0e}"]


def main() -> None:
    arguments, loaders = report.command_line(__doc__, repeats=3).parse_args(), _problems()
    heads = ["problem", "scikit-learn, s", "our `Ridge`, s", "speed-up", "our `ridge`, s"]
    heads += ["speed-up", "our error", "its error"]
    with tempfile.TemporaryDirectory() as folder:
        rows = (
            compare(name, *loaders[name](), Path(folder), arguments.repeats)
            for name in report.chosen(arguments, loaders)
        )
        report.print_table(heads, rows)


if __name__ == "__main__":
    main()

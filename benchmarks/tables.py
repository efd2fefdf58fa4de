"""Time `rcgls solve` on a CSV file against a script that uses pandas and scikit-learn.

Each run is a whole process: start Python, import, read the file, fit and save the coefficients.
CPU seconds are those of all its threads.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from . import report


class Case(NamedTuple):
    rows: int
    numeric_columns: int
    #: Columns of text, each with five categories.
    text_columns: int = 0


CASES = {
    "numbers, 1,000,000 × 22": Case(1_000_000, 21),
    "numbers and text, 1,000,000 × 22": Case(1_000_000, 19, 2),
    "wide, 2,000 × 2,001": Case(2000, 2000),
    "small, 1,000 × 22": Case(1000, 21),
}
_TOWNS = np.array(["Basel", "Bern", "Chur", "Genf", "Sitten"])
_OURS = "-m rcgls_gpu solve table.csv --target-column y --fit-intercept --out model.npz"
_PEER = """
import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

X = pd.read_csv("table.csv")
y = X.pop("y")
X = pd.get_dummies(X) if len(X.select_dtypes(exclude="number").columns) else X
np.savez("model.npz", x=Ridge().fit(X, y).coef_)
"""


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_bytes: int
    x: np.ndarray


def write_table(case: Case, path: Path) -> None:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((case.rows, case.numeric_columns)).round(6)
    table = pd.DataFrame(X).add_prefix("x")
    y = X @ rng.standard_normal(case.numeric_columns) + rng.standard_normal(case.rows)
    for j in range(case.text_columns):
        codes = rng.integers(len(_TOWNS), size=case.rows)
        table[f"town{j}"] = _TOWNS[codes]
        y += codes
    table["y"] = y.round(6)
    csv.write_csv(pa.table(table), path, csv.WriteOptions(quoting_style="none"))


def run(arguments: list[str], folder: Path) -> Run:
    """Run Python with these arguments, and return its costs and the coefficients that it saves."""
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, *arguments], cwd=folder, stdout=subprocess.DEVNULL) as p:
        _, status, usage = os.wait4(p.pid, 0)
    seconds = time.perf_counter() - start
    if status != 0:
        raise RuntimeError(f"python {' '.join(arguments)} failed")
    peak_bytes = usage.ru_maxrss if sys.platform == "darwin" else 1024 * usage.ru_maxrss
    with np.load(folder / "model.npz") as model:
        return Run(seconds, usage.ru_utime + usage.ru_stime, peak_bytes, model["x"])


def compare(name: str, case: Case, repeats: int) -> list[str]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        # A child's peak memory starts from its parent's, so the parent never holds the table.
        report.in_new_process(write_table, case, folder / "table.csv")
        megabytes = (folder / "table.csv").stat().st_size / 1e6
        pairs = [(run(["-c", _PEER], folder), run(_OURS.split(), folder)) for _ in range(repeats)]
    theirs, ours = (min(runs, key=lambda r: r.seconds) for runs in zip(*pairs, strict=True))
    return [
        name,
        f"{megabytes:.1f}",
        f"{theirs.seconds:.2f} ({theirs.cpu_seconds:.2f})",
        f"{ours.seconds:.2f} ({ours.cpu_seconds:.2f})",
        f"**{theirs.seconds / ours.seconds:.2f}** ({theirs.cpu_seconds / ours.cpu_seconds:.2f})",
        f"{theirs.peak_bytes / 1e6:.0f}",
        f"{ours.peak_bytes / 1e6:.0f}",
        f"{report.relative_error(ours.x, theirs.x):.0e}",
    ]


def main() -> None:
    arguments = report.command_line(__doc__, repeats=3).parse_args()
    heads = ["table", "MB", "pandas and scikit-learn, s (CPU)", "`rcgls solve`, s (CPU)"]
    heads += ["speed-up (CPU)", "their peak MB", "our peak MB", "difference in x"]
    names = report.chosen(arguments, CASES)
    report.print_table(heads, (compare(name, CASES[name], arguments.repeats) for name in names))


if __name__ == "__main__":
    main()

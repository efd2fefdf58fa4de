"""``rcgls solve``: from files to a result file."""

from __future__ import annotations

import argparse
import os
import secrets
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .. import ConvergenceWarning, Result, ridge
from .._problems.options import Options, check_number
from ._files import read_problem

#: The layout of a result file; docs/cli.md lists its arrays.
FORMAT_VERSION = 1


def solve(arguments: argparse.Namespace) -> int:
    """Return the exit status."""
    names = ("method", "side", "sketch", "block_size", "tol", "device", "max_epochs")
    options = {name: getattr(arguments, name) for name in names} | {"rng": arguments.seed}
    _check_before_reading(arguments)
    Options(**options)
    A, b = read_problem(
        arguments.file, arguments.target, arguments.n_features, arguments.index_base
    )
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        options |= {"fit_intercept": arguments.fit_intercept, "progress": sys.stderr.isatty()}
        result = ridge(A, b, arguments.alpha, **options)
    print(f"problem:     {A.shape[0]} x {A.shape[1]}, alpha {arguments.alpha:g}")
    print(f"plan:        {result.plan}")
    verdict = "converged" if result.converged else "not converged"
    print(f"status:      {verdict} ({result.status.value})")
    print(f"error bound: {result.error_bound:.2g}")
    print(f"time:        {time.perf_counter() - start:.3f} s, {result.epochs:.4g} epochs")
    for warning in caught:
        print(f"rcgls: warning: {warning.message}", file=sys.stderr)
    if arguments.plot:
        _plot(result, Path(arguments.plot))
    if arguments.out:
        with _replacing(Path(arguments.out)) as file:
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                x=result.x,
                intercept=result.intercept,
                alpha=arguments.alpha,
                converged=result.converged,
                error_bound=result.error_bound,
            )
        print(f"wrote:       {arguments.out}")
    return 0 if result.converged else 1


def _check_before_reading(arguments: argparse.Namespace) -> None:
    check_number("--alpha", arguments.alpha)
    taken = [Path(name).resolve() for name in (arguments.file, arguments.target) if name]
    for flag, name in (("--out", arguments.out), ("--plot", arguments.plot)):
        if name is None:
            continue
        path = Path(name).resolve()
        if path in taken:
            raise ValueError(
                f"{flag} {name} would overwrite an input or output; pick another name."
            )
        if (path.exists() and not path.is_file()) or not os.access(path.parent, os.W_OK):
            raise ValueError(f"{flag} {name} cannot be written; name a file in an existing folder.")
        taken.append(path)
    if arguments.plot and find_spec("matplotlib") is None:
        raise ValueError('--plot needs Matplotlib: pip install ".[plot]"')
    if arguments.plot and Path(arguments.plot).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot {arguments.plot} must end in .png, .pdf or .svg.")


def _plot(result: Result, path: Path) -> None:
    from matplotlib.figure import Figure

    from ..plots import convergence

    figure = Figure(layout="constrained")
    convergence(result, ax=figure.subplots())
    with _replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a new file that takes the path's place only once it is whole."""
    path = path.resolve()
    draft = path.with_name(f".rcgls-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

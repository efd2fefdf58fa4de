"""The ``rcgls`` command. Its flags are public; the Python names here are not."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence

from .. import __version__
from .._problems.options import DEVICES, METHODS, SIDES, SKETCHES

_STATUSES = "exit status: 0 converged, 1 not converged, 2 bad input, 130 interrupted"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="rcgls", description="Ridge and least squares.")
    parser.add_argument("--version", action="version", version=f"rcgls-gpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser("solve", help="solve the problem in a file", epilog=_STATUSES)
    add = solve.add_argument
    add("file", help="LIBSVM text, .npz, .npy, Matrix Market or .mat; text may be compressed")
    add("--target", metavar="FILE", help="b, where FILE does not hold it")
    add("--alpha", type=float, default=1.0, help="the penalty; 0 is least squares (default 1)")
    add("--fit-intercept", action="store_true", help="add an unpenalised intercept")
    add("--out", metavar="FILE", help="write x and the intercept to this .npz file")
    add("--plot", metavar="FILE", help="save the convergence plot (.png, .pdf or .svg)")
    add("--tol", type=float, help="the relative error of x (default 1e-6, 1e-4 in float32)")
    add("--max-epochs", type=float, metavar="N", help="the most passes over A (default 10000)")
    add("--method", choices=METHODS, default="auto")
    add("--side", choices=SIDES, default="auto")
    add("--sketch", choices=SKETCHES)
    add("--block-size", type=int, metavar="Q", help="coordinates in a step")
    add("--device", choices=DEVICES, help="cuda needs a GPU; auto uses one if it works")
    add("--seed", type=int, default=0, help="the random seed (default 0)")
    add("--n-features", type=int, metavar="D", help="LIBSVM: columns (default: the largest index)")
    add("--index-base", type=int, choices=(0, 1), help="LIBSVM: default 1, or 0 if a 0 appears")
    commands.add_parser("demo", help="race SciPy's LSQR on a generated problem")
    commands.add_parser("doctor", help="report versions and test the GPU, for a bug report")
    return parser


def _main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        if arguments.command == "solve":
            from ._solve import solve

            return solve(arguments)
        if arguments.command == "demo":
            from ._demo import demo

            return demo()
        from ._doctor import doctor

        return doctor()
    except KeyboardInterrupt:
        print("rcgls: interrupted", file=sys.stderr)
        return 130
    except (ValueError, OSError, RuntimeError, MemoryError, ImportError) as error:
        print(f"rcgls: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return 2

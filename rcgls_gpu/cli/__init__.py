"""The ``rcgls`` command. Its flags are public; the Python names here are not."""

from __future__ import annotations

import argparse
import codecs
import io
import sys
import warnings
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from .. import __version__
from .._problems.options import DEVICES, METHODS, SIDES, SKETCHES
from ._spelling import tidy

_STATUSES = "exit status: 0 converged, 1 not converged, 2 bad input, 130 interrupted"
_FORMATS = "CSV, TSV, Parquet, LIBSVM, .npz, .npy, .mat, Matrix Market or Harwell-Boeing"


def _alphas(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("give numbers with commas, such as 0.1,1,10") from None


def _encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise argparse.ArgumentTypeError("give a name such as utf-8 or cp1252") from None


def _separator(text: str) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
        raise argparse.ArgumentTypeError("give one character, or the word tab or space")
    return separator


def _add_data(parser: argparse.ArgumentParser, fitting: bool) -> None:
    parser.add_argument("file", help=f"{_FORMATS}; - is standard input")
    add = parser.add_argument_group("the data").add_argument
    names: dict[str, Any] = {"action": "append", "default": [], "metavar": "NAME", "type": tidy}
    add("--target-column", **names, help="the table's column to predict; repeat it for several")
    add("--target", metavar="FILE", help="the targets, where FILE does not hold them")
    add("--drop", **names, help="a column to leave out; may be repeated")
    if fitting:
        add("--categorical", **names, help="a column to one-hot encode, whatever it holds")
        add("--classify", action="store_true", help="the targets are class labels")
        add("--n-features", type=int, metavar="D", help="LIBSVM: columns (default: largest index)")
    add("--index-base", type=int, choices=(0, 1), help="LIBSVM: default 1, or 0 if a 0 appears")
    add("--skip-missing", action="store_true", help="skip the rows that have a missing value")
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether a table's first row holds names (default: detected)",
    )
    add("--separator", type=_separator, metavar="CHAR", help="between cells (default: detected)")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal point or comma")
    add("--encoding", type=_encoding, help="the text's encoding, if it is guessed wrongly")


def _add_solver(parser: argparse.ArgumentParser) -> None:
    model = parser.add_argument_group("the model")
    add = model.add_mutually_exclusive_group().add_argument
    add("--alpha", type=float, default=1.0, help="the penalty; 0 is least squares (default 1)")
    add("--alphas", type=_alphas, metavar="A,B,...", help="choose among these by cross-validation")
    add = model.add_argument
    add("--cv", type=int, metavar="K", help="with K folds (default: leave one row out at a time)")
    add("--fit-intercept", action="store_true", help="add an unpenalised intercept")
    add("--out", metavar="FILE", help="write the model (.npz) or its coefficients (.csv, .tsv)")
    add = parser.add_argument_group("the solver").add_argument
    add("--plot", metavar="FILE", help="save the convergence plot (.png, .pdf or .svg)")
    add("--tol", type=float, help="the relative error of x (default 1e-6, 1e-4 in float32)")
    add("--max-epochs", type=float, metavar="N", help="the most passes over A (default 10000)")
    add("--method", choices=METHODS, default="auto")
    add("--side", choices=SIDES, default="auto")
    add("--sketch", choices=SKETCHES)
    add("--block-size", type=int, metavar="Q", help="coordinates in a step")
    add("--device", choices=DEVICES, help="cuda needs a GPU; auto uses one if it works")
    add("--seed", type=int, default=0, help="the random seed (default 0)")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="rcgls", description="Ridge and least squares.")
    parser.add_argument("--version", action="version", version=f"rcgls-gpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    solve = commands.add_parser("solve", help="fit a model to a file", epilog=_STATUSES)
    _add_data(solve, fitting=True)
    _add_solver(solve)
    predict = commands.add_parser("predict", help="apply a model to a file, and score it")
    predict.add_argument("model", help="the .npz file that solve wrote")
    predict.add_argument("--out", metavar="FILE", help="write the predictions (.csv, .tsv, .npy)")
    _add_data(predict, fitting=False)
    commands.add_parser("demo", help="race SciPy's LSQR on a generated problem")
    commands.add_parser("doctor", help="report versions and test the GPU, for a bug report")
    return parser


def _run(arguments: argparse.Namespace) -> int:
    """Import only what the command needs."""
    if arguments.command == "demo":
        from ._demo import demo

        return demo()
    if arguments.command == "doctor":
        from ._doctor import doctor

        return doctor()
    from ._predict import predict
    from ._solve import solve
    from ._source import Source

    given = vars(arguments)
    source = Source(**{f.name: given[f.name] for f in fields(Source) if f.name in given})
    if arguments.command == "solve":
        return solve(source, arguments)
    return predict(source, arguments.model, arguments.out)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"rcgls: warning: {message}", file=sys.stderr)


def _main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
            return _run(arguments)
    except KeyboardInterrupt:
        print("rcgls: interrupted", file=sys.stderr)
        return 130
    except MemoryError:
        print("rcgls: error: memory ran out; allow more, or use less data", file=sys.stderr)
        return 2
    except (ValueError, OSError, RuntimeError, ImportError) as error:
        print(f"rcgls: error: {str(error) or type(error).__name__}", file=sys.stderr)
        return 2

"""The notebooks' figures."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib import pyplot
from matplotlib.ticker import NullFormatter

_STYLES = {
    "rcgls": {"color": "C0"},
    "grcd": {"color": "C1"},
    "ridge-sketch": {"color": "C3"},
    "cgls": {"color": "black", "linestyle": "--"},
    "auto": {"color": "C2", "linestyle": ":"},
}


def _grid(rows: int, columns: int) -> tuple[Any, Any]:
    size = (3.6 * columns, 2.7 * rows + 0.4)
    return pyplot.subplots(rows, columns, figsize=size, dpi=80, layout="constrained", squeeze=False)


def _legend(figure: Any) -> None:
    entries = {}
    for ax in figure.axes:
        entries |= dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=min(5, len(entries)))


def panels(frame: pd.DataFrame, x: str, y: str, columns: int = 3, by: str = "method") -> None:
    """Draw each panel's medians against x, with a band from the least trial to the greatest."""
    groups = list(frame.groupby("panel", sort=False))
    columns = min(columns, len(groups))
    figure, axes = _grid(-(-len(groups) // columns), columns)
    names = list(dict.fromkeys(frame[by]))
    for ax, (title, panel) in zip(axes.T.flat, groups, strict=False):
        for name, runs in panel.dropna(subset=y).groupby(by, sort=False):
            spread = runs.groupby(x)[y].agg(["min", "median", "max"])
            style = _STYLES.get(str(name), {"color": f"C{names.index(name)}"})
            ax.plot(spread["median"], marker=".", label=name, **style)
            ax.fill_between(
                spread.index, spread["min"], spread["max"], color=style["color"], alpha=0.15
            )
        ax.set(title=title, xlabel=x, ylabel=y, yscale="log")
        if x == "q":
            ax.set_xscale("log", base=2)
    _legend(figure)


def curves(frame: pd.DataFrame) -> None:
    """Draw every trial's RSE against epochs, flops and seconds, one row a data set."""
    groups = list(frame.groupby("panel", sort=False))
    figure, axes = _grid(len(groups), 3)
    for row, (title, panel) in zip(axes, groups, strict=True):
        for ax, x in zip(row, ("epochs", "flops", "seconds"), strict=True):
            for (method, _), run in panel[panel[x] > 0].groupby(["method", "trial"], sort=False):
                marker = "*" if len(run) == 1 else None
                errors = run["RSE"].clip(lower=1e-5)
                ax.plot(run[x], errors, label=method, marker=marker, ms=11, **_STYLES[method])
            ax.set(title=title, xlabel=x, ylabel="RSE (cut at 1e-5)", xscale="log", yscale="log")
            ax.xaxis.set_minor_formatter(NullFormatter())
    _legend(figure)

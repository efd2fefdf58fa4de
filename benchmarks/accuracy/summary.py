"""The study's tables."""

from __future__ import annotations

from collections import Counter, defaultdict

from ..report import table
from .paths import PLANS, every_path
from .study import KINDS
from .trial import Outcome


def _counts(*numbers: int) -> list[str]:
    return [f"{number:,}" for number in numbers]


def by_kind(outcomes: list[Outcome]) -> str:
    """Caution could hide false claims, so the table also counts the warnings."""
    groups = {kind: [one for one in outcomes if one.kind == kind] for kind in KINDS}
    rows = []
    for kind, group in (groups | {"all": outcomes}).items():
        defaults = [one for one in group if one.has_defaults]
        counts = _counts(
            len(group),
            sum(bool(one.checks) for one in group),
            sum(bool(one.faults) for one in group),
            sum(bool(one.complaints) for one in group),
            len(defaults),
            sum(bool(one.complaints) for one in defaults),
        )
        if group:
            rows.append([kind, *counts])
    heads = ["", "draws", "judged", "with a fault", "warned", "with defaults", "of those, warned"]
    return table(heads, rows)


def by_quantity(outcomes: list[Outcome]) -> str:
    judged = Counter(name for one in outcomes for name in {check.quantity for check in one.checks})
    wrong = Counter(name for one in outcomes for name in {check.quantity for check in one.faults})
    rows = [[name, *_counts(count, wrong[name])] for name, count in judged.most_common()]
    return table(["what was judged", "draws", "with a fault"], rows)


def unreached(outcomes: list[Outcome]) -> list[str]:
    reached = set().union(*(one.paths for one in outcomes))
    return [path for path in every_path() if path not in reached]


def by_path(outcomes: list[Outcome]) -> str:
    """Count the draws for each value of a plan, and for each module's least used function."""
    draws = Counter(path for one in outcomes for path in one.paths)
    groups: dict[str, dict[str, int]] = defaultdict(dict)
    for path in [*every_path(), *draws]:
        group, name = path.split(": ")
        groups[group][name] = draws[path]
    rows = []
    for group, counts in groups.items():
        reached = f"{sum(map(bool, counts.values()))} of {len(counts)}"
        shown = list(counts) if group in PLANS else [min(counts, key=counts.__getitem__)]
        rows.append([group, reached, ", ".join(f"{name} {counts[name]:,}" for name in shown)])
    return table(["paths", "reached", "draws (for a module, of its least used function)"], rows)


def summarise(outcomes: list[Outcome]) -> str:
    rows, columns = (max(one.shape[axis] for one in outcomes) for axis in (0, 1))
    seconds = sum(one.seconds for one in outcomes)
    return "\n\n".join(
        [
            by_kind(outcomes),
            by_quantity(outcomes),
            by_path(outcomes),
            f"Not reached: {'; '.join(unreached(outcomes)) or 'none'}.",
            f"Up to {rows:,} rows and {columns:,} unknowns, in {seconds:,.0f} CPU seconds.",
        ]
    )

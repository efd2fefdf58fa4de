"""How a solve reports to its caller, and the progress bar."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from rcgls_backends.interface.arrays import Array


class Progress:
    """One bar for a whole job, which runs from 0 to 1. A part of it shows through `part`."""

    def __init__(self, bar: Any = None, start: float = 0.0, width: float = 1.0) -> None:
        self.bar, self.start, self.width = bar, start, width

    @classmethod
    def titled(cls, title: str, shown: bool) -> Progress:
        if not shown:
            return cls()
        from tqdm.auto import tqdm

        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        return cls(tqdm(total=1000, desc=title, bar_format=layout, miniters=0))

    def part(self, start: float, width: float) -> Progress:
        return Progress(self.bar, self.start + self.width * start, self.width * width)

    def show(self, share: float, note: str = "") -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(max(0, int(1000 * (self.start + self.width * share)) - self.bar.n))

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if self.bar is not None:
            # A notebook's bar that is not full when it closes turns red.
            self.bar.n = self.bar.total if kind is None else self.bar.n
            self.bar.refresh()
            self.bar.close()


def _unchanged(x: Array) -> Array:
    return x


@dataclass(frozen=True)
class Output:
    """How a solve reports to its caller."""

    progress: Progress = field(default_factory=Progress)
    #: The `time.perf_counter` from which the history counts its seconds.
    since: float = field(default_factory=time.perf_counter)
    #: Applied to each finished array, for example to move it off the device.
    stash: Callable[[Array], Array] = _unchanged
    #: Applied to the x that a callback sees.
    export: Callable[[Array], Array] = _unchanged

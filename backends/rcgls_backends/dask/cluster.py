"""Chunks that stay on the workers, and rounds of tasks over them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import numpy as np

from ..interface.arrays import Host
from . import tasks

_FAN_IN = 8


class Pieces(list[Any]):
    """An argument with one value for each chunk."""


class Cluster:
    """Runs on the current Client, or on Dask's local scheduler without one.

    Everything held on the workers comes from a task, never from a scatter, so the
    scheduler can rebuild what a lost worker held. Each round is a new, flat graph.
    """

    def __init__(self, array: Any) -> None:
        heights = np.array(array.chunks[0], dtype=np.int64)
        self.edges = np.append(0, np.cumsum(heights[heights > 0]))
        #: Rounds so far, and the bytes of the arrays that entered or left their tasks.
        self.rounds, self.bytes = 0, 0
        self._held: dict[str, tuple[Any, Pieces]] = {}
        blocks = zip(array.to_delayed().ravel(), heights.tolist(), strict=True)
        wrap = dask.delayed(tasks.Chunk, pure=False)
        chunks = [wrap(block, (height, array.shape[1])) for block, height in blocks if height]
        self._held["chunks"] = None, Pieces(dask.persist(*chunks))

    def split(self, vector: Host | None) -> Pieces | None:
        """Cut a vector as long as A's rows into each chunk's part."""
        return None if vector is None else Pieces(np.split(vector, self.edges[1:-1]))

    def resident(self, role: str, vector: Host | None) -> Pieces | None:
        """Return a long vector's parts on the workers, sending them only when it is new."""
        if vector is None:
            return None
        if role not in self._held or self._held[role][0] is not vector:
            self.bytes += vector.nbytes
            copy = dask.delayed(np.array, pure=False)
            with _quiet():
                parts = dask.persist(*(copy(part) for part in self.split(vector) or ()))
            self._held[role] = vector, Pieces(parts)
        return self._held[role][1]

    def round(self, task: Callable[..., Any], rules: tuple[Any, ...], *arguments: Any) -> Any:
        """Run a task on every chunk, and merge each field of the results up a tree."""
        chunks = self._held["chunks"][1]
        columns = [self._spread(argument, len(chunks)) for argument in arguments]
        run = dask.delayed(partial(tasks.call, task), name=f"rcgls-{task.__name__}", pure=False)
        level = [run(*row) for row in zip(chunks, *columns, strict=True)]
        merge = dask.delayed(partial(tasks.merge, rules), name="rcgls-merge", pure=False)
        while len(level) > 1:
            level = [merge(*level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
        with _quiet():
            (result,) = dask.compute(level[0], optimize_graph=False)
        self.rounds += 1
        for rule, field in zip(rules, result, strict=True):
            self.bytes += field.nbytes * (1 if rule is tasks.stack else len(chunks))
        return result

    def reduce(self, task: Callable[..., Any], merge: Callable[..., Any], *arguments: Any) -> Any:
        """Run a task on every chunk, and merge whatever it returns up a tree."""
        chunks = self._held["chunks"][1]
        columns = [self._spread(argument, len(chunks)) for argument in arguments]
        run = dask.delayed(partial(tasks.on_chunk, task), name="rcgls-rows", pure=False)
        level = [run(*row) for row in zip(chunks, *columns, strict=True)]
        combine = dask.delayed(merge, name="rcgls-merge", pure=False)
        while len(level) > 1:
            level = [combine(level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
        with _quiet():
            (result,) = dask.compute(level[0], optimize_graph=False)
        self.rounds += 1
        return result

    def _spread(self, argument: Any, count: int) -> list[Any]:
        parts = argument if isinstance(argument, Pieces) else [argument] * count
        self.bytes += sum(part.nbytes for part in parts if isinstance(part, np.ndarray))
        if isinstance(argument, Pieces) or argument is None:
            return list(parts)
        return [dask.delayed(argument, traverse=False, pure=False)] * count

    def close(self) -> None:
        """Release the workers' memory now, though a traceback may still refer to it."""
        held, self._held = self._held, {}
        for _, parts in held.values():
            for part in parts:
                for value in dict(part.dask).values():
                    if hasattr(value, "release"):
                        value.release()


def _quiet() -> Any:
    """Vectors travel inside the graphs on purpose, so Dask need not warn of their size."""
    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"})

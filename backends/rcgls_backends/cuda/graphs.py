"""Replay a fixed sequence of launches as a CUDA graph, which is one call from Python."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .space import CudaSpace

#: Atomic additions come in any order, so two runs agree only to about this relative difference.
_AGREEMENT = {"float64": 1e-8, "float32": 1e-4}


class Replay:
    """Queues the kernels of `launch`, through a graph once that has proved to do the same.

    `launch` must only launch raw kernels, with the same arguments every time. `state` lists the
    arrays that they change, and `result` is the part of those by which runs are compared.
    """

    def __init__(
        self, space: CudaSpace, launch: Callable[[], None], state: list[Any], result: Any
    ) -> None:
        self._space, self._launch, self._state, self._result = space, launch, state, result
        self.graph: Any = None
        #: Why there is no graph, if one was tried. The kernels are then launched one by one.
        self.fault: str | None = None

    def __call__(self) -> None:
        if self.graph is not None:
            self.graph.launch()
        elif self.fault is not None:
            self._launch()
        else:
            self._run_both_ways()

    def _run_both_ways(self) -> None:
        """Run plainly and by a new graph, from the same state. Keep the graph if they agree."""
        before = [array.copy() for array in self._state]
        self._launch()
        expected = self._result.copy()
        self._restore(before)
        try:
            graph = self._capture()
            graph.launch()
        except RuntimeError as error:  # The errors of the driver and the runtime are of this class.
            self.fault = f"capture failed with {type(error).__name__}: {error}"
        else:
            if self._agrees_with(expected):
                self.graph = graph
                return
            self.fault = "a replay differs from a plain run"
        self._restore(before)
        self._launch()

    def _restore(self, copies: list[Any]) -> None:
        for array, copy in zip(self._state, copies, strict=True):
            array.data.copy_from_device_async(copy.data, copy.nbytes)

    def _capture(self) -> Any:
        # The default stream cannot be captured. The graph itself runs on the current stream.
        with self._space.cupy.cuda.Stream(non_blocking=True) as stream:
            stream.begin_capture()
            try:
                self._launch()
            finally:
                graph = stream.end_capture()
        return graph

    def _agrees_with(self, expected: Any) -> bool:
        difference, expected = (self._result - expected).reshape(-1, 1), expected.reshape(-1, 1)
        squares = self._space.dots([(difference, difference), (expected, expected)])
        error, size = self._space.to_host(squares)[:, 0]
        return bool(error <= _AGREEMENT[expected.dtype.name] ** 2 * size)

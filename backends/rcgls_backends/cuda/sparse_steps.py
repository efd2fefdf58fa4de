"""Block steps on a sparse matrix, through `sparse_steps.cu`, which explains the mathematics."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..interface.arrays import Array, Host, spans
from ..interface.steps import DRIFT_LIMIT, FADE, NEGLIGIBLE_DECREASE, Blocks, Move, Quadratic
from .graphs import Replay
from .lines import DeviceLines, count_pieces
from .runtime import VECTOR_BLOCKS, WARP, Kernel
from .structs import Struct

#: In `sparse_steps.cu`: LIFTED, BLOCKS, and the doubles in a Memory and in a Since.
_LIFTED, _SCHEDULE_HEAD, _MEMORY_FIELDS, _SINCE_FIELDS = 3, 3, 3, 2
#: Capturing a step costs Python as much as launching it, so a graph holds a few steps and is
#: replayed several times an epoch. Shorter runs than the least are not worth a graph.
_LEAST_GRAPH_STEPS, _MOST_GRAPH_STEPS = 4, 16
#: A run may always hold this many pairs of steps, whose history costs less than their launches.
_LEAST_PAIRS = 128
#: Reading this many rows in order costs what reaching one of a block's entries does.
_ROWS_PER_ENTRY = 2
#: More blocks of threads than this do not fit on a multiprocessor at once.
_BLOCKS_PER_PROCESSOR = 8
_DOUBLE_BYTES = 8


class StepKind(NamedTuple):
    """The kernels' W and MOMENTUM. Steps with momentum must be in float64."""

    dtype: np.dtype[Any]
    momentum: bool


class _DeviceBlocks:
    """Blocks of columns, in arrays that keep their addresses from one epoch to the next."""

    def __init__(self, lines: DeviceLines, bounds: Host) -> None:
        empty = lines.space.cupy.empty
        self.lines, self.count = lines, len(bounds) - 1
        self.width = int(np.diff(bounds).max())
        self.slots = max(int(bounds[-1]), lines.count + self.width)
        self.bounds = empty(self.count + 1, np.int64)
        self.columns, self.scales = empty(self.slots, np.int64), empty(self.slots)
        self.first_piece = empty(self.slots + 1, np.int64)
        # An epoch may draw the long columns more than once. The table has room for twice, and the
        # kernels search for any pieces beyond it.
        self.pieces = empty((self.slots + 2 * (lines.piece_count - lines.count), 3), np.int64)
        #: The width of the blocks that `draw` left, or None after `load`.
        self._drawn_width: int | None = None

    def has_room_for(self, bounds: Host) -> bool:
        return len(bounds) == self.count + 1 and bounds[-1] <= self.slots

    def draw(self, bounds: Host, seed: int) -> None:
        width, used = int(bounds[1]), int(bounds[-1])
        if width != self._drawn_width:
            self.bounds.set(bounds.astype(np.int64))
            self.scales.fill(1.0)
            self._drawn_width = width
        Kernel("draw_distinct")(used, seed, self.lines.count, self.count, width, self.columns)
        self._list_pieces(used)

    def load(self, blocks: Blocks) -> None:
        self._drawn_width = None
        upload, used = self.lines.space.asarray, len(blocks.indices)
        self.bounds[:] = upload(blocks.bounds, np.int64)
        self.columns[:used] = upload(blocks.indices, np.int64)
        self.scales[:used] = upload(blocks.scales)
        self._list_pieces(used)

    def _list_pieces(self, used: int) -> None:
        self.lines.list_pieces(self.columns[:used], self.first_piece[: used + 1], self.pieces)


class _StepKernels:
    """The launches that make up a step. Their grids suit any of the blocks."""

    def __init__(
        self, blocks: _DeviceBlocks, steps: Struct, rank: int, k: int, kind: StepKind
    ) -> None:
        lines = blocks.lines
        self.lines, self.steps = lines, steps
        types = lines.data.dtype, lines.indices.dtype, *kind
        self.has_long_columns = lines.piece_count > lines.count
        self.long_products = Kernel("steps_long_products", *types)
        self.propose = Kernel("steps_propose", *types)
        self.apply = Kernel("steps_apply", lines.indices.dtype, *kind)
        self.advance = Kernel("steps_advance")
        usual_pieces = math.ceil(lines.piece_count * blocks.width / lines.count)
        self.threads = WARP * (usual_pieces + count_pieces(lines.lengths.max(keepdims=True)))
        most = _BLOCKS_PER_PROCESSOR * lines.space.attributes["MultiProcessorCount"]
        self.grid = {"targets": k, "most": most}
        self.shared_bytes = _DOUBLE_BYTES * (_LIFTED + rank)

    def launch(self, count: int) -> None:
        """Queue the next `count` steps of the schedule."""
        data, indices, steps = self.lines.data, self.lines.indices, self.steps.argument
        threads, grid = self.threads, self.grid
        self.advance(1, steps, count)
        for ahead in range(count):
            if self.has_long_columns:
                self.long_products(threads, data, indices, steps, ahead, **grid)
            self.propose(threads, data, indices, steps, ahead, shared=self.shared_bytes, **grid)
            self.apply(threads, indices, steps, ahead, **grid)


class _Workspace:
    """The working memory for k targets, and the graph of steps that points at it."""

    def __init__(
        self, blocks: _DeviceBlocks, quadratic: Quadratic, alpha: float, kind: StepKind, k: int
    ) -> None:
        lines, space, rank = blocks.lines, blocks.lines.space, len(quadratic.signs)
        rows, size, momentum = lines.length, lines.count, kind.momentum
        self.k, self.momentum, self.length = k, momentum, rows + size + rank
        # With momentum, each step rewrites the history of its run, and each run ends with a pass
        # over the entries. This length balances the two. It must be even.
        self.longest_run = 2 * math.ceil(min(blocks.count / 2, max(_LEAST_PAIRS, self.length**0.5)))
        self.schedule = space.cupy.empty(_SCHEDULE_HEAD + self.longest_run, np.int64)

        entry_fields = 4 if momentum else 2
        sizes = {
            "entries": k * self.length * entry_fields * kind.dtype.itemsize // _DOUBLE_BYTES,
            "descent": k * size,
            "long_products": k * blocks.slots,
            "decrease": k,
            "sums": 2 * k * (_LIFTED + rank),
            "memory": 2 * k * _MEMORY_FIELDS,
            "history": 2 * k * self.longest_run * _SINCE_FIELDS if momentum else 0,
        }
        state: Any = space.zeros(sum(sizes.values()))
        parts: dict[str, Any] = {}
        start = 0
        for name, count in sizes.items():
            # An empty part at the end would point into whichever array comes next.
            parts[name] = state[start : start + count] if count else None
            start += count

        def packed(x: Array | None) -> Array | None:
            return None if x is None else space.packed(x)

        block_entries = len(lines.data) * blocks.width / size
        self.steps = Struct(
            "sparse_steps",
            "Steps",
            rows=rows,
            size=size,
            rank=rank,
            alpha=alpha,
            row_scale=packed(quadratic.row_scale),
            column_scale=packed(quadratic.column_scale),
            low_rank=packed(quadratic.low_rank),
            signs=space.asarray(quadratic.signs),
            indptr=lines.indptr,
            bounds=blocks.bounds,
            columns=blocks.columns,
            scales=blocks.scales,
            first_piece=blocks.first_piece,
            pieces=blocks.pieces,
            listed_pieces=len(blocks.pieces),
            every_row=rows <= _ROWS_PER_ENTRY * block_entries,
            drift_limit=DRIFT_LIMIT,
            negligible_decrease=NEGLIGIBLE_DECREASE,
            fade=FADE,
            k=k,
            slots=blocks.slots,
            longest_run=self.longest_run,
            schedule=self.schedule,
            offset=space.cupy.empty((k, size)),
            **parts,
        )
        self.kernels = _StepKernels(blocks, self.steps, rank, k, kind)
        self.begin = Kernel("steps_begin", *kind)
        self.finish = Kernel("steps_finish", *kind)

        replays = math.ceil(self.longest_run / _MOST_GRAPH_STEPS)
        self.graph_steps = math.ceil(self.longest_run / replays)
        launch = partial(self.kernels.launch, self.graph_steps)
        values = parts["entries"].view(kind.dtype)[::entry_fields]
        self.replay = Replay(space, launch, [state, self.schedule], values)

    def take_steps(self, order: Host) -> int:
        """Queue a step on each of these blocks. Return the number of them in the last run."""
        taken = 0
        for run in spans(len(order), self.longest_run):
            if taken and self.momentum:
                Kernel("steps_restamp")(self.length, self.steps.argument, taken, targets=self.k)
            taken = run.stop - run.start
            schedule = np.concatenate([(0, 0, taken), order[run]], dtype=np.int64)
            self.schedule[: len(schedule)].set(schedule)
            if taken < _LEAST_GRAPH_STEPS:
                self.kernels.launch(taken)
            else:
                for _ in range(0, taken, self.graph_steps):
                    self.replay()
        return taken


class SparseStepper:
    """A `Stepper` whose steps cost what their blocks do. With momentum it is Algorithm 2."""

    def __init__(
        self, columns: DeviceLines, quadratic: Quadratic, alpha: float, kind: StepKind
    ) -> None:
        self.columns, self.space = columns, columns.space
        self.quadratic, self.alpha, self.kind = quadratic, alpha, kind
        self.blocks: _DeviceBlocks | None = None
        self.workspace: _Workspace | None = None
        #: With momentum, a row for each target: its last direction, and its `Memory`.
        self.direction = self.memory = self.space.zeros(0, 0)

    def load(self, blocks: Blocks) -> None:
        self._room_for(blocks.bounds).load(blocks)

    def draw(self, bounds: Host, seed: int) -> None:
        self._room_for(bounds).draw(bounds, seed)

    def _room_for(self, bounds: Host) -> _DeviceBlocks:
        if self.blocks is None or not self.blocks.has_room_for(bounds):
            self.blocks, self.workspace = _DeviceBlocks(self.columns, bounds), None
        return self.blocks

    def keep(self, targets: Host) -> None:
        self.workspace = None
        if self.memory.shape[0]:
            self.direction = self.space.take(self.direction, targets)
            self.memory = self.space.take(self.memory, targets)

    def run(self, order: Host, offset: Array, residual: Array) -> Move:
        space, (size, k) = self.space, offset.shape
        if self.workspace is None or self.workspace.k != k:
            assert self.blocks is not None, "load comes first"
            self.workspace = _Workspace(self.blocks, self.quadratic, self.alpha, self.kind, k)
        work, steps = self.workspace, self.workspace.steps.argument
        if self.kind.momentum and self.memory.shape[0] != k:
            self.direction = space.zeros(k, work.length)
            self.memory = space.zeros(k, _MEMORY_FIELDS)

        offset, residual = space.packed(offset), space.packed(residual)
        work.begin(work.length, steps, offset, residual, self.direction, self.memory, targets=k)
        taken = work.take_steps(order)

        empty = space.cupy.empty
        move = Move(empty((size, k)), empty(residual.shape), space.scalars(k), empty((size, k)))
        if self.kind.momentum:
            self.memory = space.scalars(k, _MEMORY_FIELDS)
        outputs = move.delta, move.product, move.slope, move.last_descent
        operands = steps, taken, residual, *outputs, self.direction, self.memory
        work.finish(work.length, *operands, targets=k, most=VECTOR_BLOCKS)
        return move

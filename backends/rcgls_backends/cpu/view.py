"""A view on a NumPy array whose blocks come from one kernel."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..protocol import Host
from ..view import View

if TYPE_CHECKING:
    from .dense import NumpyMatrix


class KernelView(View):
    """Centres, scales and casts a block of rows in one pass, where NumPy would take five."""

    matrix: NumpyMatrix

    @cached_property
    def T(self) -> View:
        return KernelView(self.matrix.T, self.column_scale, self.row_scale, self.right, self.left)

    def dense_rows(self, span: slice, dtype: Any) -> Any:
        matrix, size = self.matrix, self.matrix.shape[1]
        if not matrix.compiled or all(
            x is None for x in (self.left, self.row_scale, self.column_scale)
        ):
            return super().dense_rows(span, dtype)
        from .kernels.dense import adjust

        def factors(shift: Host | None, scale: Host | None, part: slice) -> tuple[Host, Host]:
            length = part.stop - part.start
            return (
                np.zeros(length) if shift is None else np.array(shift[part]),
                np.ones(length) if scale is None else np.array(scale[part]),
            )

        down = factors(self.left, self.row_scale, span)
        across = factors(self.right, self.column_scale, slice(0, size))
        out = np.empty((len(down[0]), size), dtype, order="F" if matrix.by_columns else "C")
        if matrix.by_columns:
            adjust(matrix.lines.store, 0, span.start, across, down, out.T)
        else:
            adjust(matrix.lines.store, span.start, 0, down, across, out)
        return out

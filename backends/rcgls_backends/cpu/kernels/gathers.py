"""Eight entries of a sparse line against one target, in vector registers.

A scalar loop is limited by its loads. Here one load brings four values or two indices.
A line must not repeat an index.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .base import FAST_MATH, primitive
from .lanes import FOUR

_WORD, _LONG = ir.IntType(32), ir.IntType(64)


class _Emitter:
    """Writes a primitive whose first arguments are a store and a position in it."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.context, self.builder, self.kinds, self.args = context, builder, signature.args, args

    def _load(self, part: int, offset: int, kind: Any) -> Any:
        builder, stored = self.builder, self.builder.extract_value(self.args[0], part)
        array = self.context.make_array(self.kinds[0][part])(self.context, builder, stored)
        address = builder.gep(array.data, [builder.add(self.args[1], _LONG(offset))])
        return builder.load(builder.bitcast(address, kind.as_pointer()), align=4, typ=kind)

    def _two_indices(self, offset: int) -> list[Any]:
        first = self._load(1, offset, _LONG)
        if self.kinds[0][1].dtype.bitwidth == 64:
            return [first, self._load(1, offset + 1, _LONG)]
        return [self.builder.and_(first, _LONG(2**32 - 1)), self.builder.lshr(first, _LONG(32))]

    def fours(self) -> Iterator[tuple[Any, list[Any]]]:
        """Yield four float64 values and their indices, twice."""
        stored = ir.VectorType(self.context.get_value_type(self.kinds[0][0].dtype), 4)
        for offset in (0, 4):
            values = self._load(0, offset, stored)
            values = values if stored == FOUR else self.builder.fpext(values, FOUR)
            yield values, self._two_indices(offset) + self._two_indices(offset + 2)

    def addresses(self, argument: int, indices: list[Any]) -> list[Any]:
        context, builder = self.context, self.builder
        array = context.make_array(self.kinds[argument])(context, builder, self.args[argument])
        for index in indices if context.enable_boundscheck else ():
            cgutils.do_boundscheck(context, builder, index, array.nitems, 0)
        return [builder.gep(array.data, [index]) for index in indices]

    def vector(self, numbers: list[Any]) -> Any:
        vector = FOUR(None)
        for lane, number in enumerate(numbers):
            vector = self.builder.insert_element(vector, number, _WORD(lane))
        return vector

    def gather(self, argument: int, indices: list[Any]) -> Any:
        return self.vector([self.builder.load(at) for at in self.addresses(argument, indices)])

    def lanes(self, vector: Any) -> list[Any]:
        return [self.builder.extract_element(vector, _WORD(lane)) for lane in range(4)]

    def times(self, x: Any, y: Any) -> Any:
        return self.builder.fmul(x, y, flags=FAST_MATH)

    def plus(self, x: Any, y: Any) -> Any:
        return self.builder.fadd(x, y, flags=("contract",))


@primitive
def dot_of_eight(_: Any, store: Any, start: Any, x: Any) -> Any:
    """Return the product with x of the eight entries from `start` on."""

    def emit(*arguments: Any) -> Any:
        code = _Emitter(*arguments)
        products = [code.times(values, code.gather(2, at)) for values, at in code.fours()]
        a, b, c, d = code.lanes(code.plus(*products))
        return code.plus(code.plus(a, c), code.plus(b, d))

    return types.float64(store, types.uint64, x), emit


@primitive
def add_eight(_: Any, store: Any, start: Any, weights: Any, amount: Any, out: Any) -> Any:
    """Add `amount` times those entries to out, weighted unless weights is None."""

    def emit(*arguments: Any) -> Any:
        code = _Emitter(*arguments)
        amounts = code.vector([code.args[3]] * 4)
        for values, at in list(code.fours()):
            if weights != types.none:
                values = code.times(values, code.gather(2, at))
            sums = code.plus(code.times(values, amounts), code.gather(4, at))
            for number, address in zip(code.lanes(sums), code.addresses(4, at), strict=True):
                code.builder.store(number, address)
        return code.context.get_dummy_value()

    return types.void(store, types.uint64, weights, amount, out), emit

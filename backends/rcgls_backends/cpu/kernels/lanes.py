"""Several targets side by side in vector registers.

A kernel takes C-ordered ``(length, width)`` vectors and a tuple, `like`, whose length is
the width. That fixes the width at compile time, so one read of the matrix serves every
target with no inner loop. At width 1 a value is a plain float, and LLVM is left to
vectorise along the line instead.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, register_model

from .base import FAST_MATH, primitive


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes{width}")


#: Lanes are held in fours. LLVM would split one vector of 12 into single floats.
FOUR = ir.VectorType(ir.DoubleType(), 4)


def _model(manager: Any, kind: _Lanes) -> Any:
    return models.PrimitiveModel(manager, kind, ir.ArrayType(FOUR, kind.width // 4))


register_model(_Lanes)(_model)


def _kind(like: Any) -> Any:
    return types.float64 if len(like) == 1 else _Lanes(len(like))


def _row(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    """Return a pointer to row ``args[1]`` of the array ``args[0]``."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    row = context.cast(builder, args[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, builder.extract_value(array.shape, 0), 0)
    address = builder.gep(array.data, [builder.mul(row, row.type(getattr(kind, "width", 1)))])
    return builder.bitcast(address, context.get_value_type(kind).as_pointer())


def _parts(builder: Any, value: Any, wanted: Any) -> list[Any]:
    """Return a value of the wanted type, or a float to fill it, as a list of registers."""
    if not isinstance(wanted, ir.ArrayType):
        return [value]
    if value.type == wanted:
        return [builder.extract_value(value, h) for h in range(wanted.count)]
    word = ir.IntType(32)
    first = builder.insert_element(FOUR(None), value, word(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(word, 4)(None))] * wanted.count


@primitive
def zero(_: Any, like: Any) -> Any:
    """Return zero in every lane."""
    kind = _kind(like)
    return kind(like), lambda context, *_: context.get_value_type(kind)(None)


@primitive
def load(_: Any, array: Any, row: Any, like: Any) -> Any:
    """Return ``array[row]``."""
    kind = _kind(like)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _row(context, builder, signature, args, kind)
        return builder.load(address, align=8, typ=context.get_value_type(kind))

    return kind(array, row, like), emit


@primitive
def save(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set ``array[row] = value``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _row(context, builder, signature, args, value), align=8)
        return context.get_dummy_value()

    return types.void(array, row, value), emit


def _lanewise(formula: Callable[..., Any], reference: int) -> Callable[..., Any]:
    """Return code that applies a formula to each register. Floats fill every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wanted = args[reference].type
        registers = zip(*(_parts(builder, arg, wanted) for arg in args), strict=True)
        parts = [formula(builder, *operands) for operands in registers]
        return cgutils.pack_array(builder, parts) if isinstance(wanted, ir.ArrayType) else parts[0]

    return emit


@primitive
def fma(_: Any, a: Any, x: Any, y: Any) -> Any:
    """Return ``a * x + y``, where a and y may be one float64 for all lanes."""

    def formula(builder: Any, u: Any, v: Any, w: Any) -> Any:
        return builder.fadd(builder.fmul(u, v, flags=FAST_MATH), w, flags=FAST_MATH)

    return x(a, x, y), _lanewise(formula, 1)


@primitive
def reciprocal(_: Any, x: Any) -> Any:
    """Return ``1 / x``, and 0 where x is not positive."""

    def formula(builder: Any, u: Any) -> Any:
        one = u.type([1.0] * 4 if u.type == FOUR else 1.0)
        nothing = u.type(None)
        return builder.select(builder.fcmp_ordered(">", u, nothing), builder.fdiv(one, u), nothing)

    return x(x), _lanewise(formula, 0)


@primitive
def maximum(_: Any, x: Any, y: Any) -> Any:
    """Return the greater of x and y."""

    def formula(builder: Any, u: Any, v: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", u, v), u, v)

    return x(x, y), _lanewise(formula, 0)

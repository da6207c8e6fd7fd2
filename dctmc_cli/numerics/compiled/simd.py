"""A vector of eight complex numbers for compiled code, held in SIMD registers.

Vectors add, subtract, and multiply by a real or complex number. LLVM maps them to whatever
registers the processor has. They are spelt out because its own vectoriser gives up on an FFT.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_model,
    type_callable,
)

LANES = 8
_INDEX, _FLAGS = ir.IntType(32), ("contract", "nsz")


class Vector(types.Type):
    """2·LANES numbers of that `real` type. Complex parts alternate, as in NumPy's arrays."""

    def __init__(self, real: types.Float) -> None:
        self.real = real
        super().__init__(f"Vector({real})")


def _vector_of(array: types.Array) -> Vector:
    return Vector(getattr(array.dtype, "underlying_float", array.dtype))


@register_model(Vector)
class _Registers(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        part = manager.lookup(vector.real).get_value_type()
        super().__init__(manager, vector, ir.VectorType(part, 2 * LANES))


def _shuffled(builder: Any, first: Any, second: Any, parts: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(parts))(parts))


def _repeated(builder: Any, like: Any, part: Any) -> Any:
    one = builder.insert_element(like.type(ir.Undefined), part, _INDEX(0))
    return _shuffled(builder, one, one, [0] * 2 * LANES)


def _times_real(builder: Any, vector: Any, factor: Any) -> Any:
    return builder.fmul(vector, _repeated(builder, vector, factor), flags=_FLAGS)


def _times_imaginary(builder: Any, vector: Any, factor: Any) -> Any:
    swapped = _shuffled(builder, vector, vector, [part ^ 1 for part in range(2 * LANES)])
    signed = builder.fmul(_repeated(builder, vector, factor), vector.type([-1.0, 1.0] * LANES))
    return builder.fmul(swapped, signed, flags=_FLAGS)


def _address(context: Any, builder: Any, kind: types.Array, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = context.get_value_type(_vector_of(kind))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """From array.flat[index] on, in a contiguous array. A real one gives 2·LANES numbers."""

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=1)

    return _vector_of(array)(array, types.intp), code


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=1)

    return types.void(array, types.intp, _vector_of(array)), code


@intrinsic
def store_transposed(_: Any, array: Any, index: Any, stride: Any, block: Any, first: Any) -> Any:
    """The LANES vectors from block.flat[first] on, as the columns of a square at array.flat[index].

    The square's rows are `stride` numbers apart.
    """

    def code(context: Any, builder: Any, _: Any, values: Any) -> None:
        def row(kind: Any, array: Any, start: Any, stride: Any, number: int) -> Any:
            index = builder.add(start, builder.mul(stride, start.type(number)))
            return _address(context, builder, kind, array, index)

        target, corner, apart, source, first = values
        width, half = first.type(LANES), LANES // 2
        rows = [builder.load(row(block, source, first, width, n), align=1) for n in range(LANES)]
        # Interleaving the upper rows with the lower ones log₂ LANES times transposes the square.
        for _ in range(LANES.bit_length() - 1):
            rows = [
                _shuffled(builder, rows[n], rows[n + half], _interleaving(start))
                for n in range(half)
                for start in (0, half)
            ]
        for n, vector in enumerate(rows):
            builder.store(vector, row(array, target, corner, apart, n), align=1)

    return types.void(array, types.intp, types.intp, block, types.intp), code


def _interleaving(start: int) -> list[int]:
    lanes = [lane + side for lane in range(start, start + LANES // 2) for side in (0, LANES)]
    return [2 * lane + part for lane in lanes for part in (0, 1)]


@intrinsic
def interpolate(_: Any, line: Any, index: Any, fraction: Any, x: Any, y: Any, first: Any) -> Any:
    """x[v] + i·y[v] = sample + fraction[v]·slope, for LANES values of v from `first` on.

    Entry index[v] of the `line` holds the sample and the slope, each as a complex64.
    """

    def code(context: Any, builder: Any, signature: Any, values: Any) -> None:
        line, index, *rows = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[:-1], values, strict=False)
        )
        first, four, row = values[-1], *(ir.VectorType(ir.FloatType(), n) for n in (4, LANES))

        def entry(lane: int) -> Any:
            number = builder.load(builder.gep(index, [builder.add(first, first.type(lane))]))
            place = builder.gep(line, [builder.zext(number, first.type)])
            return builder.load(builder.bitcast(place, four.as_pointer()), align=1)

        def mixed(one: Any, other: Any, parts: list[int]) -> Any:
            return _shuffled(builder, one, other, parts + [part + 4 for part in parts])

        # Each half of a register is transposed by itself, which is what AVX does quickly.
        a, b, c, d = (_shuffled(builder, entry(n), entry(n + 4), [*range(LANES)]) for n in range(4))
        fractions, *targets = (
            builder.bitcast(builder.gep(own, [first]), row.as_pointer()) for own in rows
        )
        for target, parts in zip(targets, ([0, 1, 8, 9], [2, 3, 10, 11]), strict=True):
            sample, slope = (
                mixed(mixed(a, b, half), mixed(c, d, half), parts)
                for half in ([0, 8, 1, 9], [2, 10, 3, 11])
            )
            change = builder.fmul(builder.load(fractions, align=1), slope, flags=_FLAGS)
            builder.store(builder.fadd(sample, change, flags=_FLAGS), target, align=1)

    return types.void(line, index, fraction, x, y, types.intp), code


@intrinsic
def times_i(_: Any, vector: Any, factor: Any) -> Any:
    """i·factor·vector, for a real factor."""

    def code(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _times_imaginary(builder, *values)

    return vector(vector, vector.real), code


def _declare(operation: Callable[..., Any], other: type, code: Callable[..., Any]) -> None:
    """That a vector and a value of the `other` type give a vector, by that `code`."""

    def typer(left: Any, right: Any) -> Vector | None:
        return left if isinstance(left, Vector) and isinstance(right, other) else None

    type_callable(operation)(lambda _: typer)
    lower_builtin(operation, Vector, other)(code)


def _product(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    (kind, given), vector = signature.args, values[0]
    if not isinstance(given, types.Complex):
        return _times_real(builder, vector, context.cast(builder, values[1], given, kind.real))
    number = types.complex64 if kind.real == types.float32 else types.complex128
    factor = context.make_complex(builder, number, context.cast(builder, values[1], given, number))
    parts = (
        _times_real(builder, vector, factor.real),
        _times_imaginary(builder, vector, factor.imag),
    )
    return builder.fadd(*parts, flags=_FLAGS)


_declare(operator.add, Vector, lambda _, builder, __, values: builder.fadd(*values, flags=_FLAGS))
_declare(operator.sub, Vector, lambda _, builder, __, values: builder.fsub(*values, flags=_FLAGS))
_declare(operator.mul, types.Number, _product)

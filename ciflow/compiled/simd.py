"""Short vectors of doubles for kernels: a 2x2 block, or one quantity in several scenarios.

numba vectorises no loop with indirect indices, so these map straight to LLVM's vector types,
which run on every processor. Vectors take + - * / with vectors and with numbers, and abs().
Loads and stores count in whole vectors from the start of a C-contiguous array of float64 or
complex128, and check their bounds only under NUMBA_BOUNDSCHECK.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

LANES = 8

_DOUBLE = ir.DoubleType()
_SINGLES = ir.VectorType(ir.FloatType(), LANES)
_INT32 = ir.IntType(32)
_FLAGS = ("contract", "nsz")


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"float64x{width}")


def _model(manager: Any, vector: _Vector) -> Any:
    return models.PrimitiveModel(manager, vector, ir.VectorType(_DOUBLE, vector.width))


register_model(_Vector)(_model)


def _shuffle(builder: Any, first: Any, second: Any, picks: tuple[int, ...]) -> Any:
    mask = ir.Constant(ir.VectorType(_INT32, len(picks)), list(picks))
    return builder.shuffle_vector(first, second, mask)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, _Vector):
        return value
    number = context.cast(builder, value, kind, types.float64)
    single = builder.insert_element(ir.VectorType(_DOUBLE, 1)(None), number, _INT32(0))
    return _shuffle(builder, single, single, (0,) * width)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, vector: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    if context.enable_boundscheck:
        size = index.type(context.get_abi_sizeof(vector))
        count = builder.udiv(builder.mul(array.nitems, array.itemsize), size)
        cgutils.do_boundscheck(context, builder, index, count)
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [index])


def _define(function: Any, operands: list[tuple[Any, ...]], emit: Callable[..., Any]) -> None:
    """Teach numba a Python operator or builtin for vectors."""

    class Template(AbstractTemplate):  # type: ignore[misc]
        def generic(self, arguments: Any, _: Any) -> Any:
            vectors = {kind for kind in arguments if isinstance(kind, _Vector)}
            return vectors.pop()(*arguments) if len(vectors) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        width = signature.return_type.width
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, width) for pair in pairs))

    infer_global(function)(Template)
    for kinds in operands:
        lower_builtin(function, *kinds)(lower)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, instruction)(left, right, flags=_FLAGS)


def _llvm_function(name: str) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(value.type, [value.type])
        full_name = f"llvm.{name}.v{value.type.count}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, full_name), [value]
        )

    return emit


_MIXED = [(_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)]
for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _MIXED, _arithmetic(_instruction))
    _define(getattr(operator, "i" + _name), _MIXED, _arithmetic(_instruction))
_define(abs, [(_Vector,)], _llvm_function("fabs"))


def _loader(width: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(_DOUBLE, width)
        return builder.load(_address(context, builder, signature, arguments, vector), align=8)

    return intrinsic(lambda _, array, index: (_Vector(width)(array, index), emit))


def _filler(width: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[0], signature.args[0], width)

    return intrinsic(lambda _, number: (_Vector(width)(number), emit))


def picker(*picks: int) -> Any:
    """Make the kernel function that builds a vector from the given elements of another."""

    def emit(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _shuffle(builder, arguments[0], arguments[0], picks)

    return intrinsic(lambda _, vector: (_Vector(len(picks))(vector), emit))


def _store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], address, align=8)

    return types.void(array, index, vector), emit


def _load_singles(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        singles = builder.load(_address(context, builder, signature, arguments, _SINGLES), align=4)
        return builder.fpext(singles, ir.VectorType(_DOUBLE, LANES))

    return _Vector(LANES)(array, index), emit


def _store_singles(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, _SINGLES)
        builder.store(builder.fptrunc(arguments[2], _SINGLES), address, align=4)

    return types.void(array, index, vector), emit


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an element of a flat array, or a row of a table, into the cache."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        table = context.make_array(array)(context, builder, arguments[0])
        offset = context.cast(builder, arguments[1], index, types.intp)
        offset = builder.mul(offset, builder.extract_value(table.strides, 0))
        address = builder.gep(builder.bitcast(table.data, cgutils.voidptr_t), [offset])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_INT32] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INT32(0), _INT32(3), _INT32(1)])

    return types.void(array, index), emit


def _element(_: Any, vector: Any, index: Any) -> Any:
    def emit(__: Any, builder: Any, ___: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float64(vector, types.intp), emit


def _quad(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(__: Any, builder: Any, ___: Any, arguments: Any) -> Any:
        vector = ir.VectorType(_DOUBLE, 4)(None)
        for position, number in enumerate(arguments):
            vector = builder.insert_element(vector, number, _INT32(position))
        return vector

    return _Vector(4)(*[types.float64] * 4), emit


def _sqrt(_: Any, vector: Any) -> Any:
    def emit(__: Any, builder: Any, ___: Any, arguments: Any) -> Any:
        return _llvm_function("sqrt")(builder, arguments[0])

    return vector(vector), emit


def _larger(_: Any, first: Any, second: Any) -> Any:
    """The larger of each pair of elements; the second where either is NaN."""

    def emit(__: Any, builder: Any, ___: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return first(first, second), emit


def _where_above(_: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """`then` where the first is above the second. The first is a vector; the others may be."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        a, b, x, y = (_as_vector(context, builder, *pair, first.width) for pair in pairs)
        return builder.select(builder.fcmp_ordered(">", a, b), x, y)

    return first(first, second, then, otherwise), emit


def _gather(_: Any, table: Any, rows: Any, column: Any) -> Any:
    """One column of a table at a tuple of rows. The tuple's length is the vector's."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        vector = ir.VectorType(_DOUBLE, rows.count)(None)
        for lane, row in enumerate(cgutils.unpack_tuple(builder, arguments[1])):
            at = row, context.cast(builder, arguments[2], column, types.intp)
            place = cgutils.get_item_pointer(
                context, builder, table, array, at, boundscheck=context.enable_boundscheck
            )
            vector = builder.insert_element(vector, builder.load(place), _INT32(lane))
        return vector

    return _Vector(rows.count)(table, rows, column), emit


def _load_for(_: Any, rows: Any, array: Any, index: Any) -> Any:
    """A vector with a lane for each of a tuple of rows."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, own = ir.VectorType(_DOUBLE, rows.count), types.void(array, index)
        return builder.load(_address(context, builder, own, arguments[1:], vector), align=8)

    return _Vector(rows.count)(rows, array, index), emit


def _fill_for(_: Any, rows: Any, number: Any) -> Any:
    def emit(context: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return _as_vector(context, builder, arguments[1], number, rows.count)

    return _Vector(rows.count)(rows, number), emit


def _reinterpreter(source: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return intrinsic(lambda _, number: (target(source), emit))


bits = _reinterpreter(types.float64, types.int64)
from_bits = _reinterpreter(types.int64, types.float64)
load_pair = _loader(2)
load_quad = _loader(4)
load_lanes = _loader(LANES)
fill_lanes = _filler(LANES)
store = intrinsic(_store)
# These keep lanes in single precision, in the first half of an array.
load_singles, store_singles = intrinsic(_load_singles), intrinsic(_store_singles)
prefetch = intrinsic(_prefetch)
element = intrinsic(_element)
quad = intrinsic(_quad)
sqrt = intrinsic(_sqrt)
larger = intrinsic(_larger)
where_above = intrinsic(_where_above)
# With these, one piece of code serves any number of lanes.
gather, load_for, fill_for = intrinsic(_gather), intrinsic(_load_for), intrinsic(_fill_for)

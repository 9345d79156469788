"""A 16-lane vector type for Numba kernels.

LLVM's loop vectoriser does not keep a tile of sums in registers, nor vectorise an argmax. These
operations say it outright; LLVM maps them to whatever the machine has (AVX2, AVX-512, NEON).
Arrays are C-contiguous and addressed by flat offset. Nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_INT = ir.IntType(32)
_INTS = ir.VectorType(_INT, LANES)
_LANE_NUMBERS = ir.Constant(_INTS, list(range(LANES)))


class Vector(types.Type):
    """``LANES`` floats of one dtype, held in registers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _operation(declare: Callable[..., Any]) -> Callable[..., Any]:
    """Register an operation: from its argument types, it gives a signature and an IR emitter."""
    return intrinsic(declare)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    vector = context.get_value_type(Vector(array.dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _broadcast(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(_INTS, [0] * LANES))


def _call(builder: Any, name: str, result: Any, args: Any) -> Any:
    """Call the LLVM intrinsic of this name for the vector type of the first argument."""
    suffix = f"v{LANES}{args[0].type.element.intrinsic_name}"
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}")
    return builder.call(function, args, fastmath=("nnan", "nsz", "contract"))


@_operation
def load(_: Any, array: Any, offset: Any) -> Any:
    """The lanes at ``array.flat[offset:]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=1)

    return Vector(array.dtype)(array, offset), emit


@_operation
def item(_: Any, array: Any, offset: Any) -> Any:
    """``array.flat[offset]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_value_type(array.dtype).as_pointer()
        return builder.load(builder.bitcast(_address(context, builder, signature, args), element))

    return array.dtype(array, offset), emit


@_operation
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write the lanes to ``array.flat[offset:]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=1)
        return context.get_dummy_value()

    return types.none(array, offset, Vector(array.dtype)), emit


@_operation
def splat(_: Any, like: Any, scalar: Any) -> Any:
    """``scalar`` in every lane, in the dtype of the array ``like``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, context.cast(builder, args[1], scalar, like.dtype))

    return Vector(like.dtype)(like, scalar), emit


@_operation
def keep_first(_: Any, vector: Any, count: Any) -> Any:
    """The vector with zeros from lane ``count`` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        limit = _broadcast(builder, context.cast(builder, args[1], count, types.int32))
        kept = builder.icmp_signed("<", _LANE_NUMBERS, limit)
        return builder.select(kept, args[0], ir.Constant(args[0].type, None))

    return vector(vector, count), emit


@_operation
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "fmuladd", args[0].type, args)

    return a(a, a, a), emit


@_operation
def max_abs(_: Any, peak: Any, vector: Any) -> Any:
    """``max(peak, abs(vector))``, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size = _call(builder, "fabs", args[1].type, [args[1]])
        return builder.select(builder.fcmp_ordered(">", size, args[0]), size, args[0])

    return peak(peak, peak), emit


@_operation
def lane_max(_: Any, vector: Any) -> Any:
    """The largest lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "vector.reduce.fmax", args[0].type.element, args)

    return vector.dtype(vector), emit


@_operation
def lane_sum(_: Any, vector: Any) -> Any:
    """The sum of the lanes, added pairwise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, half = args[0], LANES // 2
        while half:
            swap = ir.Constant(_INTS, [lane ^ half for lane in range(LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, swap))
            half //= 2
        return builder.extract_element(total, _INT(0))

    return vector.dtype(vector), emit


@_operation
def at_least(_: Any, a: Any, b: Any) -> Any:
    """An integer with a bit set for each lane where ``a >= b``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">=", *args), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(a, a), emit


@_operation
def lowest_bit(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit; 64 if there is none."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


@_operation
def count_bits(_: Any, bits: Any) -> Any:
    """The number of set bits."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.int64), emit


@_operation
def take_ticket(_: Any, counter: Any) -> Any:
    """Atomically return ``counter[0]`` and add one to it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, data.type.pointee(1), "monotonic")

    return counter.dtype(counter), emit


def _define(symbol: Any, instruction: str) -> None:
    @_operation
    def apply(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return a(a, a), emit

    @overload(symbol, strict=False)
    def for_vectors(a: Any, b: Any) -> Any:
        if isinstance(a, Vector) and a == b:
            return lambda a, b: apply(a, b)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

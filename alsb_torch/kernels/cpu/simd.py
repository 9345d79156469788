"""SIMD vectors for Numba kernels: a few floats, the *lanes*, on which one instruction acts.

LLVM's loop vectoriser neither keeps a tile of sums in registers nor vectorises an argmax. So the
kernels use vectors outright, and LLVM maps them to what the machine has (AVX2, AVX-512, NEON).

Vectors have ``+``, ``-``, ``*`` and ``/``, lane by lane, and the operations below. Those address
a C-contiguous array of any shape by a *flat offset*, as ``array.flat`` does. Nothing checks it.

Each operation is a Numba intrinsic. Kernels call it without its first parameter. Numba calls it
with the *types* of the arguments, and gets back a signature and a function ``emit``, which writes
the LLVM instructions for the arguments' values, ``args``.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _register_lanes() -> int:
    """Return how many float32 fill a register of the processor for which Numba compiles."""
    features = getattr(config, "CPU_FEATURES", None)
    if features is None:
        features = codegen.get_host_cpu_features()
    return 16 if "+avx512f" in features else 8


# The lengths of vectors. Sums across lanes use LANES, so their order is the same on any machine.
LANES = 16  # the usual vector
SHORT = 8  # a row of a patch
NARROW = _register_lanes()  # one register, for kernels that hold many vectors at once
WIDE = 2 * NARROW  # two registers: a row of a matrix product's tile

_INT32 = ir.IntType(32)


class Vector(types.Type):
    """The Numba type of ``lanes`` floats of one dtype, held in registers."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells Numba that a :class:`Vector` is an LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    """Make a binary operator on two vectors of one type stand for an LLVM instruction."""

    def result_type(a: Any, b: Any) -> Vector | None:
        return a if isinstance(a, Vector) and a == b else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)

    type_callable(symbol)(lambda _: result_type)
    lower_builtin(symbol, Vector, Vector)(emit)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


# Pieces from which the operations are built.


_operation: Any = intrinsic  # so that, to a type checker, an operation takes any arguments


def _constant(values: Iterable[int]) -> Any:
    """Return a constant LLVM vector of these integers."""
    lanes = list(values)
    return ir.Constant(ir.VectorType(_INT32, len(lanes)), lanes)


def _data(context: Any, builder: Any, signature: Any, args: Any, position: int = 0) -> Any:
    """Emit the address of the first item of the array that is ``args[position]``."""
    structure = context.make_array(signature.args[position])
    return structure(context, builder, args[position]).data


def _pointer(builder: Any, data: Any, offset: Any, target: Any) -> Any:
    """Emit a pointer to the LLVM type ``target``, ``offset`` items after ``data``."""
    return builder.bitcast(builder.gep(data, [offset]), target.as_pointer())


def _broadcast(builder: Any, scalar: Any, lanes: int) -> Any:
    """Emit a vector with ``scalar`` in each of its lanes."""
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    in_first_lane = builder.insert_element(empty, scalar, _INT32(0))
    return builder.shuffle_vector(in_first_lane, empty, _constant([0] * lanes))


def _call_llvm(builder: Any, name: str, args: Any, returns: Any = None) -> Any:
    """Emit a call of ``llvm.<name>`` on vectors. By default it ``returns`` such a vector too."""
    vector = args[0].type
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    function_type = ir.FunctionType(returns or vector, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, function_type, full_name)
    return builder.call(function, args, fastmath=("nnan", "nsz", "contract"))


# Making vectors, and moving them to and from memory.


def _make_splat(lanes: int) -> Callable[..., Any]:
    """Return ``splat`` for vectors of this length."""

    def splat(_: Any, like: Any, scalar: Any) -> Any:
        """Return a vector with ``scalar`` in every lane, in the dtype of the array ``like``."""

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            converted = context.cast(builder, args[1], scalar, like.dtype)
            return _broadcast(builder, converted, lanes)

        result = Vector(like.dtype, lanes)
        return result(like, scalar), emit

    return _operation(splat)


def _make_load(lanes: int | None) -> Callable[..., Any]:
    """Return ``load`` for vectors of this length, or for single items if it is None."""

    def load(_: Any, array: Any, offset: Any) -> Any:
        """Return ``array.flat[offset : offset + lanes]``, or the item ``array.flat[offset]``."""
        result = array.dtype if lanes is None else Vector(array.dtype, lanes)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            data = _data(context, builder, signature, args)
            pointer = _pointer(builder, data, args[1], context.get_value_type(result))
            return builder.load(pointer, align=1)

        return result(array, types.intp), emit

    return _operation(load)


splat = _make_splat(LANES)
splat_short = _make_splat(SHORT)
splat_narrow = _make_splat(NARROW)
splat_wide = _make_splat(WIDE)

load = _make_load(LANES)
load_short = _make_load(SHORT)
load_narrow = _make_load(NARROW)
load_wide = _make_load(WIDE)
load_item = _make_load(None)  # unlike array[offset], it spends no time on negative indices


@_operation
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector of any length, or a single item, to ``array.flat[offset:]``."""
    stored = Vector(array.dtype, value.lanes) if isinstance(value, Vector) else array.dtype

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = _data(context, builder, signature, args)
        builder.store(args[2], _pointer(builder, data, args[1], args[2].type), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, stored), emit


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Emit the transpose of ``SHORT`` short vectors, in three rounds of shuffles.

    Each round swaps one bit of the row's number with the same bit of the lane's. In a shuffle of
    two vectors, the lanes of the second are numbered from ``SHORT``.
    """
    for bit in (1, 2, 4):
        for_upper = [SHORT + lane - bit if lane & bit else lane for lane in range(SHORT)]
        for_lower = [SHORT + lane if lane & bit else lane + bit for lane in range(SHORT)]
        swapped = []
        for row in range(SHORT):
            upper = rows[row & ~bit]
            lower = rows[row | bit]
            picks = for_lower if row & bit else for_upper
            swapped.append(builder.shuffle_vector(upper, lower, _constant(picks)))
        rows = swapped
    return rows


@_operation
def transpose(
    _: Any,
    source: Any,
    source_at: Any,
    source_pitch: Any,
    target: Any,
    target_at: Any,
    target_pitch: Any,
) -> Any:
    """Copy a square of ``SHORT × SHORT`` items from one array to another, transposed.

    In each array the square starts at the flat offset ``at``, and its rows lie ``pitch`` apart.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row_type = context.get_value_type(Vector(source.dtype, SHORT))

        def row_pointers(position: int) -> list[Any]:
            data = _data(context, builder, signature, args, position)
            offset = args[position + 1]
            pitch = args[position + 2]
            pointers = []
            for _ in range(SHORT):
                pointers.append(_pointer(builder, data, offset, row_type))
                offset = builder.add(offset, pitch)
            return pointers

        rows = [builder.load(pointer, align=1) for pointer in row_pointers(0)]
        for row, pointer in zip(_transposed(builder, rows), row_pointers(3), strict=True):
            builder.store(row, pointer, align=1)
        return context.get_dummy_value()

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), emit


@_operation
def fetch_and_increment(_: Any, counter: Any) -> Any:
    """Return ``counter[0]`` and add one to it, atomically: no two threads get the same number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = _data(context, builder, signature, args)
        one = context.get_constant(counter.dtype, 1)
        return builder.atomic_rmw("add", data, one, ordering="monotonic")

    return counter.dtype(counter), emit


# Arithmetic, lane by lane.


@_operation
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, in one instruction where the processor has it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call_llvm(builder, "fmuladd", args)

    return a(a, a, a), emit


@_operation
def sqrt(_: Any, vector: Any) -> Any:
    """Return the square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call_llvm(builder, "sqrt", args)

    return vector(vector), emit


@_operation
def absolute(_: Any, vector: Any) -> Any:
    """Return the absolute value of each lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call_llvm(builder, "fabs", args)

    return vector(vector), emit


@_operation
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Return ``min(a, b)`` in each lane, and ``a`` where either is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, second = args
        is_less = builder.fcmp_ordered("<", second, first)
        return builder.select(is_less, second, first)

    return a(a, a), emit


@_operation
def max_abs(_: Any, peak: Any, vector: Any) -> Any:
    """Return ``max(peak, abs(vector))`` in each lane, and ``peak`` where either is NaN."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        magnitude = _call_llvm(builder, "fabs", [args[1]])
        is_greater = builder.fcmp_ordered(">", magnitude, args[0])
        return builder.select(is_greater, magnitude, args[0])

    return peak(peak, peak), emit


@_operation
def keep_first(_: Any, vector: Any, count: Any) -> Any:
    """Return the vector with zeros from lane ``count`` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        limit = context.cast(builder, args[1], count, types.int32)
        limits = _broadcast(builder, limit, vector.lanes)
        is_kept = builder.icmp_signed("<", _constant(range(vector.lanes)), limits)
        zeros = ir.Constant(args[0].type, None)
        return builder.select(is_kept, args[0], zeros)

    return vector(vector, count), emit


# From the lanes to one number.


@_operation
def lane_max(_: Any, vector: Any) -> Any:
    """Return the largest lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call_llvm(builder, "vector.reduce.fmax", args, returns=args[0].type.element)

    return vector.dtype(vector), emit


@_operation
def lane_sum(_: Any, vector: Any) -> Any:
    """Return the sum of the lanes, added pairwise in a fixed order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        distance = vector.lanes // 2
        while distance:
            partners = _constant(lane ^ distance for lane in range(vector.lanes))
            total = builder.fadd(total, builder.shuffle_vector(total, total, partners))
            distance //= 2
        return builder.extract_element(total, _INT32(0))

    return vector.dtype(vector), emit


@_operation
def at_least(_: Any, a: Any, b: Any) -> Any:
    """Return a bit mask: an integer whose bit ``i`` is set if ``a[i] >= b[i]``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        truths = builder.fcmp_ordered(">=", args[0], args[1])
        mask = builder.bitcast(truths, ir.IntType(a.lanes))
        return builder.zext(mask, ir.IntType(64))

    return types.int64(a, a), emit


lowest_bit: Any = trailing_zeros  # the position of a mask's lowest set bit, or 64 if there is none


@_operation
def count_bits(_: Any, mask: Any) -> Any:
    """Return the number of set bits."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ctpop(args[0])

    return types.int64(types.int64), emit

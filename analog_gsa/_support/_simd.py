"""Short vectors for Numba kernels.

LLVM vectorizes loops, but will not keep a block of accumulators in registers or fuse four
neighbouring additions. These operations name its portable vector types directly, so they compile
to AVX2, AVX-512 or NEON as the machine allows. Offsets count elements of a C-contiguous array
and are not checked.

A vector's width is part of its type, and comes from the array that it was loaded from. So one
kernel serves every width, and Numba compiles and caches each apart.

Numba's cache does not notice edits to this file: delete the `__pycache__` folders after one.
"""

import logging
import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Protocol, TypeAlias

import numpy as np
from llvmlite import ir
from numba import config, extending, njit, types
from numba.core import cgutils, codegen
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # untyped, as callers do not pass the typing context

_Values: TypeAlias = Sequence[ir.Value]
_Typed: TypeAlias = tuple[Signature, Callable[..., ir.Value | None]]
"""What an intrinsic returns: its signature, and the function that emits its instructions."""

_FLOAT = ir.FloatType()
_INDEX = ir.IntType(32)


class Vector(Protocol):
    """Within a kernel, a float32 value in each lane. A plain number stands for all lanes."""

    def __add__(self, other: "Vector | float") -> "Vector": ...
    def __sub__(self, other: "Vector | float") -> "Vector": ...
    def __mul__(self, other: "Vector | float") -> "Vector": ...


Vectors: TypeAlias = tuple[Vector, ...]


def kernel(function: Callable[..., object]) -> Any:
    """Decorator for a compiled function that threads can run side by side."""
    return _cached(njit(nogil=True, error_model="numpy")(function))


def inlined(function: Callable[..., object]) -> Any:
    """Decorator for a small helper of kernels. It is cached too, as Python may call it as well."""
    return _cached(njit(inline="always", error_model="numpy")(function))


def _cached(compiled: Callable[..., object]) -> Callable[..., object]:
    if hasattr(compiled, "enable_caching"):  # under NUMBA_DISABLE_JIT it is the plain function
        try:
            compiled.enable_caching()
        except RuntimeError:  # Numba found no folder that it can write to
            _warn_of_no_cache()
    return compiled


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning(
        "Warning: neither the package's folder nor the home folder is writable, so code is "
        "compiled at every start. Set NUMBA_CACHE_DIR to a writable folder to keep it."
    )


@cache
def native_width() -> int:
    """How many float32 values to take at a time on this processor: 16 with AVX-512, or else 8."""
    features = config.CPU_FEATURES  # type: ignore[attr-defined]
    if features is None:
        features = codegen.get_host_cpu_features()
    return 16 if "+avx512f" in features.split(",") else 8


def vector_dtype(width: int) -> np.dtype:
    """For an array whose elements are vectors of `width` float32 values."""
    return np.dtype([("lanes", np.float32, (width,))])


class _VectorType(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(name=f"float32x{width}")
        self.width = width
        self.llvm = ir.VectorType(_FLOAT, width)

    def __reduce__(self) -> tuple:
        return _VectorType, (self.width,)

    @classmethod
    def within(cls, array: types.Array) -> "_VectorType":
        """An array of vectors has its own width. Plain float32 values are taken eight at a time."""
        return cls(array.dtype.size // 4 if isinstance(array.dtype, types.Record) else 8)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: _VectorType) -> None:
        super().__init__(manager, numba_type, numba_type.llvm)


def _pointer(
    context: BaseContext,
    builder: ir.IRBuilder,
    array_type: types.Array,
    array: ir.Value,
    offset: ir.Value,
    to: ir.Type,
) -> ir.Value:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


def _broadcast(builder: ir.IRBuilder, value: ir.Value, vector: _VectorType) -> ir.Value:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(vector.llvm(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vector.width)(None))


def _lane_by_lane(operands: tuple[types.Type, ...], emit: Callable[..., ir.Value]) -> _Typed:
    """Type an operation on vectors of one width, among which a number stands for all lanes."""
    (vector,) = {operand for operand in operands if isinstance(operand, _VectorType)}

    def lower(_c: BaseContext, builder: ir.IRBuilder, _s: Signature, args: _Values) -> ir.Value:
        return emit(builder, *(_broadcast(builder, value, vector) for value in args))

    return vector(*(vector if kind == vector else types.float32 for kind in operands)), lower


@intrinsic
def width_of(_: Context, array: types.Array) -> _Typed:
    """The width of the vectors that `load` takes from `array`, as a constant."""
    width = _VectorType.within(array).width
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def zeros(_: Context, array: types.Array) -> _Typed:
    """Zero, in a vector of that width."""
    vector = _VectorType.within(array)
    return vector(array), lambda *_: vector.llvm(None)


@intrinsic
def load(_: Context, array: types.Array, offset: types.Integer) -> _Typed:
    """The vector at `offset`."""
    vector = _VectorType.within(array)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: _Values) -> ir.Value:
        return builder.load(
            _pointer(context, builder, array, args[0], args[1], vector.llvm), align=4
        )

    return vector(array, types.intp), emit


@intrinsic
def store(_: Context, array: types.Array, offset: types.Integer, value: types.Type) -> _Typed:
    """Write a vector at `offset`."""
    vector = _VectorType.within(array)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: _Values) -> None:
        builder.store(
            args[2], _pointer(context, builder, array, args[0], args[1], vector.llvm), align=4
        )

    return types.void(array, types.intp, vector), emit


def _lane_pointer(
    context: BaseContext, builder: ir.IRBuilder, array_type: types.Array, args: _Values
) -> ir.Value:
    return builder.gep(_pointer(context, builder, array_type, args[0], args[1], _FLOAT), [args[2]])


@intrinsic
def number(_: Context, array: types.Array, offset: types.Integer, lane: types.Integer) -> _Typed:
    """The float32 that lies `lane` values after `offset`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: _Values) -> ir.Value:
        return builder.load(_lane_pointer(context, builder, array, args))

    return types.float32(array, types.intp, types.intp), emit


@intrinsic
def set_number(
    _: Context, array: types.Array, offset: types.Integer, lane: types.Integer, value: types.Type
) -> _Typed:
    """Write the float32 that `number` reads."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: _Values) -> None:
        builder.store(args[3], _lane_pointer(context, builder, array, args))

    return types.void(array, types.intp, types.intp, types.float32), emit


@intrinsic
def fma(_: Context, a: types.Type, b: types.Type, c: types.Type) -> _Typed:
    """`a * b + c`, fused where the machine can."""

    def emit(builder: ir.IRBuilder, *args: ir.Value) -> ir.Value:
        floats = args[0].type
        shape, name = ir.FunctionType(floats, [floats] * 3), f"llvm.fmuladd.v{floats.count}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)

    return _lane_by_lane((a, b, c), emit)


@intrinsic
def if_greater(
    _: Context, a: types.Type, b: types.Type, then: types.Type, otherwise: types.Type
) -> _Typed:
    """`then` in the lanes where a > b, and `otherwise` in the rest and where either is NaN."""

    def emit(builder: ir.IRBuilder, *args: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", *args[:2]), *args[2:])

    return _lane_by_lane((a, b, then, otherwise), emit)


@intrinsic
def transpose(
    _: Context,
    target: types.Array,
    offset: types.Integer,
    source: types.Array,
    source_offset: types.Integer,
    step: types.Integer,
) -> _Typed:
    """Copy a square of vectors, `step` apart in `source`, so that i's lane j becomes j's lane i."""
    vector = _VectorType.within(source)
    half = vector.width // 2

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: _Values) -> None:
        def places(
            kind: types.Array, array: ir.Value, first: ir.Value, stride: ir.Value
        ) -> list[ir.Value]:
            at = (builder.add(first, builder.mul(stride, stride.type(k))) for k in range(2 * half))
            return [_pointer(context, builder, kind, array, index, vector.llvm) for index in at]

        def interleaved(a: ir.Value, b: ir.Value, start: int) -> ir.Value:
            order = [start + k // 2 + k % 2 * vector.width for k in range(vector.width)]
            return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, vector.width)(order))

        # Each perfect shuffle moves one bit of the vector's number into the lane's, and one back.
        rows = [builder.load(place, align=4) for place in places(source, *args[2:])]
        for _round in range(half.bit_length()):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [interleaved(a, b, start) for a, b in pairs for start in (0, half)]
        for row, place in zip(rows, places(target, args[0], args[1], args[1].type(1)), strict=True):
            builder.store(row, place, align=4)

    return types.void(target, types.intp, source, types.intp, types.intp), emit


@intrinsic
def add_four(
    _: Context,
    target: types.Array,
    offset: types.Integer,
    source: types.Array,
    source_offset: types.Integer,
) -> _Typed:
    """Add four float64 values of `source` to four of `target`."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: _Values) -> None:
        four = ir.VectorType(ir.DoubleType(), 4)
        into = _pointer(context, builder, target, args[0], args[1], four)
        term = builder.load(_pointer(context, builder, source, args[2], args[3], four), align=8)
        builder.store(builder.fadd(builder.load(into, align=8), term), into, align=8)

    return types.void(target, types.intp, source, types.intp), emit


@intrinsic
def prefetch(_: Context, array: types.Array, offset: types.Integer) -> _Typed:
    """Start loading the cache line at `offset`. Harmless beyond the array's end."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, args: _Values) -> None:
        pointer = _pointer(context, builder, array, args[0], args[1], ir.IntType(8))
        shape = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, types.intp), emit


def _define(operation: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def apply(_: Context, a: types.Type, b: types.Type) -> _Typed:
        return _lane_by_lane((a, b), lambda builder, *args: getattr(builder, instruction)(*args))

    @overload(operation)
    def choose(a: Vector, b: Vector) -> Callable[..., Vector] | None:
        def implementation(a: Vector, b: Vector) -> Vector:
            return apply(a, b)

        return implementation if isinstance(a, _VectorType) or isinstance(b, _VectorType) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

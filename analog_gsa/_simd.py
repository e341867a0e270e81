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
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, extending, njit, types
from numba.core import cgutils, codegen
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # untyped, as callers do not pass the typing context

_FLOAT = ir.FloatType()
_INDEX = ir.IntType(32)

inlined: Callable[..., Any] = njit(inline="always", error_model="numpy")
"""Decorator for a small helper of kernels."""


def kernel(function: Callable[..., Any]) -> Any:
    """Decorator for a compiled function that threads can run side by side."""
    compiled = njit(nogil=True, error_model="numpy")(function)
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


class _Vector(types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(name=f"float32x{width}")
        self.width = width
        self.llvm = ir.VectorType(_FLOAT, width)

    def __reduce__(self) -> tuple:
        return _Vector, (self.width,)

    @classmethod
    def within(cls, array: Any) -> "_Vector":
        """An array of vectors has its own width. Plain float32 values are taken eight at a time."""
        return cls(8 if array.dtype == types.float32 else array.dtype.size // 4)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, numba_type.llvm)


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, to: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


def _broadcast(builder: Any, value: Any, vector: _Vector) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    first = builder.insert_element(vector.llvm(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vector.width)(None))


def _lane_by_lane(operands: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Type an operation on vectors of one width, among which a number stands for all lanes."""
    (vector,) = {operand for operand in operands if isinstance(operand, _Vector)}

    def lower(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        return emit(builder, *(_broadcast(builder, value, vector) for value in args))

    return vector(*(vector if one == vector else types.float32 for one in operands)), lower


@intrinsic
def width_of(_: Any, array: Any) -> Any:
    """The width of the vectors that `load` takes from `array`, as a constant."""
    width = _Vector.within(array).width
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Zero, in a vector of that width."""
    vector = _Vector.within(array)
    return vector(array), lambda *_: vector.llvm(None)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The vector at `offset`."""
    vector = _Vector.within(array)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(
            _pointer(context, builder, array, args[0], args[1], vector.llvm), align=4
        )

    return vector(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector at `offset`."""
    vector = _Vector.within(array)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(
            args[2], _pointer(context, builder, array, args[0], args[1], vector.llvm), align=4
        )

    return types.void(array, types.intp, vector), emit


def _lane_pointer(context: Any, builder: Any, array_type: Any, args: Any) -> Any:
    return builder.gep(_pointer(context, builder, array_type, args[0], args[1], _FLOAT), [args[2]])


@intrinsic
def number(_: Any, array: Any, offset: Any, lane: Any) -> Any:
    """The float32 that lies `lane` values after `offset`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_lane_pointer(context, builder, array, args))

    return types.float32(array, types.intp, types.intp), emit


@intrinsic
def set_number(_: Any, array: Any, offset: Any, lane: Any, value: Any) -> Any:
    """Write the float32 that `number` reads."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[3], _lane_pointer(context, builder, array, args))

    return types.void(array, types.intp, types.intp, types.float32), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, fused where the machine can."""

    def emit(builder: Any, *args: Any) -> Any:
        floats = args[0].type
        shape, name = ir.FunctionType(floats, [floats] * 3), f"llvm.fmuladd.v{floats.count}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)

    return _lane_by_lane((a, b, c), emit)


@intrinsic
def if_greater(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where a > b, and `otherwise` in the rest and where either is NaN."""

    def emit(builder: Any, *args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args[:2]), *args[2:])

    return _lane_by_lane((a, b, then, otherwise), emit)


@intrinsic
def transpose(_: Any, target: Any, offset: Any, source: Any, source_offset: Any, step: Any) -> Any:
    """Copy a square of vectors, `step` apart in `source`, so that i's lane j becomes j's lane i."""
    vector = _Vector.within(source)
    half = vector.width // 2

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        def places(kind: Any, array: Any, first: Any, stride: Any) -> list[Any]:
            at = (builder.add(first, builder.mul(stride, stride.type(k))) for k in range(2 * half))
            return [_pointer(context, builder, kind, array, one, vector.llvm) for one in at]

        def interleaved(a: Any, b: Any, start: int) -> Any:
            order = [start + k // 2 + k % 2 * vector.width for k in range(vector.width)]
            return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, vector.width)(order))

        # Each perfect shuffle moves one bit of the vector's number into the lane's, and one back.
        rows = [builder.load(place, align=4) for place in places(source, *args[2:])]
        for _ in range(half.bit_length()):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [interleaved(a, b, start) for a, b in pairs for start in (0, half)]
        for row, place in zip(rows, places(target, args[0], args[1], args[1].type(1)), strict=True):
            builder.store(row, place, align=4)

    return types.void(target, types.intp, source, types.intp, types.intp), emit


@intrinsic
def add_four(_: Any, target: Any, offset: Any, source: Any, source_offset: Any) -> Any:
    """Add four float64 values of `source` to four of `target`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        four = ir.VectorType(ir.DoubleType(), 4)
        into = _pointer(context, builder, target, args[0], args[1], four)
        term = builder.load(_pointer(context, builder, source, args[2], args[3], four), align=8)
        builder.store(builder.fadd(builder.load(into, align=8), term), into, align=8)

    return types.void(target, types.intp, source, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start loading the cache line at `offset`. Harmless beyond the array's end."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        pointer = _pointer(context, builder, array, args[0], args[1], ir.IntType(8))
        shape = ir.FunctionType(ir.VoidType(), [pointer.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [pointer, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, types.intp), emit


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lane_by_lane((a, b), lambda builder, *args: getattr(builder, instruction)(*args))

    @overload(operation)
    def choose(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if isinstance(a, _Vector) or isinstance(b, _Vector) else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

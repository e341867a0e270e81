"""Short vectors for Numba kernels.

LLVM vectorizes loops, but will not keep a block of accumulators in registers or fuse four
neighbouring additions. These operations name its portable vector types directly, so they compile
to AVX2, AVX-512 or NEON as the machine allows. Offsets count elements of a C-contiguous array
and are not checked.

Numba's cache does not notice edits to this file: delete the `__pycache__` folders after one.
"""

import logging
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

intrinsic: Any = extending.intrinsic  # untyped, as callers do not pass the typing context

LANES = 8
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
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


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, offset: Any, to: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), to.as_pointer())


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_FLOATS(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """The `LANES` float32 values from `offset` on."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, array, args[0], args[1], _FLOATS), align=4)

    return _vector(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector at `offset`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(
            args[2], _pointer(context, builder, array, args[0], args[1], _FLOATS), align=4
        )

    return types.void(array, types.intp, _vector), emit


@intrinsic
def spread(_: Any, array: Any, offset: Any) -> Any:
    """The float32 at `offset`, in every lane."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, array, args[0], args[1], ir.FloatType())
        return _broadcast(builder, builder.load(pointer))

    return _vector(array, types.intp), emit


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """A number in every lane."""
    return _vector(types.float32), lambda _c, builder, _s, args: _broadcast(builder, args[0])


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, fused where the machine can."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        shape = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
        name = f"llvm.fmuladd.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), args)

    return _vector(_vector, _vector, _vector), emit


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger of two vectors, lane by lane; `b` where either is NaN."""

    def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args), *args)

    return _vector(_vector, _vector), emit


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
        def emit(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return _vector(_vector, _vector), emit

    @overload(operation)
    def choose(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if a == b == _vector else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")

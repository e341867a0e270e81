"""The compiled layers.

Activations live in one arena as (row, column, channel, lane), with zero margins for padding and
the channels rounded up to eight. A layer is a row of `OPERATION`, and reads three lists of arena
offsets from `tables`: its taps (the offsets of one window), and for each output position where
its window starts, where its result goes, and where its residual input is.
"""

from typing import Any

import numpy as np

from ..._simd import LANES, fma, inlined, kernel, load, maximum, splat, spread, store

DIRECT, WINOGRAD, MAXIMUM, MEAN = range(4)
OPERATION = np.dtype(
    [
        (name, np.intp)
        for name in (
            *("kind", "channels_in", "channels_out", "relu", "residual"),
            *("taps", "tap_count", "positions", "position_count"),  # in `tables`
            *("source_row", "source_step", "target_row", "residual_row"),  # arena strides
            *("analog", "kernel", "bias", "packed"),  # where the weights are, and go
        )
    ]
)


@inlined
def rounded(channels: int) -> int:
    return (channels + 7) // 8 * 8


@inlined
def _emit(arena: np.ndarray, op: Any, value: Any, target: int, residual: int) -> None:
    if op.residual:
        value = value + load(arena, residual)
    if op.relu:
        value = maximum(splat(0), value)
    store(arena, target, value)


@inlined
def _four(x: Any, weights: np.ndarray, at: int, sums: Any) -> Any:
    return (
        fma(x, spread(weights, at), sums[0]),
        fma(x, spread(weights, at + 1), sums[1]),
        fma(x, spread(weights, at + 2), sums[2]),
        fma(x, spread(weights, at + 3), sums[3]),
    )


@inlined
def _three(x: Any, weight: Any, sums: Any) -> Any:
    return fma(x[0], weight, sums[0]), fma(x[1], weight, sums[1]), fma(x[2], weight, sums[2])


@inlined
def _biases(constants: np.ndarray, at: int) -> Any:
    zero = splat(0)
    return _four(splat(1), constants, at, (zero, zero, zero, zero))


@inlined
def _emit_four(arena: np.ndarray, op: Any, sums: Any, tables: np.ndarray, at: int, c: int) -> None:
    target, residual = tables[np.uintp(at + 1)] + c * LANES, tables[np.uintp(at + 2)] + c * LANES
    _emit(arena, op, sums[0], target, residual)
    _emit(arena, op, sums[1], target + LANES, residual + LANES)
    _emit(arena, op, sums[2], target + 2 * LANES, residual + 2 * LANES)
    _emit(arena, op, sums[3], target + 3 * LANES, residual + 3 * LANES)


@kernel
def _direct(
    arena: np.ndarray, op: Any, tables: np.ndarray, packed: np.ndarray, constants: np.ndarray
) -> None:
    """Three positions by four channels at a time: twelve sums fill the registers of AVX2."""
    taps, count = op.taps, op.tap_count
    whole = op.position_count // 3 * 3
    for p in range(0, whole, 3):
        at = op.positions + 3 * p
        s0, s1, s2 = tables[at], tables[at + 3], tables[at + 6]
        for c in range(0, op.channels_out, 4):
            b0, b1, b2, b3 = _biases(constants, op.bias + c)
            c0, c1, c2, c3 = (b0, b0, b0), (b1, b1, b1), (b2, b2, b2), (b3, b3, b3)
            w = op.packed + (c // 8 * count) * 8 + c % 8
            for k in range(count):
                tap = tables[np.uintp(taps + k)]
                x = (load(arena, s0 + tap), load(arena, s1 + tap), load(arena, s2 + tap))
                c0 = _three(x, spread(packed, w + 8 * k), c0)
                c1 = _three(x, spread(packed, w + 8 * k + 1), c1)
                c2 = _three(x, spread(packed, w + 8 * k + 2), c2)
                c3 = _three(x, spread(packed, w + 8 * k + 3), c3)
            _emit_four(arena, op, (c0[0], c1[0], c2[0], c3[0]), tables, at, c)
            _emit_four(arena, op, (c0[1], c1[1], c2[1], c3[1]), tables, at + 3, c)
            _emit_four(arena, op, (c0[2], c1[2], c2[2], c3[2]), tables, at + 6, c)
    for p in range(whole, op.position_count):  # what is left, and dense layers: one by eight
        at = op.positions + 3 * p
        s0 = tables[at]
        for c in range(0, op.channels_out, 8):
            a, b = _biases(constants, op.bias + c), _biases(constants, op.bias + c + 4)
            w = op.packed + c * count
            for k in range(count):
                x = load(arena, s0 + tables[np.uintp(taps + k)])
                a, b = _four(x, packed, w + 8 * k, a), _four(x, packed, w + 8 * k + 4, b)
            _emit_four(arena, op, a, tables, at, c)
            _emit_four(arena, op, b, tables, at, c + 4)


@kernel
def _pool(arena: np.ndarray, op: Any, tables: np.ndarray) -> None:
    share = splat(1 / op.tap_count if op.kind == MEAN else 1.0)
    for p in range(op.position_count):
        at = op.positions + 3 * p
        source, target, residual = tables[at], tables[at + 1], tables[at + 2]
        for c in range(0, op.channels_out * LANES, LANES):
            value = load(arena, source + c)
            for k in range(1, op.tap_count):
                x = load(arena, source + c + tables[np.uintp(op.taps + k)])
                value = value + x if op.kind == MEAN else maximum(value, x)
            _emit(arena, op, value * share, target + c, residual + c)


# Winograd's F(4×4, 3×3) (Lavin and Gray, 2016) turns a 6×6 tile into 4×4 outputs with 36
# multiplications per pair of channels instead of 144. These are its three transforms, in 1-D.


@inlined
def _transform_input(source: np.ndarray, at: int, step: int) -> Any:
    d0, d1, d2 = load(source, at), load(source, at + step), load(source, at + 2 * step)
    d3, d4 = load(source, at + 3 * step), load(source, at + 4 * step)
    d5 = load(source, at + 5 * step)
    even, odd = fma(splat(-4), d2, d4), fma(splat(-4), d1, d3)
    wide, narrow = d4 - d2, d3 - d1
    return (
        fma(splat(4), d0 - d2, wide),
        even + odd,
        even - odd,
        fma(splat(2), narrow, wide),
        fma(splat(-2), narrow, wide),
        fma(splat(-4), narrow, d5 - d3),
    )


@inlined
def _transform_kernel(source: np.ndarray, at: int, step: int) -> Any:
    g0, g1, g2 = load(source, at), load(source, at + step), load(source, at + 2 * step)
    outer, sixth = fma(splat(4), g2, g0), splat(-1 / 6)
    return (
        g0 * splat(1 / 4),
        (g0 + g2 + g1) * sixth,
        (g0 + g2 - g1) * sixth,
        fma(splat(2), g1, outer) * splat(1 / 24),
        fma(splat(-2), g1, outer) * splat(1 / 24),
        g2,
    )


@inlined
def _transform_output(source: np.ndarray, at: int, step: int) -> Any:
    m1, m2 = load(source, at + step), load(source, at + 2 * step)
    m3, m4 = load(source, at + 3 * step), load(source, at + 4 * step)
    sum12, less12, sum34, less34 = m1 + m2, m1 - m2, m3 + m4, m3 - m4
    return (
        load(source, at) + sum12 + sum34,
        fma(splat(2), less34, less12),
        fma(splat(4), sum34, sum12),
        fma(splat(8), less34, less12) + load(source, at + 5 * step),
    )


@inlined
def _put_four(target: np.ndarray, at: int, step: int, values: Any) -> None:
    store(target, at, values[0])
    store(target, at + step, values[1])
    store(target, at + 2 * step, values[2])
    store(target, at + 3 * step, values[3])


@inlined
def _put_six(target: np.ndarray, at: int, step: int, values: Any) -> None:
    _put_four(target, at, step, values)
    store(target, at + 4 * step, values[4])
    store(target, at + 5 * step, values[5])


@inlined
def scratch_size(channels: int) -> int:
    """For `run`, given the most channels of any Winograd layer."""
    return 36 * LANES + 2 * 36 * (2 * rounded(channels) + 2) * LANES


@kernel
def _winograd(
    arena: np.ndarray,
    op: Any,
    tables: np.ndarray,
    packed: np.ndarray,
    constants: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Positions are tiles, taken in pairs."""
    inputs, outputs = op.channels_in, rounded(op.channels_out)
    # A spare cache line between the 36 planes keeps them out of each other's cache sets.
    in_plane, out_plane = (2 * inputs + 2) * LANES, (2 * outputs + 2) * LANES
    tiles, products = 36 * LANES, 36 * (LANES + in_plane)
    line, step = 6 * LANES, outputs * LANES
    for p in range(0, op.position_count, 2):
        for t in range(2):
            source = tables[op.positions + 3 * (p + t)]
            for c in range(inputs):
                for j in range(6):
                    at = source + j * op.source_step + c * LANES
                    _put_six(scratch, j * LANES, line, _transform_input(arena, at, op.source_row))
                for i in range(6):
                    at = tiles + 6 * i * in_plane + (2 * c + t) * LANES
                    _put_six(scratch, at, in_plane, _transform_input(scratch, i * line, LANES))
        for plane in range(36):
            for c in range(0, outputs, 4):
                a = b = (splat(0), splat(0), splat(0), splat(0))
                w = op.packed + (plane * outputs + c // 8 * 8) * inputs + c % 8
                for k in range(inputs):
                    at = tiles + plane * in_plane + 2 * k * LANES
                    a = _four(load(scratch, at), packed, w + 8 * k, a)
                    b = _four(load(scratch, at + LANES), packed, w + 8 * k, b)
                at = products + plane * out_plane + 2 * c * LANES
                _put_four(scratch, at, 2 * LANES, a)
                _put_four(scratch, at + LANES, 2 * LANES, b)
        for t in range(2):
            place = op.positions + 3 * (p + t)
            for c in range(op.channels_out):
                for j in range(6):
                    at = products + j * out_plane + (2 * c + t) * LANES
                    column = _transform_output(scratch, at, 6 * out_plane)
                    _put_four(scratch, j * LANES, line, column)
                bias = spread(constants, op.bias + c)
                for i in range(4):
                    y0, y1, y2, y3 = _transform_output(scratch, i * line, LANES)
                    target = tables[np.uintp(place + 1)] + i * op.target_row + c * LANES
                    residual = tables[np.uintp(place + 2)] + i * op.residual_row + c * LANES
                    _emit(arena, op, y0 + bias, target, residual)
                    _emit(arena, op, y1 + bias, target + step, residual + step)
                    _emit(arena, op, y2 + bias, target + 2 * step, residual + 2 * step)
                    _emit(arena, op, y3 + bias, target + 3 * step, residual + 3 * step)


@kernel
def _pack(op: Any, weights: np.ndarray, packed: np.ndarray, scratch: np.ndarray) -> None:
    """Reorder a crossbar's weights into strips of eight output channels, as the layers read it."""
    outputs, inputs = op.channels_out, op.channels_in
    for c in range(0, outputs, 8):
        width = min(8, outputs - c)
        if op.kind == DIRECT:
            for k in range(op.tap_count):
                source, target = op.kernel + k * outputs + c, op.packed + c * op.tap_count + 8 * k
                for j in range(width):
                    packed[np.uintp(target + j)] = weights[np.uintp(source + j)]
            continue
        plane = rounded(outputs) * inputs
        for k in range(inputs):
            for j in range(3):
                at = op.kernel + (j * inputs + k) * outputs + c
                _put_six(scratch, 8 * j, 24, _transform_kernel(weights, at, 3 * inputs * outputs))
            for i in range(6):
                at = op.packed + 6 * i * plane + c * inputs + 8 * k
                _put_six(packed, at, plane, _transform_kernel(scratch, 24 * i, 8))


@kernel
def run(
    program: tuple[np.ndarray, ...],
    memory: tuple[np.ndarray, ...],
    weights: np.ndarray,
    images: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with the outputs for `images`, which are flattened."""
    operations, tables, constants, entries, exits = program
    arena, packed, scratch = memory
    for op in operations:
        if op.kind in (DIRECT, WINOGRAD):
            _pack(op, weights if op.analog else constants, packed, scratch)
    for first in range(0, len(images), LANES):
        filled = min(LANES, len(images) - first)
        for k in range(len(entries)):
            for lane in range(filled):
                arena[np.uintp(entries[k] + lane)] = images[np.uintp(first + lane), k]
        for op in operations:
            if op.kind == DIRECT:
                _direct(arena, op, tables, packed, constants)
            elif op.kind == WINOGRAD:
                _winograd(arena, op, tables, packed, constants, scratch)
            else:
                _pool(arena, op, tables)
        for lane in range(filled):
            for k in range(len(exits)):
                out[first + lane, k] = arena[exits[k] + lane]

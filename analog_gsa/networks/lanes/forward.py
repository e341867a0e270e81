"""The compiled pass forward. `operations` describes what it reads."""

import numpy as np

from ..._support._simd import (
    Vector,
    Vectors,
    fma,
    if_greater,
    inlined,
    kernel,
    load,
    number,
    prefetch,
    set_number,
    store,
    width_of,
    zeros,
)
from .operations import DIRECT, MEAN, WINOGRAD, Operation, Program, rounded
from .winograd import put, transform_input, transform_kernel, transform_output

HALF_DONE = 36
"""`scratch` opens with this many vectors, for a tile that is transformed in one direction only."""


@inlined
def _emit(arena: np.ndarray, op: Operation, value: Vector, target: int, residual: int) -> None:
    if op.residual:
        value = value + load(arena, residual)
    if op.relu:
        value = if_greater(0, value, 0, value)
    store(arena, target, value)


@inlined
def add_products(x: Vector, weights: np.ndarray, at: int, step: int, sums: Vectors) -> Vectors:
    """Add `x` times each of four weights, which lie `step` apart, to four sums."""
    return (
        fma(x, number(weights, at, 0), sums[0]),
        fma(x, number(weights, at, step), sums[1]),
        fma(x, number(weights, at, 2 * step), sums[2]),
        fma(x, number(weights, at, 3 * step), sums[3]),
    )


@inlined
def add_three(x: Vectors, weight: float, sums: Vectors) -> Vectors:
    """Add each of three vectors, times one weight, to three sums."""
    return fma(x[0], weight, sums[0]), fma(x[1], weight, sums[1]), fma(x[2], weight, sums[2])


@inlined
def _biases(arena: np.ndarray, constants: np.ndarray, at: int) -> Vectors:
    zero = zeros(arena)
    return add_products(zero + 1, constants, at, 1, (zero, zero, zero, zero))


@inlined
def _emit_four(
    arena: np.ndarray, op: Operation, sums: Vectors, tables: np.ndarray, at: int, c: int
) -> None:
    target, residual = tables[np.uintp(at + 1)] + c, tables[np.uintp(at + 2)] + c
    for j in range(4):
        _emit(arena, op, sums[j], target + j, residual + j)


@kernel
def _direct(
    arena: np.ndarray, op: Operation, tables: np.ndarray, packed: np.ndarray, constants: np.ndarray
) -> None:
    """Three positions by four channels at a time: twelve sums fill the registers of AVX2."""
    taps, count = op.taps, op.tap_count
    whole = op.position_count // 3 * 3
    for p in range(0, whole, 3):
        at = op.positions + 3 * p
        s0, s1, s2 = tables[at], tables[at + 3], tables[at + 6]
        for c in range(0, op.channels_out, 4):
            b0, b1, b2, b3 = _biases(arena, constants, op.bias + c)
            c0, c1, c2, c3 = (b0, b0, b0), (b1, b1, b1), (b2, b2, b2), (b3, b3, b3)
            w = op.packed + (c // 8 * count) * 8 + c % 8
            for k in range(count):
                tap = tables[np.uintp(taps + k)]
                x = (load(arena, s0 + tap), load(arena, s1 + tap), load(arena, s2 + tap))
                c0 = add_three(x, number(packed, w + 8 * k, 0), c0)
                c1 = add_three(x, number(packed, w + 8 * k, 1), c1)
                c2 = add_three(x, number(packed, w + 8 * k, 2), c2)
                c3 = add_three(x, number(packed, w + 8 * k, 3), c3)
            _emit_four(arena, op, (c0[0], c1[0], c2[0], c3[0]), tables, at, c)
            _emit_four(arena, op, (c0[1], c1[1], c2[1], c3[1]), tables, at + 3, c)
            _emit_four(arena, op, (c0[2], c1[2], c2[2], c3[2]), tables, at + 6, c)
    for p in range(whole, op.position_count):  # what is left, and dense layers: one by eight
        at = op.positions + 3 * p
        s0 = tables[at]
        for c in range(0, op.channels_out, 8):
            a = _biases(arena, constants, op.bias + c)
            b = _biases(arena, constants, op.bias + c + 4)
            w = op.packed + c * count
            for k in range(count):
                x = load(arena, s0 + tables[np.uintp(taps + k)])
                a = add_products(x, packed, w + 8 * k, 1, a)
                b = add_products(x, packed, w + 8 * k + 4, 1, b)
            _emit_four(arena, op, a, tables, at, c)
            _emit_four(arena, op, b, tables, at, c + 4)


@kernel
def _pool(arena: np.ndarray, op: Operation, tables: np.ndarray) -> None:
    share = 1 / op.tap_count if op.kind == MEAN else 1.0
    for p in range(op.position_count):
        at = op.positions + 3 * p
        source, target, residual = tables[at], tables[at + 1], tables[at + 2]
        for c in range(op.channels_out):
            value = load(arena, source + c)
            for k in range(1, op.tap_count):
                x = load(arena, source + c + tables[np.uintp(op.taps + k)])
                value = value + x if op.kind == MEAN else if_greater(value, x, value, x)
            _emit(arena, op, value * share, target + c, residual + c)


@inlined
def plane_size(channels: int) -> int:
    """For one of the 36 values of two tiles. A gap keeps planes out of each other's cache sets."""
    return 2 * rounded(channels) + 1


@kernel
def transform_tiles(
    arena: np.ndarray,
    op: Operation,
    tables: np.ndarray,
    p: int,
    to: np.ndarray,
    start: int,
    plane: int,
) -> None:
    """Transform the inputs of tiles `p` and `p + 1`, as (plane, channel, tile) from `start` on."""
    for t in range(2):
        source = tables[op.positions + 3 * (p + t)]
        for c in range(op.channels_in):
            for j in range(6):
                at = source + j * op.source_step + c
                put(to, j, 6, transform_input(arena, at, op.source_row))
            for i in range(6):
                put(to, start + 6 * i * plane + 2 * c + t, plane, transform_input(to, 6 * i, 1))


@inlined
def _needed_soon(op: Operation, tables: np.ndarray, p: int, pixel: int) -> tuple[int, ...]:
    """One of the 36 pixels that each of the next two tiles reads, and of the 32 that these write.

    No processor guesses the order in which tiles are read. Fetching them while the products keep
    it busy saves a tenth of the time.
    """
    following = op.positions + 3 * min(p + 2, op.position_count - 2)
    within = pixel // 6 * op.source_row + pixel % 6 * op.source_step
    current = op.positions + 3 * (p + pixel // 16 % 2)
    row, across = pixel // 4 % 4, pixel % 4 * op.channels_out
    first, second = tables[np.uintp(following)], tables[np.uintp(following + 3)]
    target = tables[np.uintp(current + 1)] + row * op.target_row + across
    residual = tables[np.uintp(current + 2)] + row * op.residual_row + across
    return first + within, second + within, target, residual


@kernel
def _winograd(
    arena: np.ndarray,
    op: Operation,
    tables: np.ndarray,
    packed: np.ndarray,
    constants: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Positions are tiles, taken in pairs."""
    inputs, outputs, zero = op.channels_in, op.channels_out, zeros(arena)
    # Each plane's products replace the tiles of the plane before, which are still in the cache.
    size = plane_size(max(inputs, outputs))
    products, tiles = HALF_DONE, HALF_DONE + size
    for p in range(0, op.position_count, 2):
        transform_tiles(arena, op, tables, p, scratch, tiles, size)
        for plane in range(36):
            pixels = _needed_soon(op, tables, p, plane)
            for c in range(0, outputs, 4):
                for line in range(0, 4, 16 // width_of(arena)):  # a cache line holds 16 values
                    for j in range(4):
                        prefetch(arena, pixels[j] + c + line)
                a = b = (zero, zero, zero, zero)
                w = op.packed + (plane * outputs + c // 8 * 8) * inputs + c % 8
                for k in range(inputs):
                    at = tiles + plane * size + 2 * k
                    a = add_products(load(scratch, at), packed, w + 8 * k, 1, a)
                    b = add_products(load(scratch, at + 1), packed, w + 8 * k, 1, b)
                put(scratch, products + plane * size + 2 * c, 2, a)
                put(scratch, products + plane * size + 2 * c + 1, 2, b)
        for t in range(2):
            place = op.positions + 3 * (p + t)
            for c in range(outputs):
                for j in range(6):
                    at = products + j * size + 2 * c + t
                    put(scratch, j, 6, transform_output(scratch, at, 6 * size))
                bias = number(constants, op.bias, c)
                for i in range(4):
                    row = transform_output(scratch, 6 * i, 1)
                    target = tables[np.uintp(place + 1)] + i * op.target_row + c
                    residual = tables[np.uintp(place + 2)] + i * op.residual_row + c
                    for j in range(4):
                        step = j * outputs
                        _emit(arena, op, row[j] + bias, target + step, residual + step)


@kernel
def pack(program: Program, analog: np.ndarray, packed: np.ndarray) -> None:
    """Reorder the weights into strips of eight output channels, as the layers read them."""
    half_done = np.empty(6 * 3 * 8, np.float32)
    for op in program.operations:
        if op.kind not in (DIRECT, WINOGRAD):
            continue
        weights = analog if op.analog else program.constants
        outputs, inputs = op.channels_out, op.channels_in
        for c in range(0, outputs, 8):
            if op.kind == DIRECT:
                for k in range(op.tap_count):
                    source = op.kernel + k * outputs + c
                    target = op.packed + c * op.tap_count + 8 * k
                    for j in range(min(8, outputs - c)):
                        set_number(packed, target, j, number(weights, source, j))
                continue
            plane = outputs * inputs
            for k in range(inputs):
                for j in range(3):
                    at = op.kernel + (j * inputs + k) * outputs + c
                    put(half_done, 8 * j, 24, transform_kernel(weights, at, 3 * plane))
                for i in range(6):
                    at = op.packed + 6 * i * plane + c * inputs + 8 * k
                    put(packed, at, plane, transform_kernel(half_done, 24 * i, 8))


@kernel
def run(
    program: Program,
    arena: np.ndarray,
    packed: np.ndarray,
    scratch: np.ndarray,
    images: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with the outputs for `images`, which are flattened, given the `packed` weights."""
    operations, tables, upkeep, constants, entries, around_entries, exits, _ = program
    width = width_of(arena)
    for first in range(0, len(images), width):
        filled = min(width, len(images) - first)
        for k in range(len(entries)):
            store(arena, entries[k], zeros(arena))
            for lane in range(filled):
                set_number(arena, entries[k], lane, images[np.uintp(first + lane), k])
        for place in around_entries:
            store(arena, place, zeros(arena))
        for op in operations:
            for pixel in upkeep[op.margins : op.margins + op.margin_count]:
                for c in range(op.channels_out):
                    store(arena, pixel + c, zeros(arena))
            if op.kind == DIRECT:
                _direct(arena, op, tables, packed, constants)
            elif op.kind == WINOGRAD:
                _winograd(arena, op, tables, packed, constants, scratch)
            else:
                _pool(arena, op, tables)
        for lane in range(filled):
            for k in range(len(exits)):
                out[first + lane, k] = number(arena, exits[k], lane)

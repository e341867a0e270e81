"""The compiled pass back.

`arena` still holds every activation, at the offsets in `kept`. `slopes` holds the derivative with
respect to each, at the offsets in `tables`. It shares memory as a plain pass forward does, since a
slope is needed over the same layers as its activation.

A weight's derivative is a sum over images, that is, across the lanes. So a layer's output slopes
are transposed first, to one channel per lane, and single values of its input multiply them. `sums`
collects those products for each analog layer in turn.
"""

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
    set_number,
    store,
    transpose,
    width_of,
    zeros,
)
from . import forward
from .forward import HALF_DONE, add_products, add_three, plane_size, transform_tiles
from .operations import DIRECT, MEAN, WINOGRAD, Operation, Program, rounded
from .winograd import back_from_output, back_to_input, back_to_kernel, put

_POSITIONS_AT_A_TIME = 8


def scratch_size(channels: int, width: int) -> int:
    """The vectors that either pass needs, given the most channels of any Winograd layer."""
    for_tiles = HALF_DONE + 2 * 36 * plane_size(channels) + 2 * width
    return max(for_tiles, _POSITIONS_AT_A_TIME * width)


@inlined
def _add_to(array: np.ndarray, at: int, value: Vector) -> None:
    store(array, at, load(array, at) + value)


@inlined
def _strips(channels: int, width: int) -> int:
    """How many vectors hold one value of each channel."""
    return (channels + width - 1) // width


@inlined
def _clear(array: np.ndarray, start: int, stop: int) -> None:
    for k in range(start, stop):
        store(array, k, zeros(array))


@kernel
def _before_relu(
    arena: np.ndarray, kept: np.ndarray, slopes: np.ndarray, tables: np.ndarray, op: Operation
) -> None:
    """Take the output slopes back through the layer's ReLU, and hand them to its residual."""
    side = 4 if op.kind == WINOGRAD else 1
    for p in range(op.position_count):
        if _is_repeat(op, tables, p):
            continue
        at = op.positions + 3 * p
        for i in range(side):
            result, target = kept[at + 1] + i * op.target_row, tables[at + 1] + i * op.target_row
            residual = tables[at + 2] + i * op.residual_row
            is_apart = op.residual and residual != target
            for c in range(side * op.channels_out):
                slope = load(slopes, target + c)
                if op.relu:
                    slope = if_greater(load(arena, result + c), 0, slope, 0)
                    store(slopes, target + c, slope)
                if is_apart:
                    _add_to(slopes, residual + c, slope)


@kernel
def _offsets(slopes: np.ndarray, tables: np.ndarray, op: Operation, by_offset: np.ndarray) -> None:
    """Add each output channel's slopes, over all positions and images, to `by_offset`."""
    side, zero = 4 if op.kind == WINOGRAD else 1, zeros(slopes)
    totals = np.empty(4, slopes.dtype)
    for c in range(0, op.channels_out, 4):
        t0 = t1 = t2 = t3 = zero
        for p in range(op.position_count):
            if _is_repeat(op, tables, p):
                continue
            corner = tables[op.positions + 3 * p + 1] + c
            for i in range(side):
                for j in range(side):
                    at = corner + i * op.target_row + j * op.channels_out
                    t0, t1 = t0 + load(slopes, at), t1 + load(slopes, at + 1)
                    t2, t3 = t2 + load(slopes, at + 2), t3 + load(slopes, at + 3)
        put(totals, 0, 1, (t0, t1, t2, t3))
        for k in range(min(4, op.channels_out - c)):
            for lane in range(width_of(slopes)):
                by_offset[op.column + c + k] += number(totals, k, lane)


@inlined
def _is_repeat(op: Operation, tables: np.ndarray, p: int) -> bool:
    """An odd number of tiles ends with a copy of the last, which must not count twice."""
    target = op.positions + 3 * p + 1
    return p > 0 and tables[target] == tables[target - 3]


@kernel
def _pool(
    arena: np.ndarray, kept: np.ndarray, slopes: np.ndarray, tables: np.ndarray, op: Operation
) -> None:
    taps = tables[op.taps : op.taps + op.tap_count]
    for p in range(op.position_count):
        source, target = tables[op.positions + 3 * p], tables[op.positions + 3 * p + 1]
        window = kept[op.positions + 3 * p]
        for c in range(op.channels_out):
            slope = load(slopes, target + c)
            if op.kind == MEAN:
                for tap in taps:
                    _add_to(slopes, source + c + tap, slope * (1 / op.tap_count))
                continue
            largest = load(arena, window + c)
            for tap in taps:
                x = load(arena, window + c + tap)
                largest = if_greater(x, largest, x, largest)
            for tap in taps:  # among equals the first takes it all
                x = load(arena, window + c + tap)
                _add_to(slopes, source + c + tap, if_greater(largest, x, 0, slope))
                slope = if_greater(largest, x, slope, 0)


@inlined
def _four_taps(op: Operation, tables: np.ndarray, k: int) -> tuple[int, ...]:
    at = op.taps + k
    return tables[at], tables[at + 1], tables[at + 2], tables[at + 3]


@inlined
def _four_rows(
    x: np.ndarray, start: int, rows: tuple[int, ...], lane: int, slope: Vector, sums: Vectors
) -> Vectors:
    """Add `slope`, times one image's input to each of four rows of weights, to four sums."""
    return (
        fma(number(x, start + rows[0], lane), slope, sums[0]),
        fma(number(x, start + rows[1], lane), slope, sums[1]),
        fma(number(x, start + rows[2], lane), slope, sums[2]),
        fma(number(x, start + rows[3], lane), slope, sums[3]),
    )


@inlined
def _add_eight(sums: np.ndarray, at: int, step: int, a: Vectors, b: Vectors) -> None:
    for j in range(4):
        _add_to(sums, at + j * step, a[j])
        _add_to(sums, at + (j + 4) * step, b[j])


@kernel
def _direct_weights(
    arena: np.ndarray,
    kept: np.ndarray,
    slopes: np.ndarray,
    tables: np.ndarray,
    op: Operation,
    scratch: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums` (tap, channel), eight taps at a time. Those past the last are never read."""
    width, zero = width_of(arena), zeros(arena)
    across = _strips(op.channels_out, width)
    for first in range(0, op.position_count, _POSITIONS_AT_A_TIME):
        count = min(_POSITIONS_AT_A_TIME, op.position_count - first)
        places = op.positions + 3 * first
        for strip in range(across):
            for p in range(count):
                transpose(scratch, p * width, slopes, tables[places + 3 * p + 1] + strip * width, 1)
            for k in range(0, op.tap_count, 8):
                low, high = _four_taps(op, tables, k), _four_taps(op, tables, k + 4)
                a = b = (zero, zero, zero, zero)
                for p in range(count):
                    source = kept[places + 3 * p]
                    for lane in range(width):
                        slope = load(scratch, p * width + lane)
                        a = _four_rows(arena, source, low, lane, slope, a)
                        b = _four_rows(arena, source, high, lane, slope, b)
                _add_eight(sums, k * across + strip, across, a, b)


@kernel
def _direct_inputs(
    slopes: np.ndarray, op: Operation, tables: np.ndarray, packed: np.ndarray
) -> None:
    """Three positions by four taps at a time."""
    count, zero = op.tap_count, zeros(slopes)
    for p in range(0, op.position_count, 3):
        positions = min(3, op.position_count - p)
        at = op.positions + 3 * p
        t0 = tables[at + 1]
        t1, t2 = tables[at + 3 * min(1, positions - 1) + 1], tables[at + 3 * positions - 2]
        for k in range(0, count, 4):
            k0 = k1 = k2 = k3 = (zero, zero, zero)
            for strip in range(0, op.channels_out, 8):
                w = op.packed + strip * count + 8 * k - strip
                for c in range(strip, strip + 8):
                    y = (load(slopes, t0 + c), load(slopes, t1 + c), load(slopes, t2 + c))
                    k0 = add_three(y, number(packed, w + c, 0), k0)
                    k1 = add_three(y, number(packed, w + c, 8), k1)
                    k2 = add_three(y, number(packed, w + c, 16), k2)
                    k3 = add_three(y, number(packed, w + c, 24), k3)
            found = (k0, k1, k2, k3)
            for j in range(4):
                for i in range(3):
                    if k + j < count and i < positions:
                        place = tables[np.uintp(at + 3 * i)] + tables[np.uintp(op.taps + k + j)]
                        _add_to(slopes, place, found[j][i])


@kernel
def _winograd(
    arena: np.ndarray,
    kept: np.ndarray,
    slopes: np.ndarray,
    tables: np.ndarray,
    op: Operation,
    packed: np.ndarray,
    scratch: np.ndarray,
    sums: np.ndarray,
    onward: bool,
) -> None:
    """Add to `sums` (plane, input, output) if analog, and with `onward` to the input's slopes."""
    inputs, outputs = op.channels_in, op.channels_out
    plane = plane_size(outputs)
    products = HALF_DONE + 36 * plane_size(inputs)
    for p in range(0, op.position_count, 2):
        for t in range(2):
            target = tables[op.positions + 3 * (p + t) + 1]
            is_repeat = _is_repeat(op, tables, p + t)
            for c in range(outputs):
                for j in range(4):
                    column = back_from_output(slopes, target + j * outputs + c, op.target_row)
                    put(scratch, j, 4, column)
                if is_repeat:
                    _clear(scratch, 0, 24)
                for i in range(6):
                    at = products + 6 * i * plane + 2 * c + t
                    put(scratch, at, plane, back_from_output(scratch, 4 * i, 1))
        if op.analog:
            transform_tiles(arena, op, kept, p, scratch, HALF_DONE, plane_size(inputs))
            _winograd_weights(op, scratch, products, sums)
        if onward:
            _winograd_inputs(slopes, op, tables, p, packed, scratch, products)


@kernel
def _winograd_weights(op: Operation, scratch: np.ndarray, products: int, sums: np.ndarray) -> None:
    width, zero = width_of(scratch), zeros(scratch)
    rows, across = rounded(op.channels_in), _strips(op.channels_out, width)
    for plane in range(36):
        tiles = HALF_DONE + plane * plane_size(op.channels_in)
        for strip in range(across):
            for t in range(2):
                at = products + plane * plane_size(op.channels_out) + 2 * strip * width + t
                transpose(scratch, t * width, scratch, at, 2)
            for k in range(0, rows, 8):
                a = b = (zero, zero, zero, zero)
                for lane in range(2 * width):  # a channel's two tiles lie side by side
                    slope = load(scratch, lane)
                    a = _four_rows(scratch, tiles + 2 * k, (0, 2, 4, 6), lane, slope, a)
                    b = _four_rows(scratch, tiles + 2 * k, (8, 10, 12, 14), lane, slope, b)
                _add_eight(sums, (plane * rows + k) * across + strip, across, a, b)


@kernel
def _winograd_inputs(
    slopes: np.ndarray,
    op: Operation,
    tables: np.ndarray,
    p: int,
    packed: np.ndarray,
    scratch: np.ndarray,
    products: int,
) -> None:
    inputs, outputs = op.channels_in, op.channels_out
    in_plane, zero = plane_size(inputs), zeros(scratch)
    for plane in range(36):
        at = products + plane * plane_size(outputs)
        for k in range(0, inputs, 4):
            a = b = (zero, zero, zero, zero)
            for strip in range(0, outputs, 8):
                w = op.packed + (plane * outputs + strip) * inputs + 8 * k - strip
                for c in range(strip, strip + 8):
                    a = add_products(load(scratch, at + 2 * c), packed, w + c, 8, a)
                    b = add_products(load(scratch, at + 2 * c + 1), packed, w + c, 8, b)
            put(scratch, HALF_DONE + plane * in_plane + 2 * k, 2, a)
            put(scratch, HALF_DONE + plane * in_plane + 2 * k + 1, 2, b)
    for t in range(2):
        source = tables[op.positions + 3 * (p + t)]
        for k in range(inputs):
            for j in range(6):
                at = HALF_DONE + j * in_plane + 2 * k + t
                put(scratch, j, 6, back_to_input(scratch, at, 6 * in_plane))
            for i in range(6):
                row = back_to_input(scratch, 6 * i, 1)
                for j in range(6):
                    _add_to(slopes, source + i * op.source_row + j * op.source_step + k, row[j])


@kernel
def _collect(op: Operation, sums: np.ndarray, scratch: np.ndarray, gradient: np.ndarray) -> None:
    """Add a layer's `sums` to the gradient of its weights, which other layers may share."""
    outputs, width = op.channels_out, width_of(sums)
    across = _strips(outputs, width)
    if op.kind == DIRECT:
        for k in range(op.tap_count):
            for c in range(outputs):
                gradient[np.uintp(op.kernel + k * outputs + c)] += number(sums, k * across, c)
        return
    inputs, plane = op.channels_in, rounded(op.channels_in) * across
    for k in range(inputs):
        for strip in range(across):
            for j in range(6):
                put(scratch, j, 6, back_to_kernel(sums, j * plane + k * across + strip, 6 * plane))
            for i in range(3):
                row = back_to_kernel(scratch, 6 * i, 1)
                put(scratch, HALF_DONE + 3 * i * across + strip, across, row)
        for position in range(9):
            start = op.kernel + (position * inputs + k) * outputs
            for c in range(outputs):
                gradient[np.uintp(start + c)] += number(scratch, HALF_DONE + position * across, c)


@inlined
def sums_size(op: Operation, width: int) -> int:
    """The vectors that a layer takes in `sums`."""
    rows = 36 * rounded(op.channels_in) if op.kind == WINOGRAD else rounded(op.tap_count)
    return rows * _strips(op.channels_out, width) if op.analog else 0


@kernel
def _one_block(
    program: Program,
    arena: np.ndarray,
    kept: np.ndarray,
    packed: np.ndarray,
    scratch: np.ndarray,
    slopes: np.ndarray,
    sums: np.ndarray,
    probe: np.ndarray,
    by_offset: np.ndarray,
) -> None:
    operations, tables, exits = program.operations, program.tables, program.exits
    _clear(slopes, 0, len(slopes))
    for lane in range(len(probe)):
        for k in range(len(exits)):
            set_number(slopes, exits[k], lane, number(slopes, exits[k], lane) + probe[lane, k])
    start = len(sums)
    for index in range(len(operations) - 1, program.first_analog - 1, -1):
        op = operations[index]
        start -= sums_size(op, width_of(sums))
        onward = index > program.first_analog
        for k in range(op.released, op.released + 2 * op.released_count, 2):
            _clear(slopes, program.upkeep[k], program.upkeep[k + 1])
        if op.relu or op.residual:
            _before_relu(arena, kept, slopes, tables, op)
        if op.analog and len(by_offset):
            _offsets(slopes, tables, op, by_offset)
        if op.kind == WINOGRAD:
            _winograd(arena, kept, slopes, tables, op, packed, scratch, sums[start:], onward)
        elif op.kind == DIRECT:
            if op.analog:
                _direct_weights(arena, kept, slopes, tables, op, scratch, sums[start:])
            if onward:
                _direct_inputs(slopes, op, tables, packed)
        else:
            _pool(arena, kept, slopes, tables, op)


@kernel
def run(
    program: Program,
    whole: Program,
    arenas: np.ndarray,
    packed: np.ndarray,
    scratch: np.ndarray,
    slopes: np.ndarray,
    sums: np.ndarray,
    images: np.ndarray,
    probe: np.ndarray,
    gradient: np.ndarray,
    by_offset: np.ndarray,
) -> None:
    """Add the derivatives of `(probe * outputs).sum()` to `gradient` and `by_offset`.

    `by_offset` is empty if it is not wanted.

    `arenas` has a row of activations, laid out by `whole`, for each vector of `images`. If it has
    too few, each vector goes forward again first.
    """
    width = width_of(sums)
    are_kept = len(arenas) * width >= len(images)
    unused = np.empty((width, len(program.exits)), np.float32)
    _clear(sums, 0, len(sums))
    for first in range(0, len(images), width):
        arena, block = arenas[first // width if are_kept else 0], slice(first, first + width)
        if not are_kept:
            forward.run(whole, arena, packed, scratch, images[block], unused)
        _one_block(
            program, arena, whole.tables, packed, scratch, slopes, sums, probe[block], by_offset
        )
    start = 0
    for op in program.operations:
        if op.analog:
            _collect(op, sums[start:], scratch, gradient)
            start += sums_size(op, width)

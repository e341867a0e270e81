"""The compiled update of the gradient estimator: sums of powers of the inputs and the gradients.

With z an input less its origin and g a gradient, the sums are those of `z**p`, `g z**p` and
`g² z**p`, for p from 0 up to the counts below.
"""

import numpy as np

from .._support._simd import inlined, kernel, prefetch

INPUT_POWERS, GRADIENT_POWERS, SQUARE_POWERS = 9, 6, 3

# A block's sums are copied with the inputs last, so that the loops over inputs vectorize.
_BLOCK = 128
_PER_CACHE_LINE, _ROWS_AHEAD = 16, 4


@kernel
def add_samples(
    x: np.ndarray,
    gradient: np.ndarray,
    origin: np.ndarray,
    input_sums: np.ndarray,
    gradient_sums: np.ndarray,
    square_sums: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Add inputs `start` to `stop` of `x` (n, inputs) and `gradient` (n, outputs, inputs).

    `input_sums` is (inputs, powers), and the other two sums are (outputs, inputs, powers).
    """
    samples, outputs, inputs = gradient.shape
    at = np.uintp  # an unsigned index needs no check for a negative one
    of_inputs = np.empty((INPUT_POWERS, _BLOCK))
    of_gradients, of_squares = (
        np.empty((GRADIENT_POWERS, _BLOCK)),
        np.empty((SQUARE_POWERS, _BLOCK)),
    )
    for left in range(start, stop, _BLOCK):
        width = min(_BLOCK, stop - left)
        _load(of_inputs, input_sums, left, width, INPUT_POWERS)
        for r in range(samples):
            _fetch(x, (r + _ROWS_AHEAD) * inputs + left, width)
            for j in range(width):
                i = at(left + j)
                z, power = np.float64(x[r, i]) - np.float64(origin[i]), 1.0
                for p in range(INPUT_POWERS):
                    of_inputs[p, j] += power
                    power *= z
        _store(of_inputs, input_sums, left, width, INPUT_POWERS)
        for output in range(outputs):
            _load(of_gradients, gradient_sums[output], left, width, GRADIENT_POWERS)
            _load(of_squares, square_sums[output], left, width, SQUARE_POWERS)
            for r in range(samples):
                _fetch(gradient, ((r + _ROWS_AHEAD) * outputs + output) * inputs + left, width)
                for j in range(width):
                    i = at(left + j)
                    z = np.float64(x[r, i]) - np.float64(origin[i])
                    slope = term = np.float64(gradient[r, output, i])
                    for p in range(GRADIENT_POWERS):
                        of_gradients[p, j] += term
                        if p < SQUARE_POWERS:
                            of_squares[p, j] += term * slope
                        term *= z
            _store(of_gradients, gradient_sums[output], left, width, GRADIENT_POWERS)
            _store(of_squares, square_sums[output], left, width, SQUARE_POWERS)


@inlined
def _fetch(values: np.ndarray, first: int, width: int) -> None:
    """Rows lie too far apart for the processor to guess the next one."""
    for j in range(0, width, _PER_CACHE_LINE):
        prefetch(values, first + j)


@inlined
def _load(block: np.ndarray, sums: np.ndarray, left: int, width: int, powers: int) -> None:
    for j in range(width):
        for p in range(powers):
            block[p, j] = sums[np.uintp(left + j), p]


@inlined
def _store(block: np.ndarray, sums: np.ndarray, left: int, width: int, powers: int) -> None:
    for j in range(width):
        for p in range(powers):
            sums[np.uintp(left + j), p] = block[p, j]

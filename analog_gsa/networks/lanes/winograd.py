"""Winograd's F(4×4, 3×3) (Lavin and Gray, 2016).

It turns a 6×6 tile into 4×4 outputs with 36 multiplications per pair of channels instead of 144.
These are its three transforms in one dimension, and their transposes, which take gradients back.
Each reads vectors that lie `step` apart.
"""

import numpy as np

from ..._support._simd import Vectors, fma, inlined, load, store


@inlined
def _get_four(source: np.ndarray, at: int, step: int) -> Vectors:
    return (
        load(source, at),
        load(source, at + step),
        load(source, at + 2 * step),
        load(source, at + 3 * step),
    )


@inlined
def _get_six(source: np.ndarray, at: int, step: int) -> Vectors:
    a, b, c, d = _get_four(source, at, step)
    return a, b, c, d, load(source, at + 4 * step), load(source, at + 5 * step)


@inlined
def put(target: np.ndarray, at: int, step: int, values: Vectors) -> None:
    for k in range(len(values)):
        store(target, at + k * step, values[k])


@inlined
def transform_input(source: np.ndarray, at: int, step: int) -> Vectors:
    d0, d1, d2, d3, d4, d5 = _get_six(source, at, step)
    even, odd = fma(-4, d2, d4), fma(-4, d1, d3)
    wide, narrow = d4 - d2, d3 - d1
    return (
        fma(4, d0 - d2, wide),
        even + odd,
        even - odd,
        fma(2, narrow, wide),
        fma(-2, narrow, wide),
        fma(-4, narrow, d5 - d3),
    )


@inlined
def back_to_input(source: np.ndarray, at: int, step: int) -> Vectors:
    v0, v1, v2, v3, v4, v5 = _get_six(source, at, step)
    even, odd = v1 + v2, v1 - v2
    wide, narrow = v0 + v3 + v4, fma(-4, v5, (v3 - v4) * 2)
    return (
        v0 * 4,
        odd * -4 - narrow,
        (even + v0) * -4 - wide,
        odd + narrow - v5,
        even + wide,
        v5,
    )


@inlined
def transform_kernel(source: np.ndarray, at: int, step: int) -> Vectors:
    g0, g1, g2 = load(source, at), load(source, at + step), load(source, at + 2 * step)
    outer = fma(4, g2, g0)
    return (
        g0 * (1 / 4),
        (g0 + g2 + g1) * (-1 / 6),
        (g0 + g2 - g1) * (-1 / 6),
        fma(2, g1, outer) * (1 / 24),
        fma(-2, g1, outer) * (1 / 24),
        g2,
    )


@inlined
def back_to_kernel(source: np.ndarray, at: int, step: int) -> Vectors:
    u0, u1, u2, u3, u4, u5 = _get_six(source, at, step)
    sum12, sum34 = (u1 + u2) * (-1 / 6), (u3 + u4) * (1 / 24)
    return (
        fma(1 / 4, u0, sum12 + sum34),
        fma(1 / 12, u3 - u4, (u2 - u1) * (1 / 6)),
        fma(4, sum34, sum12 + u5),
    )


@inlined
def transform_output(source: np.ndarray, at: int, step: int) -> Vectors:
    m0, m1, m2, m3, m4, m5 = _get_six(source, at, step)
    sum12, less12, sum34, less34 = m1 + m2, m1 - m2, m3 + m4, m3 - m4
    return (
        m0 + sum12 + sum34,
        fma(2, less34, less12),
        fma(4, sum34, sum12),
        fma(8, less34, less12) + m5,
    )


@inlined
def back_from_output(source: np.ndarray, at: int, step: int) -> Vectors:
    y0, y1, y2, y3 = _get_four(source, at, step)
    sum12, less12 = y0 + y2, y1 + y3
    sum34, less34 = fma(4, y2, y0), fma(8, y3, y1 + y1)
    return y0, sum12 + less12, sum12 - less12, sum34 + less34, sum34 - less34, y3

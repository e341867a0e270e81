"""Checks of the arrays that estimators are given. They run before any state changes."""

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .accumulate import all_finite
from .moments import Moments


def column_names(table: ArrayLike) -> tuple[str, ...] | None:
    """The names in a DataFrame or Series; None for an array."""
    if hasattr(table, "columns"):
        return tuple(str(name) for name in table.columns)
    name = getattr(table, "name", None)
    return None if name is None else (str(name),)


def in_order(table: ArrayLike, known: tuple[str, ...] | None, label: str) -> ArrayLike:
    """`table` with its columns in the order of earlier batches."""
    names = column_names(table)
    if names is None or known is None or names == known or not hasattr(table, "columns"):
        return table
    if sorted(names) != sorted(known) or len(set(names)) < len(names):
        odd = sorted(set(names) ^ set(known)) or names
        raise InputError(
            f"{label} has other columns than before: {len(odd)} differ, the first is '{odd[0]}'. "
            "Give every batch the same columns."
        )
    place = {name: k for k, name in enumerate(names)}
    return table.iloc[:, [place[name] for name in known]]  # type: ignore[union-attr]


def as_floats(values: ArrayLike, label: str) -> np.ndarray:
    """`values` itself if it is a float32 or float64 array, else a float64 copy."""
    if np.ma.is_masked(values):
        values = np.ma.asarray(values, np.float64).filled(np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise TypeError("it is complex")
        return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{label} must be a rectangular array of real numbers ({error}). "
            "Give categories as integer codes, and drop rows with missing values."
        ) from None


def require_finite(matrix: np.ndarray, label: str, names: tuple[str, ...] | None = None) -> None:
    if np.isfinite(matrix).all() if matrix.size < 10_000 else all_finite(matrix):
        return
    bad = ~np.isfinite(matrix)
    row, column = np.unravel_index(bad.argmax(), bad.shape)
    name = f" ('{names[column]}')" if names else ""
    raise InputError(
        f"{label} holds {bad.sum():,} NaN or infinite value(s); the first is "
        f"{matrix[row, column]} at row {row}, column {column}{name}. Drop or mend those rows."
    )


def require_shapes(x: np.ndarray, y: np.ndarray, inputs: int | None, outputs: int | None) -> None:
    """`inputs` and `outputs` are what earlier batches had, if any."""
    if x.ndim != 2 or x.shape[1] == 0:
        raise InputError(f"x has shape {x.shape}; it must be (samples, inputs).")
    if y.ndim not in (1, 2) or len(y) != len(x) or y.shape[1:] == (0,):
        raise InputError(
            f"y has shape {y.shape}; for x of shape {x.shape} it must be ({len(x)},) "
            f"or ({len(x)}, outputs)."
        )
    if inputs not in (None, x.shape[1]):
        raise InputError(f"x has shape {x.shape}; this estimator takes {inputs:,} inputs.")
    if outputs not in (None, 1 if y.ndim == 1 else y.shape[1]):
        raise InputError(f"y has shape {y.shape}; this estimator takes {outputs} output(s).")


def require_two_samples(count: int) -> None:
    if count < 2:
        raise InputError("Indices need at least 2 samples. Add more first.")


def signal_variance(
    moments: Moments | None, noise: np.ndarray | float, names: tuple[str, ...] | None, lenient: bool
) -> np.ndarray:
    """The denominator of the indices: each output's variance, less `noise`.

    With `lenient`, an output without variance gets 0 and no error, as long as another has some.
    """
    require_two_samples(moments.count if moments else 0)
    assert moments is not None
    signal = moments.variance - noise
    constant = moments.extremes[0] == moments.extremes[-1]
    if lenient and (~constant & (signal > 0)).any():
        return np.where(constant, 0, signal.clip(0))
    k = int(np.argmax(constant if constant.any() else signal <= 0))
    label = f"'{names[k]}'" if names else k
    if constant.any():
        raise InputError(
            f"{constant.sum()} output(s) are constant over all {moments.count:,} samples; the "
            f"first is output {label}, always {moments.extremes[0, k]:g}. A constant has no "
            "Sobol' indices: leave it out, or add samples in which it varies."
        )
    if signal[k] <= 0:
        raise InputError(
            f"Output {label} varies no more than the subsets of the examples alone make it vary. "
            "Use larger subsets or more samples."
        )
    return signal

"""What an estimator returns."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr

from ..errors import InputError
from .screen import STRONG_SKEW, Null, PerOutput, Screen, benjamini_hochberg


@dataclass(frozen=True)
class MainEffect:
    """The output's mean, with its standard error, over stretches [left, right) of one input."""

    left: np.ndarray
    right: np.ndarray
    share: np.ndarray
    mean: np.ndarray
    error: np.ndarray | None = None
    """None for a fitted curve."""


@dataclass(frozen=True, kw_only=True)
class SobolResult:
    """First-order indices with their uncertainty.

    Arrays have shape (inputs,) if `y` was one-dimensional, else (inputs, outputs). `mean`,
    `variance` and `skewness` describe the output: a number each, or one per output.
    """

    first_order: np.ndarray
    standard_error: np.ndarray
    ci_low: np.ndarray
    """With `ci_high`, a 95% confidence interval."""
    ci_high: np.ndarray
    p_value: np.ndarray
    """The p-value of the hypothesis that the input has no effect."""
    samples: int
    mean: PerOutput
    variance: PerOutput
    skewness: PerOutput
    names: tuple[str, ...] | None = None
    """The columns of `x`, if it was a DataFrame."""
    output_names: tuple[str, ...] | None = None
    _nulls: tuple[Null, ...] = field(default=(), repr=False)
    """One per output. Without them, each index is held against its own standard error."""

    def screen(self, sigmas: float | None = None, *, fdr: float | None = None) -> Screen:
        """Keep the indices that stand out from noise, by one of two rules.

        `sigmas=k` is the paper's: keep what exceeds k times the noise scale. `fdr=q` holds the
        expected share of inert inputs among those kept to q (Benjamini-Hochberg). With neither,
        `fdr=0.05`.
        """
        if sigmas is not None and fdr is not None:
            raise InputError("Give sigmas or fdr, not both.")
        if sigmas is not None and not 0 <= sigmas < np.inf:
            raise InputError(f"sigmas is {sigmas}; give 0 or more, such as 4.")
        if fdr is not None and not 0 < fdr < 1:
            raise InputError(f"fdr is {fdr}; give a share between 0 and 1, such as 0.05.")
        flat = self.first_order.ndim == 1
        parts = [self._screen_one(k, sigmas, fdr or 0.05) for k in range(np.size(self.mean))]
        if flat:
            return parts[0]
        figures = ("threshold", "retained_sum", "expected_false", "sigma", "sigma_source")
        return Screen(
            retained=np.stack([part.retained for part in parts], axis=1),
            retained_sums={k: np.array([p.retained_sums[k] for p in parts]) for k in (3, 4, 5)},
            notes=tuple(note for part in parts for note in part.notes),
            **{name: np.array([getattr(part, name) for part in parts]) for name in figures},
        )

    def _screen_one(self, output: int, sigmas: float | None, fdr: float) -> Screen:
        index, error, p_value = (
            values.reshape(len(values), -1)[:, output]
            for values in (self.first_order, self.standard_error, self.p_value)
        )
        label = f"'{self.output_names[output]}'" if self.output_names else output
        notes = []
        null = self._nulls[output] if self._nulls else None
        sigma, source = null.scale(index) if null else (float(np.median(error)), "standard errors")
        scale = sigma if null else error

        if sigmas is None:
            retained = benjamini_hochberg(p_value, fdr)
            false = len(index) * p_value[retained].max(initial=0.0)
        else:
            retained = index > sigmas * scale
            false = null.passing(sigmas * sigma) if null else len(index) * ndtr(-sigmas)
        threshold = index[retained].min() if retained.any() else np.nan
        if sigmas is not None and null:
            threshold = sigmas * sigma
            if source == "theory":
                notes.append(
                    f"Output {label}: only {(index < 0).sum()} estimates are negative, too few to "
                    "give sigma, so the k-sigma rule uses the theoretical null scale."
                )
            skewness = np.ravel(self.skewness)[output]
            if abs(skewness) > STRONG_SKEW:
                notes.append(
                    f"Output {label} is strongly skewed (skewness {skewness:.1f}), so the k-sigma "
                    "rule may keep more inert inputs than expected. The FDR screen allows for it."
                )
                warnings.warn(notes[-1], stacklevel=3)
        return Screen(
            retained=retained,
            threshold=float(threshold),
            retained_sum=float(index[retained].sum()),
            expected_false=float(min(false, retained.sum())),
            sigma=sigma,
            sigma_source=source,
            retained_sums={k: float(index[index > k * scale].sum()) for k in (3, 4, 5)},
            notes=tuple(notes),
        )


def first_output(result: SobolResult) -> SobolResult:
    """`result` without the output axis, for a one-dimensional `y`."""
    changes: dict[str, PerOutput] = {}
    for name, value in vars(result).items():
        if isinstance(value, np.ndarray):
            changes[name] = value[:, 0] if value.ndim == 2 else float(value[0])
    return replace(result, **changes)

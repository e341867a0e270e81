"""What a binned study would report, given the true indices.

With N realizations and M bins, the binned estimate of a small index S is close to

    c * (chi2(M - 1, N * S / c) - (M - 1)) / N

where chi2 is noncentral, and c is the factor by which image subsets raise the output's variance.
"""

from dataclasses import dataclass

import numpy as np

from .listing import Listing, listing_of

BINS = 50
DRAWS = 200


@dataclass(frozen=True)
class BinnedStudy:
    """What sets the noise of a binned study."""

    realizations: int
    variance_factor: float = 1.0

    def estimates(self, indices: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One draw of its estimates. An index that was estimated below zero counts as zero."""
        unit, freedom = self.variance_factor / self.realizations, BINS - 1
        return unit * (rng.noncentral_chisquare(freedom, indices.clip(0) / unit) - freedom)

    def predict(
        self,
        indices: np.ndarray,
        layers: np.ndarray,
        papers_layer: int,
        scale_error: float = 0.0,
        draws: int = DRAWS,
    ) -> list[Listing]:
        """The lists of many such studies.

        Gradient indices share an error: all are too large or too small by much the same factor.
        `scale_error` is the standard deviation of its logarithm, and each study draws its own.
        """
        rng = np.random.default_rng(0)
        scales = rng.lognormal(0, scale_error, draws)
        return [
            listing_of(self.estimates(scale * indices, rng), layers, papers_layer)
            for scale in scales
        ]


@dataclass(frozen=True)
class AccuracySubsets:
    """An accuracy over `images`, measured on a fresh `subset` of them in each realization.

    `mean` and `std` are those of the accuracy over all images. Given that accuracy, a subset's
    count of right answers is hypergeometric, so its noise is known exactly.
    """

    mean: float
    std: float
    subset: int
    images: int

    @property
    def _noise(self) -> float:
        """At accuracy p, a subset's noise has this times p (1 - p) as its variance."""
        return (self.images - self.subset) / (self.images - 1) / self.subset

    @property
    def variance_factor(self) -> float:
        return 1 + self._noise * (self.mean * (1 - self.mean) - self.std**2) / self.std**2

    def skewness_on_all_images(self, measured: float) -> float:
        """Take the subsets' noise out of a `measured` skewness, by the law of total cumulance."""
        mean, variance = self.mean, self.std**2
        # At accuracy p, the noise has `third` times p (1 - p) (1 - 2 p) as its third moment.
        third = self._noise * (self.images - 2 * self.subset) / (self.images - 2) / self.subset
        measured_moment = measured * (self.variance_factor * variance) ** 1.5
        of_noise = (1 - 2 * mean) * (
            3 * self._noise * variance + third * (mean * (1 - mean) - 3 * variance)
        )
        moment = (measured_moment - of_noise) / (1 - 3 * self._noise + 2 * third)
        return moment / self.std**3

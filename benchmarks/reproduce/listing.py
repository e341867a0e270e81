"""The figures by which the paper describes a list of weights, and its rule for making the list."""

from dataclasses import dataclass

import numpy as np

SIGMAS = 4


@dataclass(frozen=True, kw_only=True)
class Listing:
    """What the paper's rule keeps. A figure that its source does not give is None."""

    threshold: float
    listed: float
    sum_at_3: float
    sum_at_4: float
    sum_at_5: float
    leading_layer: int
    """The layer whose listed indices have the largest sum."""
    leading_listed: float | None = None
    leading_sum: float | None = None
    top_ten_sum: float | None = None
    top_ten_in_layer: float
    """How many of the ten largest indices are in the layer that leads in the paper."""


def listing_of(estimates: np.ndarray, layers: np.ndarray, papers_layer: int) -> Listing:
    """Apply the paper's rule to binned `estimates` (weights,). `layers` has each weight's layer."""
    negative = estimates[estimates < 0]
    sigma = float(np.sqrt(np.mean(negative**2))) if len(negative) else 0.0
    listed = estimates > SIGMAS * sigma
    layer_sums = np.bincount(layers[listed], estimates[listed], minlength=1)
    leading = int(layer_sums.argmax())
    top_ten = np.argpartition(estimates, -10)[-10:]
    return Listing(
        threshold=SIGMAS * sigma,
        listed=int(listed.sum()),
        sum_at_3=float(estimates[estimates > 3 * sigma].sum()),
        sum_at_4=float(estimates[listed].sum()),
        sum_at_5=float(estimates[estimates > 5 * sigma].sum()),
        leading_layer=leading,
        leading_listed=int((layers[listed] == leading).sum()),
        leading_sum=float(layer_sums[leading]),
        top_ten_sum=float(estimates[top_ten].sum()),
        top_ten_in_layer=int((layers[top_ten] == papers_layer).sum()),
    )

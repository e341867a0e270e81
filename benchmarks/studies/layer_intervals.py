"""How often the intervals of `explain` hold the exact closed and total indices of a layer."""

import numpy as np

from ..publish import publish, table
from .analytic_layers import HEAVY, LIKE_RESNET, RARE_FAILURES


def layer_coverage() -> None:
    cases = [(LIKE_RESNET, 240), (HEAVY, 240), (RARE_FAILURES, 240), (LIKE_RESNET, 60)]
    rows = []
    for number, (network, samples) in enumerate(cases):
        held, widths = network.coverage(samples, 2000, np.random.default_rng([6, number]))
        for k, kind in enumerate(("closed", "total")):
            figures = zip(network.exact()[k], held[k], widths[k], strict=True)
            cells = [
                f"**{share:.1%}** ({index:.3f}; {width:.2f})" for index, share, width in figures
            ]
            rows.append((network.name, f"{network.skewness:.1f}", samples, kind, *cells))
    layers = [f"Layer {number}" for number in range(1, len(HEAVY.shares) + 1)]
    headings = ("Output", "Skewness", "Realizations", "Index", *layers)
    publish("studies.md", "layer-coverage", table(headings, rows))


STUDIES = (layer_coverage,)

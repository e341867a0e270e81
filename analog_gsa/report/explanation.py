"""What explanation.json says, in words."""

from ..results.explanation import Explanation, Remedy

_OUTLYING = 1.5
"""A peak stands out if, over its layer's root mean square, it is this many times the usual."""


def cause(explanation: Explanation) -> str:
    layers = sorted(explanation.layers, key=lambda layer: -layer.total)
    top, others = layers[0], sorted(layer.peak_over_rms for layer in layers[1:])
    # Sampling error can take the estimates out of their order, 0 <= closed <= total <= 1.
    total = min(top.total, 1)
    closed = min(max(top.closed, 0), total)
    direction = "higher" if top.mean_gain >= 0 else "lower"
    text = (
        f"Layer {top.layer} ({top.layer_name}) has a part in {total:.0%} of the variance of "
        f"{explanation.output}, and causes {closed:.0%} by itself. Without its errors the mean "
        f"would be {abs(top.mean_gain):.2g} {direction}. Its largest "
        f"weight is {top.peak_over_rms:.3g} times its root mean square"
    )
    if not others:
        return f"{text}."
    usual = f"{others[0]:.2g} to {others[-1]:.2g}" if len(others) > 1 else f"{others[0]:.2g}"
    text += f" ({usual} in the other layers)"
    by_column = next((r for r in explanation.remedies if r.change == "scaling: column"), None)
    # Only where a remedy bears it out: a column's own scale is what frees it of that weight.
    if top.peak_over_rms > _OUTLYING * others[len(others) // 2] and by_column:
        if by_column.std_interval[1] < explanation.remedies[0].std:
            return f"{text}, and sets the scale of all the layer's errors."
    return f"{text}."


def best_remedy(explanation: Explanation) -> Remedy | None:
    """The best that helps beyond sampling error; one that keeps all layers analog comes first."""
    none, *remedies = explanation.remedies

    def shortfall(remedy: Remedy) -> float:
        if explanation.better:
            return -explanation.better * remedy.mean
        return (remedy.mean - none.nominal) ** 2 + remedy.std**2

    def helps(remedy: Remedy) -> bool:
        if explanation.better:
            return all(explanation.better * end > 0 for end in remedy.mean_gain_interval)
        return remedy.std_interval[1] < none.std and shortfall(remedy) < shortfall(none)

    helping = [
        tried for tried in remedies if helps(tried) and tried not in explanation.stopped_early
    ]
    return min(helping, key=lambda r: (r.digital_weights > 0, shortfall(r)), default=None)


def remedy(explanation: Explanation) -> str:
    none, best = explanation.remedies[0], best_remedy(explanation)
    if best is None:
        return "None of the remedies that were tried helps beyond sampling error."
    return (
        f"With '{best.change}' and no precise cell, the mean goes from {none.mean:.4g} to "
        f"{best.mean:.4g}, and the standard deviation from {none.std:.3g} to {best.std:.3g}. "
        f"Without errors it scores {best.nominal:.4g}, against {none.nominal:.4g}."
    )


def remedy_cost(remedy: Remedy) -> str:
    if remedy.digital_weights:
        return f"{remedy.digital_weights:,} weights made digital"
    if remedy.change.startswith("calibration"):
        return "products on every chip, which are taken here as exact and unlimited"
    if "scaling" in remedy.change:
        return f"a digital gain on each column{' and row' * ('row_scaling' in remedy.change)}"
    return "a change of the mapping"


def remarks(explanation: Explanation) -> list[str]:
    """Which remedies got fewer chips, and which were not tried."""
    if not explanation.stopped_early:
        return explanation.notes
    stopped = (
        "Remedies that could not be the best by a margin that matters got only the first of the "
        f"chips, and have wider intervals. The layers got {explanation.samples:,} realizations."
    )
    return [stopped, *explanation.notes]

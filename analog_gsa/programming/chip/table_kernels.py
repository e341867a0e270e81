"""Looking up many conductances in a table."""

import numpy as np

from ..._support._simd import kernel


@kernel
def interpolate(
    wanted: np.ndarray, known: np.ndarray, values: np.ndarray, found: np.ndarray
) -> None:
    """As `np.interp` for both rows of `values`, but it guesses the place to search from."""
    last = len(known) - 1
    per_unit = last / (known[last] - known[0])
    means, variances = values[0], values[1]
    reciprocal_steps = 1 / np.maximum(known[1:] - known[:-1], 1e-30)
    for n in range(len(wanted)):
        g = min(max(wanted[n], known[0]), known[last])
        i = min(int((g - known[0]) * per_unit), last - 1)
        while known[i] > g:
            i -= 1
        while i < last - 1 and known[i + 1] <= g:
            i += 1
        share = (g - known[i]) * reciprocal_steps[i] if g < known[last] else 1.0
        if wanted[n] < known[0]:  # a device with few levels has its first one several times
            i, share = 0, 0.0
        found[0, n] = means[i] + share * (means[i + 1] - means[i])
        found[1, n] = variances[i] + share * (variances[i + 1] - variances[i])


@kernel
def look_up(table: np.ndarray, steps: np.ndarray, found: np.ndarray) -> None:
    """Set `found` to `table[steps].T`, with the steps rounded and kept within the table."""
    for n in range(len(steps)):
        step = min(max(int(np.rint(steps[n])), 0), len(table) - 1)
        for k in range(len(found)):
            found[k, n] = table[step, k]

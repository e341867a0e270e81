"""What is known of a block's conductances: from their targets, and then from its products."""

import numpy as np

_VALUES_AT_ONCE = 2**22
_JITTER = 1e-5
"""Of each product's variance. It keeps probes that repeat one another solvable in float32."""


class Belief:
    """Arrays are (depth, width), in effective conductance, and 0 on the rows not yet written."""

    def __init__(self, depth: int, width: int) -> None:
        self.mean = np.zeros((depth, width), np.float32)
        """Before any product is taken into account, like `variance`."""
        self.variance = np.zeros((depth, width), np.float32)
        self._probes = np.zeros((0, depth), np.float32)
        self._innovations = np.zeros((0, width), np.float32)
        self._noise = np.zeros((0, width), np.float32)

    def observe(self, probes: np.ndarray, innovations: np.ndarray, noise: np.ndarray) -> None:
        """Add innovations, the products less `probes @ mean`, and their noise's variance.

        Both are (probes, width). A product with infinite noise tells nothing.
        """
        used = probes.any(axis=1)  # a probe may be meant for another block
        self._probes = np.concatenate([self._probes, probes[used]], dtype=np.float32)
        self._innovations = np.concatenate([self._innovations, innovations[used]], dtype=np.float32)
        self._noise = np.concatenate([self._noise, noise[used]], dtype=np.float32)

    def expected(self) -> np.ndarray:
        """`mean + V M' inverse(M V M' + N) (y - M mean)` for each column, with M the probes.

        This is the Kalman update: the gain `V M' inverse(M V M' + N)` times the innovation.
        """
        probes, (count, depth) = self._probes, self._probes.shape
        if not count:
            return self.mean.copy()
        upper, lower = np.triu_indices(count)
        pairs = (probes[upper] * probes[lower]).T  # (depth, pairs of probes)
        pair_number = np.empty((count, count), np.intp)
        pair_number[upper, lower] = pair_number[lower, upper] = np.arange(len(upper))
        expected, step = self.mean.copy(), max(1, _VALUES_AT_ONCE // max(count**2, depth))
        for start in range(0, expected.shape[1], step):
            part = slice(start, start + step)
            covariance = (self.variance[:, part].T @ pairs)[:, pair_number]
            from_errors = covariance[:, np.arange(count), np.arange(count)]
            noise = np.minimum(self._noise[:, part].T, 1e12 * from_errors.max())
            covariance[:, np.arange(count), np.arange(count)] += (
                noise + _JITTER * from_errors + 1e-20
            )
            weights = np.linalg.solve(covariance, self._innovations[:, part].T[..., None])[..., 0]
            expected[:, part] += self.variance[:, part] * (probes.T @ weights.T)
        return expected

"""What a block's Fisher matrix says should be done about an error."""

from functools import cached_property

import numpy as np


class BlockMetric:
    """Works out shifts and offsets from a block's damped Fisher matrix F.

    The last row of F is that of the digital offset. Without `has_offset`, it is unused.
    """

    def __init__(self, fisher: np.ndarray, has_offset: bool) -> None:
        self._fisher = fisher
        self.mean_input = fisher[-1, :-1] / fisher[-1, -1] * np.float32(has_offset)
        """Weighted by the loss. The offset that cancels errors e is `-mean_input @ e`."""

    def centred(self) -> np.ndarray:
        """F (depth, depth) once the offset has cancelled what it can, in float64."""
        mean = self.mean_input.astype(float)
        return self._fisher[:-1, :-1] - np.outer(mean, mean * self._fisher[-1, -1])

    def centred_times(self, vectors: np.ndarray) -> np.ndarray:
        """`centred() @ vectors`, in float32."""
        along_mean = self._fisher[-1, -1] * (self.mean_input @ vectors)
        return self._fisher[:-1, :-1] @ vectors - np.outer(self.mean_input, along_mean)

    @cached_property
    def centred_diagonal(self) -> np.ndarray:
        return self._fisher.diagonal()[:-1] - self.mean_input**2 * self._fisher[-1, -1]

    def shift_matrices(self, round_of_row: np.ndarray, rounds: int) -> list[np.ndarray]:
        """Return a matrix for each round, which turns earlier rows' errors into its shifts.

        With S all rows that are still unwritten and O the others, that is this round's part of
        `-inverse(F[S, S]) @ F[S, O]`.
        """
        centred, matrices = self.centred(), []
        for number in range(rounds):
            unwritten = round_of_row >= number
            own = round_of_row[unwritten] == number
            coupling = centred[np.ix_(unwritten, ~unwritten)]
            if coupling.size:
                coupling = -np.linalg.solve(centred[np.ix_(unwritten, unwritten)], coupling)
            matrices.append(coupling[own].astype(np.float32))
        return matrices

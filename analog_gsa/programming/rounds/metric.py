"""What a block's Fisher matrix says should be done about an error."""

from collections.abc import Iterator

import numpy as np

from ...crossbar import LargeArray


class BlockMetric:
    """Works out shifts and offsets from a block's damped Fisher matrix F.

    The last row of F is that of the digital offset. Without `has_offset`, it is unused.
    """

    def __init__(self, fisher: LargeArray, has_offset: bool) -> None:
        self._fisher, fisher = fisher, np.asarray(fisher)
        self._of_offset = fisher[-1, -1]
        self.mean_input = fisher[-1, :-1] / self._of_offset * np.float32(has_offset)
        """Weighted by the loss. The offset that cancels errors e is `-mean_input @ e`."""
        self.centred_diagonal = fisher.diagonal()[:-1] - self.mean_input**2 * self._of_offset

    def centred(self) -> np.ndarray:
        """Return a new F (depth, depth), once the offset has cancelled what it can."""
        centred = np.outer(self.mean_input, self.mean_input * -self._of_offset)
        centred += self._fisher[:-1, :-1]
        return centred

    def centred_times(self, vectors: np.ndarray) -> np.ndarray:
        """Return `centred() @ vectors`."""
        along_mean = self._of_offset * (self.mean_input @ vectors)
        return self._fisher[:-1, :-1] @ vectors - np.outer(self.mean_input, along_mean)

    def cholesky_rows(
        self, round_of_row: np.ndarray, rounds: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Factorize the centred F as U' U in float64, from the last round back to the second.

        For each, this yields its rows of U: the triangle on its own rows, and the part on the rows
        of all earlier rounds. As in GPTQ, that one factor serves all rounds.
        """
        from scipy import linalg  # slow to load, and `export` needs none

        mean = self.mean_input.astype(float)
        later: list[tuple[np.ndarray, np.ndarray]] = []
        for number in range(rounds - 1, 0, -1):
            rows, earlier = round_of_row == number, round_of_row < number
            remainder = np.outer(mean[rows], mean * -self._of_offset)
            remainder += self._fisher[:-1, :-1][rows]
            for covered, factor in later:
                remainder[:, covered] -= factor[:, rows[covered]].T @ factor
            triangle = np.linalg.cholesky(remainder[:, rows]).T
            factor = linalg.solve_triangular(
                triangle, remainder[:, earlier], "T", check_finite=False
            )
            later.append((earlier, factor))
            yield triangle, factor

    def shift_matrices(self, round_of_row: np.ndarray, rounds: int) -> list[np.ndarray]:
        """Return a matrix for each round, which turns earlier rows' errors into its shifts.

        With S all rows that are still unwritten and O the others, that is this round's part of
        `-inverse(F[S, S]) @ F[S, O]`.
        """
        from scipy import linalg

        matrices = [
            -linalg.solve_triangular(triangle, factor, check_finite=False).astype(np.float32)
            for triangle, factor in self.cholesky_rows(round_of_row, rounds)
        ]
        return [np.zeros((np.sum(round_of_row == 0), 0), np.float32), *reversed(matrices)]

"""What a pass keeps of the inputs, to judge whether the rows are independent."""

import numpy as np

from .sampling import Lowest, Reservoir, row_hashes

ROWS, COLUMNS = 2048, 32
_HASHES = 8192


class Probe:
    """Samples of up to `COLUMNS` inputs: the first, the last, and some from between."""

    def __init__(self, inputs: int) -> None:
        ends = np.r_[np.arange(inputs)[:8], np.arange(inputs)[-8:]]
        spread = np.linspace(0, inputs - 1, COLUMNS - len(ends)).astype(int)
        self.columns = np.arange(inputs) if inputs <= COLUMNS else np.union1d(ends, spread)
        self.random = Reservoir(ROWS, len(self.columns))
        self.random_hashes = Reservoir(ROWS, 1)
        """Hashes of all inputs, for the same rows as `random`."""
        self.lowest_hashes = Lowest(_HASHES)
        self.slabs = [Lowest(ROWS // 2) for _ in self.columns]
        """Per column, the rows in which it is nearest to one typical value."""
        self.by_label: dict[str, Lowest] = {}
        """Per label column, all the rows of some of its values."""
        self.changes = np.zeros((0, inputs), bool)
        """For the first rows, which inputs differ from the row before."""
        self._centres = np.empty(0)

    @property
    def rows(self) -> int:
        return self.random.seen

    def add(self, x: np.ndarray, labels: dict[str, np.ndarray]) -> None:
        chosen = x if x.shape[1] == len(self.columns) else x[:, self.columns]
        if not self.rows:
            self._centres = np.quantile(chosen, 0.5, axis=0, method="lower")
            self.changes = x[1:ROWS] != x[:ROWS][:-1]
        hashes = (row_hashes(x) >> np.uint64(11)).astype(np.float64)
        self.random.add(chosen)
        self.random_hashes.add(hashes[:, None])
        self.lowest_hashes.add(hashes, x[:, :0])
        for column, centre, slab in zip(chosen.T, self._centres, self.slabs, strict=True):
            slab.add(np.abs(column - centre), chosen)
        for name, codes in labels.items():
            known = np.isfinite(codes)
            sample = self.by_label.setdefault(name, Lowest(4 * ROWS))
            sample.add(row_hashes(codes[known, None]), chosen[known])

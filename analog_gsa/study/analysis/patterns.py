"""Signs that the rows of a sample (rows, columns) were not drawn independently.

Each looks at the inputs alone, so acting on it does not bias the indices.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from .sampling import row_hashes

FINE = 0.1
"""A column is finely graded if two rows share its value with less than this probability."""


def tied_pairs(values: np.ndarray) -> float:
    counts = np.unique(values, return_counts=True)[1]
    return float(counts @ (counts - 1) / 2)


def tie_chances(sample: np.ndarray) -> np.ndarray:
    """Per column, the probability that two rows have the same value."""
    pairs = max(len(sample) * (len(sample) - 1) / 2, 1)
    return np.array([tied_pairs(column) / pairs for column in sample.T])


def row_tie_chance(sample: np.ndarray) -> float:
    """The probability that two independent rows are equal in every column.

    Correlation crowds the rows, by 1 / sqrt(det R) if the columns are normal.
    """
    chances = tie_chances(sample)
    graded = distinct_rows(sample)[:, chances < FINE]
    if not 2 <= graded.shape[1] <= len(graded) / 10:
        return float(np.prod(chances))
    spectrum = np.linalg.eigvalsh(np.corrcoef(rankdata(graded, axis=0).T))
    return float(np.prod(chances) / np.sqrt(np.prod(spectrum.clip(0.01))))


def distinct_rows(sample: np.ndarray, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
    return sample[np.unique(row_hashes(sample[:, columns]), return_index=True)[1]]


def is_orthogonal(design: np.ndarray) -> bool:
    """Whether few-valued columns are exactly uncorrelated, as in a fractional factorial."""
    varying = design[:, np.ptp(design, axis=0) > 0]
    if varying.shape[1] < 2:
        return False
    correlation = np.corrcoef(rankdata(varying, axis=0).T)
    return bool(np.abs(correlation - np.eye(len(correlation))).max() < 1e-9)


def reuses_draws(column: np.ndarray) -> bool:
    """Whether values that look drawn from a continuum come up again and again.

    Rounded values and the levels of a sweep repeat too, but they are regularly spaced. The levels
    of an uneven converter are not, but neighbouring ones are about equally common.
    """
    values, counts = np.unique(column, return_counts=True)
    if len(values) < 20 or np.mean(counts > 1) < 0.35:
        return False
    growth = np.diff(np.log(np.diff(values)))
    regular = max(np.mean(np.abs(growth) < 0.05), np.mean(np.abs(np.diff(growth)) < 0.05))
    smooth_counts = np.var(np.diff(counts)) < np.var(counts)
    return bool(regular < 0.15 and not smooth_counts)


def tied_with(sample: np.ndarray, column: int) -> np.ndarray:
    """A mask of the columns that agree far more often than by chance where `column` does."""
    rng = np.random.default_rng(0)
    ordered = sample[np.lexsort((rng.random(len(sample)), sample[:, column]))]
    equal = ordered[1:] == ordered[:-1]
    equal = equal[equal[:, column]]
    if len(equal) < max(8, len(sample) / 200):
        return np.zeros(sample.shape[1], bool)
    chances = tie_chances(sample)
    expected = np.minimum(5 * chances, (1 + chances) / 2) * len(equal)
    tied = (equal.sum(axis=0) > np.maximum(expected + 5, 0.04 * len(equal))) & (chances < FINE)
    tied[column] = False
    return tied


def follows(sample: np.ndarray, column: int, other: int) -> bool:
    """Whether `other` is nearly a smooth function of `column`, as a derived quantity is."""
    values, first = np.unique(sample[:, column], return_index=True)
    ranks = rankdata(sample[first, other])
    return len(values) > 3 and bool(np.mean(np.diff(ranks) ** 2) < 0.6 * np.var(ranks))


def steps_one_at_a_time(changes: np.ndarray) -> bool:
    """Whether successive rows change one input each, and each in turn, as Morris's paths do.

    `changes` is (steps, inputs). A sorted factorial also changes one, but mostly the same one.
    """
    single = changes.sum(axis=1) == 1
    if changes.shape[1] < 3 or single.sum() < 10 or single.mean() < 0.7:
        return False
    moved = changes[single].argmax(axis=1)
    turns = np.bincount(moved)
    turns = turns[turns > 0]
    in_turn = turns.max() <= 1.3 * np.median(turns) + 1 and np.mean(np.diff(moved) == 0) < 0.2
    return bool(len(turns) >= 3 and in_turn)


def varies_about_one_point(sample: np.ndarray) -> bool:
    """Whether every row departs from one base point in at most one input."""
    departs = sample != np.median(sample, axis=0)
    shares = departs.mean(axis=0)
    if departs.sum(axis=1).max() > 1 or all(len(np.unique(column)) < 3 for column in sample.T):
        return False
    double_departures_by_chance = len(sample) * (shares.sum() ** 2 - shares @ shares) / 2
    return bool(double_departures_by_chance > 6)


def _one_step_apart(sample: np.ndarray) -> np.ndarray:
    """A mask (rows, columns): whether another row differs from this one in that column alone."""
    rows, found = distinct_rows(sample), []
    for column in range(rows.shape[1]):
        others = row_hashes(np.delete(rows, column, axis=1))
        _, group, counts = np.unique(others, return_inverse=True, return_counts=True)
        found.append(counts[group] > 1)
    return np.array(found).T


def has_single_steps(sample: np.ndarray) -> bool:
    """Whether, in any order, rows are one input apart far more often than by chance."""
    sample = sample[:, np.ptp(sample, axis=0) > 0]
    if sample.shape[1] < 3 or len(sample) < 20:
        return False
    steps = _one_step_apart(sample)
    if steps.any(axis=1).mean() < 0.6 or steps.any(axis=0).mean() < 0.9:
        return False
    rng = np.random.default_rng(0)
    by_chance = max(_one_step_apart(rng.permuted(sample, axis=0)).mean() for _ in range(3))
    return bool(steps.mean() > 2.5 * by_chance)


def _free_columns(sample: np.ndarray) -> np.ndarray:
    """Up to 8 finely graded columns that are no functions of one another, as even ranks."""
    rng = np.random.default_rng(0)
    ranks: list[np.ndarray] = []
    orders: list[np.ndarray] = []
    for column in sample.T[tie_chances(sample) < FINE / 2]:
        order = np.lexsort((rng.random(len(column)), column))
        rank = np.argsort(order) / len(order)
        # Coarse stretches, since repeats also make neighbours in one column alike in the others.
        means = ([part.mean() for part in np.array_split(rank[by], 5)] for by in orders)
        if all(np.var(stretches) < 0.7 * rank.var() for stretches in means):
            ranks.append(rank)
            orders.append(order)
        if len(ranks) == 8:
            break
    return np.array(ranks).reshape(-1, len(sample)).T


def has_tight_clusters(sample: np.ndarray) -> bool:
    """Whether rows come in clumps of near copies.

    Inputs that depend on each other also bring rows closer than shuffled columns would. But under
    any smooth density in D dimensions, the log distance to the k-th neighbour grows by 1 / (k D)
    from one k to the next, whereas it leaps where a clump ends, and then slows again.
    """
    points = _free_columns(sample) if len(sample) >= 30 else sample[:, :0]
    if points.shape[1] < 2:
        return False
    rng = np.random.default_rng(0)
    shuffled = rng.permuted(points, axis=0)
    by_chance = KDTree(shuffled).query(shuffled[:512], 2)[0][:, 1]
    nearest = KDTree(points).query(points[:: len(points) // 512 + 1], 2)[0][:, 1]
    if np.mean(nearest < np.quantile(by_chance, 0.1)) < 0.2 + 1.5 / np.sqrt(len(points)):
        return False
    # Thinning brings the end of a large clump within reach.
    for size in sorted({len(points), min(len(points), 300)}):
        part = rng.permutation(points)[:size]
        reach = min(40, size // 4)
        distances = KDTree(part).query(part, reach + 1)[0][:, 1:]
        growth = np.diff(np.log(distances).mean(axis=0)) * np.arange(1, reach)
        leap = max(growth[k] / np.median(growth[k + 1 :]) for k in range(len(growth) - 3))
        if leap > 1.25 + 6 / np.sqrt(size):
            return True
    return False


def spread_of_means(sums: np.ndarray, counts: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Per column, the variance between groups over what independent rows would give.

    `sums` is (groups, columns), `counts` (groups,), and `variance` (columns,) is over all rows.
    """
    between = counts @ (sums / counts[:, None] - sums.sum(axis=0) / counts.sum()) ** 2
    scale = (len(counts) - 1) * variance
    return np.divide(between, scale, out=np.zeros_like(between), where=scale > 0)

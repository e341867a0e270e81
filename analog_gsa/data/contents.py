"""Telling examples apart by their contents, wherever they came from."""

import hashlib

import numpy as np

from .examples import Examples

_SKETCH = 256
"""So many numbers stand for an example when it is compared with the others."""
_NEAR = 0.1
"""The largest squared distance of near copies, as a share of that of unrelated examples."""
_BY_CHANCE = 0.01
"""The share of unrelated examples that may be taken for near copies."""
_AT_ONCE = 256


def content_hashes(examples: Examples) -> np.ndarray:
    """Hash each example's inputs, regardless of their type and of how far they are padded."""
    mask, digests = examples.mask, []
    for row in range(len(examples)):
        digest = hashlib.sha256()
        for values in examples.inputs:
            is_padded = mask is not None and values.shape[:2] == mask.shape
            real = values[row][mask[row]] if mask is not None and is_padded else values[row]
            digest.update((np.asarray(real, np.float64) + 0.0).tobytes())  # -0.0 + 0.0 is 0.0
        digests.append(digest.digest()[:8])
    return np.frombuffer(b"".join(digests), "<u8")


def is_among(examples: Examples, hashes: np.ndarray) -> np.ndarray:
    """Which of `examples` have one of these `content_hashes`."""
    return np.isin(content_hashes(examples), hashes)


def without_repeats(examples: Examples) -> Examples:
    """Leave out each example that is a copy, or nearly a copy, of an earlier one."""
    first = np.sort(np.unique(content_hashes(examples), return_index=True)[1])
    sketch = _sketch(examples)[first]
    spread = sketch.std(axis=0)
    if len(first) > 2 and np.isfinite(spread).all() and spread.any():
        varying = (sketch - sketch.mean(axis=0))[:, spread > 0] / spread[spread > 0]
        first = first[~_is_near_an_earlier(varying)]
    return examples if len(first) == len(examples) else examples[first]


def _sketch(examples: Examples) -> np.ndarray:
    """Return a count sketch (examples, _SKETCH) of the inputs, which keeps their distances."""
    from scipy import sparse  # slow to load, and `export` needs none

    rng, mask = np.random.default_rng(0), examples.mask
    sketch, used = np.zeros((len(examples), _SKETCH)), 0
    for values in examples.inputs:
        size = values[0].size
        signs, buckets = rng.choice([-1.0, 1.0], size), np.arange(used, used + size) % _SKETCH
        projection = sparse.csr_array((signs, (np.arange(size), buckets)), (size, _SKETCH))
        step, used = max(1, 2**22 // size), used + size
        for start in range(0, len(values), step):
            part = values[start : start + step].astype(float)
            if values.dtype.kind == "i" and values.ndim == 2:
                part = np.sin(part * 12345.678)  # tokens with close numbers are not alike
            if mask is not None and values.shape[:2] == mask.shape:
                part[~mask[start : start + step]] = 0
            sketch[start : start + step] += part.reshape(len(part), -1) @ projection
    return sketch


def _is_near_an_earlier(points: np.ndarray) -> np.ndarray:
    """Mark the standardized `points` (n, features) that lie too near an earlier one for chance.

    Squared distances are about chi-squared, with the participation ratio as degrees of freedom.
    """
    from scipy.special import gammaincinv

    (count, features), covariance = points.shape, points.T @ points
    freedom = max(covariance.trace() ** 2 / (covariance**2).sum(), min(features, 4))
    limit = min(gammaincinv(freedom / 2, _BY_CHANCE / count) / (freedom / 2), _NEAR)
    squares, is_near = (points**2).sum(axis=1), np.zeros(count, bool)
    for start in range(0, count, _AT_ONCE):
        stop = start + _AT_ONCE
        unrelated = squares[start:stop, None] + squares[:stop]
        distances = unrelated - 2 * points[start:stop] @ points[:stop].T
        is_near[start:stop] = np.tril(distances < limit * unrelated, start - 1).any(axis=1)
    return is_near

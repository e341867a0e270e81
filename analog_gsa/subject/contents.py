"""Telling examples apart by their contents, wherever they came from."""

import hashlib

import numpy as np

from ..networks.data import Examples


def content_hashes(examples: Examples) -> np.ndarray:
    """A number for each example's inputs, whatever their type and however far they are padded."""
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

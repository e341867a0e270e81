"""Synthetic satellite scenes: a point event, in half of them, among clutter and sensor noise."""

import numpy as np
from scipy.ndimage import gaussian_filter

SIDE = 10
_BLOCK = 1000
_MARGIN = 6


def _block(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    def uniform(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, (_BLOCK, 1, 1))

    # Clutter is white noise smoothed over 1.5 pixels, scaled back to unit variance.
    width = 1.5
    white = rng.standard_normal((_BLOCK, SIDE + 2 * _MARGIN, SIDE + 2 * _MARGIN))
    smooth = gaussian_filter(white, width, axes=(1, 2))[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    clutter = uniform(0.2, 0.4) + uniform(0.04, 0.14) * smooth * 2 * width * np.sqrt(np.pi)

    present = uniform(0, 1) < 0.5
    amplitude = present * uniform(0.1, 1.0)
    x, y = uniform(1.5, SIDE - 2.5), uniform(1.5, SIDE - 2.5)
    pixel = np.arange(SIDE)
    event = amplitude * np.exp(-((pixel - x) ** 2 + (pixel[:, None] - y) ** 2) / (2 * 0.7**2))

    scene = clutter + event + rng.normal(0, 0.03, clutter.shape)
    images = np.rint(scene * 1024) / 1024  # the sensor's resolution
    truth = [present, amplitude, present * x / (SIDE - 1), present * y / (SIDE - 1)]
    return images[..., None].astype("f4"), np.hstack(truth)[..., 0].astype("f4")


def generate(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Examples (count, 10, 10, 1) and labels (count, 4). Scene i depends on `seed` and i alone.

    The labels are presence, peak amplitude, and x and y as shares of the image; all are 0 in a
    scene without an event.
    """
    blocks = [_block(np.random.default_rng([seed, k])) for k in range(-(-count // _BLOCK))]
    images, labels = (np.concatenate(parts)[:count] for parts in zip(*blocks, strict=True))
    return images, labels

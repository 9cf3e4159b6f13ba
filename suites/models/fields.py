"""Generated permeability fields."""

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray


def lognormal_field(cells: int, contrast: float, correlation: float, random: np.random.Generator) -> NDArray:
    """exp of a Gaussian field on the unit square, stretched so that max / min = contrast.

    Its logarithm has the covariance exp(-r^2 / (2 correlation^2)) before the stretch.
    """
    deviation = cells * correlation / np.sqrt(2)
    margin = int(4 * deviation) + 1
    noise = random.standard_normal((cells + 2 * margin,) * 2)
    smooth = scipy.ndimage.gaussian_filter(noise, deviation)[margin:-margin, margin:-margin]
    return contrast ** ((smooth - smooth.min()) / np.ptp(smooth) - 0.5)


def multiscale_line(cells: int, contrast: float, random: np.random.Generator) -> NDArray:
    """The same on the unit interval, with equal parts at the correlation lengths 1/8, 1/32 and 1/128."""
    deviations = cells / np.array([8, 32, 128]) / np.sqrt(2)
    scales = [scipy.ndimage.gaussian_filter1d(random.standard_normal(cells), d, mode="wrap") for d in deviations]
    smooth = sum(scale / scale.std() for scale in scales)
    return contrast ** ((smooth - np.min(smooth)) / np.ptp(smooth) - 0.5)


def structured_field(
    cells: int, contrast: float, random: np.random.Generator, *, channels: int, inclusions: int
) -> NDArray:
    """A mild smooth background, with winding channels of high permeability and small discs of low or high."""
    field = lognormal_field(cells, contrast ** (1 / 3), 0.25, random)
    y, x = (np.indices(field.shape) + 0.5) / cells
    for level in (np.arange(channels) + random.uniform(0.3, 0.7, channels)) / max(channels, 1):
        centre = level + 0.1 * np.sin(2 * np.pi * (random.uniform(0.7, 1.5) * x + random.uniform()))
        field[np.abs(y - centre) < 0.04] = contrast**0.5
    for i, (p, q) in enumerate(random.uniform(0.1, 0.9, (inclusions, 2))):
        field[np.hypot(x - p, y - q) < 0.06] = contrast ** (0.5 * (-1) ** i)
    return field

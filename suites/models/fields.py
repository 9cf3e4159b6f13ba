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

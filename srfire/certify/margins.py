"""How far a sample mean of variables in [-1, 1] may exceed their true mean, except with probability alpha."""

import math

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.special import logsumexp

# The shares of its capital that each gambler stakes, and the capital that each starts with, which sums to one.
_STAKES = 0.99 * 0.7 ** np.arange(20)
_CAPITAL = 1 / np.arange(1, 21) - np.append(1 / np.arange(2, 21), 0)


def hoeffding_margin(samples: NDArray, alpha: float) -> float:
    return math.sqrt(2 * math.log(1 / alpha) / len(samples))


def betting_margin(samples: NDArray, alpha: float) -> float:
    """A margin that shrinks with the samples' variance.

    A bet of a fixed stake on X > m multiplies a capital by 1 + stake (X - m) / (1 + m), which is not negative,
    and has mean one if m is the true mean. By Markov's inequality the gamblers' total then reaches 1 / alpha with
    probability at most alpha. The total falls as m rises, so the m where it equals 1 / alpha is a lower bound.
    """

    def surplus(mean: float) -> float:
        growth = np.log1p(np.outer(_STAKES, (samples - mean) / (1 + mean))).sum(axis=1)
        return float(logsumexp(growth, b=_CAPITAL) + math.log(alpha))

    lowest, average = -1 + 1e-12, float(samples.mean())
    if average <= lowest or surplus(lowest) <= 0:
        return average + 1
    return average - scipy.optimize.brentq(surplus, lowest, average)

"""Random numbers that do not depend on how the data are split over ranks."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainccinv, gammaincinv

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Stream(IntEnum):
    """Independent uses of one seed. The probes of a bound share nothing with what selected the space."""

    CHECK = 1
    RESPONSES = 2
    MARKING = 3
    STEERING = 4
    BOUND = 5
    SKETCH = 6
    WITNESS = 7
    STARTS = 8
    AMPLIFICATION = 9
    PHYSICAL = 10
    TRAINING = 11


def seed_sequence(seed: int, stream: Stream, *counters: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(stream, *counters))


def substream(seed: np.random.SeedSequence, stream: Stream) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, stream))


def chi_quantile(degrees: int, probability: float, *, upper_tail: bool = False) -> float:
    """The length that so many standard normals fall short of, or else exceed, with this probability."""
    return float(np.sqrt(2 * (gammainccinv if upper_tail else gammaincinv)(degrees / 2, probability)))


def scramble(keys: NDArray) -> NDArray:
    """The SplitMix64 output function: a bijection of 64-bit words in which each bit affects all."""
    words = keys ^ (keys >> np.uint64(30))
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


@dataclass(frozen=True)
class DiagonalRoots:
    """Random loads whose covariance is a diagonal matrix, keyed by their global rows."""

    rows: range
    diagonal: NDArray

    def random_loads(self, count: int, seed: np.random.SeedSequence) -> NDArray:
        return np.sqrt(self.diagonal)[:, None] * keyed_normals(np.array(self.rows, dtype=int), count, seed)


def check_normals(rows: range, count: int = 1) -> NDArray:
    """Fixed random columns on some global rows, with which to try an operator."""
    return keyed_normals(np.arange(rows.start, rows.stop), count, seed_sequence(0, Stream.CHECK))


def keyed_normals(keys: NDArray, count: int, seed: np.random.SeedSequence) -> NDArray:
    """`count` standard normals for each key, which depend on that key and the seed alone.

    They are Box-Muller pairs in single precision, which vectorizes and is ample for a probe.
    """
    pairs = (count + 1) // 2
    starts = scramble(keys.astype(np.uint64) ^ seed.generate_state(1, np.uint64))
    words = scramble(starts[:, None] + _GOLDEN * np.arange(1, pairs + 1, dtype=np.uint64))
    high, low = (words >> np.uint64(32)).astype(np.uint32), words.astype(np.int32)
    radius = np.sqrt(-2 * np.log((high.astype(np.float32) + np.float32(0.5)) * np.float32(2.0**-32)))
    angle = low.astype(np.float32) * np.float32(np.pi * 2.0**-31)
    normals = np.empty((len(keys), 2 * pairs))
    normals[:, :pairs], normals[:, pairs:] = radius * np.cos(angle), radius * np.sin(angle)
    return normals[:, :count]

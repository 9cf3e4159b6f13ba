"""The values that a reduction is trained on, and where fresh ones come from."""

from collections.abc import Callable
from numbers import Number

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ...linalg.noise import Stream, seed_sequence
from ...runtime.parameters import Box, ManyValues
from ...support.arguments import probabilities, whole_at_least

MAX_TRAINING = 100_000
_SAMPLES, _MOST_CORNERS = 1000, 512
_SPREAD = 0.25  # of the difference of two samples, by which a fresh value strays from a third
_CLIMBERS, _MOVES, _LEAST_ROUNDS = 32, 8, 8


class Training:
    """`rows` are the values, and `weights` their weights in the mean gain, which are 1 on average.

    By default the *law* is uniform in the box, and the corners are added. A user's samples stand for a law of their
    own.
    """

    def __init__(self, box: Box, given: int | ManyValues | None, weights: ArrayLike | None, seed: int) -> None:
        self._box, self._own = box, None
        self._random, self._held_out = (np.random.default_rng(seed_sequence(seed, Stream.TRAINING, i)) for i in (0, 1))
        if given is None or isinstance(given, Number):
            if weights is not None:
                raise ValueError("weights belong to samples of your own: give those as training")
            self.rows = self._in_box(self._random, _at_most(_SAMPLES if given is None else given))
            self.weights = np.ones(len(self.rows))
            return
        rows = box.rows(given)  # type: ignore[arg-type]
        law = probabilities(weights, _at_most(len(rows)), "training values")
        self.rows, self.weights = rows[law > 0], law[law > 0] * np.count_nonzero(law)
        self._box, self._own = box.widened_to(self.rows), (self.rows, law[law > 0])

    def add(self, rows: NDArray) -> None:
        self.rows, self.weights = np.vstack([self.rows, rows]), np.append(self.weights, np.ones(len(rows)))

    def keep(self, flags: NDArray) -> None:
        self.rows, self.weights = self.rows[flags], self.weights[flags]

    def held_out(self) -> NDArray:
        """Values that no earlier call gave. For a user's law, they are its samples moved by their own differences."""
        return self._drawn(self._held_out)

    def more(self) -> NDArray:
        """Likewise, but from the training's own stream, so that choices may rest on them."""
        return self._drawn(self._random)

    def worst(self, score: Callable[[NDArray], NDArray], scores: NDArray) -> NDArray:
        """Values of the box that score high, by random climbs from the best rows. A user's law has none."""
        if self._own is not None:
            return self.rows[:0]
        random, size, best = self._random, self._box.size, np.argsort(-scores, kind="stable")[:_CLIMBERS]
        points, scores, climbers = self._box.to_unit(self.rows[best]), scores[best], np.arange(len(best))
        has_moved = np.zeros(len(best), bool)
        for _ in range(max(size // 2, _LEAST_ROUNDS)):
            shape = len(best), _MOVES, size
            moves = random.normal(size=shape) * random.choice([0.1, 0.3, 3], shape)  # the longest reach a face
            moves *= (random.random(shape) < 1 / size) | np.eye(size, dtype=bool)[random.integers(size, size=shape[:2])]
            trials = np.clip(points[:, None] + moves, 0, 1)
            found = score(self._box.from_unit(trials.reshape(-1, size))).reshape(shape[:2])
            move = found.argmax(axis=1)
            rises = found[climbers, move] > scores
            has_moved |= rises
            points[rises], scores[rises] = trials[climbers, move][rises], found[climbers, move][rises]
        return self._box.from_unit(np.unique(points[has_moved], axis=0))

    def _drawn(self, random: np.random.Generator) -> NDArray:
        if self._own is None:
            return self._in_box(random, _SAMPLES)
        rows, law = self._own
        near, first, second = self._box.to_unit(rows)[random.choice(len(law), (3, _SAMPLES), p=law)]
        return self._box.from_unit(near + _SPREAD * (first - second))

    def _in_box(self, random: np.random.Generator, count: int) -> NDArray:
        size = self._box.size
        if 2**size <= _MOST_CORNERS:
            corners = np.indices((2,) * size).reshape(size, -1).T
        else:
            corners = random.integers(2, size=(_MOST_CORNERS, size))
        return self._box.from_unit(np.vstack([random.random((count, size)), corners]))


def _at_most(count: object) -> int:
    if (count := whole_at_least("the number of training values", count, 1)) > MAX_TRAINING:
        raise ValueError(f"{count:,} training values are past the limit of {MAX_TRAINING:,}")
    return count

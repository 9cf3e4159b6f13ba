"""Find and keep the values at which a form is singular, so that no work is spent beside them and a user is told."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ..reading.affine import AffineProblem
from .matrices import Singular

NEAR = 1e-3  # of the ranges
NEWTON_STEPS, _REACH = 4, 0.02  # each of at most this share of the ranges
_COLLAPSE = 1e-4  # the share of a singular value that is left where the form counts as singular
_SAMPLES = 32  # at which to see which parameters the form holds


class Resonances:
    """`rows` are the values that have been found singular, or nearly."""

    def __init__(self, problem: AffineProblem) -> None:
        self._problem, self._box = problem, problem.given.box
        self.rows = np.zeros((0, self._box.size))

    def points(self, rows: NDArray) -> NDArray:
        """In the unit cube, but for what only loads and data hold."""
        return self._box.to_unit(rows) * self._is_in_form

    def are_near(self, rows: NDArray) -> NDArray:
        return (cdist(self.points(rows), self.points(self.rows)) <= NEAR).any(axis=1)

    def add(self, row: NDArray) -> None:
        if not self.are_near(row[None])[0]:
            self.rows = np.vstack([self.rows, row])

    def in_words(self) -> list[str]:
        """Each by the parameters that the form holds."""
        held = [name for name, flags in self._box.named(self._is_in_form).items() if np.any(flags)]
        places = (self._box.named(row) for row in np.unique(self.rows, axis=0))
        rounded = np.vectorize(lambda value: float(f"{value:.6g}"))
        return [", ".join(f"{name} = {rounded(place[name]).tolist()}" for name in held) for place in places]

    def search(self, row: NDArray, quotients: NDArray, quotients_at: Callable[[NDArray], NDArray]) -> None:
        """Add the value in the box at which Newton's method makes the least singular value collapse, if it is close.

        A row's `quotients` are the terms between the functions of that singular value.
        """
        box, thetas_at = self._box, self._problem.thetas
        point, steps = box.to_unit(row), 1e-6 * np.eye(box.size)
        first = least = quotients @ thetas_at(row[None])[0]
        for _ in range(NEWTON_STEPS):
            ahead, behind = (np.clip(point + sign * steps, 0, 1) for sign in (1, -1))
            rises = (thetas_at(box.from_unit(ahead)) - thetas_at(box.from_unit(behind))) @ quotients
            slopes = rises / np.diagonal(ahead - behind)
            slopes[((point <= 0) & (slopes > 0)) | ((point >= 1) & (slopes < 0))] = 0
            if not abs(least) < _REACH * np.linalg.norm(slopes):
                return
            row = box.from_unit(point := point - least * slopes / (slopes @ slopes))
            if np.any((point < 0) | (point > 1)) or self.are_near(row[None])[0]:
                return
            try:
                quotients = quotients_at(row)
            except Singular:
                quotients = np.zeros(len(quotients))
            if abs(least := quotients @ thetas_at(row[None])[0]) <= _COLLAPSE * first:
                self.add(row)
                return

    @cached_property
    def _is_in_form(self) -> NDArray:
        """For each column of a row."""
        rows = self._box.from_unit(np.random.default_rng(0).random((_SAMPLES, self._box.size)))
        return np.any(self._problem.formulas.derivatives(rows)[:, : len(self._problem.form_terms)] != 0, axis=(0, 1))

"""Group this rank's points so that each group's features lie close together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from .dense import ratio
from .noise import scramble

_DIGITS = 9  # to which equal features agree


def distinct(columns: NDArray) -> tuple[NDArray, NDArray]:
    """For an array indexed [feature, point]: one point of each kind, and each point's kind."""
    keys = np.zeros(columns.shape[1], np.uint64)
    for column in columns:
        keys = scramble(keys + (column + 0.0).view(np.uint64) + np.uint64(1))  # adding 0.0 turns -0.0 into 0.0
    _, chosen, kinds = np.unique(keys, return_index=True, return_inverse=True)
    return chosen, kinds


@dataclass(frozen=True)
class Clusters:
    """`order` lists the points cluster by cluster. `cuts` says where each begins, the most important cut first."""

    order: NDArray
    cuts: NDArray

    @classmethod
    def of(cls, features: NDArray, most: int) -> "Clusters":
        """The branches of a k-d tree. The features are indexed [feature, point], and should be of order one."""
        chosen, kinds = distinct(features.round(_DIGITS))
        if len(chosen) < 2:
            return cls(np.arange(len(kinds)), np.zeros(len(chosen), int))
        tree = cKDTree(features[:, chosen].T, leafsize=1 + len(chosen) // (4 * most), balanced_tree=False)
        branches, cuts = [tree.tree], [0]
        for branch in branches:
            if branch.greater and len(cuts) < most:
                branches += [branch.lesser, branch.greater]
                cuts.append(branch.greater.start_idx)
        places = np.argsort(tree.indices)[kinds]
        order = np.argsort(places, kind="stable")
        return cls(order, np.searchsorted(places[order], cuts))

    @cached_property
    def starts(self) -> NDArray:
        return np.sort(self.cuts)

    @property
    def members(self) -> NDArray:
        """One point of each."""
        return self.order[self.starts]

    def ranges(self, values: NDArray) -> tuple[NDArray, NDArray]:
        """The least and the greatest in each cluster, along the last axis."""
        ordered = values[..., self.order]
        return self._reduced(np.minimum, ordered), self._reduced(np.maximum, ordered)

    def merged(self, most: int) -> "Clusters":
        return Clusters(self.order, self.cuts[:most])

    def coordinates(self, features: NDArray, count: int) -> NDArray:
        """Each point's along its cluster's leading principal axes, between -1 and 1. They come in the `order`."""
        centred = features.take(self.order, axis=-1)
        centred -= self._spread(ratio(self._reduced(np.add, centred), self._sizes))
        covariances = np.zeros((len(self.cuts), len(features), len(features)))
        for first, second in zip(*np.tril_indices(len(features)), strict=True):
            covariances[:, first, second] = self._reduced(np.add, centred[first] * centred[second])
        axes = np.linalg.eigh(covariances)[1].T[: -count - 1 : -1]
        found = np.array([np.einsum("fp,fp->p", self._spread(axis), centred) for axis in axes])
        return ratio(found, self._spread(self._reduced(np.maximum, np.abs(found))))

    def linear_models(self, values: NDArray, coordinates: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """In each cluster, the values are a middle plus slopes times the coordinates, to within a radius."""
        rest, slopes = values.take(self.order, axis=-1), []
        rest -= self._spread(first := rest[..., self.starts])
        for along in coordinates:
            slopes.append(ratio(self._reduced(np.add, rest * along), self._reduced(np.add, along**2)))
            rest -= self._spread(slopes[-1]) * along
        low, high = self._reduced(np.minimum, rest), self._reduced(np.maximum, rest)
        return first + (low + high) / 2, np.array(slopes), (high - low) / 2

    @cached_property
    def _sizes(self) -> NDArray:
        return np.diff(self.starts, append=len(self.order))

    def _reduced(self, operation: np.ufunc, ordered: NDArray) -> NDArray:
        return operation.reduceat(ordered, self.starts, axis=-1)

    def _spread(self, values: NDArray) -> NDArray:
        return np.repeat(values, self._sizes, axis=-1)

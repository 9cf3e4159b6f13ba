"""Sort cells or facets into the few kinds that agree in some numbers, up to the rounding of those."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ...linalg.parallel import all_reduce


class Kinds(NamedTuple):
    """The kind of each of this rank's items, and each kind's `values`, which are the same on every rank."""

    labels: NDArray
    values: NDArray


def kinds_of(comm: MPI.Intracomm, values: NDArray, roundings: NDArray, most: int) -> Kinds | None:
    """Of items whose values are indexed [item, ...], or None if there are more than `most` kinds.

    A kind's numbers are cleaned: within their rounding they become zero, each other's magnitudes, or simple fractions.
    """
    shape, size = values.shape[1:], int(np.prod(values.shape[1:]))
    values, roundings = values.reshape(-1, size), np.broadcast_to(roundings, values.shape).reshape(-1, size)
    labels, left = np.zeros(len(values), int), np.argsort(roundings.sum(axis=1), kind="stable")
    means, slacks = list[NDArray](), list[NDArray]()
    while offers := [o for o in comm.allgather((values[left[0]], roundings[left[0]]) if len(left) else None) if o]:
        if len(means) == most:
            return None
        first, slack = min(offers, key=lambda offer: offer[1].sum())
        differences = values[left] - first
        agrees = (np.abs(differences) <= roundings[left] + slack).all(axis=1)
        *total, count = all_reduce(comm, np.append(differences[agrees].sum(axis=0), agrees.sum()))
        if not count:  # they are not finite
            return None
        labels[left[agrees]], left = len(means), left[~agrees]
        means.append(first + np.array(total) / count)
        slacks.append(slack)
    cleaned = _cleaned(np.reshape(means, (-1, size)), np.reshape(slacks, (-1, size)))
    order = np.lexsort(cleaned.T[::-1])
    return Kinds(np.argsort(order)[labels], cleaned[order].reshape(-1, *shape))


def _cleaned(values: NDArray, slacks: NDArray) -> NDArray:
    known, cleaned = [0.0], np.empty(values.size)
    for place in np.argsort(slacks, axis=None, kind="stable"):
        size = abs(float(values.flat[place]))
        choices = (*known, float(Fraction(size).limit_denominator(1000)), size)
        chosen = next(choice for choice in choices if abs(choice - size) <= slacks.flat[place])
        known += [] if chosen in known else [chosen]
        cleaned[place] = np.copysign(chosen, values.flat[place]) + 0.0
    return cleaned.reshape(values.shape)

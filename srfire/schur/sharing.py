"""Candidates that are distributed with the mesh, and arrays with an entry for each.

A rank *holds* the candidates that are not zero on its rows. One that several ranks hold is *shared*, and the lowest of
them *owns* it.
"""

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..linalg.parallel import all_reduce


class Sharing:
    """`held` has this rank's rising indices in a pool of `size`. `shared` are places in it, and `is_owned` flags."""

    def __init__(self, comm: MPI.Intracomm, held: NDArray, size: int) -> None:
        self.comm, self.held, self.size = comm, held, size
        self.shared, self.is_owned = np.zeros(0, int), np.ones(len(held), bool)
        if comm.size > 1:
            everything = _Meeting(comm, held, size)
            self.shared = np.flatnonzero(everything.total(np.ones(len(held), np.int32)) > 1)
            self._meeting = _Meeting(comm, held[self.shared], size)
            self.is_owned[self.shared] = self._meeting.is_first()

    def sum_shared(self, parts: NDArray) -> NDArray:
        """From this rank's part of a row for each shared candidate, the sum over its holders."""
        return self._meeting.total(parts) if self.comm.size > 1 else parts

    def summed(self, parts: NDArray) -> NDArray:
        """The same in place, with a row for each held candidate."""
        parts[self.shared] = self.sum_shared(parts[self.shared])
        return parts

    def find(self, indices: NDArray) -> tuple[NDArray, NDArray]:
        """Flags on those of the pool's indices that this rank holds, and their places in `held`."""
        places = np.searchsorted(self.held, indices)
        is_held = places < len(self.held)
        is_held[is_held] = self.held[places[is_held]] == np.asarray(indices)[is_held]
        return is_held, places[is_held]

    def held_part(self, values: "NDArray | Spread") -> NDArray:
        """Of an array with an entry for each of the pool's candidates."""
        return values.local if isinstance(values, Spread) else np.asarray(values)[self.held]


class Spread:
    """An array over a pool, of which each rank has the `local` entries of the candidates that it holds.

    The entry of a candidate that no rank holds, because it is zero, is `elsewhere`. Every method is collective.
    """

    def __init__(self, sharing: Sharing, local: NDArray, elsewhere: float = 0) -> None:
        self.sharing, self.local, self.elsewhere = sharing, local, elsewhere

    def __getitem__(self, indices: NDArray) -> NDArray:
        sharing = self.sharing
        is_held, places = sharing.find(indices)
        found = np.full(len(is_held), -np.inf)
        found[is_held] = self.local[places]
        found = all_reduce(sharing.comm, found, MPI.MAX)
        return np.where(np.isneginf(found), self.elsewhere, found).astype(self.local.dtype)

    def __array__(self, dtype: type | None = None, copy: bool | None = None) -> NDArray:
        """The whole of it, on every rank."""
        sharing = self.sharing
        whole = np.full(sharing.size, self.elsewhere, dtype or self.local.dtype)
        differs = sharing.is_owned & (self.local != self.elsewhere)
        for indices, values in sharing.comm.allgather((sharing.held[differs], self.local[differs])):
            whole[indices] = values
        return whole

    def count_nonzero(self) -> int:
        return int(all_reduce(self.sharing.comm, np.count_nonzero(self.local[self.sharing.is_owned])))

    def flatnonzero(self) -> NDArray:
        sharing = self.sharing
        return np.sort(np.concatenate(sharing.comm.allgather(sharing.held[sharing.is_owned & (self.local != 0)])))


class _Meeting:
    """The holders of a candidate meet at a rank that its index names, so none needs to know the others."""

    def __init__(self, comm: MPI.Intracomm, indices: NDArray, size: int) -> None:
        self._comm = comm
        self._sent = np.bincount(indices // max(-(-size // comm.size), 1), minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        arrived = self._move(indices.astype(np.int64), self._sent, self._received)
        _, self._firsts, self._seats = np.unique(arrived, return_index=True, return_inverse=True)

    def total(self, rows: NDArray) -> NDArray:
        totals = np.zeros((len(self._firsts), *rows.shape[1:]), rows.dtype)
        np.add.at(totals, self._seats, self._move(rows, self._sent, self._received))
        return self._move(totals[self._seats], self._received, self._sent)

    def is_first(self) -> NDArray:
        """Whether this rank is the lowest that came with each index."""
        flags = np.zeros(len(self._seats), np.int8)
        flags[self._firsts] = 1
        return self._move(flags, self._received, self._sent) > 0

    def _move(self, rows: NDArray, sent: NDArray, received: NDArray) -> NDArray:
        arrived, width = np.empty((received.sum(), *rows.shape[1:]), rows.dtype), int(np.prod(rows.shape[1:]))
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [arrived, received * width])
        return arrived

"""The positive diagonal S for which S^-1 A S is symmetric. It is held as logarithms, since it may span any range."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import csgraph

from ..linalg.parallel import anywhere, route

_NOISE = 1e-14  # an entry this far below the norm may be an assembly's rounding, and sets no weight


@dataclass(frozen=True)
class Symmetrized:
    """This rank's rows of the symmetric H, and of log S. `defect` bounds the norm of S^-1 A S - H."""

    rows: scipy.sparse.csr_array
    logarithms: NDArray
    defect: float
    signs_agree: bool


def symmetrize(comm: MPI.Intracomm, rows: scipy.sparse.csr_array, columns: scipy.sparse.csr_array) -> Symmetrized:
    """From this rank's rows of A and of its transpose, with |A| of order one.

    Each entry asks for (s_i / s_j)^2 = A_ij / A_ji. A spanning forest sets S, and the defect shows what it leaves.
    """
    ends = np.cumsum(comm.allgather(rows.shape[0]))
    start = ends[comm.rank] - rows.shape[0]
    both = (rows + 1j * columns).tocoo()
    (i, j), entry, mirror = both.coords, both.data.real, both.data.imag
    symmetric = np.sign(entry) * np.sqrt(np.abs(entry)) * np.sqrt(np.abs(mirror)) * (np.sign(entry) == np.sign(mirror))
    binding = np.abs(symmetric) > _NOISE
    steps = np.zeros(len(entry), np.longdouble)  # long sums of them must not add to the defect
    steps[binding] = np.log(entry[binding].astype(np.longdouble) / mirror[binding]) / 2
    inside = (j >= start) & (j < ends[comm.rank])

    def across(values: NDArray) -> NDArray:
        """The value at each entry's column. The pattern is symmetric, so an owner knows who needs its values."""
        keys, sent = route(comm, np.searchsorted(ends, j[~inside], "right"), i[~inside] + start, values[i[~inside]])
        order, found = np.argsort(keys), np.empty(len(j), values.dtype)
        found[inside], found[~inside] = values[j[inside] - start], sent[order[np.searchsorted(keys[order], j[~inside])]]
        return found

    own = binding & inside
    logarithms, roots = _potential(rows.shape[0], i[own], j[own] - start, steps[own])
    cut, roots = binding & ~inside, roots + start
    rises = steps - logarithms[i] + across(logarithms)
    logarithms += _offsets(comm, roots, roots[i[cut]], across(roots)[cut], rises[cut])

    with np.errstate(over="ignore", invalid="ignore"):
        ratios = np.exp(across(logarithms) - logarithms[i])
        misfit = np.maximum(np.abs(entry * ratios - symmetric), np.abs(mirror / ratios - symmetric)).astype(float)
    defect = np.bincount(i, np.nan_to_num(misfit, nan=np.inf, posinf=np.inf)).max(initial=0)
    clash = (symmetric == 0) & (np.maximum(np.abs(entry), np.abs(mirror)) > _NOISE)
    return Symmetrized(
        scipy.sparse.csr_array((symmetric, (i, j)), shape=rows.shape),
        logarithms - comm.allreduce(logarithms.max(initial=-np.inf), MPI.MAX),
        comm.allreduce(float(defect), MPI.MAX),
        not anywhere(comm, clash.any()),
    )


def _offsets(comm: MPI.Intracomm, roots: NDArray, heads: NDArray, tails: NDArray, rises: NDArray) -> NDArray:
    """Join the ranks' trees. Their graph has one edge for each pair of trees that touch, so all ranks can hold it."""
    first = np.unique(np.column_stack([heads, tails]), axis=0, return_index=True)[1]
    gathered = comm.allgather((heads[first], tails[first], rises[first]))
    heads, tails, rises = (np.concatenate(part) for part in zip(*gathered, strict=True))
    trees, offsets = np.unique(heads), np.zeros(len(roots), np.longdouble)
    levels = _potential(len(trees), np.searchsorted(trees, heads), np.searchsorted(trees, tails), rises)[0]
    joined = np.isin(roots, trees)
    offsets[joined] = levels[np.searchsorted(trees, roots[joined])]
    return offsets


def _potential(count: int, heads: NDArray, tails: NDArray, rises: NDArray) -> tuple[NDArray, NDArray]:
    """Values with value[head] - value[tail] = rise on a spanning forest, and the first node of each node's tree."""
    graph = scipy.sparse.csr_array((np.ones(len(heads)), (heads, tails)), shape=(count, count))
    labels = csgraph.connected_components(graph, directed=False)[1]
    roots = np.unique(labels, return_index=True)[1]
    # One more node, above all the roots, lets a single search cover the forest.
    edges = np.append(heads, np.full(len(roots), count)), np.append(tails, roots)
    graph = scipy.sparse.csr_array((np.ones(len(edges[0])), edges), shape=(count + 1, count + 1))
    parents = np.append(csgraph.breadth_first_order(graph, count)[1][:count], count)
    values, upward = np.zeros(count + 1, np.longdouble), parents[heads] == tails
    values[heads[upward]] = rises[upward]
    while np.any(parents != count):
        values, parents = values + values[parents], parents[parents]
    return values[:count], roots[labels]

"""Hierarchical finite elements on a triangulation, as functions of a problem's space.

A *face* is a vertex, an edge, a triangle or a tetrahedron of the triangulation. Its *modes* are the basis functions
that belong to it, and its *key* names it in every refinement that keeps it.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.special import eval_legendre

from ...fem.meshes.triangulation import Location, Triangulation
from ...linalg.parallel import all_reduce
from ...problem import Problem
from .frame import Frame, locate
from .stage import Stage, doerfler

MAX_ENTRIES = 250_000_000  # a mesh's functions times the problem's unknowns, since a basis is held dense


@dataclass(frozen=True)
class FaceModes:
    """Functions as sparse columns, with each one's degree and the key of its face."""

    matrix: scipy.sparse.csc_array
    degrees: NDArray
    keys: NDArray

    @property
    def size(self) -> int:
        return len(self.keys)

    def select(self, kept: NDArray) -> "FaceModes":
        return FaceModes(self.matrix[:, kept], self.degrees[kept], self.keys[kept])


@dataclass(frozen=True, eq=False)
class MeshView:
    """One mesh, as the problem's space sees it."""

    problem: Problem
    components: list[Frame]
    degree: int
    triangulation: Triangulation

    @cached_property
    def _locations(self) -> dict[object, Location]:
        return {nodes: locate(nodes, self.triangulation) for nodes in dict.fromkeys(f.nodes for f in self.components)}

    @cached_property
    def elements(self) -> FaceModes:
        """The basis of the continuous elements of `degree`."""
        return self.modes(range(1, self.degree + 1), slice(None))

    @property
    def is_too_large(self) -> bool:
        return self.elements.size * self.problem.operator.size > MAX_ENTRIES

    def marked(self, stage: Stage) -> NDArray:
        """Flags on the cells, by Doerfler marking of the stage's indicators, summed over each cell."""
        if stage.marks_everything:
            return np.ones(len(self.triangulation.cells), dtype=bool)
        indicators = np.zeros(len(self.triangulation.cells))
        for frame in self.components:
            weights = abs(frame.plain)
            spread = stage.indicators / np.maximum(weights.sum(axis=1), 1e-300)
            indicators += spread @ weights @ self._locations[frame.nodes].shares
        return doerfler(MPI.COMM_SELF, all_reduce(self.problem.comm, indicators), stage.marking)

    def modes(self, degrees: range, cells: NDArray | slice) -> FaceModes:
        """Those of the cells that vanish on the Dirichlet boundary, and that the problem's nodes do not all miss."""
        triangulation, columns, labels = self.triangulation, [], []
        faces = [triangulation.faces(dimension, cells) for dimension in range(triangulation.cells.shape[1])]
        for frame, degree, group in itertools.product(self.components, degrees, faces):
            for orders in _orders(group.shape[1] - 1, degree):
                columns.append(frame.plain @ _face_modes(self._locations[frame.nodes].hats, group, orders))
                labels.append((np.full(len(group), degree), triangulation.keys(group)))
        modes = FaceModes(scipy.sparse.hstack(columns, format="csc"), *map(np.concatenate, zip(*labels, strict=True)))
        sizes, dirichlet = abs(modes.matrix), self.problem.constraints.rows
        total, fixed = all_reduce(self.problem.comm, [sizes.sum(axis=0), sizes[dirichlet].sum(axis=0)])
        return modes.select((total > 0) & (fixed == 0))


def _orders(dimension: int, degree: int) -> list[tuple[int, ...]]:
    """The Legendre degrees that, with the bubble of a face of this dimension, make up exactly `degree`."""
    rest = degree - dimension - 1
    return [orders for orders in itertools.product(range(max(rest + 1, 0)), repeat=dimension) if sum(orders) == rest]


def _face_modes(hats: scipy.sparse.csr_array, faces: NDArray, orders: tuple[int, ...]) -> scipy.sparse.coo_array:
    """The product of a face's hats, times Legendre polynomials in their differences. It is continuous, as they are."""
    modes = hats[:, faces[:, 0]]
    for vertices in faces.T[1:]:
        modes = modes.multiply(hats[:, vertices])
    modes = modes.tocoo()
    for vertices, order in zip(faces.T[1:], orders, strict=True):
        if order and modes.nnz:
            factor = eval_legendre(order, hats[modes.row, vertices[modes.col]] - hats[modes.row, faces[modes.col, 0]])
            modes.data *= np.where(np.abs(factor) < 1e-9, 0, factor)  # a root of the polynomial, up to rounding
    return modes

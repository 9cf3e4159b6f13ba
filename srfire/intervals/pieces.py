"""Simplices that partition some cells or facets, and the splitting of them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import combinations, permutations

import FIAT
import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..fem.cells import owned_cells
from ..fem.spaces import finat_element
from ..fem.values import on_cells
from ..linalg.dense import EPSILON
from .fields import tabulate

_FINEST = 1e-13  # an edge this short, in the reference cell or beside its coordinates, has three digits left


class Regions:
    """The chosen cells of a rank, or the chosen facets of its cells.

    A point t of a region's own reference cell is at origins[region] + t @ axes[region] in its cell's.
    """

    def __init__(self, mesh: fd.MeshGeometry, where: NDArray | None) -> None:
        reference, count = FIAT.ufc_cell(mesh.ufl_cell()), owned_cells(mesh)
        top, topology = mesh.topological_dimension, reference.get_topology()
        self.flags = np.ones(count, bool) if where is None else np.asarray(where, bool)
        if self.flags.shape not in (shapes := [(count,), (count, len(topology[top - 1]))]):
            raise ValueError(f"where must have the shape {shapes[0]} or {shapes[1]}, got {self.flags.shape}")
        self.cells, *facets = np.nonzero(self.flags)
        self.facets = facets[0] if facets else None
        self.dimension, self.is_simplex = top - len(facets), mesh.ufl_cell().is_simplex
        vertices = np.array(reference.get_vertices())[np.array(list(topology[self.dimension].values()))]
        ends = [1, 2, 3] if self.is_simplex else [1, 2, 4]
        kinds = facets[0] if facets else np.zeros_like(self.cells)
        axes = vertices[:, ends[: self.dimension]] - vertices[:, :1] if facets else np.eye(top)[None]
        self.origins, self.axes = vertices[kinds, 0], axes[kinds]
        self.reference_measures = np.ones(len(kinds))
        if self.is_simplex:
            sizes = np.sqrt(np.linalg.det(axes @ axes.transpose(0, 2, 1))) / np.prod(np.arange(1, self.dimension + 1))
            self.reference_measures = sizes[kinds]
        if facets:
            normals = np.cross(*axes.transpose(1, 0, 2)) if top == 3 else axes[:, 0, ::-1] * [1, -1] if top == 2 else 1
            outward = vertices.mean(axis=1) - np.mean(reference.get_vertices(), axis=0)
            normals = normals * np.sign((normals * outward).sum(axis=1, keepdims=True))
            self.normals = (normals / np.linalg.norm(normals, axis=1, keepdims=True))[kinds]
        self._mesh = mesh

    def spread(self, values: NDArray) -> NDArray:
        """From a row for each region to the shape of the flags, with zeros elsewhere."""
        spread = np.zeros(self.flags.shape + values.shape[1:], values.dtype)
        spread[self.flags] = values
        return spread

    def simplices(self) -> NDArray:
        """A region's reference cell as simplices of equal size, indexed [simplex, corner, axis]."""
        unit = np.vstack([np.zeros(self.dimension), np.eye(self.dimension)])
        if self.is_simplex:
            return unit[None]
        return np.array([unit[[0, *order]].cumsum(axis=0) for order in permutations(range(1, self.dimension + 1))])

    def whole(self) -> "Pieces":
        simplices, coordinates = self.simplices(), self._mesh.coordinates
        owners = np.repeat(np.arange(len(self.cells)), len(simplices))
        corners = np.tile(simplices, (len(self.cells), 1, 1))
        in_cell = self.origins[owners, None] + corners @ self.axes[owners]
        # The corners are the reference cell's vertices, so few of them differ.
        top, nodes = in_cell.shape[2], on_cells(coordinates).real
        element = finat_element(coordinates.function_space())
        table = np.array([tabulate(element, np.array(vertex, float), (0,) * top) for vertex in np.ndindex(*[2] * top)])
        nodes = nodes.reshape(*nodes.shape[:2], self._mesh.geometric_dimension)[self.cells[owners]]
        places = table[(in_cell @ 2 ** np.arange(top)[::-1]).astype(int)] @ nodes
        fractions = np.full(len(owners), 1 / len(simplices))
        return Pieces(owners, corners, places, fractions, drift=np.zeros(len(owners)))


@dataclass(frozen=True)
class Pieces:
    """`corners` are in the owner's reference cell, and within `drift` of those of an exact partition of it.

    `fractions` are that partition's shares of the reference cell. `places` are roughly the physical corners.
    """

    owners: NDArray
    corners: NDArray
    places: NDArray
    fractions: NDArray
    drift: NDArray

    @classmethod
    def joined(cls, parts: Sequence["Pieces"]) -> "Pieces":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def __len__(self) -> int:
        return len(self.owners)

    def __getitem__(self, index: NDArray | slice) -> "Pieces":
        return Pieces(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def can_split(self) -> NDArray:
        extents = np.ptp(self.places, axis=1).max(axis=1), np.ptp(self.corners, axis=1).max(axis=1, initial=0)
        return (extents[0] > _FINEST * np.abs(self.places).max(axis=(1, 2))) & (extents[1] > _FINEST)

    def bisected(self) -> "Pieces":
        """At the middle of the longest edge."""
        first, second = np.array(list(combinations(range(self.corners.shape[1]), 2))).T
        longest = np.linalg.norm(self.places[:, first] - self.places[:, second], axis=2).argmax(axis=1)
        return self._split(first[longest], second[longest], np.full(len(self), 0.5))

    def cut(self, planes: NDArray) -> "Pieces":
        """Until none crosses the zeros of the affine functions with the values planes[piece, corner, which]."""
        # Splitting interpolates the places, so the planes ride along with them.
        kept = self.places.shape[2]
        pieces = replace(self, places=np.concatenate([self.places, planes], axis=2))
        for column in range(kept, pieces.places.shape[2]):
            done = []
            while len(pieces):
                values = pieces.places[:, :, column]
                crosses = (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
                done.append(pieces[~crosses])
                low, high = values[crosses].min(axis=1), values[crosses].max(axis=1)
                ends = values[crosses].argmin(axis=1), values[crosses].argmax(axis=1)
                pieces = pieces[crosses]._split(*ends, low / (low - high), zeroed=column)
            pieces = Pieces.joined([pieces, *done])
        return replace(pieces, places=pieces.places[:, :, :kept])[pieces.fractions > 0]

    def _split(self, first: NDArray, second: NDArray, share: NDArray, zeroed: int | None = None) -> "Pieces":
        """In two, at this share of the way along an edge."""
        rows, halves = np.arange(len(self)), []
        ends = [(array[rows, first], array[rows, second]) for array in (self.corners, self.places)]
        corner, place = (start + share[:, None] * (stop - start) for start, stop in ends)
        if zeroed is not None:
            place[:, zeroed] = 0
        for moved, kept in ((second, share), (first, 1 - share)):
            corners, places = self.corners.copy(), self.places.copy()
            corners[rows, moved], places[rows, moved] = corner, place
            halves.append(Pieces(self.owners, corners, places, self.fractions * kept, self.drift + 1.5 * EPSILON))
        return Pieces.joined(halves)

"""The Laplacian's singular functions at the corners of a polygon, found from the mesh and its conditions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..fem.meshes.simplices import corners, facets_in, global_vertices, jacobians, require_simplices
from ..fem.sampling import node_coordinates
from ..linalg.blocks import Block
from ..problem import Problem
from ..schur.pools import DensePool
from ..support.arguments import real_in
from .shared.family import Cost, Family, Source

_MILD = 0.9  # exponents from here to 1 come from the polygons that stand for curves
_STRAIGHT = 1e-8


@dataclass(frozen=True)
class _Corner:
    """Points are complex numbers. The domain lies within `angle` anticlockwise from `direction`."""

    place: complex
    direction: complex
    angle: float
    fixed: tuple[bool, bool]  # Dirichlet conditions on the first and the last side
    reach: float  # the distance to the rest of the boundary

    def exponents(self) -> NDArray:
        exponents = (np.arange(1, 3) - (self.fixed[0] != self.fixed[1]) / 2) * np.pi / self.angle
        return exponents[exponents < _MILD]

    def values(self, points: NDArray, exponent: float, fraction: float) -> NDArray:
        offsets = (points - self.place) / self.direction
        angles = np.angle(offsets * np.exp(-0.5j * self.angle)) + self.angle / 2
        r = np.minimum(np.abs(offsets) / (fraction * self.reach), 1)
        return (1 - r) ** 2 * (1 + 2 * r) * r**exponent * (np.sin if self.fixed[0] else np.cos)(exponent * angles)


class CornerSingularities(Family):
    """r^s sin(s theta), or its cosine, at each re-entrant corner and each change from Dirichlet to Neumann conditions.

    At a corner of angle omega, s is k pi / omega, or (k - 1/2) pi / omega where the conditions change, for those k
    that leave it below 0.9. The space must be scalar Lagrange on triangles. A label is (x, y, s, the radius as given).

    Args:
        radii: where a cubic cuts each function off, as shares of the corner's distance from the rest of the boundary.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if a radius is not a number in (0, 1].
    """

    name = "corners"

    def __init__(
        self, radii: Sequence[float] = (0.25, 0.5, 0.75, 1.0), *, name: str | None = None, cost: Cost | None = None
    ) -> None:
        super().__init__(name=name, cost=cost)
        self._radii = [real_in("a radius", radius, 0, 1, open_below=True) for radius in radii]

    def bind(self, problem: Problem) -> Source:
        space = problem.function_space
        if space is None or len(space) > 1 or space.value_shape or space.ufl_element().family() != "Lagrange":
            raise ValueError("CornerSingularities needs a scalar Lagrange space on triangles")
        require_simplices(space.mesh(), "CornerSingularities")
        if space.mesh().topological_dimension != 2:
            raise ValueError("CornerSingularities needs a mesh of triangles")
        points = node_coordinates(space)[: problem.unknowns.local_size] @ [1, 1j]
        members = [(c, s, radius) for c in _corners(problem) for s in c.exponents() for radius in self._radii]
        block: Block = np.zeros((len(points), len(members)), problem.unknowns.dtype, order="F")
        for column, (corner, exponent, radius) in zip(block.T, members, strict=True):
            column[:] = corner.values(points, exponent, radius)
        problem.geometry.admit(block)
        labels = [(corner.place.real, corner.place.imag, float(s), radius) for corner, s, radius in members]
        proposal = self.offer(DensePool(problem.comm, block), labels)
        return lambda stage: [proposal]


def _corners(problem: Problem) -> Iterator[_Corner]:
    numbers, ends, fixed = _boundary(problem)
    steps = ends[:, 1] - ends[:, 0]
    arriving = dict(zip(numbers[:, 1], range(len(ends)), strict=True))
    for out in np.lexsort((ends[:, 0].imag, ends[:, 0].real)):
        back, place = arriving[numbers[out, 0]], ends[out, 0]
        angle = np.pi + np.angle(steps[back] / steps[out])
        angle = 2 * np.pi if angle < _STRAIGHT else angle  # the tip of a slit
        if angle * (1 + (fixed[out] != fixed[back])) * _MILD <= np.pi:
            continue
        on_sides = np.zeros(len(ends), dtype=bool)
        for side, ray in ((out, steps[out]), (back, -steps[back])):
            along = (ends - place) / ray
            on_sides |= (np.abs(along.imag) - _STRAIGHT * along.real <= 0).all(axis=1) & (fixed == fixed[side])
        nearest = ends[:, 0] + np.clip(((place - ends[:, 0]) / steps).real, 0, 1) * steps
        reach = np.abs(nearest - place)[~on_sides].min()
        yield _Corner(complex(place), steps[out] / abs(steps[out]), angle, (bool(fixed[out]), bool(fixed[back])), reach)


def _boundary(problem: Problem) -> list[NDArray]:
    """Every boundary edge, with the domain on its left: its two vertices, their places, and its Dirichlet flag."""
    mesh, forms = problem.function_space.mesh(), problem.system.forms
    fixed = facets_in(mesh, [bc.sub_domain for bc in (forms.bcs if forms else [])])
    cell, facing = np.nonzero(facets_in(mesh, ["on_boundary"]))
    triangles = corners(mesh)
    turn = np.sign(np.linalg.det(jacobians(triangles[cell]))).astype(int)
    pairs = cell[:, None], (facing[:, None] + turn[:, None] * [1, 2]) % 3
    local = global_vertices(mesh)[pairs], triangles[pairs] @ [1, 1j], fixed[cell, facing]
    return [np.concatenate(mesh.comm.allgather(part)) for part in local]

"""Write an integrand of the moved mesh on the fixed one, entry by entry, so that what is zero drops out.

With F the map's Jacobian, a gradient gains F^-1, a volume det F, and a facet's normal times its area the cofactors.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import ufl
from numpy.typing import NDArray
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.corealg.multifunction import MultiFunction

from ...fem.forms import Expression
from ...fem.moving import pullback_of
from ...fem.quadrature import lowered
from ...fem.spaces import FunctionSpace

CELL_SIZES = (classes.CellDiameter, classes.MaxCellEdgeLength, classes.MinCellEdgeLength, classes.Circumradius)
_ON_THE_REFERENCE_CELL = (classes.CellCoordinate, classes.ReferenceNormal, classes.ReferenceCellVolume)


def determinant(matrix: Sequence[Sequence[Any]]) -> Any:
    """Of anything that can be added and multiplied."""
    if len(matrix) == 1:
        return matrix[0][0]
    terms = [entry * _cofactor(matrix, 0, column) for column, entry in enumerate(matrix[0])]
    return sum(terms[1:], terms[0])


def _cofactor(matrix: Sequence[Sequence[Any]], row: int, column: int) -> Any:
    minor = [[entry for j, entry in enumerate(own) if j != column] for i, own in enumerate(matrix) if i != row]
    found = determinant(minor) if minor else ufl.as_ufl(1)
    return -found if (row + column) % 2 else found


def entries_of(tensor: Expression) -> NDArray:
    """An array of scalar expressions."""
    found, tensor = np.empty(tensor.ufl_shape, object), lowered(tensor)
    for index in np.ndindex(found.shape):
        found[index] = expand_indices(tensor[index] if index else tensor)
    return found


def tensor_of(entries: NDArray) -> Expression:
    return ufl.as_tensor(entries.tolist()) if entries.shape else entries[()]


def is_uniform(expression: Expression) -> bool:
    return not ufl.domain.extract_domains(expression)


@dataclass(frozen=True)
class Frame:
    """The map on some cells, in arrays of scalar expressions.

    `position` is given only if it is needed, and `normal` is the fixed mesh's.

    `spans` gives the moved vectors between a cell's vertices, or only those along edges.
    They are uniform if the frame `has_one_shape` of cell.
    """

    jacobian: NDArray
    position: NDArray | None
    normal: NDArray
    spans: Callable[[bool], list[NDArray]]
    has_one_shape: bool

    @cached_property
    def volume(self) -> Expression:
        return determinant(self.jacobian.tolist())

    @cached_property
    def cofactors(self) -> NDArray:
        found = np.empty(self.jacobian.shape, object)
        for index in np.ndindex(found.shape):
            found[index] = _cofactor(self.jacobian.tolist(), *index)
        return found

    @cached_property
    def inverse(self) -> NDArray:
        return _divided(self.cofactors.T, self.volume)

    @cached_property
    def area(self) -> Expression:
        """Opposite normals give one expression, and so one term."""
        first = next(entry for entry in self.normal if entry != 0)
        normal = -self.normal if is_uniform(first) and float(first) < 0 else self.normal
        return _length(self.cofactors[0] if is_scaling(self.jacobian) else self.cofactors @ normal)

    @property
    def is_identity(self) -> bool:
        return is_scaling(self.jacobian) and self.jacobian[0, 0] == 1

    def mapped(self, values: NDArray, field: FunctionSpace, *, back: bool = False) -> NDArray:
        """What a field with these values becomes on the moved mesh, or the reverse: the Piola map of the element."""
        pullback, mesh = pullback_of(field), field.mesh()
        if pullback.is_identity or self.is_identity:
            return values
        if back and isinstance(pullback, ufl.pullback.ContravariantPiola):
            return values @ self.cofactors  # with no quotient, so that a prescribed flux stays affine
        mapped = (pullback.apply_inverse if back else pullback.apply)(tensor_of(values), mesh)
        own = {
            classes.Jacobian(mesh): tensor_of(self.jacobian),
            classes.JacobianInverse(mesh): tensor_of(self.inverse),
            classes.JacobianDeterminant(mesh): self.volume,
        }
        return entries_of(ufl.replace(mapped, own))


def is_scaling(jacobian: NDArray) -> bool:
    """Whether it is a multiple of the identity, which treats all directions alike."""
    return all(jacobian[i, j] == (jacobian[0, 0] if i == j else 0) for i, j in np.ndindex(jacobian.shape))


class PullBack:
    """Of scalar expressions without indices. `frames` has the cells' under None, or else each side's."""

    def __init__(self, mesh: ufl.Mesh, frames: Mapping[str | None, Frame]) -> None:
        self._mesh, self._frames = mesh, frames
        self._is_affine = mesh.is_piecewise_linear_simplex_domain()
        self.scalar, self._tensor = cache(self._scalar), cache(self._moved_tensor)

    def measure(self, *, on_facets: bool) -> Expression:
        side = next(iter(self._frames))
        return _on_side(self._frames[side].area if on_facets else self._frames[side].volume, side)

    def _scalar(self, node: Expression, side: str | None = None) -> Expression:
        operands = node.ufl_operands
        if is_uniform(node):
            return node
        if isinstance(node, classes.Restricted):
            return _on_side(self.scalar(operands[0], node.side()), node.side())
        if isinstance(node, classes.Indexed):
            return self._entry(operands[0], tuple(map(int, operands[1])), side)
        if isinstance(node, classes.Terminal):
            return self._entry(node, (), side)
        if isinstance(node, classes.CellAvg | classes.FacetAvg):
            self._require_even(node, side)
        moved = MultiFunction.reuse_if_untouched(None, node, *(self.scalar(operand, side) for operand in operands))
        return ufl.as_ufl(moved)

    def _entry(self, node: Expression, index: tuple[int, ...], side: str | None) -> Expression:
        if side in self._frames:
            return self._tensor(node, side)[index]
        # What is continuous across an interior facet may be written without a side.
        return _on_side(self._tensor(node, "+")[index], "+")

    def _moved_tensor(self, node: Expression, side: str | None) -> NDArray:
        frame = self._frames[side]
        if isinstance(node, classes.Grad):
            values = self._tensor(node.ufl_operands[0], side)
            if is_uniform(tensor := tensor_of(values)):
                return entries_of(ufl.zero(*node.ufl_shape))
            return entries_of(ufl.grad(tensor)) @ frame.inverse
        if isinstance(node, classes.FormArgument):
            values, space = entries_of(node), node.ufl_function_space()
            if len(space) == 1:
                return frame.mapped(values, space)
            parts = np.split(values, np.cumsum([field.value_size for field in space])[:-1])
            fields = zip(parts, space, strict=True)
            return np.concatenate([frame.mapped(part.reshape(f.value_shape), f).ravel() for part, f in fields])
        if isinstance(node, classes.SpatialCoordinate):
            assert frame.position is not None
            return frame.position
        stays = frame.is_identity and not (frame.has_one_shape and isinstance(node, CELL_SIZES))
        if stays or isinstance(node, _ON_THE_REFERENCE_CELL):
            return entries_of(node)
        if isinstance(node, classes.FacetNormal):
            return _divided(frame.cofactors @ frame.normal, frame.area)
        if isinstance(node, classes.Jacobian):
            return frame.jacobian @ entries_of(node)
        if isinstance(node, classes.JacobianInverse):
            return entries_of(node) @ frame.inverse
        found = np.empty((), object)
        found[()] = self._size(node, side)
        return found

    def _size(self, node: Expression, side: str | None) -> Expression:
        frame, cell = self._frames[side], self._mesh.ufl_cell().cellname
        if isinstance(node, classes.JacobianDeterminant):
            return frame.volume * node
        if isinstance(node, classes.CellVolume | classes.FacetArea):
            self._require_even(node, side)
            return (frame.volume if isinstance(node, classes.CellVolume) else frame.area) * node
        if (
            isinstance(node, CELL_SIZES)
            and is_scaling(frame.jacobian)
            and is_uniform(frame.volume)
            and not frame.has_one_shape
        ):
            return abs(frame.jacobian[0, 0]) * node
        if isinstance(node, classes.Circumradius) and cell == "triangle" and self._is_affine:
            a, b, c = map(_length, frame.spans(True))
            return a * b * c / (4 * frame.volume * classes.CellVolume(self._mesh))
        if isinstance(node, CELL_SIZES[:3]) and self._mesh.ufl_coordinate_element().degree() == 1:
            extreme = ufl.min_value if isinstance(node, classes.MinCellEdgeLength) else ufl.max_value
            squares = [span @ span for span in frame.spans(not isinstance(node, classes.CellDiameter))]
            return ufl.as_ufl(ufl.sqrt(reduce(extreme, squares)))
        raise ValueError(f"a deformation cannot move {type(node).__name__} on this mesh")

    def _require_even(self, node: Expression, side: str | None) -> None:
        """That the map scales all parts of a cell or a facet alike."""
        frame = self._frames.get(side) or self._frames["+"]
        scale = frame.volume if isinstance(node, classes.CellVolume | classes.CellAvg) else frame.area
        if not (self._is_affine or is_uniform(scale)):
            raise ValueError(
                f"a deformation cannot move {type(node).__name__} unless it is affine on each cell: on simplices any is"
            )


def _on_side(expression: Expression, side: str | None) -> Expression:
    return expression if side is None or is_uniform(expression) else expression(side)


def _divided(entries: NDArray, divisor: Expression) -> NDArray:
    return np.frompyfunc(lambda entry: entry / divisor, 1, 1)(entries)


def _length(vector: NDArray) -> Expression:
    entries = [entry for entry in vector if entry != 0]
    return ufl.as_ufl(abs(entries[0]) if len(entries) == 1 else ufl.sqrt(sum(entry * entry for entry in entries)))

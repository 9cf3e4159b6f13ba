"""A domain that varies: the user's forms on the mesh with its nodes moved, written as forms on the fixed mesh.

A *region* is all the cells on which the map has one Jacobian, which then depends on the parameters alone. If there are
few, an integral becomes a sum over them, and over the kinds of normals and of cell shapes that it meets, so it stays
affine. Any other map gives its Jacobian as a field, and the forms are then interpolated.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from ufl.algorithms.analysis import extract_type

from ...fem.conditions import constrained_nodes, prescribed
from ...fem.forms import Expression
from ...fem.moving import CellGeometry, Places
from ...fem.quadrature import lowered, with_fixed_quadrature
from ...fem.spaces import FunctionSpace, is_nodal, scalar_element, shaped_space
from ...fem.unknowns import Load
from ...fem.values import on_cells, on_nodes
from ...linalg.dense import EPSILON
from ...linalg.parallel import all_reduce, anywhere, global_max
from ...runtime.formulas import Formulas
from ..reading.recording import Recorder
from .folds import Doubt, FoldSearch
from .kinds import Kinds, kinds_of
from .maps import NAME, NodalMap
from .pullback import CELL_SIZES, Frame, PullBack, determinant, entries_of, is_scaling, tensor_of
from .rewriting import expressions_of

if TYPE_CHECKING:
    from ..reading.given import GivenForms

MAX_REGIONS = 32
_MOST_KINDS = 64  # of places in one integral
_ROUNDING = 8 * EPSILON  # of a coordinate or a field at a node, beside its largest
_ANY = -1  # in place of a kind


class Deformation:
    """`map` has the moved nodes. The `unfolded` formulas are all positive only at values where no cell is folded."""

    def __init__(self, expression: Expression, mesh: fd.MeshGeometry, given: "GivenForms") -> None:
        if not isinstance(expression, ufl.classes.Expr) or expression.ufl_shape != (mesh.geometric_dimension,):
            raise TypeError(f"deformation must be a UFL vector with {mesh.geometric_dimension} entries: the new point")
        if ufl.algorithms.extract_arguments(expression):
            raise TypeError("deformation must hold no test or trial function")
        self._mesh, self._comm, self._given, self._geometry = mesh, mesh.comm, given, CellGeometry(mesh)
        self.map = self._read(self._checked(expression, NAME))
        self._fields, self._parameters = self._geometry.nodal(self.map.fields), given.components
        self._reach = global_max(mesh.comm, np.abs(self._geometry.nodes))
        self._regions = self._find_regions()
        self._search = FoldSearch(self.map, self._geometry, given.box)
        self.unfolded = self._without_folds()

    @cached_property
    def rounding(self) -> float:
        """The share by which a cell's Jacobian changes when a mesh rounds the moved nodes."""
        steepness = np.abs(self._geometry.basis_gradients(slice(None), self._geometry.points[:1])).sum(axis=(1, 2, 3))
        return EPSILON * self._reach * global_max(self._comm, steepness)

    def pulled_back(self, load: Load) -> Load:
        """Of a form. A Cofunction keeps its entries, as a Function does, so a point load moves with its point."""
        if isinstance(load, ufl.FormSum):
            return ufl.FormSum(*zip(map(self.pulled_back, load.components()), load.weights(), strict=True))
        if not isinstance(load, ufl.Form):
            if isinstance(load, ufl.BaseForm) and not isinstance(load, fd.Cofunction):
                raise ValueError(f"a deformation cannot move {type(load).__name__}: give a form or a Cofunction")
            return load
        if load.empty():
            return load
        fixed = with_fixed_quadrature(self._checked(load, "a form"), self._given.compiler_parameters)
        return ufl.Form([part for integral in fixed.integrals() for part in self._integrals(integral)])

    def condition(self, bc: fd.DirichletBC) -> fd.DirichletBC:
        """With data that give the same unknowns as the user's do on the moved mesh."""
        data, space = prescribed(bc), bc.function_space()
        if isinstance(data, ufl.classes.Zero) or data.ufl_shape != space.value_shape:  # one number for all unknowns
            return bc
        return bc.reconstruct(g=self.data(data, space, constrained_nodes(bc)))

    def data(self, expression: Expression, field: FunctionSpace, nodes: NDArray | slice = slice(None)) -> Expression:
        """What has the same interpolant in a field, at some of its nodes, as the expression has on the moved mesh."""
        expression = self._checked(expression, "the data")
        if isinstance(expression, fd.Function) and expression.ufl_element() == field.ufl_element():
            return expression
        entries, has_position = entries_of(expression), extract_type(expression, ufl.SpatialCoordinate)

        def moved(frames: dict[str | None, Frame]) -> Expression:
            values = np.vectorize(PullBack(self._mesh, frames).scalar, otypes=[object])(entries)
            return tensor_of(frames[None].mapped(values, field, back=True))

        position = self._position(self._at_nodes(field, nodes)) if has_position else None
        pieces = self._pieces(expression, Places(np.arange(self._geometry.owned)[:, None]), moved, position)
        return sum(pieces[1:], pieces[0])

    def require_unfolded(self, row: NDArray) -> None:
        if (doubt := self._search.at(row)).is_fold:
            raise self._refusal(doubt)

    def _checked(self, piece: ufl.Form | Expression, name: str) -> ufl.Form | Expression:
        """With the physical point for the mesh's own coordinates."""
        if any(domain is not self._mesh for domain in ufl.domain.extract_domains(piece)):
            raise ValueError(f"a deformation moves one mesh, but {name} holds something that lives on another")
        if unknown := extract_type(piece, (ufl.classes.BaseFormOperator, ufl.classes.CoordinateDerivative)):
            raise ValueError(f"a deformation cannot move {type(unknown.pop()).__name__}, which {name} holds")
        if self._mesh.coordinates in ufl.algorithms.extract_coefficients(piece):
            return ufl.replace(piece, {self._mesh.coordinates: ufl.SpatialCoordinate(self._mesh)})
        return piece

    def _read(self, expression: Expression) -> NodalMap:
        """As a separable map if it is one. Either way it is checked against Firedrake's interpolant on each cell."""
        given, geometry = self._given, self._geometry
        symbolic, space = lowered(given.symbolic(expression)), geometry.broken(expression.ufl_shape)
        rows = given.box.from_unit(np.random.default_rng(0).random((2, given.box.size)))
        truths = [on_cells(fd.Function(space).interpolate(given.at(expression, row))) for row in rows]
        for row, truth in zip(rows, truths, strict=True):
            if anywhere(self._comm, not np.isfinite(truth).all()):
                raise ValueError(f"the deformation is not finite at {given.box.in_words(row)}")

        def agrees(found: NodalMap) -> bool:
            fields = geometry.nodal(found.fields)[: geometry.owned]
            misses = np.array([found.at(row, fields) for row in rows]) - np.reshape(
                truths, (2, *geometry.nodes[: geometry.owned].shape)
            )
            slack = 1e-11 * global_max(self._comm, np.abs(truths))
            return not anywhere(self._comm, not np.all(np.abs(misses) <= slack))

        try:
            if agrees(found := NodalMap.separated(symbolic, self._mesh, given.box.size)):
                return found
        except ValueError:
            pass
        if agrees(found := NodalMap.recorded(symbolic, self._mesh, given.box.size)):
            return found
        raise ValueError("the deformation is not continuous: two cells send a node that they share to different points")

    def _find_regions(self) -> Kinds | None:
        """With the gradient of each field on each region. None unless the map is affine on few."""
        if self.map.factors is None:
            return None
        gradients, roundings = self._gradients(self._geometry.points[:1])
        for point in self._geometry.points[1:]:
            others, more = self._gradients(point[None])
            if anywhere(self._comm, np.any(np.abs(others - gradients) > roundings + more)):
                return None
        return kinds_of(self._comm, gradients, roundings, MAX_REGIONS)

    def _gradients(self, point: NDArray) -> tuple[NDArray, NDArray]:
        """Of the fields, indexed [cell, field, axis], and how far the nodes' rounding may have moved them."""
        basis = self._geometry.basis_gradients(slice(None), point)[:, 0]
        gradients = (self._fields - self._fields[:, :1]).transpose(0, 2, 1) @ basis
        sizes = self._field_sizes + self._reach * np.abs(gradients).sum(axis=2)
        return gradients, _ROUNDING * sizes[:, :, None] * np.abs(basis).sum(axis=1).max(axis=1)[:, None, None]

    @cached_property
    def _field_sizes(self) -> NDArray:
        return all_reduce(self._comm, np.abs(self._fields).max(axis=(0, 1), initial=0), MPI.MAX)

    def _without_folds(self) -> Formulas:
        """Few regions are checked at each query. For any other map the box is all that is proven."""
        geometry, box, recorder = self._geometry, self._given.box, Recorder()
        if self._regions is not None:
            doubt = self._search.in_box(np.unique(self._regions.labels[: geometry.owned], return_index=True)[1])
            if doubt and doubt.is_fold:
                raise self._refusal(doubt)
            volumes = (ufl.as_ufl(determinant(jacobian.tolist())) for jacobian in self._region_jacobians)
            return recorder.formulas(recorder.expression(lowered(self._given.symbolic(v))) for v in volumes)
        if doubt := self._search.in_box(np.arange(geometry.owned)):
            raise self._refusal(doubt)
        (low, high), tests = box.from_unit(np.array([np.zeros(box.size), np.ones(box.size)])), []
        for column in self._search.columns:
            value = recorder.step("parameter", column)
            tests += [
                recorder.step(kind, value, recorder.number(end[column])) for kind, end in (("ge", low), ("le", high))
            ]
        return recorder.formulas(tests)

    def _refusal(self, doubt: Doubt) -> ValueError:
        value, place = self._given.box.in_words(doubt.row), [float(f"{x:.4g}") for x in doubt.place]
        if np.isnan(doubt.share):
            return ValueError(f"the deformation is not finite at {value}, on the cell near {place}")
        if doubt.is_fold:
            return ValueError(f"the deformation folds the cell near {place} at {value}")
        return ValueError(
            f"the deformation could not be proven to fold no cell: the one near {place} keeps {doubt.share:.3g} of its "
            f"volume at {value}. Narrow the ranges"
        )

    def _integrals(self, integral: ufl.Integral) -> list[ufl.Integral]:
        places = self._geometry.places(integral.integral_type(), integral.subdomain_id())
        if self._geometry.is_hexahedral and places.facets is not None and "quadrature_rule" in integral.metadata():
            raise ValueError("a deformation cannot move a facet integral with a rule of its own on hexahedra")
        integrand = ufl.algorithms.expand_indices(integral.integrand())

        def moved(frames: dict[str | None, Frame]) -> Expression:
            pull_back = PullBack(self._mesh, frames)
            return pull_back.scalar(integrand) * pull_back.measure(on_facets=places.facets is not None)

        pieces = self._pieces(integrand, places, moved) or [integrand]
        return [integral.reconstruct(piece) for piece in pieces if piece != 0]

    def _pieces(
        self,
        expression: Expression,
        places: Places,
        moved: Callable[[dict[str | None, Frame]], Expression],
        position: NDArray | None = None,
    ) -> list[Expression]:
        """What `moved` makes of the expression on each kind of place, times the indicator of that kind."""
        geometry, sides = self._geometry, ["+", "-"] if places.cells.shape[1] == 2 else [None]
        keys, normals, shapes = self._keys(places, has_sizes=bool(extract_type(expression, CELL_SIZES)))
        has_position, chosen = bool(extract_type(expression, ufl.SpatialCoordinate)), defaultdict(list)
        for key in _distinct(self._comm, keys):
            flags, (normal, *by_side) = (keys == key).all(axis=1), key
            own = position
            if own is None and has_position:
                samples = (geometry.sampled(nodal, places.only(flags)) for nodal in (self._fields, geometry.nodes))
                own = self._position(np.concatenate(list(samples), axis=2))
            frames = {
                side: self._frame(
                    region,
                    None if shape == _ANY else shapes[shape],
                    None if normal == _ANY else sign * normals[normal],
                    own,
                )
                for side, sign, region, shape in zip(sides, (1, -1), by_side[::2], by_side[1::2], strict=False)
            }
            chosen[moved(frames)].append(flags)
        if len(chosen) == 1:
            return list(chosen)
        return [geometry.indicator(places.only(np.any(flags, axis=0))) * piece for piece, flags in chosen.items()]

    def _keys(self, places: Places, *, has_sizes: bool) -> tuple[NDArray, NDArray, NDArray]:
        """For each place the kind of its normal, and of each side's region and shape. With those normals and shapes."""
        keys, normals = np.full((len(places.cells), 1 + 2 * places.cells.shape[1]), _ANY), np.zeros(0)
        shapes = normals
        if (
            self._regions is None
            or len(_distinct(self._comm, regions := self._regions.labels[places.cells])) > _MOST_KINDS
        ):
            return keys, normals, shapes
        keys[:, 1::2] = regions
        finer = keys.copy()
        # A map that only scales treats all normals and shapes alike.
        scales = np.array(list(map(is_scaling, self._region_jacobians)))
        wanted = ~scales[regions].all(axis=1) | (regions[:, 0] != regions[:, -1])
        if places.facets is not None and (found := self._normals(places.only(wanted))):
            finer[wanted, 0], normals = found
        if has_sizes and (found := self._shapes(places.cells[wanted].ravel())):
            finer[wanted, 2::2], shapes = found.labels.reshape(-1, regions.shape[1]), found.values
        return (finer if len(_distinct(self._comm, finer)) <= _MOST_KINDS else keys), normals, shapes

    def _normals(self, facets: Places) -> Kinds | None:
        """None unless they are flat, and have few normals."""
        geometry = self._geometry
        normals, points = geometry.normals(facets), geometry.sampled(geometry.nodes, facets)
        if anywhere(self._comm, np.any(np.abs((points - points[:, :1]) @ normals[..., None]) > 8 * self._blur)):
            return None
        steepness = np.abs(geometry.basis_gradients(facets.cells[:, 0], geometry.points[:1])).sum(axis=(1, 2, 3))
        return kinds_of(self._comm, normals, self._blur * steepness[:, None], _MOST_KINDS)

    def _shapes(self, cells: NDArray) -> Kinds | None:
        """With the vertices of each, from its first."""
        vertices = self._geometry.at_vertices @ self._geometry.nodes[cells]
        return kinds_of(self._comm, vertices - vertices[:, :1], np.array(self._blur), _MOST_KINDS)

    @property
    def _blur(self) -> float:
        return _ROUNDING * self._reach

    def _frame(self, region: int, shape: NDArray | None, normal: NDArray | None, position: NDArray | None) -> Frame:
        jacobian = self._field_jacobian if region == _ANY else self._region_jacobians[region]
        direction = ufl.FacetNormal(self._mesh) if normal is None else ufl.as_vector(normal.tolist())
        return Frame(jacobian, position, entries_of(direction), partial(self._spans, region, shape), shape is not None)

    def _spans(self, region: int, shape: NDArray | None, edges_only: bool) -> list[NDArray]:
        pairs = self._geometry.vertex_pairs(edges_only=edges_only)
        if shape is None:
            return [self._vertices[a] - self._vertices[b] for a, b in pairs]
        # Sorted, and with one sign, so that equal cells give one expression however their vertices are numbered.
        spans = sorted(max(tuple(shape[a] - shape[b]), tuple(shape[b] - shape[a])) for a, b in pairs)
        return [self._region_jacobians[region] @ np.array(span) for span in spans]

    def _at_nodes(self, space: FunctionSpace, nodes: NDArray | slice) -> NDArray:
        """The fields and the fixed coordinates, wherever those nodes read their data."""
        if not is_nodal(space):
            return np.concatenate([self._fields, self._geometry.nodes], axis=2)
        both = ufl.as_vector([*self.map.fields, *ufl.SpatialCoordinate(self._mesh)])
        values = fd.Function(shaped_space(self._mesh, scalar_element(space), both.ufl_shape)).interpolate(both)
        return on_nodes(values, ghosts=True)[None, nodes]

    def _position(self, samples: NDArray) -> NDArray:
        """The physical point. `samples` has the fields and the fixed coordinates where it is needed.

        A coordinate that the map leaves alone there stays what it is, so that any function of it is still affine.
        """
        dimension, fixed = self._geometry.dimension, entries_of(ufl.SpatialCoordinate(self._mesh))
        if self.map.factors is None:
            return self._any_position
        fields = samples[..., :-dimension].reshape(-1, len(self._factors), dimension).copy()
        is_one = np.array([factor == 1 for factor in self._factors])
        fields[:, is_one] -= samples[..., -dimension:].reshape(-1, 1, dimension)
        sizes = all_reduce(self._comm, np.abs(fields).max(axis=0, initial=0), MPI.MAX)
        stays = (sizes <= _ROUNDING * self._field_sizes.reshape(-1, dimension)).all(axis=0) & is_one.any()
        return np.where(stays, fixed, self._any_position)

    @cached_property
    def _factors(self) -> list[Expression]:
        assert self.map.factors is not None
        return expressions_of(self.map.factors, self._parameters)

    def _summed(self, fields: NDArray) -> NDArray:
        """A separable map's vector from its fields, or its Jacobian from their gradients."""
        by_term = fields.reshape(len(self._factors), self._geometry.dimension, *fields.shape[1:])
        return np.moveaxis(by_term, 0, -1) @ np.fromiter(self._factors, object)

    @cached_property
    def _any_position(self) -> NDArray:
        if self.map.factors is not None:
            return self._summed(np.where(self._field_sizes > 0, entries_of(self.map.fields), 0))
        geometry, nodes = self._geometry, self._moved_nodes
        return entries_of(geometry.symbolic_basis) @ nodes

    @cached_property
    def _moved_nodes(self) -> NDArray:
        """Of each cell, indexed [node, axis]."""
        at_nodes = entries_of(self._geometry.cellwise(self._fields))
        points = [expressions_of(self.map.formulas, [*self._parameters, *fields]) for fields in at_nodes]
        return np.array([np.fromiter(point, object) for point in points])

    @cached_property
    def _vertices(self) -> NDArray:
        return self._geometry.at_vertices @ self._moved_nodes

    @cached_property
    def _region_jacobians(self) -> list[NDArray]:
        """An entry is kept whole, so that its numbers go into a term's coefficient and the terms share kernels."""
        assert self._regions is not None

        @cache
        def entry(weights: tuple[float, ...]) -> Expression:
            if next(filter(None, weights), 1) < 0:
                return -entry(tuple(-weight for weight in weights))
            return ufl.real(sum(weight * factor for weight, factor in zip(weights, self._factors, strict=True)))

        dimension = self._geometry.dimension
        weights = self._regions.values.reshape(-1, len(self._factors), dimension**2).transpose(0, 2, 1).tolist()
        return [np.fromiter(map(entry, map(tuple, own)), object).reshape(dimension, -1) for own in weights]

    @cached_property
    def _field_jacobian(self) -> NDArray:
        geometry = self._geometry
        if self.map.factors is None:
            return (self._moved_nodes[1:] - self._moved_nodes[0]).T @ entries_of(geometry.symbolic_gradients)[1:]
        if not geometry.is_affine:
            return self._summed(np.where(self._field_sizes[:, None] > 0, entries_of(ufl.grad(self.map.fields)), 0))
        gradients, roundings = self._gradients(geometry.points)
        entries = entries_of(geometry.cellwise(gradients))
        for index in np.ndindex(entries.shape):
            if same := kinds_of(self._comm, gradients[:, *index], roundings[:, index[0], 0], 1):
                entries[index] = ufl.as_ufl(float(same.values[0]))
        return self._summed(entries)


def _distinct(comm: MPI.Intracomm, keys: NDArray) -> NDArray:
    return np.unique(np.vstack(comm.allgather(np.unique(keys, axis=0))), axis=0)

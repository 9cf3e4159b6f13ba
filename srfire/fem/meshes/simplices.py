"""Affine simplices, given as arrays of their corners."""

from collections.abc import Iterable

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..cells import owned_cells
from ..spaces import is_macro
from ..values import on_cells


def require_simplices(mesh: object, purpose: str) -> None:
    if not isinstance(mesh, fd.MeshGeometry):
        raise TypeError(f"{purpose} needs a Firedrake mesh, got {type(mesh).__name__}")
    if mesh.extruded or not mesh.ufl_cell().is_simplex:
        raise ValueError(f"{purpose} needs a mesh of simplices, and this one has {mesh.ufl_cell().cellname} cells")
    element = mesh.coordinates.ufl_element()
    if element.family() != "Lagrange" or element.degree() != 1 or mesh.geometric_dimension > mesh.topological_dimension:
        raise ValueError(f"{purpose} needs a flat mesh with straight cells, and this one is curved or periodic")


def corners(mesh: fd.MeshGeometry) -> NDArray:
    """The owned cells' corners, indexed [cell, corner, axis] in the order of the reference cell."""
    return on_cells(mesh.coordinates).real.reshape(-1, mesh.topological_dimension + 1, mesh.geometric_dimension)


def global_vertices(mesh: fd.MeshGeometry) -> NDArray:
    """The same corners as numbers on which all ranks agree."""
    space = mesh.coordinates.function_space()
    return space.dof_dset.lgmap.block_indices[space.cell_node_map().values].astype(int)


def facets_in(mesh: fd.MeshGeometry, sub_domains: Iterable[int | str | tuple]) -> NDArray:
    """Flags on each owned cell's facets. Facet i faces corner i."""
    space = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    marker = fd.Function(space)
    for sub_domain in sub_domains:
        fd.DirichletBC(space, 0, sub_domain).set(marker, 1)
    return on_cells(marker) != 0


def jacobians(simplices: NDArray) -> NDArray:
    """Of the maps from the reference cell."""
    return (simplices[:, 1:] - simplices[:, :1]).transpose(0, 2, 1)


def barycentric(simplices: NDArray, points: NDArray) -> NDArray:
    """The coordinates of each simplex's own points, which are indexed [simplex, point, axis]."""
    reference = (points - simplices[:, :1]) @ np.linalg.inv(jacobians(simplices)).transpose(0, 2, 1)
    return np.concatenate([1 - reference.sum(axis=2, keepdims=True), reference], axis=2)


def is_cellwise_polynomial(function: fd.Function) -> bool:
    """Not so for a macro element, or for values at quadrature points."""
    fields = [field for field in function.function_space() if field.ufl_element().family() != "Real"]
    return not any("quadrature" in field.ufl_element().family().lower() or is_macro(field) for field in fields)


def cell_count(mesh: fd.MeshGeometry) -> int:
    return int(mesh.comm.allreduce(owned_cells(mesh)))

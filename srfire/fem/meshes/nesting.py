"""Refine marked cells, and carry forms and functions to the refined mesh exactly."""

from functools import cache
from typing import TypeVar
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.cython.mgimpl import coarse_to_fine_cells
from numpy.typing import NDArray
from ufl.corealg.traversal import traverse_unique_terminals

from ...linalg.parallel import anywhere
from ..cells import owned_cells
from ..forms import Expression
from ..spaces import discontinuous, nodes_of, reference_element, shaped_space
from ..values import cell_constants, on_cells, set_on_cells
from .simplices import barycentric, corners, is_cellwise_polynomial, require_simplices

Item = TypeVar("Item")

_OUTSIDE = 1e-5  # in barycentric coordinates, which lose digits in a tiny cell
_PROLONGATIONS: WeakKeyDictionary = WeakKeyDictionary()  # by fine mesh


def refine_cells(mesh: fd.MeshGeometry, marked: NDArray) -> fd.MeshGeometry:
    """Split the flagged owned cells, and as many others as keep the mesh conforming."""
    if hasattr(mesh, "netgen_mesh"):
        raise ValueError("Netgen moves new vertices onto its geometry, so the meshes would not be nested")
    marker = cell_constants(fd.FunctionSpace(mesh, "DG", 0), marked)
    # Firedrake refines the coordinates of the DMPlex, which do not follow a user's change to the mesh's.
    plex, numbering = mesh.topology_dm, mesh.coordinates.function_space().global_numbering
    nodes = [numbering.getOffset(vertex) for vertex in range(*plex.getDepthStratum(0))]
    stored = plex.getCoordinatesLocal().array
    original = stored.copy()
    stored[:] = mesh.coordinates.dat.data_ro_with_halos[nodes].ravel()
    try:
        return mesh.refine_marked_elements(marker)
    finally:
        stored[:] = original


def ancestors(mesh: fd.MeshGeometry) -> list[fd.MeshGeometry]:
    """The meshes from which `refine_marked_elements` made this one, the nearest first."""
    found = []
    while (mesh := getattr(mesh, "_adaptive_parent", None)) is not None:
        found.append(mesh)
    return found


def carry(item: Item, mesh: fd.MeshGeometry) -> Item:
    """A form, expression or Function of an ancestor of the mesh, on the mesh itself. Anything else is left alone."""
    older = ancestors(mesh)
    if not older:
        return item
    moved = cache(lambda terminal: _move(terminal, mesh))

    def carried(expression: ufl.classes.Expr) -> ufl.classes.Expr:
        terminals = [t for t in traverse_unique_terminals(expression) if _mesh_of(t) in older]
        return ufl.replace(expression, {t: moved(t) for t in terminals}) if terminals else expression

    if isinstance(item, ufl.Form) and item.integrals() and all(part in older for part in item.ufl_domains()):
        return ufl.Form([part.reconstruct(carried(part.integrand()), domain=mesh) for part in item.integrals()])
    return carried(item) if isinstance(item, ufl.classes.Expr) else item


def _mesh_of(terminal: Expression) -> fd.MeshGeometry:
    domains = ufl.domain.extract_domains(terminal)
    return domains[0] if len(domains) == 1 else None


def _move(terminal: Expression, mesh: fd.MeshGeometry) -> Expression:
    if isinstance(terminal, ufl.classes.GeometricQuantity):
        return type(terminal)(mesh)
    if isinstance(terminal, ufl.Argument):
        return fd.Argument(fd.FunctionSpace(mesh, terminal.ufl_element()), terminal.number())
    return _prolong(terminal, mesh)


def _prolong(function: fd.Function, mesh: fd.MeshGeometry) -> fd.Function:
    """The same function as a broken polynomial on the fine mesh, whatever its element."""
    coarse, degree = _mesh_of(function), function.ufl_element().embedded_superdegree
    require_simplices(coarse, "carrying a Function to a refined mesh")
    if not is_cellwise_polynomial(function):
        raise ValueError(f"{function.name()!r} is not one polynomial on each cell, so no finer mesh holds it exactly")
    element = discontinuous(mesh, degree)
    source, target = (fd.Function(shaped_space(part, element, function.ufl_shape)) for part in (coarse, mesh))
    known = _PROLONGATIONS.setdefault(mesh, {})
    if (coarse, degree) not in known:
        known[coarse, degree] = _prolongation(coarse, mesh, degree)
    parents, weights = known[coarse, degree]
    values = on_cells(source.interpolate(function))[parents]
    set_on_cells(target, np.einsum("jci,cj...->ci...", weights, values))
    return target


def _prolongation(coarse: fd.MeshGeometry, fine: fd.MeshGeometry, degree: int) -> tuple[NDArray, NDArray]:
    """Each fine cell's coarse cell, and that cell's basis at the fine cell's nodes."""
    parents, mesh = np.arange(owned_cells(fine)), fine
    while mesh is not coarse:
        step = coarse_to_fine_cells(mesh._adaptive_parent, mesh, mesh._adaptive_fine_to_coarse_points)[1]
        parents, mesh = step[parents, 0], mesh._adaptive_parent
    outer, inner = corners(coarse)[parents], corners(fine)
    inside = barycentric(outer, inner)
    if anywhere(fine.comm, np.any(inside < -_OUTSIDE)):
        raise ValueError("the refined mesh is not nested in its ancestor: one of the two has moved")
    element = reference_element(fd.FunctionSpace(coarse, "DG", degree))
    nodes = nodes_of(element)
    places = (np.column_stack([1 - nodes.sum(axis=1), nodes]) @ inside)[:, :, 1:]
    table = element.tabulate(0, places.reshape(-1, nodes.shape[1]))[(0,) * nodes.shape[1]]
    return parents, table.reshape(len(nodes), len(parents), len(nodes))

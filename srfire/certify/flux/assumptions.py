"""Recognise a diffusion problem in a form, and check what the majorant assumes of it."""

from collections.abc import Sequence
from itertools import product

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from ...fem.cells import owned_cells
from ...fem.conditions import constrained_nodes, constrained_rows, prescribed
from ...fem.forms import Expression
from ...fem.meshes.simplices import facets_in, require_simplices
from ...fem.spaces import FunctionSpace, is_macro
from ...fem.values import on_cells, on_nodes
from ...geometry.energy import Energy
from ...intervals import enclose, polynomial_degree
from ...linalg.blocks import largest_entries
from ...linalg.dense import EPSILON, ratio
from ...linalg.parallel import all_reduce, anywhere
from ...problem import Problem
from .integrands import VALUE, factor, integrals, vanishes, weighted

_SKEW = 1e-10
# What the rounding in Dirichlet data may come to, beside their size and beside their variation.
_OF_SIZE, _OF_VARIATION = 32 * EPSILON, 1e-12


def require_lagrange(problem: Problem) -> FunctionSpace:
    space = problem.function_space
    if not isinstance(problem.geometry, Energy):
        raise ValueError("the majorant bounds the energy error, so the problem must have no other geometry")
    is_scalar = len(space) == 1 and not space.value_shape
    if not is_scalar or space.ufl_element().family() not in ("Lagrange", "Q", "TensorProductElement"):
        raise ValueError(f"the majorant needs a scalar Lagrange space, and is not valid for {space.ufl_element()}")
    require_simplices(space.mesh(), "the majorant")
    if space.mesh().topological_dimension == 1 or is_macro(space):
        raise ValueError("the majorant needs one polynomial on each triangle or tetrahedron")
    return space


def coefficients(form: ufl.Form) -> tuple[NDArray, NDArray, NDArray]:
    """The integrals of K and of c over each owned cell, and of alpha over its facets."""
    test, trial = form.arguments()
    mesh, axes = test.function_space().mesh(), range(test.function_space().mesh().topological_dimension)
    tensors = fd.TensorFunctionSpace(mesh, "DG", 0)
    cells, facets = fd.FunctionSpace(mesh, "DG", 0), fd.FunctionSpace(mesh, "HDiv Trace", 0)
    conductivity, reaction, robin = (on_cells(fd.Function(space)).real for space in (tensors, cells, facets))
    for integral in integrals(form, mesh, "this form"):
        picks = product([VALUE, *axes], repeat=2)
        parts = {(i, j): factor(integral.integrand(), {test: i, trial: j}, len(axes)) for i, j in picks}
        if not all(vanishes(parts[i, VALUE]) and vanishes(parts[VALUE, i]) for i in axes):
            raise ValueError("the majorant is not valid for this form, which has first-order terms")
        if integral.integral_type() == "cell":
            conductivity += _integrate(integral, ufl.as_matrix([[parts[i, j] for j in axes] for i in axes]), tensors)
            reaction += _integrate(integral, parts[VALUE, VALUE], cells)
        else:
            robin += _integrate(integral, parts[VALUE, VALUE], facets)
    conductivity = conductivity[:, 0]
    skew = np.abs(conductivity - conductivity.transpose(0, 2, 1)).max(axis=(1, 2), initial=0)
    values = np.linalg.eigvalsh(conductivity)
    if anywhere(mesh.comm, np.any((values[:, 0] <= 0) | (skew > _SKEW * values[:, -1]))):
        raise ValueError("the majorant needs a diffusion coefficient that is symmetric positive definite in every cell")
    if anywhere(mesh.comm, np.any(reaction < 0) or np.any(robin < 0)):
        raise ValueError("the majorant is not valid for a negative reaction or Robin coefficient")
    return conductivity, reaction[:, 0], robin


def _integrate(integral: ufl.Integral, coefficient: Expression, space: FunctionSpace) -> NDArray | float:
    if vanishes(coefficient):
        return 0.0
    if polynomial_degree(coefficient) > 0:
        raise ValueError(
            "the majorant needs coefficients that are constant on each cell: "
            "interpolate them into the space DG 0, or give each material its own dx(marker)"
        )
    values = on_cells(fd.assemble(weighted(integral, ufl.inner(coefficient, fd.TestFunction(space)), 0)))
    if anywhere(space.comm, np.any(values.imag != 0)):
        raise ValueError("the majorant needs real coefficients")
    return values.real


def dirichlet_facets(problem: Problem, bcs: Sequence[fd.DirichletBC]) -> tuple[NDArray, NDArray]:
    """Flags on each cell's Dirichlet facets, and the size on each cell of the rounding in the Dirichlet values."""
    space, lift = problem.function_space, problem.unknowns.wrap(problem.lift)
    on_facets = constrained_rows(space, [fd.DirichletBC(space, 0, bc.sub_domain) for bc in bcs])
    if anywhere(space.comm, not np.array_equal(on_facets, problem.constraints.rows)):
        raise ValueError("the majorant needs Dirichlet conditions on whole facets, and not on chosen nodes")
    misfits = (_misfits(bc, lift) for bc in bcs if not _is_held_exactly(bc, lift))
    return facets_in(space.mesh(), [bc.sub_domain for bc in bcs]), sum(misfits, np.zeros(owned_cells(space.mesh())))


def _is_held_exactly(bc: fd.DirichletBC, lift: fd.Function) -> bool:
    """Whether the data are a number or a Function of the space itself, which no other condition overwrites."""
    data = prescribed(bc)
    if isinstance(data, fd.Function) and data.function_space() == lift.function_space():
        values = on_nodes(data, ghosts=True)[constrained_nodes(bc)]
    elif isinstance(data, fd.Constant | ufl.classes.ScalarValue | ufl.classes.Zero):
        values = complex(data)
    else:
        return False
    return not anywhere(lift.comm, np.any(on_nodes(lift, ghosts=True)[constrained_nodes(bc)] != values))


def _misfits(bc: fd.DirichletBC, lift: fd.Function) -> NDArray:
    """Bounds on the root mean square of data - lift on each cell's facets. Anything more than rounding is refused."""
    data, space = prescribed(bc), lift.function_space()
    mesh, facets = space.mesh(), facets_in(space.mesh(), [bc.sub_domain])
    # Data that vanish on the boundary do so only up to rounding, in the scale of their other values.
    size, variation = _spread(space.comm, np.append(on_nodes(lift), on_nodes(fd.Function(space).interpolate(data))))
    reach, extent = np.max([_spread(space.comm, axis) for axis in on_nodes(mesh.coordinates).T], axis=0)
    allowed = _OF_SIZE * (size + variation * reach / extent) + _OF_VARIATION * variation

    def total(norms: NDArray) -> float:
        return float(np.sqrt(all_reduce(space.comm, (norms**2).sum())))

    roots, order = enclose(1, mesh, facets).norms(), space.ufl_element().degree() + 5
    # The enclosure's own rounding grows with the degree, and shows in the lift's distance from a copy of itself.
    blur = enclose(lift - lift.copy(deepcopy=True), mesh, facets, order=order, max_pieces=0).norms()
    allowed = allowed * total(roots) + 4 * total(blur)
    norms = enclose(lift - data, mesh, facets, order=order, rtol=0.1, atol=allowed / 4, max_pieces=50_000).norms()
    if not total(norms) <= allowed:
        raise ValueError(
            "the majorant needs Dirichlet data that are continuous, and that the space holds exactly: "
            "interpolate them into one Function first, which then defines the PDE"
        )
    return ratio(norms, roots).max(axis=1)


def _spread(comm: MPI.Intracomm, values: NDArray) -> NDArray:
    """The largest size of the finite values, and their largest distance from their mean."""
    values = values[np.isfinite(values)]
    mean = all_reduce(comm, values.sum()) / all_reduce(comm, len(values))
    return largest_entries(comm, np.column_stack([values, values - mean]))

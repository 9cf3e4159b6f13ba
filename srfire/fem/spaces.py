"""What a function space is made of: its fields, their elements, and the nodes that this rank holds."""

from itertools import pairwise
from typing import TypeAlias

import FIAT
import finat.ufl
import firedrake as fd
import numpy as np
from numpy.typing import NDArray

FunctionSpace: TypeAlias = fd.functionspaceimpl.WithGeometry  # what `fd.FunctionSpace` returns, mixed or not
Element: TypeAlias = finat.ufl.FiniteElementBase


def is_function_space(item: object) -> bool:
    return hasattr(item, "dof_dset")


def field_rows(space: FunctionSpace) -> list[slice]:
    """The local rows of each field of a space that may be mixed."""
    ends = np.cumsum([0] + [field.dof_dset.size * field.block_size for field in space])
    return [slice(int(start), int(stop)) for start, stop in pairwise(ends)]


def local_size(space: FunctionSpace) -> int:
    """The number of unknowns that this rank owns."""
    return field_rows(space)[-1].stop


def node_count(field: FunctionSpace, *, ghosts: bool = False) -> int:
    """On this rank. The nodes that it owns come first, and its ghosts follow."""
    return field.dof_dset.total_size if ghosts else field.dof_dset.size


def global_numbers(space: FunctionSpace) -> NDArray:
    """For each of this rank's unknowns, ghosts included, the number on which all ranks agree."""
    return space.dof_dset.lgmap.indices


def boundary_nodes(field: FunctionSpace) -> NDArray:
    """Ghosts included."""
    return field.boundary_nodes("on_boundary")


def scalar_element(field: FunctionSpace) -> Element:
    """The element of which a vector or tensor field holds several copies."""
    element = field.ufl_element()
    return element.sub_elements[0] if field.shape else element


def discontinuous(mesh: fd.MeshGeometry, degree: int) -> Element:
    cell = mesh.ufl_cell()
    return finat.ufl.FiniteElement("DG" if cell.is_simplex else "DQ", cell, degree)


def shaped_space(mesh: fd.MeshGeometry, element: Element, shape: tuple[int, ...]) -> FunctionSpace:
    """The space with a copy of the element for each entry of a tensor, or with the element itself for no shape."""
    return fd.FunctionSpace(mesh, finat.ufl.TensorElement(element, shape=shape) if shape else element)


def finat_element(field: FunctionSpace) -> finat.finiteelementbase.FiniteElementBase:
    """The scalar element as FInAT tabulates it."""
    return getattr(field.finat_element, "base_element", field.finat_element)


def reference_element(field: FunctionSpace) -> FIAT.FiniteElement:
    """The scalar element on its reference cell."""
    return finat_element(field).fiat_equivalent


def nodes_of(element: FIAT.FiniteElement) -> NDArray:
    """The points of a FIAT element whose unknowns are point values, on its reference cell."""
    return np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()])


def can_fold(field: FunctionSpace) -> bool:
    """False for a symmetric tensor, which stores fewer components than it has."""
    return not isinstance(field.ufl_element(), finat.ufl.TensorElement) or not field.ufl_element().symmetry()


def is_nodal(field: FunctionSpace) -> bool:
    """Whether the unknowns are point values, which another partition only permutes."""
    element = scalar_element(field)
    factors = element.factor_elements if isinstance(element, finat.ufl.TensorProductElement) else [element]
    return can_fold(field) and all(
        type(factor) is finat.ufl.FiniteElement
        and factor.family() in ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
        and factor.variant() in (None, "spectral", "equispaced")
        for factor in factors
    )


def is_broken(field: FunctionSpace) -> bool:
    """Whether every unknown belongs to one cell."""
    element = field.finat_element
    inside = element.entity_dofs()[element.cell.get_dimension()][0]
    return len(inside) == len(element.entity_closure_dofs()[element.cell.get_dimension()][0])


def is_macro(field: FunctionSpace) -> bool:
    """Whether the element splits each cell, and is a polynomial only on the parts."""
    return field.finat_element.complex.is_macrocell()


def is_restricted(field: FunctionSpace) -> bool:
    """Whether the space leaves out its Dirichlet unknowns."""
    return bool(field.boundary_set)


def is_on_one_mesh(space: FunctionSpace) -> bool:
    mesh = space[0].mesh()
    return all(field.mesh() is mesh and can_fold(field) for field in space) and not mesh.variable_layers

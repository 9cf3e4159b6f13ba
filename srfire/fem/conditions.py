"""Dirichlet conditions: where they hold, and what they prescribe."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

from .spaces import FunctionSpace
from .values import values_of

Conditions: TypeAlias = fd.DirichletBC | Iterable[fd.DirichletBC] | None


def conditions_on(space: FunctionSpace, bcs: Conditions) -> list[fd.DirichletBC]:
    """A user's conditions as a list. Each must be on the space, or on a part of it."""
    conditions = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for bc in conditions:
        if not isinstance(bc, fd.DirichletBC):
            raise TypeError(f"bcs must be DirichletBC objects, got {type(bc).__name__}")
        owner = bc.function_space()
        while owner is not None and owner != space:
            owner = owner.parent
        if owner is None:
            raise ValueError("a boundary condition lives on another function space than the form's")
    return conditions


def constrained_rows(space: FunctionSpace, bcs: Sequence[fd.DirichletBC]) -> NDArray:
    """The local rows that Dirichlet conditions fix."""
    marker = fd.Function(space).assign(1)
    for bc in bcs:
        bc.zero(marker)
    return np.flatnonzero(values_of(marker) == 0)


def constrained_nodes(bc: fd.DirichletBC) -> NDArray:
    """Ghosts included."""
    return bc.nodes


def prescribed(bc: fd.DirichletBC) -> ufl.classes.Expr:
    """The data as the user wrote them, before Firedrake interpolated them."""
    given = bc._original_arg
    return ufl.as_tensor(given) if isinstance(given, list | tuple | np.ndarray) else ufl.as_ufl(given)


def homogeneous_on(space: FunctionSpace, bc: fd.DirichletBC) -> fd.DirichletBC:
    """Zero on the same boundary and the same component, of another space with the same fields."""
    for index in bc._indices:
        space = space.sub(index)
    return bc.reconstruct(V=space, g=0)


def boundary_markers(mesh: fd.MeshGeometry) -> set[int]:
    return set(map(int, mesh.exterior_facets.unique_markers))

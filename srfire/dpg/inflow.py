"""The inflow data g of transport, and how far a lifting l is from them: the root of int |beta . n| (g - l)^2."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..fem.sampling import node_coordinates
from ..fem.spaces import FunctionSpace, boundary_nodes
from ..fem.values import set_on_nodes
from ..intervals import NotEnclosed, enclose
from ..linalg.parallel import all_reduce, shared_failure
from .transport import Transport, coefficient, is_profile

_RICHER = 6  # degrees above the trace's, at which an inflow that has no enclosure is sampled


class Defect(NamedTuple):
    value: float
    is_estimate: bool


def on_boundary(space: FunctionSpace, inflow: Any) -> fd.Function:
    """A Function with the inflow's values at the boundary's nodes."""
    function = fd.Function(space)
    if not is_profile(inflow):
        return function.interpolate(_expression(inflow))
    points, nodes = node_coordinates(space), boundary_nodes(space)
    with shared_failure(space.comm):
        values = inflow(points[nodes])
    set_on_nodes(function, values, nodes)
    return function


def inflow_defect(transport: Transport, inflow: Any, lifting: fd.Function, speeds: NDArray, enough: float) -> Defect:
    """By an enclosure, which stops once it is within `enough`. Only if there is none does quadrature estimate it.

    `speeds` bound |beta . n| on the inflow's facets, indexed [cell, facet], and are zero on the others.
    """
    mesh, degree = transport.mesh, lifting.ufl_element().degree()
    if inflow is None:
        return Defect(0.0, False)
    if not is_profile(inflow):
        fastest = max(mesh.comm.allgather(speeds.max(initial=0.0))) or 1.0
        with suppress(NotEnclosed):
            settings = {"order": degree + 2, "rtol": 0.02, "atol": enough / math.sqrt(fastest)}
            norms = enclose(_expression(inflow) - lifting, mesh, speeds > 0, **settings).norms()
            if math.isfinite(square := all_reduce(mesh.comm, np.sum(speeds * norms**2))):
                return Defect(math.sqrt(square), False)
    degree = max(transport.trace_degree + _RICHER, degree + 2)
    exact = on_boundary(fd.FunctionSpace(mesh, "CG", degree), inflow) if is_profile(inflow) else _expression(inflow)
    entering, defect = -fd.real(fd.dot(transport.velocity, fd.FacetNormal(mesh))), exact - lifting
    integrand = fd.conditional(entering > 0, entering * fd.inner(defect, defect), 0)
    return Defect(math.sqrt(max(fd.assemble(integrand * fd.ds(mesh, degree=2 * degree + 2)).real, 0.0)), True)


def _expression(inflow: Any) -> Any:
    return coefficient(0.0 if inflow is None else inflow, "the inflow")

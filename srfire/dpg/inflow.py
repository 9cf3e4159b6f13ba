"""The inflow data g of transport, and how far a lifting l is from them: the root of int |beta . n| (g - l)^2."""

import math
from contextlib import suppress
from typing import NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..fem.sampling import node_coordinates
from ..fem.spaces import FunctionSpace, boundary_nodes
from ..fem.values import set_on_nodes
from ..intervals import NotEnclosed, enclose
from ..linalg.parallel import all_reduce, global_max, shared_failure
from .transport import Inflow, Transport, inflow_expression, is_profile

_RICHER = 6  # degrees above the trace's, at which an inflow that has no enclosure is sampled


class Mismatch(NamedTuple):
    """A bound on the distance from l to g on the inflow, or only an estimate of it by quadrature."""

    value: float
    is_estimate: bool = False


def on_boundary(space: FunctionSpace, inflow: Inflow) -> fd.Function:
    """A Function with the inflow's values at the boundary's nodes."""
    function = fd.Function(space)
    if not is_profile(inflow):
        return function.interpolate(inflow_expression(inflow))
    points, nodes = node_coordinates(space), boundary_nodes(space)
    with shared_failure(space.comm):
        values = inflow(points[nodes])
    set_on_nodes(function, values, nodes)
    return function


def mismatch(transport: Transport, inflow: Inflow, lifting: fd.Function, speeds: NDArray, enough: float) -> Mismatch:
    """By an enclosure, which stops once it is within `enough`. Only if there is none does quadrature estimate it.

    `speeds` bound |beta . n| on the inflow's facets, indexed [cell, facet], and are zero on the others.
    """
    mesh, degree = transport.mesh, lifting.ufl_element().degree()
    if inflow is None:
        return Mismatch(0.0)
    if not is_profile(inflow):
        fastest = global_max(mesh.comm, speeds) or 1.0
        with suppress(NotEnclosed):
            difference, atol = inflow_expression(inflow) - lifting, enough / math.sqrt(fastest)
            norms = enclose(difference, mesh, speeds > 0, order=degree + 2, rtol=0.02, atol=atol).norms()
            if math.isfinite(square := all_reduce(mesh.comm, np.sum(speeds * norms**2))):
                return Mismatch(math.sqrt(square))
    degree = max(transport.trace_degree + _RICHER, degree + 2)
    g = on_boundary(fd.FunctionSpace(mesh, "CG", degree), inflow) if is_profile(inflow) else inflow_expression(inflow)
    entering, difference = -fd.real(fd.dot(transport.velocity, fd.FacetNormal(mesh))), g - lifting
    integrand = fd.conditional(entering > 0, entering * fd.inner(difference, difference), 0)
    square = fd.assemble(integrand * fd.ds(mesh, degree=2 * degree + 2)).real
    return Mismatch(math.sqrt(max(square, 0.0)), is_estimate=True)

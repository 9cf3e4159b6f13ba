"""The graph-residual majorant of transport, by a polynomial lifting of the trace.

Let l be a function in each cell with the trace of the approximation (u, trace). Integration by parts gives
R(v) = (f - A l, v) + (l - u, A* v), so |R|^2 <= |f - A l|^2 + |l - u|^2 over all test functions. Taking the Galerkin
representative out of both terms and adding its norm, as the paper does, gives the same number by Pythagoras.
"""

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..arguments import whole_at_least
from ..certify.continuum import Enclosure, residual_enclosure
from ..linalg.blocks import chunks
from ..linalg.dense import EPSILON
from ..linalg.parallel import all_reduce, shared_failure
from ..sampling import node_coordinates
from .polynomials import AffineCells, Basis, Polynomials, reference_element
from .residence import TransportInfSup, transport_inf_sup
from .residual import require_boundary_values, residual_norm
from .transport import Transport, coefficient, is_profile

_SPARE_OPERATIONS = 64  # for the data's interpolation, the tables and the products between the sums


@dataclass(frozen=True)
class GraphMajorant:
    """`residual` encloses the dual norm over all test functions. Its upper end is `value` plus `rounding`.

    `error` encloses the L2 distance to the PDE's solution, and abstains if `inf_sup` does. It includes
    `inflow_error`, the effect of interpolating the inflow, which rests on quadrature unless that is a polynomial.
    """

    value: float
    rounding: float
    residual: Enclosure
    error: Enclosure
    inf_sup: TransportInfSup
    inflow_error: float


@dataclass(frozen=True)
class CellData:
    """An approximation, its whole trace and the equation's data, cell by cell."""

    cells: AffineCells
    u: Polynomials
    trace: Polynomials
    velocity: Polynomials
    reaction: Polynomials
    source: Polynomials

    @classmethod
    def of(cls, transport: Transport, u: fd.Function, source: Any, inflow: Any) -> "CellData":
        problem = transport.problem
        problem.require_unchanged()
        if not isinstance(u, fd.Function) or u.function_space() != problem.function_space:
            raise ValueError("the approximation must be a Function in the transport problem's trial space")
        require_boundary_values(problem, u)
        cells, trace = AffineCells(transport.mesh), transport.inflow_trace(inflow)
        trace.dat.data[:] += u.sub(1).dat.data_ro
        data = {"the velocity": transport.velocity, "the reaction": transport.reaction}
        data["the source"] = coefficient(0.0 if source is None else source, "the source")
        read = [cells.read(expression, name) for name, expression in data.items()]
        return cls(cells, Polynomials.of(u.sub(0)), Polynomials.of(trace), *read)


def graph_majorant(
    transport: Transport, u: fd.Function, source: Any = None, inflow: Any = None, *, degree: int | None = None
) -> GraphMajorant:
    """Bound the residual of any approximation, and its error, with no assumption of saturation.

    The lifting has the trace's degree, and so is bilinear for degree one on quadrilaterals. Its bubbles minimise the
    bound in each cell, and a higher `degree` has more. The integrals are exact, so the data must be polynomials.
    """
    if transport.traces != "conforming" and transport.mesh.topological_dimension > 1:
        raise ValueError("edgewise traces disagree at the vertices and have no lifting: use traces='conforming'")
    data = CellData.of(transport, u, source, inflow)
    degree = data.trace.degree if degree is None else whole_at_least("degree", degree, data.trace.degree)
    value, rounding = _integrate(data, degree)
    upper = math.nextafter(value + rounding, math.inf)
    seen = residual_norm(transport.problem, transport.load(source, inflow), u)
    # The lower end passes through the cells' factors, and may round above a bound that is attained.
    residual = Enclosure(min(seen * (1 - 1e-9), upper), upper)
    inf_sup, inflow_error = transport_inf_sup(transport), math.inf
    error = residual_enclosure(0.0, upper, inf_sup=inf_sup.constant, continuity=1.0)
    if not inf_sup.abstained:
        inflow_error = inf_sup.growth * math.sqrt(inf_sup.residence_time * _inflow_defect(transport, u, inflow))
        error = Enclosure(0.0, error.upper + inflow_error)
    return GraphMajorant(value, rounding, residual, error, inf_sup, inflow_error)


def _integrate(data: CellData, degree: int) -> tuple[float, float]:
    """The majorant, and a bound on its rounding in the standard model."""
    cells, element = data.cells, reference_element(fd.FunctionSpace(data.cells.mesh, "CG", degree))
    bubbles = Basis(element, list(element.entity_dofs()[element.get_reference_element().get_dimension()][0]))
    highest = max(degree + max(data.velocity.degree, data.reaction.degree), data.source.degree, data.u.degree)
    points, weights = cells.quadrature(2 * highest)
    shapes = np.vstack([data.trace.basis.at(points), bubbles.at(points)])
    slopes = np.hstack([data.trace.basis.slopes(points), bubbles.slopes(points)])
    fields = [data.source, data.u, data.reaction, data.velocity]
    tables, fixed = [field.basis.at(points) for field in fields], data.trace.values.shape[2]

    def equations(part: slice, size: Any) -> tuple[NDArray, NDArray]:
        """Weighted rows of (A l, l) = (f, u) in each cell. With absolute values they bound every partial sum."""
        source, u, reaction, velocity = (size(f.values[part]) @ size(t) for f, t in zip(fields, tables, strict=True))
        drift = np.einsum("cjq,jfq->cfq", size(cells.inverses[part]) @ velocity, size(slopes))
        matrix = np.concatenate([reaction * size(shapes) + drift, np.broadcast_to(size(shapes), drift.shape)], axis=2)
        roots = np.sqrt(cells.volumes[part, None, None] * np.tile(weights, 2))
        return roots * matrix, roots * np.concatenate([source, u], axis=2)

    sums = np.zeros(2)
    for part in chunks(len(cells.volumes), 512):
        matrix, target = equations(part, np.asarray)
        lifting = data.trace.values[part]
        if len(shapes) > fixed:
            inside = (target - lifting @ matrix[:, :fixed]) @ np.linalg.pinv(matrix[:, fixed:])
            lifting = np.concatenate([lifting, inside], axis=2)
        largest_matrix, largest_target = equations(part, _magnitude)
        sums += np.sum((target - lifting @ matrix) ** 2), np.sum((largest_target + abs(lifting) @ largest_matrix) ** 2)
    value, magnitude = np.sqrt(all_reduce(cells.comm, sums))
    per_point = _gamma(len(shapes) + sum(map(len, tables)) + _SPARE_OPERATIONS) + cells.distortion
    summation = _gamma(2 * len(weights) * cells.comm.allreduce(len(cells.volumes)) + _SPARE_OPERATIONS)
    return float(value), float(per_point * magnitude * (1 + summation) + summation * value)


def _magnitude(array: NDArray) -> NDArray:
    """An entry that is zero in exact arithmetic is as uncertain as the largest beside it."""
    return np.broadcast_to(np.abs(array).max(axis=(-2, -1), keepdims=True), array.shape)


def _gamma(operations: int) -> float:
    return operations * EPSILON / (2 - operations * EPSILON)


def _inflow_defect(transport: Transport, u: fd.Function, inflow: Any) -> float:
    """The integral of |beta . n| (g - trace)^2 over the inflow."""
    mesh, degree, trace = transport.mesh, transport.trace_degree + 6, transport.inflow_trace(inflow) + u.sub(1)
    if is_profile(inflow):
        exact = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
        points, nodes = node_coordinates(exact.function_space()), exact.function_space().boundary_nodes("on_boundary")
        with shared_failure(mesh.comm):
            values = inflow(points[nodes])
        exact.dat.data_wo_with_halos[nodes] = values
    else:
        exact = coefficient(0.0 if inflow is None else inflow, "the inflow")
    entering, defect = -fd.real(fd.dot(transport.velocity, fd.FacetNormal(mesh))), exact - trace
    integrand = fd.conditional(entering > 0, entering * fd.inner(defect, defect), 0)
    return max(float(fd.assemble(integrand * fd.ds(mesh, degree=2 * degree + 2)).real), 0.0)

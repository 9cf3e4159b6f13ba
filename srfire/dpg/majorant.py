"""Bounds on the residual and the error of an approximation (u, trace) to transport, from polynomial liftings.

Let l be a function in each cell with that trace. Integration by parts gives R(v) = (f - A l, v) + (l - u, A* v), so
|R|^2 <= |f - A l|^2 + |l - u|^2 over all test functions. Taking the Galerkin representative out of both terms and
adding its norm, as the paper does, gives the same number by Pythagoras.

The error in L2 does not involve the trace, which means nothing on a facet that the flow follows. So it takes a lifting
of its own. For any continuous l, integration along the streamlines, with the constants of `transport_inf_sup`, gives

    |exact - u| <= |l - u| + growth (2 T / pi) |f - A l| + growth T^(1/2) | |beta . n|^(1/2) (g - l) |_inflow.
"""

import math
from dataclasses import dataclass, replace

import firedrake as fd

from ..certify.continuum import Enclosure
from ..support.arguments import whole_at_least
from .cell_data import CellData
from .inflow import Mismatch, mismatch, on_boundary
from .lifting import lift_inflow, lift_trace
from .residence import TransportInfSup, inflow_speeds, transport_inf_sup
from .residual import broken_system, norm_rounding, residual_norm
from .transport import Forcing, Inflow, Transport

_INFLOW_SHARE = 1e-3  # of the rest of the bound, below which the inflow's enclosure need not be sharpened


@dataclass(frozen=True)
class GraphMajorant:
    """Bounds on an approximation to transport, against the PDE itself. Made by `graph_majorant`.

    Attributes:
        value: sqrt(|f - A l|^2 + |l - u|^2) for the residual's lifting l, as computed.
        rounding: a bound on the rounding in `value`.
        residual: encloses the residual's dual norm over all test functions. Its upper end is the sum of `value`,
            `rounding` and `oscillation`.
        error: encloses the L2 distance to the PDE's solution. Its lower end is 0, and it abstains if `inf_sup` does.
        inf_sup: the constants of `transport_inf_sup`, on which `error` rests.
        inflow_error: the part of `error` that comes from interpolating the inflow. It is infinite if `error` abstains.
        oscillation: a bound on the L2 distance from the source to its interpolant, which is 0 for a polynomial.
        is_estimate: whether `inflow_error`, and so `error`, rest on quadrature. They do if the inflow cannot be
            enclosed, as a Python function cannot.
    """

    value: float
    rounding: float
    residual: Enclosure
    error: Enclosure
    inf_sup: TransportInfSup
    inflow_error: float
    oscillation: float = 0.0
    is_estimate: bool = False


def graph_majorant(
    transport: Transport, u: fd.Function, source: Forcing = None, inflow: Inflow = None, *, degree: int | None = None
) -> GraphMajorant:
    """Bound the residual of any approximation to transport, and its error in L2, with no assumption of saturation.

    With A l = beta . grad l + gamma l, any l in the cells that has the approximation's trace gives
    |R|^2 <= |f - A l|^2 + |l - u|^2. The error takes a continuous lifting of its own, which costs a sparse solve.

    Args:
        transport: with conforming traces and affine cells. Its velocity and reaction must be real polynomials in each
            cell, and linear or bilinear ones for the bound on the error.
        u: a Function in its trial space, whose trace is zero on the inflow, as that of a full or reduced solution is.
        source, inflow: the f and g that `u` should solve for, as in `Transport.load`.
        degree: of the residual's lifting, whose bubbles minimise the bound in each cell. The default, and the least, is
            the trace's. The error's lifting has this degree, or two more than the volume field if that is higher.

    Returns:
        Enclosures of the residual and the error, with their parts.

    Raises:
        ValueError: if `transport`, `u` or `degree` is not as above, or the source cannot be enclosed.
    """
    if transport.traces != "conforming" and transport.mesh.topological_dimension > 1:
        raise ValueError("edgewise traces disagree at the vertices and have no lifting: use traces='conforming'")
    data = CellData.of(transport, u, source, inflow)
    degree = data.trace.degree if degree is None else whole_at_least("degree", degree, data.trace.degree)
    majorant = lift_trace(data, degree).both
    seen = residual_norm(transport.problem, transport.load(data.interpolant, inflow), u)
    # The lower end passes through the cells' factors, and may round above a bound that is attained.
    doubt = max(data.cells.largest(norm_rounding(broken_system(transport.problem))), 1e-9)
    lower = min(seen * (1 - doubt), seen - majorant.rounding, majorant.upper)
    residual = Enclosure(max(lower - data.oscillation, 0.0), majorant.upper + data.oscillation)
    inf_sup, unknown = transport_inf_sup(transport), Enclosure(0.0, math.inf, missing=("inf_sup",))
    bound = GraphMajorant(*majorant, residual, unknown, inf_sup, inflow_error=math.inf, oscillation=data.oscillation)
    if inf_sup.abstained:
        return bound
    error, on_inflow = _error(transport, data, inflow, inf_sup, degree=max(degree, transport.degree + 2))
    return replace(bound, error=error, inflow_error=on_inflow.value, is_estimate=on_inflow.is_estimate)


def _error(
    transport: Transport, data: CellData, inflow: Inflow, inf_sup: TransportInfSup, degree: int
) -> tuple[Enclosure, Mismatch]:
    """The bound in L2, and the inflow's part in it."""
    time, speeds = inf_sup.residence_time, inflow_speeds(data.cells, data.velocity)
    source_gain, inflow_gain = inf_sup.growth * 2 * time / math.pi, inf_sup.growth * math.sqrt(time)
    values = on_boundary(fd.FunctionSpace(transport.mesh, "CG", degree), inflow)
    lifting, misfits = lift_inflow(data, values, speeds > 0, weight=source_gain, direct=transport.problem.system.direct)
    inside = misfits.distance.upper + source_gain * (misfits.equation.upper + data.oscillation)
    found = mismatch(transport, inflow, lifting, speeds, enough=_INFLOW_SHARE * inside / inflow_gain)
    return Enclosure(0.0, inside + inflow_gain * found.value), found._replace(value=inflow_gain * found.value)

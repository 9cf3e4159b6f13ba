"""The explicit inf-sup constant of transport, from a bound on the time that any particle stays in the domain."""

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from scipy.special import exprel

from ..fem.broken_forms import CellLayout
from ..fem.forms import Expression
from ..fem.values import on_nodes
from ..linalg.parallel import all_reduce, global_max, global_min
from .polynomials import AffineCells, NotPolynomial, Polynomials
from .transport import Transport

_AT_REST = 1e-13  # of the cell's largest rate; a wall's flux is zero only to rounding
_JUMP = 1e-10  # of the speed on the cell's boundary


@dataclass(frozen=True)
class TransportInfSup:
    """The inf-sup constant of the transport PDE, and what it rests on. Made by `transport_inf_sup`.

    Attributes:
        constant: it has constant |u - v| <= |F - B v| for any approximation v, in L2 and the dual norm over all test
            functions. It is None if none could be proved.
        residence_time: no particle stays in the domain for longer. It is infinite if no bound was found.
        growth: the L2 norm of a solution grows by at most this factor along the flow.
        reason: why there is no constant, or else empty.
    """

    constant: float | None
    residence_time: float = math.inf
    growth: float = math.inf
    reason: str = ""

    @property
    def abstained(self) -> bool:
        """Whether there is no constant, for the given `reason`."""
        return self.constant is None


def transport_inf_sup(transport: Transport) -> TransportInfSup:
    """Prove an inf-sup constant in L2 for the transport PDE, from the longest time T that a particle stays inside.

    It is 1 / sqrt(1 + C^2), where C = growth * 2 T / pi bounds integration along a streamline. The growth is
    exp(T max(div(beta) / 2 - gamma, 0)), which is 1 for a conservative flow with gamma >= 0.

    Args:
        transport: on affine cells, with a velocity and a reaction that are linear or bilinear in each.

    Returns:
        The constants. It abstains, with a reason, for other cells or data, and if the flow stagnates, may circulate,
        jumps in its normal component, or lets the solution grow too fast.

    Raises:
        ValueError: if the coefficients have changed since `transport` was built.
    """
    transport.problem.require_unchanged()
    try:
        cells = AffineCells(transport.mesh)
        velocity = cells.read(transport.velocity, "the velocity")
        speeds = cells.vertex_values(velocity, "the velocity")
        reaction = cells.vertex_values(cells.read(transport.reaction, "the reaction"), "the reaction")
    except NotPolynomial as error:
        return TransportInfSup(None, reason=str(error))
    if not _is_conservative(cells, transport.velocity, velocity.degree):
        return TransportInfSup(None, reason="the velocity's normal component jumps between cells")
    on_facets, rates = _facet_vertices(cells), _rates(cells, speeds)
    crossings = _crossing_times(rates, on_facets > 0)
    time = min(_straight_through(cells, speeds), _longest_path(cells, rates * on_facets, crossings))
    time *= 1 + cells.distortion
    if math.isinf(time):
        stagnates = cells.largest(np.isinf(crossings)) > 0
        return TransportInfSup(None, reason="the flow stagnates" if stagnates else "streamlines may be closed")
    divergence = np.einsum("cji,cif,jfv->cv", cells.inverses, velocity.values, velocity.basis.slopes(cells.vertices))
    if (exponent := time * cells.largest(divergence / 2 - reaction[:, 0])) > 300:
        return TransportInfSup(None, residence_time=time, reason="the solution may grow too fast along the streamlines")
    growth = math.exp(exponent)
    return TransportInfSup(1 / math.hypot(1, growth * 2 * time / math.pi), residence_time=time, growth=growth)


def inflow_speeds(cells: AffineCells, velocity: Polynomials) -> NDArray:
    """The largest -beta . n on each boundary facet, indexed [cell, facet]. It is zero where nothing enters."""
    rates = _rates(cells, cells.vertex_values(velocity, "the velocity")) * _facet_vertices(cells)
    entering = np.maximum(-rates.min(axis=2), 0) / np.linalg.norm(_gradients(cells), axis=2)
    facets = _facet_layout(cells)
    return np.where(facets.gather(facets.valences)[:, :, 0] == 1, entering, 0.0)


def _is_conservative(cells: AffineCells, velocity: Expression, degree: int) -> bool:
    """By its element, or by exact integrals around each cell, so that a fast region cannot hide a slow one's jump."""
    is_hdiv = isinstance(velocity, fd.Function) and velocity.ufl_element() in ufl.HDiv
    if is_hdiv or not ufl.domain.extract_domains(velocity):
        return True
    mesh = cells.mesh
    each, jump = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)), fd.jump(velocity, fd.FacetNormal(mesh))
    leaks, sizes = (
        on_nodes(fd.assemble(fd.inner(square, fd.avg(each)) * fd.dS(degree=2 * degree))).real
        for square in (fd.inner(jump, jump), fd.avg(fd.inner(velocity, velocity)))
    )
    return not cells.largest(leaks > _JUMP**2 * sizes)


def _gradients(cells: AffineCells) -> NDArray:
    """Of the affine functions that are 1 on a facet and 0 at the other vertices, indexed [cell, facet, axis]."""
    on_facets = _facet_vertices(cells)
    return (on_facets - on_facets[:, :1]) @ np.linalg.pinv(cells.vertices.T) @ cells.inverses


def _rates(cells: AffineCells, speeds: NDArray) -> NDArray:
    """Of those functions along the flow, indexed [cell, facet, vertex]."""
    rates = _gradients(cells) @ speeds
    return np.where(np.abs(rates) > _AT_REST * np.abs(rates).max(axis=(1, 2), keepdims=True), rates, 0.0)


def _facet_layout(cells: AffineCells) -> CellLayout:
    return CellLayout(fd.FunctionSpace(cells.mesh, "HDiv Trace", 0))


def _facet_vertices(cells: AffineCells) -> NDArray:
    facets = cells.reference.get_topology()[cells.vertices.shape[1] - 1]
    return np.array([np.isin(np.arange(len(cells.vertices)), facets[i]) for i in range(len(facets))], float)


def _crossing_times(rates: NDArray, on_facets: NDArray) -> NDArray:
    """If such a function s rises at the rate (1 - s) a + s b or more, it leaves [0, 1] within log(b / a) / (b - a)."""
    start, end = (np.where(side, rates, np.inf).min(axis=2) for side in (~on_facets, on_facets))
    rising = (start > 0) & (end > 0)
    times = np.full(rising.shape, np.inf)
    times[rising] = 1 / (start[rising] * exprel(np.log(end[rising] / start[rising])))
    return times.min(axis=1)


def _straight_through(cells: AffineCells, speeds: NDArray) -> float:
    """The domain's extent along an axis over the least speed along it, if all the flow advances that way."""

    def extremes(values: NDArray) -> tuple[float, float]:
        return global_min(cells.comm, values), global_max(cells.comm, values, initial=-np.inf)

    times = [math.inf]
    for axis in range(speeds.shape[1]):
        (low, high), (slowest, fastest) = extremes(cells.corners[:, axis]), extremes(speeds[:, axis])
        if (speed := max(slowest, -fastest)) > 0 and not cells.is_periodic:
            times.append((high - low) / speed)
    return min(times)


def _longest_path(cells: AffineCells, fluxes: NDArray, crossings: NDArray) -> float:
    """Over all chains of cells that follow the fluxes. A cell's time is NaN until all upstream of it are known."""
    facets = _facet_layout(cells)
    leaves, enters = (fluxes > 0).any(axis=2), (fluxes < 0).any(axis=2)
    times, waiting = np.full(len(crossings), np.nan), math.inf
    if cells.largest(np.isinf(crossings)):
        return math.inf
    while 0 < (unknown := all_reduce(cells.comm, np.isnan(times).sum())) < waiting:
        arrivals = facets.gather(facets.scatter(np.where(leaves, times[:, None], 0.0)[:, :, None]))[:, :, 0]
        times, waiting = crossings + np.where(enters, arrivals, 0.0).max(axis=1), float(unknown)
    return math.inf if unknown else cells.largest(times)

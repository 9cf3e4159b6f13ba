"""An approximation to transport and the equation's data, as polynomials in the cells."""

from dataclasses import dataclass

import firedrake as fd

from ..fem.values import on_nodes, set_on_nodes
from .polynomials import AffineCells, Polynomials
from .residual import require_boundary_values
from .transport import Forcing, Inflow, Transport, coefficient


@dataclass(frozen=True)
class CellData:
    """`trace` includes the inflow's. A source that is no polynomial is replaced by its `interpolant`, and
    `oscillation` is then a bound on their distance in L2.
    """

    cells: AffineCells
    u: Polynomials
    trace: Polynomials
    velocity: Polynomials
    reaction: Polynomials
    source: Polynomials
    interpolant: fd.Function
    oscillation: float

    @classmethod
    def of(cls, transport: Transport, u: fd.Function, source: Forcing, inflow: Inflow) -> "CellData":
        problem = transport.problem
        problem.require_unchanged()
        if not isinstance(u, fd.Function) or u.function_space() != problem.function_space:
            raise ValueError("the approximation must be a Function in the transport problem's trial space")
        require_boundary_values(problem, u)
        cells, trace = AffineCells(transport.mesh), transport.inflow_trace(inflow)
        set_on_nodes(trace, on_nodes(trace) + on_nodes(u.sub(1)))
        source = coefficient(0.0 if source is None else source, "the source")
        interpolant, oscillation = cells.fit(source, "the source")
        return cls(
            cells,
            u=Polynomials.of(u.sub(0)),
            trace=Polynomials.of(trace),
            velocity=cells.read(transport.velocity, "the velocity"),
            reaction=cells.read(transport.reaction, "the reaction"),
            source=Polynomials.of(interpolant),
            interpolant=interpolant,
            oscillation=oscillation,
        )

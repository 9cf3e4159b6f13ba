"""A tracer in Darcy flow from left to right through a rectangle of unit height, and its inflow profiles."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
from numpy.polynomial.legendre import leggauss, legval
from numpy.typing import NDArray

import srfire as sr

from ..harness import data
from ..harness.context import Context, Purpose
from .darcy import Darcy
from .fields import lognormal_field
from .reference import positions

NATIVE = 40
FLOOR = 0.05
_POLYNOMIAL_DEGREE = 6
_PATCH = np.s_[90:130, 10:50]
CHOSEN = {
    "flow": "pressure 1 on the left and 0 on the right, two-point fluxes, scaled to a total flux of 1",
    "SPE10-n": "the central 40 x 40 cells of layer n of Model 2",
    "random-n": "lognormal, contrast 100, correlation length 0.1",
    "coarser meshes": "geometric means of the permeability",
}
CHOSEN_FOR_SPACES = CHOSEN | {
    "reaction": 0,
    "polynomial": f"products of Legendre polynomials of total degree up to {_POLYNOMIAL_DEGREE}, with their traces",
    "broad inflows": "cos(k pi y), k < 12",
    "stability": "the floor applies to the inf-sup constant in L2, which no choice of basis changes",
}
Inflow = Callable[[NDArray], NDArray]


def height(points: NDArray) -> NDArray:
    return points[:, 1]


def front(centre: float, width: float, points: NDArray) -> NDArray:
    return (1 + np.tanh((height(points) - centre) / width)) / 2


def sharp_fronts(context: Context, field: int = 0) -> list[Inflow]:
    centres = np.array([0.3, 0.5, 0.7]) + context.random(Purpose.AUDIT, field).uniform(-0.05, 0.05, 3)
    return [partial(front, centre, 0.04) for centre in centres]


def six_inflows(context: Context) -> dict[str, Inflow]:
    shift = context.random(Purpose.AUDIT, 6).uniform(-0.03, 0.03, 6)
    return {
        "front": partial(front, 0.37 + shift[0], 0.035),
        "narrow front": partial(front, 0.63 + shift[1], 0.015),
        "Gaussian": lambda points: np.exp(-(((height(points) - 0.45 - shift[2]) / 0.06) ** 2) / 2),
        "compact": lambda points: np.maximum(1 - ((height(points) - 0.7 - shift[3]) / 0.12) ** 2, 0) ** 2,
        "band": lambda points: front(0.25 + shift[4], 0.025, points) - front(0.55 + shift[4], 0.025, points),
        "oscillatory": lambda points: np.sin(9 * np.pi * (height(points) + shift[5])),
    }


class Fields:
    """The named permeabilities. It reads SPE10 once, and only if asked for it."""

    def __init__(self, context: Context) -> None:
        self._context = context

    @cached_property
    def _spe10(self) -> NDArray:
        return data.permeability(data.SPE10_MODEL2, self._context.comm).kx

    def channel(self, name: str, cells: int = NATIVE) -> "Channel":
        kind, number = name.split("-")
        if kind == "random":
            native = lognormal_field(NATIVE, 100, 0.1, self._context.random(Purpose.FIELD, int(number)))
        else:
            native = self._spe10[int(number) - 1][_PATCH]
        means = np.repeat(np.eye(NATIVE), cells, axis=0).reshape(cells, NATIVE, NATIVE).mean(axis=1)
        return Channel(self._context, np.exp(means @ np.log(native) @ means.T))


class Channel:
    def __init__(self, context: Context, field: NDArray, length: float = 1.0) -> None:
        self.field, self.length, self.comm = field, length, context.comm
        self.darcy = Darcy(field, sides=(length, 1.0), comm=context.comm)
        self.mesh = self.darcy.mesh
        self.velocity = sr.dpg.darcy_flow(self.darcy.permeability, {1: 1.0, 2: 0.0}).velocity
        self.velocity /= fd.assemble(self.velocity[0] * fd.ds(1))
        self.test_degree = 3 if context.quick else 5

    @cached_property
    def transport(self) -> sr.dpg.Transport:
        return self.discretize()

    def discretize(self, traces: Any = "edgewise") -> sr.dpg.Transport:
        return sr.dpg.Transport(self.mesh, self.velocity, trace_degree=1, test_degree=self.test_degree, traces=traces)

    @cached_property
    def broad(self) -> sr.dpg.TransportedResponses:
        return sr.dpg.TransportedResponses(self.transport, height)

    @cached_property
    def mesh_scaled(self) -> sr.dpg.TransportedResponses:
        widths = np.array([4, 2, 1]) / len(self.field)
        return sr.dpg.TransportedResponses(self.transport, height, widths=list(widths), name="mesh-scaled")

    @cached_property
    def polynomials(self) -> sr.candidates.Functions:
        def product(orders: NDArray, points: NDArray) -> NDArray:
            x, y = (2 * points / [self.length, 1] - 1).T
            return legval(x, orders[0]) * legval(y, orders[1])

        units = np.eye(_POLYNOMIAL_DEGREE + 1)
        shapes = [partial(product, units[[i, total - i]]) for total in range(len(units)) for i in range(total + 1)]
        return sr.candidates.Functions(
            self.transport.coupled(fd.SpatialCoordinate(self.mesh), shapes), name="polynomial"
        )

    def greedy(self, load: Any, families: Sequence[sr.candidates.Family], budget: int) -> sr.Space:
        """The space that one load's residual selects."""
        settings = {"selection": sr.Greedy(), "gate": sr.certify.InfSupGate(FLOOR), "guarantee": "exact"}
        return sr.refine(self.transport.problem, load, 0, budget, families, **settings).space

    def distance(self, u: fd.Function, other: fd.Function | None = None) -> float:
        """In L2. The bilinear functions' nodes are Gauss points, of equal weights."""
        values = u.sub(0).dat.data_ro - (0 if other is None else other.sub(0).dat.data_ro)
        return float(np.sqrt(self.comm.allreduce(values @ values) * self.length / (4 * self.field.size)))

    def error(self, reference: fd.Function, u: fd.Function) -> float:
        return self.distance(reference, u) / self.distance(reference)

    def sample(self, u: fd.Function, places: NDArray) -> NDArray:
        """A bilinear solution at the same places, from 0 to 1, in every cell. Indexed [y, x], on every rank."""
        shape = 2 * np.array(self.field.shape)
        column, row = (positions(u.function_space()[0].collapse()) / [self.length, 1] * shape[::-1]).astype(int).T
        nodal = np.zeros(shape)
        nodal[row, column] = u.sub(0).dat.data_ro
        first, second = (1 + leggauss(2)[0]) / 2
        hats = np.column_stack([second - places, places - first]) / (second - first)
        along_y, along_x = (np.kron(np.eye(count), hats) for count in self.field.shape)
        return along_y @ self.comm.allreduce(nodal) @ along_x.T

"""Two coercive problems with no flow: an Allen-Cahn interface, and high-contrast diffusion."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

import srfire as sr
from srfire.candidates import HarmonicModes, Hats, Interfaces, Modes

from ..darcy.comparison import MODES, compare
from ..harness.claims import size_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, require
from ..models.darcy import WELLS, Darcy
from ..models.fields import lognormal_field
from ..models.runs import greedy

THICKNESS, RADIUS, PINNING, FINE = 0.014, 0.53, 1.0, 1024
PLACES, WIDTHS, PROFILES = np.linspace(0.05, 0.95, 181), 0.005 * 2 ** np.arange(0, 4.1, 0.25), (3, 6, 12)
CELLS, CORRELATION, WELL_WIDTH, BUDGET = 64, 0.05, 0.095, 20


class AllenCahn:
    """On the unit disc with u = 1 on the rim. A potential that changes sign at RADIUS holds the interface."""

    def __init__(self, context: Context, cells: int, degree: int) -> None:
        space = fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=context.comm), "CG", degree)
        (self.radius,), self.bc = fd.SpatialCoordinate(space.mesh()), fd.DirichletBC(space, 1, 2)
        u = self.u = fd.Function(space).interpolate(2 * self.radius - 1)
        width = self._width = fd.Constant(0.04 if context.quick else THICKNESS)
        wells = (1 - u**2) ** 2 / (2 * width) - PINNING * (self.radius - RADIUS) / width * (u - u**3 / 3)
        self.energy: Any = (width * u.dx(0) ** 2 / 2 + wells) * self.radius * fd.dx(degree=4 * degree + 2)

    def least_energy(self) -> float:
        """By Firedrake's own Newton method, from the sharp interface that balances the potential."""
        place = (RADIUS + fd.sqrt(RADIUS**2 - 4 * self._width / PINNING)) / 2
        self.u.interpolate(fd.tanh((self.radius - place) / self._width))
        fd.solve(
            fd.derivative(self.energy, self.u) == 0, self.u, self.bc, solver_parameters={"snes_linesearch_type": "bt"}
        )
        return float(fd.assemble(self.energy))


def run(context: Context) -> Outcome:
    (rows, claims), (more_rows, more_claims) = _allen_cahn(context), _elliptic(context)
    table = Table(
        name="nontransport-controls",
        kind="replication",
        columns=["problem", "approximation space", "contrast", "coordinates", "error"],
        rows=rows[:2] + more_rows + rows[2:],
        claims=claims + more_claims,
        from_paper={
            "Allen-Cahn": "P2 on 64 elements, against P1 on 8 and 3 more coordinates",
            "elliptic": f"{BUDGET} modes",
        },
        chosen={
            "Allen-Cahn": f"e u'^2 / 2 + ((1 - u^2)^2 / 2 - (r - {RADIUS}) (u - u^3 / 3)) / e "
            f"on the unit disc; e = {THICKNESS} is set by the error of P2 alone",
            "its error": f"the energy above that of P2 on {4 * FINE} elements, over the interface's own, 4 r / 3",
            "profiles": f"tanh steps at {len(PLACES)} places and {len(WIDTHS)} widths, in P2 on {FINE} elements",
            "selection": "for Newton's linearization; with exchange all the profiles are chosen anew after each step",
            "field": f"lognormal on {CELLS} x {CELLS} cells, with correlation length {CORRELATION}",
            "load": f"a well pair; its width, {WELL_WIDTH}, is set by the constant coefficient's error",
            "modes": f"{MODES} x {MODES}; the mismatched ones are of the field shifted by half the square",
        },
    )
    return Outcome([table])


def _allen_cahn(context: Context) -> tuple[list[list[Cell]], list[Claim]]:
    fine, counts = (256, (1,)) if context.quick else (FINE, PROFILES)
    energies = []
    for cells in (4 * fine, fine // 16):
        energies.append(AllenCahn(context, cells, 2).least_energy())

    def error(energy: float) -> float:
        require(energy >= energies[0] - 1e-12, "no subspace has less energy than the reference")
        return (energy - energies[0]) / (4 * RADIUS / 3)

    model = AllenCahn(context, fine, 2)
    v, u = fd.derivative(fd.derivative(model.energy, model.u), model.u).arguments()
    hats = Hats(3).functions(sr.Problem(u * v * fd.dx, fd.homogenize(model.bc), mat_type="aij"))
    profiles = Interfaces(model.radius, PLACES[:: 10 if context.quick else 1], WIDTHS)
    search = partial(
        sr.minimize, model.energy, model.u, model.bc, 0, candidates=profiles, incumbent=hats, mat_type="aij"
    )
    exchanged, kept = search(max_dim=8 + counts[0], exchange=True).history, search(max_dim=8 + counts[-1]).history
    ours, theirs = error(exchanged[-1].energy), error(energies[1])
    found = [(f"P2, {fine // 16} radial elements", fine // 8 + 1, theirs)]
    found += [
        (f"P1, 8 elements + {n} selected profiles", 9 + n, error(exchanged[n].energy)) for n in range(counts[0], -1, -1)
    ]
    found += [(f"the same with {n}, without exchange", 9 + n, error(kept[n].energy)) for n in counts]
    claim = Claim("12 coordinates match P2 with 129", "6.90e-4, 8.19e-4", f"{ours:.2e}, {theirs:.2e}", ours <= theirs)
    return [["Allen-Cahn", name, None, size, value] for name, size, value in found], [claim]


def _elliptic(context: Context) -> tuple[list[list[Cell]], list[Claim]]:
    cells, budget = (16, 3) if context.quick else (CELLS, BUDGET)
    rows: list[list[Cell]] = []
    claims = []
    for contrast, label, paper in ((1e2, "10^2", 13.4), (1e4, "10^4", 24.3))[context.quick :]:
        field = lognormal_field(cells, contrast, CORRELATION, context.random(Purpose.FIELD))
        model = Darcy(field, comm=context.comm)
        load, shifted = model.wells(WELLS["offset"], WELL_WIDTH), model.coefficient(np.roll(field, cells // 2, (0, 1)))
        errors = compare(model, load, shifted, budget, context.seed)
        rows.append(["high-contrast elliptic", "physical sine modes", label, budget, errors["p"]])
        rows.append(["high-contrast elliptic", "physical + harmonic-coordinate modes", label, budget, errors["pc"]])
        claims.append(size_claim(f"harmonic modes lower the error at contrast {label}", paper, errors.reduction()))

    def error(darcy: Darcy, families: list) -> float:
        answer: fd.Function = greedy(darcy.problem, load, families, budget).space.solve(load).u
        return darcy.reference.error(darcy.reference.solve(load), answer.dat.data_ro)

    mismatched = error(model, [Modes(MODES), HarmonicModes(MODES, shifted)])
    uniform = Darcy(np.ones((cells, cells)), comm=context.comm)
    load, plain = (
        uniform.wells(WELLS["offset"], WELL_WIDTH),
        sr.Space(uniform.problem, Modes(MODES).functions(uniform.problem)),
    )
    rank = plain.assess(HarmonicModes(MODES).functions(uniform.problem), load).rank
    require(rank == 0, "with a constant coefficient the harmonic modes are the plain ones")
    rows.append(
        ["constant-coefficient control", "either function family", 1, budget, error(uniform, [HarmonicModes(MODES)])]
    )
    rows.append(["mismatched-coordinate control", "physical + shifted harmonic modes", "10^4", budget, mismatched])
    rows.append(
        ["mismatched-coordinate control", "shifted harmonic modes alone", "10^4", budget, errors["mismatched c"]]
    )
    return rows, [
        *claims,
        Claim("target: with a constant coefficient the quotient has rank 0", "collapses", f"rank {rank}", rank == 0),
        Claim(
            "adding mismatched modes is worse than the plain ones alone",
            ".879, .812",
            f"{mismatched:.3f}, {errors['p']:.3f}",
            mismatched > errors["p"],
            "selection passes them over, so they do no harm unless they are alone",
        ),
    ]

"""Two plausible enrichments that should be declined: a frozen transported blob, and modes in the optical path."""

from typing import Any

import firedrake as fd

import srfire as sr
from srfire.candidates import AdaptiveMesh, Modes, OpticalModes
from srfire.dynamics import Packets, SpaceTime
from srfire.geometry import Ideal, RawResidual

from ..harness.claims import count_claim
from ..harness.context import Claim, Context, Outcome, Table, require
from ..helmholtz.competition import compete
from ..models.domains import L_SHAPE, triangulate
from ..models.reference import Reference, values_of
from ..models.waves import MEDIA, Helmholtz2D

LENGTH, DIFFUSION, TIME, STEPS, BLOB, BLOB_WIDTH = 0.04, 0.09, 1.0, 20, (-0.5, -0.6), 0.15
WAVENUMBERS, MODES, DIRECTIONS, ANGLE = (12, 18, 24), 8, 20, 0.4


def run(context: Context) -> Outcome:
    (rows, claims), (more_rows, more_claims) = _frozen(context), _optical(context)
    table = Table(
        name="rejected-enrichments",
        kind="replication",
        columns=["test", "plain error", "enriched error", "improvement (%)"],
        rows=[[name, plain, enriched, 100 * (1 - enriched / plain)] for name, plain, enriched in rows + more_rows],
        claims=claims + more_claims,
        from_paper={"projection": f"in L2 + {LENGTH}^2 H1", "wavenumbers": WAVENUMBERS},
        chosen={
            "L-bend": "a potential flow from the bottom of one arm to the end of the other; 48 coarse triangles",
            "target": f"a Gaussian of width {BLOB_WIDTH} at {BLOB}, after {STEPS} midpoint steps to time {TIME}; "
            f"the diffusion, {DIFFUSION}, is set by the error of h alone",
            "c": "that Gaussian carried by the flow, without diffusion",
            "Helmholtz": f"the Gaussian medium of heterogeneous-helmholtz, {DIRECTIONS} of {MODES} x {MODES} modes, "
            "in the raw residual; the last rows use the ideal norm",
        },
    )
    return Outcome([table])


def _frozen(context: Context) -> tuple[list[Any], list[Claim]]:
    mesh = triangulate(L_SHAPE, 4 if context.quick else 16, context.comm, "crossed")
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    mass, stiffness = u * v * fd.dx, fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
    rim = fd.DirichletBC(space, fd.min_value(1, fd.max_value(0, fd.max_value(-x, y))), "on_boundary")
    stream: fd.Function = sr.Problem(stiffness, rim, mat_type="aij").solve(fd.Cofunction(space.dual()))
    velocity = fd.as_vector([stream.dx(1), -stream.dx(0)])
    generator = -fd.Constant(DIFFUSION) * stiffness - fd.dot(velocity, fd.grad(u)) * v * fd.dx
    steps = 2 if context.quick else STEPS
    history = SpaceTime(mass, generator, TIME / steps, steps, theta=0.5, mat_type="aij")
    blob = fd.exp(-((x - BLOB[0]) ** 2 + (y - BLOB[1]) ** 2) / (2 * BLOB_WIDTH**2))
    target = history.states(history.solve(history.load(blob)))[-1]
    carried = history.states(Packets(velocity, BLOB, BLOB_WIDTH).functions(history)[:, 0])[-1]

    form = mass + fd.Constant(LENGTH**2) * stiffness
    problem, reference = sr.Problem(form, mat_type="aij"), Reference(form, None)
    load, rows = problem.operator.apply(values_of(target)[:, None]), []
    for name, degree in (("h and hc", 1), ("hp and hpc", 2)):
        functions = AdaptiveMesh(triangulate(L_SHAPE, 2, fd.COMM_SELF, "crossed"), degree).functions(problem)
        plain = sr.Space(problem, functions, guarantee="exact")
        spaces = plain, sr.Space(problem, [*plain.functions(), carried], guarantee="exact")
        before, after = (reference.error(target, values_of(each.solve(load).u)) for each in spaces)
        gain = plain.assess(carried, load).expected_gain / reference.products(*[values_of(target)[:, None]] * 2)[0]
        require(abs(before**2 - after**2 - gain) < 1e-10, "predicted gain equals realised decrease")
        rows.append((f"frozen transport, {name}", before, after))
    small = {name: after > 0.99 * before for name, before, after in rows}
    gains = " and ".join(f"{1 - after / before:.1%}" for _, before, after in rows)
    why = f"It gains {gains} at this diffusion and time, which are our choice"
    return rows, [count_claim("the transported blob gains under 1%", "2/2: 0.012% and 0.008%", small, why=why)]


def _optical(context: Context) -> tuple[list[Any], list[Claim]]:
    rows: dict[str, list[tuple[str, float, float]]] = {"": [], ", ideal norm": []}
    for wavenumber in (6,) if context.quick else WAVENUMBERS:
        model = Helmholtz2D(16 if context.quick else 45, wavenumber, "Gaussian", context.comm)
        index, load = fd.sqrt(MEDIA["Gaussian"](fd.SpatialCoordinate(model.space.mesh()))), model.beams([ANGLE])
        for label, geometry in zip(rows, (RawResidual(), Ideal()), strict=True):
            problem, policies = model.problem(geometry), ([Modes(MODES)], [Modes(MODES), OpticalModes(MODES, index)])
            plain, mixed = (
                compete(model, problem, load, p, 3 if context.quick else DIRECTIONS).error for p in policies
            )
            rows[label].append((f"optical path, k = {wavenumber}{label}", plain, mixed))
    modes = sr.Space(problem, Modes(MODES).functions(problem), guarantee="exact")
    rank = modes.assess(OpticalModes(MODES, 1.5).functions(problem), load).rank
    require(rank == 0, "with a constant index the optical modes are the plain ones")
    raw, ideal = ([1 - mixed / plain for _, plain, mixed in group] for group in rows.values())
    return [row for group in rows.values() for row in group], [
        Claim("target: with a constant index the quotient has rank 0", "collapses", f"rank {rank}", rank == 0),
        count_claim(
            "optical modes do not lower the error",
            "3/3",
            {name: mixed >= plain for name, plain, mixed in rows[""]},
            why=f"They gain at most {max(raw):.0%} in the raw norm, and at least {min(ideal):.0%} in the ideal one",
        ),
    ]

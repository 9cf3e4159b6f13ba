"""Safe transfer from an expert's space to operator responses of the same dimension, across classes of problems."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Bubbles, HarmonicModes, Hats

from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, require
from ..helmholtz import competition
from ..models import maxwell
from ..models.darcy import Darcy
from ..models.fields import lognormal_field
from ..models.reference import Reference
from ..models.runs import greedy

COUNTS = {Purpose.TRAINING: 48, Purpose.MARKING: 16, Purpose.AUDIT: 32}
WAVENUMBER, KEPT, REPLACED = 32, 12, 12
MAXWELL_ADDED = 24
CELLS, CONTRAST, CORRELATION, WELL_WIDTH, DARCY_DIMENSION, QUADRATURE = 48, 1e3, 0.1, 0.08, 24, 7


@dataclass(frozen=True)
class Trial:
    """Mean audit errors, and whether the paper's plain gate and the certified one accept."""

    incumbent: float
    automatic: float
    plain: sr.Decision
    certified: sr.Decision

    @property
    def safe(self) -> float:
        return self.automatic if self.plain.accepted else self.incumbent


def run(context: Context) -> Outcome:
    helmholtz, control = _helmholtz(context)
    stationary = {"layered Helmholtz": helmholtz, "coercive Darcy": _darcy(context)}
    levels = {"Maxwell, coarse level": 1} if context.quick else {"Maxwell, coarse level": 2, "Maxwell, fine level": 3}
    classes = stationary | {name: _maxwell(context, level) for name, level in levels.items()}
    trials = {f"{name}, run {i}": trial for name, found in classes.items() for i, trial in enumerate(found)}
    coarse = np.mean([(t.automatic, t.incumbent) for t in classes["Maxwell, coarse level"]], axis=0)
    table = Table(
        name="auto-transfer-crossclass",
        kind="replication",
        columns=[
            *("problem", "runs", "incumbent", "automatic", "safe", "accepted"),
            *("incumbent, deviation", "automatic, deviation", "accepted with the betting margin"),
            *("true acceptances", "false acceptances", "false rejections"),
        ],
        rows=[_row(name, found) for name, found in (classes | {"redundant proposal": [control]}).items()],
        claims=[
            *(
                count_claim(
                    f"the proposal is accepted: {name}",
                    paper,
                    {f"run {i}": t.plain.accepted for i, t in enumerate(found)},
                )
                for (name, found), paper in zip(stationary.items(), ("5/5", "10/10"), strict=True)
            ),
            count_claim(
                "the proposal is rejected: Maxwell, on the finest level",
                "5/5",
                {f"run {i}": not t.plain.accepted for i, t in enumerate(classes[list(levels)[-1]])},
            ),
            Claim(
                "on Maxwell's coarse level the proposal is better on average",
                ".262 against .315",
                "{:.3g} against {:.3g}".format(*coarse),
                bool(coarse[0] < coarse[1]),
                "the eigenmodes win on both levels here",
            ),
            count_claim(
                "the gate picks the better space, in at least 23 of 25",
                "23/25",
                {name: t.plain.accepted == (t.automatic < t.incumbent) for name, t in trials.items()},
                len(trials) * 23 // 25,
            ),
            count_claim(
                "no accepted transfer is worse on the audit loads",
                "17/17",
                {name: t.automatic < t.incumbent for name, t in trials.items() if t.plain.accepted},
            ),
            count_claim(
                "transfer cuts the Helmholtz error to under 0.7 of the incumbent's",
                "0.50 on average",
                {f"run {i}": t.automatic < 0.7 * t.incumbent for i, t in enumerate(helmholtz)},
            ),
            count_claim(
                "the redundant proposal has",
                "3/3",
                {
                    "a Riesz lower bound of zero": control.plain.riesz_lower == 0,
                    "a negative marking gain": control.plain.improvement < 0,
                    "no acceptance": not control.plain.accepted,
                },
            ),
        ],
        from_paper={"runs": [len(found) for found in classes.values()], "Helmholtz directions replaced": REPLACED},
        chosen={
            "training, marking and audit loads": list(COUNTS.values()),
            "gate": "the paper's plain one, which is no certificate; the last column is certified at alpha = 0.05",
            "Helmholtz": f"k = {WAVENUMBER}, deflated; {KEPT + REPLACED} greedy modes and waves, of which {KEPT} stay; "
            "beams in any direction from anywhere in (0.2, 0.8)^2; mean relative L2 errors. k and the beams were set "
            "by the incumbent's error alone",
            "Darcy": f"{DARCY_DIMENSION} greedy hats, bubbles and harmonic modes on {CELLS}^2 cells of contrast "
            f"{CONTRAST:g}; a {QUADRATURE} x {QUADRATURE} grid of training wells; mean relative energy errors",
            "redundant proposal": "half of the Helmholtz incumbent's own functions",
            "Maxwell": f"as in maxwell-reduced-dynamics: low order with {MAXWELL_ADDED} eigenmodes, or modes of "
            f"{maxwell.TRAINING} trajectories. The gate sees the projection of one random state of each marking "
            "trajectory, and the audit the error of whole evolved ones",
        },
    )
    return Outcome([table])


def _row(name: str, trials: list[Trial]) -> list[Cell]:
    errors = np.array([(trial.incumbent, trial.automatic, trial.safe) for trial in trials])
    plain, certified = (sum(getattr(trial, gate).accepted for trial in trials) for gate in ("plain", "certified"))
    outcomes = [(trial.plain.accepted, trial.automatic < trial.incumbent) for trial in trials]
    deviations = errors.std(axis=0, ddof=1)[:2] if len(trials) > 1 else [None, None]
    return [
        name,
        len(trials),
        *errors.mean(axis=0),
        f"{plain}/{len(trials)}",
        *deviations,
        f"{certified}/{len(trials)}",
        *(outcomes.count(pair) for pair in ((True, True), (True, False), (False, True))),
    ]


def _trial(incumbent: sr.Space, proposal: sr.Space, marking: NDArray, audit: NDArray, reference: Reference) -> Trial:
    exact = reference.solve_many(audit)
    errors = [float(reference.errors(exact, space.solve_many(audit).array).mean()) for space in (incumbent, proposal)]
    return Trial(errors[0], errors[1], *_decisions(incumbent, proposal, marking))


def _decisions(incumbent: sr.Space, proposal: sr.Space, marking: NDArray) -> tuple[sr.Decision, sr.Decision]:
    plain, certified = (sr.safe_transfer(incumbent, proposal, marking, margin=name) for name in ("plain", "betting"))
    require(plain.space is (proposal if plain.accepted else incumbent), "a rejection returns the incumbent itself")
    return plain, certified


def _helmholtz(context: Context) -> tuple[list[Trial], Trial]:
    model, (kept, dim) = (
        competition.helmholtz(context, WAVENUMBER, "layered"),
        (2, 4) if context.quick else (KEPT, KEPT + REPLACED),
    )
    problem = model.problem(sr.geometry.Deflation(competition.DEFLATED, model.norm))
    design = model.random_beams(COUNTS[Purpose.TRAINING], context.random(Purpose.CONTROL))
    incumbent = greedy(problem, design, [competition.modes(), competition.waves(model)], dim).space
    trials = []
    for number in context.track(range(1 if context.quick else 5), "Helmholtz, sketch"):
        training, marking, audit = (
            model.random_beams(n, context.random(purpose, 0, number)) for purpose, n in COUNTS.items()
        )
        proposal = sr.refine(problem, training, 0, dim, incumbent=incumbent.functions()[:kept], seed=number).space
        trials.append(_trial(incumbent, proposal, marking, audit, model.reference))
    return trials, _trial(incumbent, sr.Space(problem, incumbent.functions()[:kept]), marking, audit, model.reference)


def _darcy(context: Context) -> list[Trial]:
    cells, dim, fields = (16, 5, 1) if context.quick else (CELLS, DARCY_DIMENSION, 10)
    grid, trials = 0.1 + 0.8 * (np.indices((QUADRATURE,) * 2).reshape(2, -1).T + 0.5) / QUADRATURE, []
    for number in context.track(range(fields), "Darcy, field"):
        model = Darcy(
            lognormal_field(cells, CONTRAST, CORRELATION, context.random(Purpose.FIELD, number)), comm=context.comm
        )
        training = model.gaussians(grid, WELL_WIDTH)
        marking, audit = (
            model.gaussians(context.random(purpose, 1, number).uniform(0.1, 0.9, (COUNTS[purpose], 2)), WELL_WIDTH)
            for purpose in (Purpose.MARKING, Purpose.AUDIT)
        )
        expert = [Hats(4), Bubbles(6), HarmonicModes(8)]
        incumbent = greedy(model.problem, training, expert, dim, seed=context.seed, marking=1).space
        proposal = sr.refine(model.problem, training, 0, dim, seed=context.seed).space
        trials.append(_trial(incumbent, proposal, marking, audit, model.reference))
    return trials


def _maxwell(context: Context, level: int) -> list[Trial]:
    cavity, (added, runs) = maxwell.Cavity(context, level), (4, 1) if context.quick else (MAXWELL_ADDED, 5)
    system, low, trials = cavity.system, cavity.bordered(), []
    design = system.loads(cavity.snapshots(Purpose.CONTROL))
    incumbent = low.enrich(design, added, cavity.eigenmodes).space
    for number in context.track(range(runs), f"Maxwell, level {level}"):
        proposal = low.enrich(system.loads(cavity.snapshots(Purpose.TRAINING, 2, number)), added).space
        marking = cavity.evolve(system, cavity.pulses(COUNTS[Purpose.MARKING], Purpose.MARKING, 2, number))
        initial = cavity.pulses(maxwell.AUDIT, Purpose.AUDIT, 2, number)
        audit = cavity.evolve(system, initial)
        times = context.random(Purpose.MARKING, 3, number).integers(len(marking[0]), size=len(marking))
        states = [trajectory[time] for trajectory, time in zip(marking, times, strict=True)]
        # Both borders are orthogonal to the one coarse space, so they differ in gain as the whole spaces do.
        old, new = (sr.Space(system.problem, space.functions(), guarantee="exact") for space in (incumbent, proposal))
        before, after = (
            cavity.errors(cavity.evolve(system.reduce(space), initial), audit)["trajectory"]
            for space in (incumbent, proposal)
        )
        trials.append(Trial(before, after, *_decisions(old, new, system.loads(states))))
    return trials

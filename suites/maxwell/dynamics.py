"""Maxwell waves evolved on enriched low-order spaces, and on POD spaces."""

from functools import partial
from typing import Any

import firedrake as fd

import srfire as sr

from ..harness.claims import at_least, at_most, below_claim, count_claim
from ..harness.context import Claim, Context, Outcome, Purpose, Table, by_name
from ..harness.timing import median_seconds
from ..models import maxwell

LEVELS, ADDED, RANK = (2, 3), {"p": 22, "c": 24}, 24
DEFECTS = ("energy drift", "skew defect", "Gauss defect")


class Study:
    def __init__(self, context: Context, level: int) -> None:
        self._context, self.level = context, level
        self.cavity = cavity = maxwell.Cavity(context, level)
        self.training = cavity.snapshots(Purpose.TRAINING)
        self.loads = cavity.system.loads(self.training)
        self._initial = cavity.pulses(maxwell.AUDIT, Purpose.AUDIT)
        self._references = cavity.evolve(cavity.system, self._initial)

    def audit(self, spaces: dict[str, Any]) -> dict[str, dict]:
        """Times include the projection of the operators, and leave out forming the states."""
        cavity, system, rows = self.cavity, self.cavity.system, {}
        jobs = {name: partial(self._deploy, space) for name, space in spaces.items()}
        jobs["full"] = partial(cavity.evolve, system, self._initial)
        seconds = median_seconds(self._context, jobs, 1 if self._context.quick else 15, "timing")
        for name, space in spaces.items():
            reduced, found = system.reduce(space), self._deploy(space)
            own = None if reduced.keeps_gauss_law else fd.FunctionSpace(cavity.mesh, "CG", 1)
            rows[name] = {"space": name, "dimension": reduced.dim} | cavity.errors(found, self._references)
            rows[name] |= {
                "time (s)": seconds[name],
                "speedup": seconds["full"] / seconds[name],
                "energy drift": max(trajectory.energy_drift for trajectory in found),
                "skew defect": reduced.skew_defect,
                "Gauss defect": max(system.gauss_defect(trajectory, own) for trajectory in found),
                "against quadratic potentials": max(map(system.gauss_defect, found)),
            }
        return rows

    def _deploy(self, space: Any) -> list:
        return self.cavity.evolve(self.cavity.system.reduce(space), self._initial)


def run(context: Context) -> Outcome:
    studies = [Study(context, level) for level in ((1,) if context.quick else LEVELS)]
    return Outcome([_low_order(context, studies), _against_pod(context, studies[-1])])


def _low_order(context: Context, studies: list[Study]) -> Table:
    found, completed, only_c = dict[tuple, dict](), dict[tuple, dict](), {}
    for study in studies:
        cavity, families = study.cavity, {"p": study.cavity.polynomials, "c": study.cavity.eigenmodes}
        low, richer = cavity.bordered(), cavity.bordered("N2curl")
        sizes = dict.fromkeys(ADDED, 4) if context.quick else ADDED
        spaces = {"low-order": low} | {n: low.enrich(study.loads, sizes[n], f).space for n, f in families.items()}
        mixed = low.enrich(study.loads, sizes["c"], list(families.values()))
        only_c[f"level {study.level}"] = {family for family, _ in mixed.accepted} == {"c"}
        extra = {"p and c": mixed.space, "low-order with all gradients": richer}
        extra["c with all gradients"] = richer.enrich(study.loads, sizes["c"], families["c"]).space
        for name, row in study.audit(spaces | extra).items():
            (found if name in spaces else completed)[study.level, name] = {"level": study.level} | row
    rows, last = list((found | completed).values()), studies[-1].level

    def versus(first: str, second: str, column: str) -> dict[str, bool]:
        return {f"level {s.level}": found[s.level, first][column] < found[s.level, second][column] for s in studies}

    claims = [
        *(
            count_claim(f"c beats p: {c}", "2/2", versus("c", "p", c))
            for c in ("trajectory", "Poynting", "sensor trace")
        ),
        count_claim("p worsens the low-order trajectory", "2/2", versus("low-order", "p", "trajectory")),
        count_claim("offered both, the selection takes only c", "2/2", only_c),
        *_structure(rows),
        at_least(f"c's speedup over the full solve at level {last} (the paper: 0.58)", found[last, "c"]["speedup"], 2),
    ]
    chosen = maxwell.CHOSEN | {
        "dimension": "the paper's leaves out the gradients, whose coordinates do not move",
        "Gauss defect": "against linear potentials, or the quadratic ones if the space has all their gradients",
        "times": "medians of 15, for the audit trajectories together, by one sparse solver for all",
    }
    from_paper = {
        "spaces": "N2 x P1 in full, N1 x P0 at low order",
        "added": ADDED,
        "audit trajectories": maxwell.AUDIT,
    }
    return Table(
        "maxwell-reduced-dynamics", "replication", **by_name(rows), claims=claims, from_paper=from_paper, chosen=chosen
    )


def _against_pod(context: Context, study: Study) -> Table:
    cavity, rank = study.cavity, 4 if context.quick else RANK
    large = sr.dynamics.pod(cavity.system, study.training, 2 * rank, guarantee="exact")
    small = sr.Space(cavity.problem, large.functions()[:rank], guarantee="exact")
    # With the gradients as the coarse space, candidates compete by what the Gauss law leaves of them.
    start = sr.BorderedSpace(cavity.problem, cavity.system.charges, small)
    spaces: dict[str, Any] = {"POD-24": small, "POD-48": large}
    for family in (cavity.polynomials, cavity.eigenmodes):
        functions = start.enrich(study.loads, rank, family).space.functions()
        spaces[f"POD-24+{family.name}"] = sr.Space(cavity.problem, functions, guarantee="exact")
    rows = study.audit(spaces)
    for row in rows.values():
        del row["energy history"], row["against quadratic potentials"]

    def lower(first: str, second: str, claim: str, paper: str) -> Claim:
        return below_claim(claim, paper, rows[first]["trajectory"], rows[second]["trajectory"])

    claims = [
        lower("POD-48", "POD-24+c", "POD beats c at equal rank", ".0364 against .0749"),
        lower("POD-48", "POD-24+p", "POD beats p at equal rank", ".0364 against .0757"),
        lower("POD-24+c", "POD-24", "c improves POD-24", ".0749 against .0754"),
        lower("POD-24", "POD-24+p", "p does not", ".0754 against .0757"),
        *_structure(list(rows.values())),
        at_least("POD-48's speedup over the full solve (the paper: 6.9)", rows["POD-48"]["speedup"], 20),
    ]
    from_paper = {"level": study.level, "training trajectories": maxwell.TRAINING, "audit trajectories": maxwell.AUDIT}
    cells = by_name(list(rows.values()))
    return Table(
        "maxwell-pod-control", "replication", **cells, claims=claims, from_paper=from_paper, chosen=maxwell.CHOSEN
    )


def _structure(rows: list[dict]) -> list[Claim]:
    return [at_most(f"the largest {defect}", max(row[defect] for row in rows), 1e-12) for defect in DEFECTS]

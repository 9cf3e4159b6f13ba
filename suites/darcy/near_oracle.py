"""Three greedy blocks against the best three of a pool of twelve, and the two certificates of that."""

import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Bubbles, Functions, HarmonicModes, Hats
from srfire.certify import NearOracle

from ..harness.claims import at_least, size_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table, require
from ..models.darcy import Darcy, random_pairs
from ..models.fields import lognormal_field
from .bulk_hp import CONTRAST, CORRELATION, FIELD, WELL_WIDTH

FIELDS, CELLS, EACH, CHOSEN, GATE, PERTURBATION = 8, 32, 4, 3, 0.92, 0.01


def run(context: Context) -> Outcome:
    found = context.spread(_audit, range(2 if context.quick else FIELDS), "field")
    gain, oracle, riesz, factor, penalty, share = (
        np.array([getattr(case, name) for case in found])
        for name in ("gain", "oracle_gain", "riesz_lower", "factor", "penalty", "share")
    )
    certified, satisfied = factor - penalty / oracle, gain >= factor * oracle - penalty
    require(satisfied.all() and np.all(gain >= share * oracle * (1 - 1e-12)), "both near-oracle bounds hold")

    def row(name: str, values: NDArray, meaning: str) -> list[Cell]:
        return [name, values.mean(), meaning, values.std(ddof=1), values.min(), values.max()]

    rows: list[list[Cell]] = [
        row("A_2k", riesz, "restricted joint innovation"),
        row("B_1", np.ones(len(found)), "each block is normalized"),
        row("gamma = A_2k / B_1", riesz, "certified interaction ratio"),
        row("greedy/oracle gain", gain / oracle, "observed efficiency"),
        row("certified/oracle gain", certified, "the paper's lower bound"),
        row("accumulated perturbation penalty", penalty, "declared ranking error, for a load of unit energy"),
        ["bound satisfied", f"{satisfied.sum()}/{len(found)}", "independent coefficient fields", None, None, None],
        row("greedy/pool gain", share, "the sharper lower bound on greedy/oracle"),
    ]
    efficiency = (gain / oracle).mean()
    claims = [
        Claim("greedy comes within 5% of the oracle", "99.2%", f"{efficiency:.1%}", efficiency > 0.95, "it does not"),
        size_claim("the paper's certificate guarantees little of that", 7.0, 100 * certified.mean()),
        at_least("target: the mean share that the sharper certificate guarantees", share.mean(), 0.5),
    ]
    table = Table(
        name="mixed-near-oracle-audit",
        kind="replication",
        columns=["quantity", "result", "interpretation", "standard deviation", "least", "greatest"],
        rows=rows,
        claims=claims,
        from_paper={"fields": FIELDS, "screening loads": 4, "candidates of each kind": EACH, "k": CHOSEN}
        | {"pair-correlation gate": GATE, "ranking perturbation": PERTURBATION},
        chosen={
            "field": f"{CELLS} x {CELLS} cells; {FIELD}",
            "incumbent": "Q1 on 4 x 4 cells",
            "h, p, c": "hats on 8 x 8 cells, cubics on 4 x 4 cells, 6 x 6 harmonic modes",
            "perturbation": "one uniform factor for each candidate; the penalty takes the declared size",
        },
    )
    return Outcome([table])


def _audit(context: Context, field: int) -> NearOracle:
    values = lognormal_field(
        16 if context.quick else CELLS, CONTRAST, CORRELATION, context.random(Purpose.FIELD, field)
    )
    model = Darcy(values, comm=context.comm)
    screening, target = (
        model.well_pairs(random_pairs(count, context.random(purpose, field)), WELL_WIDTH)
        for count, purpose in ((4, Purpose.TRAINING), (1, Purpose.AUDIT))
    )
    target /= np.sqrt(context.comm.allreduce(np.vdot(target, model.reference.solve_many(target))))
    space = sr.Space(model.problem, Hats(2).functions(model.problem), guarantee="exact")
    pool: list[NDArray] = []
    for family in (Hats(3), Bubbles(3, 2), HarmonicModes(6)):
        pool += _screened(space, model.problem.unknowns.functions(family.functions(model.problem)), screening, pool)
    factors = 1 + context.random(Purpose.CONTROL, field).uniform(-PERTURBATION, PERTURBATION, len(pool))
    candidates = [Functions(f, name=str(i), cost=1 / factors[i]) for i, f in enumerate(pool)]
    result = sr.refine(
        model.problem, target, 0, space.dim + CHOSEN, candidates, space, selection=sr.Greedy(screen=None)
    )
    chosen = [int(name) for cycle in result.history for name in cycle.families]
    found = space.near_oracle(pool, target, chosen, ranking_error=PERTURBATION)
    exact = model.reference.solve_many(target)
    before, after = (model.reference.errors(exact, s.solve_many(target).array)[0] for s in (space, result.space))
    require(abs(before**2 - after**2 - found.gain) < 1e-10, "the certified gain is the realised one")
    return found


def _screened(space: sr.Space, functions: NDArray, loads: NDArray, pool: list[NDArray]) -> list[NDArray]:
    """The best few that pass the gate. The least eigenvalue of a normalized pair is 1 - |correlation|."""
    gains = np.array([space.assess(function, loads).expected_gain for function in functions.T])
    kept: list[NDArray] = []
    for i in np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)]:
        pairs = ([functions[:, i], other] for other in pool + kept)
        if len(kept) < EACH and all(_is_distinct(space, pair, loads) for pair in pairs):
            kept.append(functions[:, i])
    return kept


def _is_distinct(space: sr.Space, pair: list[NDArray], loads: NDArray) -> bool:
    unit = [function / space.assess(function, loads).widths[0] for function in pair]
    found = space.assess(unit, loads)
    return found.rank == 2 and found.riesz_lower >= 1 - GATE

"""Every certificate on hard inputs, on one rank and on two. A false bound fails the run."""

import math

import numpy as np
import scipy.stats

from ..harness.context import Cell, Claim, Context, Outcome, SetupError, Table, require
from ..harness.jobs import run_job
from ..harness.launch import is_launched
from .tally import Tally, try_cases

CASES = {"spaces": 300, "broken": 40, "selection": 100, "majorant": 100, "transport": 60, "dynamics": 100}
CASES |= {"space_time": 40, "eigenvalues": 100, "parametric": 30}
CASES |= {"interpolated": 25, "in_norm": 15, "shapes": 15, "evolution": 30}
SHARE_ON_TWO_RANKS = 0.4
SIGNIFICANCE = 1e-4  # a true law shows so many false bounds this seldom


def run(context: Context) -> Outcome:
    counts = dict.fromkeys(CASES, 1) if context.quick else CASES
    by_ranks = {context.comm.size: try_cases(context, counts)}
    if not is_launched():  # a rank cannot start a job
        fewer = {kind: math.ceil(SHARE_ON_TWO_RANKS * count) for kind, count in counts.items()}
        by_ranks[2] = _in_a_job(context, {"selection": 1} if context.quick else fewer)
    names = dict.fromkeys(name for tallies in by_ranks.values() for name in sorted(tallies))
    totals = {name: sum((tallies.get(name, Tally()) for tallies in by_ranks.values()), Tally()) for name in names}
    bounds = {name: tally for name, tally in totals.items() if not name.endswith("(an estimate)")}
    for name, tally in bounds.items():
        judge(name, tally)

    rows: list[list[Cell]] = []
    for name, tally in totals.items():
        spread = np.percentile(tally.effectivities, [0, 50, 100]).tolist() if tally.effectivities else [None] * 3
        in_parallel = sum(tallies[name].trials for ranks, tallies in by_ranks.items() if ranks > 1 and name in tallies)
        rows.append([name, tally.trials, in_parallel, len(tally.false), tally.expected, tally.refusals, *spread])
    whole = sum(bounds.values(), Tally())
    table = Table(
        name="bench-bounds",
        kind="benchmark",
        columns=[
            *("certificate", "trials", "of those, on several ranks", "false", "false, as the law allows", "refusals"),
            *("least effectivity", "median effectivity", "largest effectivity"),
        ],
        rows=rows,
        claims=[
            Claim(
                "false bounds, beyond what their stated probabilities allow",
                "none",
                f"{len(whole.false)} false in {whole.trials:,} trials, where {whole.expected:.3g} may be on average",
                len(whole.false) <= _most_false(whole),
            )
        ],
        from_paper={},
        chosen={
            "cases on one rank": ", ".join(f"{count} of {kind}" for kind, count in counts.items()),
            "cases on two ranks": f"{SHARE_ON_TWO_RANKS:.0%} as many, drawn anew",
            "a trial": "one bound beside its truth; the loads of a case share its space and its probes",
            "a refusal": "an error or an abstention. A refused problem is one trial, however many loads it had",
            "effectivity": "the bound over the truth, where that is known to a tenth. The largest are rounding floors",
        },
    )
    return Outcome([table])


def judge(name: str, tally: Tally) -> None:
    """Fail at one false deterministic bound, or at more false probabilistic ones than their law explains."""
    examples = "; ".join(tally.false[:3])
    require(not tally.false_theorems and len(tally.false) <= _most_false(tally), f"{name}: {examples}")


def _most_false(tally: Tally) -> int:
    return int(scipy.stats.poisson.isf(SIGNIFICANCE, tally.expected)) if tally.expected else 0


def _in_a_job(context: Context, counts: dict[str, int]) -> dict[str, Tally]:
    reports, status = run_job(f"{__package__}.tally", {"seed": context.seed, "counts": counts}, ranks=2)
    if status or not reports:
        raise SetupError(f"the audit's job on two ranks ended with status {status}")
    return {name: Tally(**fields) for name, fields in reports[0].items()}

"""Five studies of greedy selection among h, p and c, each on fields of its own and judged on held-out loads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Bubbles, Family, HarmonicModes, Hats

from ..harness import plots
from ..harness.claims import count_claim, paired_claim
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table
from ..models.darcy import Darcy, random_pairs, spread_pairs
from ..models.fields import lognormal_field, multiscale_line, structured_field
from ..models.line import DarcyLine
from ..models.runs import composition
from . import audits

ENRICHMENTS, PILOTS = 48, 8
LINE = {"cells": 1024, "contrast": 20, "width": 0.02}
SQUARE = {"cells": 32, "contrast": 1e4, "correlation": 0.05, "width": 0.03}
REGIMES = {"smooth": (0, 0), "channels": (3, 0), "inclusions": (0, 12), "combined": (3, 12)}
MIXED, CAUTIOUS, COVARIANCE, COVARIANCE_C = "c/h/p", "cautious c/h/p", "covariance c/h/p", "covariance c"


@dataclass(frozen=True)
class Paths:
    """One policy on each field: mean held-out errors after each direction, and how many each of c, h and p gave."""

    errors: NDArray
    counts: NDArray

    @property
    def last(self) -> NDArray:
        return self.errors[:, -1]

    def mean_count(self, family: str) -> float:
        return float(self.counts[:, "chp".index(family)].mean())


def run(context: Context) -> Outcome:
    cells = 16 if context.quick else int(SQUARE["cells"])

    def line(comm: MPI.Intracomm, random: np.random.Generator) -> DarcyLine:
        return DarcyLine(multiscale_line(int(LINE["cells"]), LINE["contrast"], random), comm)

    def square(comm: MPI.Intracomm, random: np.random.Generator) -> Darcy:
        return Darcy(lognormal_field(cells, SQUARE["contrast"], SQUARE["correlation"], random), comm=comm)

    def regime(name: str, comm: MPI.Intracomm, random: np.random.Generator) -> Darcy:
        channels, inclusions = REGIMES[name]
        field = structured_field(cells, SQUARE["contrast"], random, channels=channels, inclusions=inclusions)
        return Darcy(field, comm=comm)

    plan: dict[str, tuple[Callable, int, list[str]]] = {
        "1D": (line, 8, [MIXED, "c", "hp", "p"]),
        "2D": (square, 8, [MIXED, "hp", "c"]),
        "variance penalty": (square, 8, [MIXED, CAUTIOUS]),
        "covariance": (square, 24, [MIXED, COVARIANCE, COVARIANCE_C]),
    }
    plan |= {name: (partial(regime, name), 8, [COVARIANCE, COVARIANCE_C]) for name in REGIMES}
    studies = {name: _study(context, number, name, *plan[name]) for number, name in enumerate(plan)}
    rows: list[list[Cell]] = [
        [study, policy, paths.last.mean(), paths.last.std(ddof=1), *map(paths.mean_count, "chp")]
        for study, policies in studies.items()
        for policy, paths in policies.items()
    ]
    table = Table(
        name="darcy-policies",
        kind="replication",
        columns=["study", "policy", "held-out error", "standard deviation", "c", "h", "p"],
        rows=rows,
        claims=_claims(studies),
        from_paper={"enrichments": ENRICHMENTS, "start": "linear elements on 4 cells a side"}
        | {"pilot and audit well pairs": PILOTS, "quadrature wells": 81, "fields": "8 a study, and 24 for covariance"},
        chosen={
            "1D": f"{LINE}, set by hp's error alone",
            "2D": f"{SQUARE}, set by hp's error alone",
            "regimes (channels, inclusions)": REGIMES,
            "h": "hats on every dyadic grid up to 256 cells in 1D, and 16 a side in 2D",
            "p": "bubbles up to degree 8 on the grids of 1 to 32 cells in 1D, and degree 4 on 1 to 4 a side in 2D",
            "c": "64 harmonic modes in 1D, and 10 x 10 in 2D",
            "variance penalty": "one standard error off the gain of each of the best 32 candidates",
        },
    )
    return Outcome([table], {"darcy-residual-policy": lambda: _figure(studies["1D"])})


def families(policy: str, axes: int) -> list[Family]:
    levels, degree, bubble_levels, modes = (8, 8, 6, 64) if axes == 1 else (4, 4, 3, 10)
    kinds: dict[str, list[Family]] = {
        "c": [HarmonicModes(modes, name="c")],
        "h": [Hats(levels, name="h")],
        "p": [Bubbles(degree, level, name="p") for level in range(bubble_levels)],
    }
    return [family for kind in kinds if kind in policy.split()[-1] for family in kinds[kind]]


def _study(
    context: Context, number: int, name: str, make: Callable, fields: int, policies: list[str]
) -> dict[str, Paths]:
    budget = 3 if context.quick else ENRICHMENTS

    def on_field(own: Context, field: int) -> dict[str, tuple[NDArray, list[int]]]:
        found, model = {}, make(own.comm, context.random(Purpose.FIELD, number, field))
        axes = model.mesh.topological_dimension
        width, start = (LINE if axes == 1 else SQUARE)["width"], Hats(2).functions(model.problem)
        pilots = model.well_pairs(spread_pairs(PILOTS, context.random(Purpose.TRAINING, number, field), axes), width)
        held_out = model.well_pairs(random_pairs(PILOTS, context.random(Purpose.AUDIT, number, field), axes), width)
        for policy in policies:
            loads = model.well_quadrature(width) if policy.startswith("covariance") else pilots
            selection = sr.Greedy(screen=32, caution=1.0) if policy == CAUTIOUS else sr.Greedy()
            dims = start.shape[1] + np.arange(budget + 1)
            result = sr.refine(
                model.problem,
                loads,
                0,
                dims[-1],
                families(policy, axes),
                start,
                context.seed,
                selection=selection,
                marking=1,
            )
            if loads is pilots:
                audits.realised_gains(model.reference, result, loads)
            errors = audits.path_errors(model.reference, result.space, held_out, list(dims)).mean(axis=1)
            found[policy] = errors, [composition(result)[kind] for kind in "chp"]
        return found

    runs = context.spread(on_field, range(2 if context.quick else fields), f"{name}, field")
    return {policy: Paths(*map(np.array, zip(*(run[policy] for run in runs), strict=True))) for policy in policies}


def _claims(studies: dict[str, dict[str, Paths]]) -> list[Claim]:
    def wins(study: str, rival: str, paper: int) -> Claim:
        outcomes = studies[study][MIXED].last < studies[study][rival].last
        fields = {f"field {i}": bool(won) for i, won in enumerate(outcomes)}
        return count_claim(
            f"{study}: c/h/p beats {rival}",
            f"{paper}/8",
            fields,
            min(paper, len(fields)),
            why="The mix ranks its candidates by a few pilot loads, and is judged on others",
        )

    def paired(study: str, better: str, worse: str, paper: str, *, positive: bool = True) -> Claim:
        differences = studies[study][worse].last - studies[study][better].last
        verb = "improves on" if positive else "is level with"
        return paired_claim(f"{study}: {better} {verb} {worse}", paper, differences, expect_positive=positive)

    def more(claim: str, paper: str, first: float, second: float) -> Claim:
        return Claim(claim, paper, f"{first:.1f} against {second:.1f}", first > second, "the order is the reverse")

    penalty, mixes = studies["variance penalty"], {name: studies[name][COVARIANCE] for name in REGIMES}
    return [
        wins("1D", "hp", 8),
        wins("1D", "c", 7),
        wins("2D", "hp", 8),
        paired("2D", MIXED, "c", ".4711 against .4690", positive=False),
        more("the variance penalty takes more c", "yes", *(penalty[p].mean_count("c") for p in (CAUTIOUS, MIXED))),
        paired("variance penalty", CAUTIOUS, MIXED, "no improvement", positive=False),
        paired("covariance", COVARIANCE, MIXED, ".0376 [.0261, .0491]"),
        paired("covariance", COVARIANCE, COVARIANCE_C, ".4586 against .4630", positive=False),
        more(
            "smooth fields take more c than combined",
            "46.4 against 31.8",
            *(mixes[r].mean_count("c") for r in ("smooth", "combined")),
        ),
        paired("channels", COVARIANCE, COVARIANCE_C, ".0217 [.0102, .0332]"),
        paired("combined", COVARIANCE, COVARIANCE_C, ".0123 [.0038, .0208]"),
        more("inclusions take more p than h", "yes", *map(mixes["inclusions"].mean_count, "ph")),
    ]


def _figure(study: dict[str, Paths]) -> Figure:
    figure, (history, bars) = plots.panels(1, 2, (10, 3.6), width_ratios=[3, 2])
    for (policy, paths), colour in zip(study.items(), (plots.GREEN, plots.ORANGE, plots.GREY, plots.BLUE), strict=True):
        mean, spread = paths.errors.mean(axis=0), paths.errors.std(axis=0, ddof=1)
        history.plot(mean, label=policy, color=colour)
        history.fill_between(range(len(mean)), mean - spread, mean + spread, color=colour, alpha=0.15, linewidth=0)
    plots.label_history(history, "(a) held-out energy error in 1D: mean and one standard deviation")
    history.set_ylim(bottom=0)
    history.legend()
    left = np.zeros(len(study))
    for kind, colour in zip("chp", (plots.ORANGE, plots.PURPLE, plots.BLUE), strict=True):
        counts = [paths.mean_count(kind) for paths in study.values()]
        bars.barh(list(study), counts, left=left, color=colour, label=kind)
        left += counts
    bars.set(title="(b) mean composition", xlabel="accepted directions", xlim=(0, 1.22 * left.max()))
    bars.invert_yaxis()
    bars.legend(loc="center right")
    return figure

"""Find a flow's amplitude, and then its phase, scale and depth, from the quotient gain alone."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Bubbles, Discovered, Discovery

from ..harness.claims import at_most
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table
from ..models import supg
from ..models.runs import greedy

DIFFUSION, RANK, PROFILES, WIDTH, DEPTHS, STARTS = 0.01, 16, 12, 0.06, 4, 3
AMPLITUDES, PHASES, SCALES = (0.0, 1.0), (-1.0, 1.0), (0.6, 1.6)
HEIGHTS, STEP = (0.2, 0.8), 1e-5
Bounds = Sequence[tuple[float, float]]


class Searcher:
    """Sees a frozen space and some envelopes, and neither the velocity nor any held-out source."""

    def __init__(self, context: Context, frozen: sr.Space, envelopes: list[Any]) -> None:
        self._frozen, self._envelopes, self._seed = frozen, envelopes, context.seed
        self._centres, self.rank = (
            (np.linspace(0.2, 0.8, 3), 2) if context.quick else (np.linspace(0.05, 0.95, PROFILES), RANK)
        )
        self._starts = 1 if context.quick else STARTS
        self._amplitude, self._phase, self._scale = self._constants = [
            fd.Constant(np.mean(b)) for b in (AMPLITUDES, PHASES, SCALES)
        ]

    def _profiles(self, coordinate: Any) -> list[Any]:
        bumps = [fd.exp(-(((coordinate[1] - c) / (WIDTH * self._scale)) ** 2) / 2) for c in self._centres]
        return [envelope * bump for envelope in self._envelopes for bump in bumps]

    def _shear(self, harmonic: int, coordinate: Any) -> Any:
        return fd.as_vector(
            [coordinate[0], supg.flow_label(coordinate, self._amplitude / harmonic, self._phase, harmonic)]
        )

    def _maps(self, depth: int) -> list[Callable]:
        return [partial(self._shear, harmonic) for harmonic in range(1, depth + 1)]

    def _family(self, bounds: Bounds, maps: list[Callable]) -> Discovered:
        limits = dict(zip(self._constants, bounds, strict=True))
        return Discovered(self._profiles, limits, maps=maps, rank=self.rank, starts=self._starts)

    def quotient(self, loads: NDArray, bounds: Bounds, depth: int = 1) -> Discovery:
        return sr.discover(self._frozen, self._family(bounds, self._maps(depth)), loads, seed=self._seed)

    def at(self, loads: NDArray, parameters: Sequence[float], depth: int = 1) -> Discovery:
        composed = partial(reduce, lambda coordinate, step: step(coordinate), self._maps(depth))
        found = sr.discover(self._frozen, self._family([(p, p) for p in parameters], [composed]), loads)
        return replace(found, depth=depth)

    def unprojected(self, loads: NDArray, bounds: Bounds, depth: int = 1) -> Discovery:
        """Fits the same residuals, with the same weights, as if the frozen space held nothing."""
        problem, batch = self._frozen.problem, self._frozen.solve_many(loads)
        assert problem is not None
        residuals, empty = loads - problem.operator.apply(batch.array), sr.Space(problem, [], guarantee="exact")
        found = sr.discover(
            empty, self._family(bounds, self._maps(depth)), residuals, weights=batch.errors**2, seed=self._seed
        )
        return self.at(loads, list(found.parameters.values()), found.depth)


@dataclass(frozen=True)
class Audited:
    parameters: list[float]
    depth: int | None
    ratios: NDArray


def run(context: Context) -> Outcome:
    model = supg.Supg(supg.reference_space(context), DIFFUSION)
    searcher = Searcher(context, model.backbone, model.envelopes(1 if context.quick else 2))

    def study(searcher: Searcher, number: int, splits: int, bounds: Bounds, depth: int) -> dict[str, list[Audited]]:
        found = defaultdict(list)
        for split in context.track(range(1 if context.quick else splits), "split"):
            training, held_out = (
                model.plumes(context.random(purpose, number, split).uniform(*HEIGHTS, count))
                for purpose, count in ((Purpose.TRAINING, 2), (Purpose.AUDIT, 3))
            )
            for name, discovery in {
                "quotient": searcher.quotient(training, bounds, depth),
                "unprojected control": searcher.unprojected(training, bounds, depth),
                "operator reference": searcher.at(training, (supg.AMPLITUDE, 0, 1)),
                "straight coordinate": searcher.at(training, (0, 0, 1)),
            }.items():
                ratios = model.residual_ratios(discovery.functions, held_out)
                found[name].append(Audited(list(discovery.parameters.values()), discovery.depth, ratios))
            dim, frozen = model.backbone.dim + searcher.rank, model.backbone
            plain = greedy(model.factorized, training, [Bubbles(9)], dim, incumbent=frozen).space
            found["polynomial control"].append(Audited([], None, model.residual_ratios(plain.functions(), held_out)))
        return found

    single = study(searcher, 0, 5, [AMPLITUDES, (0, 0), (1, 1)], 1)
    later = Searcher(context, model.backbone, model.envelopes(2, from_source=True))
    informed = {} if context.quick else study(later, 0, 5, [AMPLITUDES, (0, 0), (1, 1)], 1)
    several = study(searcher, 1, 3, [AMPLITUDES, PHASES, SCALES], 1 if context.quick else DEPTHS)
    gradient = _gradient_defect(searcher, model.plumes(supg.HEIGHTS), 1 if context.quick else DEPTHS)
    chosen = {name: text for name, text in supg.CHOSEN.items() if name != "profiles"} | {
        "case": f"diffusion {DIFFUSION}, sources at random heights in {HEIGHTS}, the 9 first functions frozen",
        "block": f"{PROFILES} Gaussians of width {WIDTH} times 2 envelopes, on a quotient of rank {RANK}",
        "search": f"SLSQP from {STARTS} starts, with the amplitude in {AMPLITUDES}",
        "unprojected control": "the same search with D = C* N C, audited like the others",
    }
    return Outcome([_single(single, informed, gradient, chosen), _several(several, chosen)])


def _gradient_defect(searcher: Searcher, loads: NDArray, depth: int) -> float:
    place = np.array([0.4, 0.2, 1.1])
    gradient = np.array(list(searcher.at(loads, list(place), depth).gradient.values()))
    gains = [[searcher.at(loads, place + sign * move, depth).gain for move in STEP * np.eye(3)] for sign in (1, -1)]
    return float(np.linalg.norm(np.subtract(gains[0], gains[1]) / (2 * STEP) - gradient) / np.linalg.norm(gradient))


def _mean_ratios(found: dict[str, list[Audited]]) -> dict[str, float]:
    return {name: float(np.mean([split.ratios for split in splits])) for name, splits in found.items()}


def _ranking(ratios: dict[str, float], paper: Sequence[str]) -> list[Claim]:
    ours, control, reference = (ratios[name] for name in ("quotient", "unprojected control", "operator reference"))
    return [
        Claim(
            "its held-out ratio is below the unprojected control's",
            paper[0],
            f"{ours:.4f}, {control:.4f}",
            ours < control,
            "the control's is the lower",
        ),
        Claim(
            "and at most 2% above the operator reference's",
            paper[1],
            f"{ours:.4f}, {reference:.4f}",
            ours <= 1.02 * reference,
        ),
    ]


def _single(
    found: dict[str, list[Audited]], informed: dict[str, list[Audited]], gradient: float, chosen: dict[str, str]
) -> Table:
    rows: list[list[Cell]] = []
    misses = {}
    extra = [(f"{name}, envelope from the source", splits) for name, splits in list(informed.items())[:3]]
    for name, splits in [*list(found.items())[:4], *extra]:
        amplitudes, ratios = np.array([split.parameters[0] for split in splits]), [split.ratios for split in splits]
        misses[name] = float(np.abs(amplitudes - supg.AMPLITUDE).mean())
        label = "quotient gain" if name == "quotient" else name
        rows.append([label, amplitudes.mean(), misses[name], np.mean(ratios), amplitudes.std(), np.std(ratios)])
    ours, control = misses["quotient"], misses["unprojected control"]
    return Table(
        name="main-composition-discovery",
        kind="replication",
        columns=[
            "method",
            "selected amplitude",
            "amplitude MAE",
            "held-out residual ratio",
            "amplitude SD",
            "ratio SD",
        ],
        rows=rows,
        claims=[
            Claim(
                "the quotient gain finds the amplitude at least twice as well as the control",
                ".0169, .0664",
                f"{ours:.4f}, {control:.4f}",
                2 * ours <= control,
                "the gain is greatest at a smaller amplitude, which makes up for an envelope that starts too early",
            ),
            *_ranking(_mean_ratios(found), (".5470, .5507", ".5470, .5460")),
            at_most("target: the gradient differs from centred differences (paper: 1.9e-8) by", gradient, 1e-6),
        ],
        from_paper={"hidden amplitude": supg.AMPLITUDE, "training pairs": 5, "held-out evaluations": 15},
        chosen=chosen
        | {
            "gradient check": f"all three parameters at depth {DEPTHS}, with step {STEP}",
            "extra rows": "they test the reason for the missed amplitude, and decide no claim",
        },
    )


def _several(found: dict[str, list[Audited]], chosen: dict[str, str]) -> Table:
    ratios, rows = _mean_ratios(found), list[list[Cell]]()
    for name, splits in found.items():
        depths = ",".join(str(split.depth) for split in splits) if splits[0].depth else None
        means = np.mean([split.parameters for split in splits], axis=0) if depths else [None] * 3
        rows.append(["quotient discovery" if name == "quotient" else name, depths, ratios[name], *means])
    deepest, others = max(s.depth or 0 for s in found["quotient"]), (ratios[n] for n in list(found)[3:])
    return Table(
        name="main-multivariate-discovery",
        kind="replication",
        columns=["method", "selected depths", "held-out residual ratio", "amplitude", "phase", "scale"],
        rows=rows,
        claims=[
            Claim(
                "discovery beats the straight label and the polynomials",
                ".5824, .7908, .8961",
                ", ".join(f"{ratios[n]:.4f}" for n in ("quotient", *list(found)[3:])),
                ratios["quotient"] < min(others),
            ),
            *_ranking(ratios, (".5824, .5871", ".5824, .5778")),
            Claim("more depth is no advantage: it chooses at most 2", "1,1,2", str(rows[0][1]), deepest <= 2),
        ],
        from_paper={"rank": RANK, "depths": DEPTHS, "splits": 3, "held-out evaluations": 9},
        chosen=chosen
        | {
            "maps": "the l-th is the shear of a flow with the l-th harmonic and 1/l of the amplitude",
            "bounds": f"phase {PHASES}, scale of the width {SCALES}",
            "polynomial control": f"the best {RANK} of the global polynomials up to degree 9 in each variable",
        },
    )

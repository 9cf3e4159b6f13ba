"""One heterogeneous Helmholtz problem: four candidate spaces in three geometries."""

from itertools import product

import srfire as sr
from srfire.candidates import Family, Krylov

from ..harness.claims import count_claim
from ..harness.context import Claim, Context, Outcome, Table
from . import competition
from .competition import DEFLATED, Path, compete, modes, waves

WAVENUMBER, ANGLE = 24, 0.40


def run(context: Context) -> Outcome:
    model, dim = competition.helmholtz(context, WAVENUMBER, "Gaussian"), competition.budget(context)
    problems = {
        "raw residual": model.problem(sr.geometry.RawResidual()),
        "deflated test norm": model.problem(sr.geometry.Deflation(DEFLATED, model.norm)),
        "ideal test norm": model.problem(sr.geometry.Ideal(model.norm)),
    }
    pools: dict[str, list[Family]] = {
        "polynomial": [modes()],
        "windowed waves": [waves(model)],
        "union": [modes(), waves(model)],
        "Krylov": [Krylov(dim)],
    }
    paths: dict[str, dict[str, Path]] = {name: {} for name in problems}
    for geometry, pool in context.track(list(product(problems, pools)), "Geometry and pool"):
        paths[geometry][pool] = compete(model, problems[geometry], model.beams([ANGLE]), pools[pool], dim)
    raw, deflated, ideal = paths.values()
    from_paper = {"directions": dim, "candidates": "64 sine modes, 72 windowed waves, 40 Krylov vectors"}
    chosen = competition.CHOSEN | {"case": f"k = {model.wavenumber:g}, the Gaussian medium, angle {ANGLE}"}
    least = min(raw, key=lambda pool: raw[pool].residual)
    residuals = Table(
        name="heterogeneous-helmholtz",
        kind="replication",
        columns=["space", "dimension", "polynomial/wave directions", "relative residual", "relative L2 error"],
        rows=[[pool, path.counts.total(), _split(path), path.residual, path.error] for pool, path in raw.items()],
        claims=[
            Claim(
                "the space with the least residual",
                "union",
                least,
                least == "union",
                f"{least} does better with {raw[least].counts.total()} directions; the paper's Krylov stops at 33",
            ),
            _both_families(raw["union"], "22/18"),
            Claim(
                "the union's error is well above its residual",
                "1.95 times",
                f"{raw['union'].error / raw['union'].residual:.2f} times",
                raw["union"].error > 1.3 * raw["union"].residual,
                "the raw residual tracks the error better here",
            ),
        ],
        from_paper=from_paper,
        chosen=chosen,
    )
    closed = (raw["union"].error - deflated["union"].error) / (raw["union"].error - ideal["union"].error)
    norms = Table(
        name="heterogeneous-helmholtz-norms",
        kind="replication",
        columns=["candidate space", *paths],
        rows=[[pool, *(by_pool[pool].error for by_pool in paths.values())] for pool in pools],
        claims=[
            count_claim(
                "the error falls from raw to deflated to ideal",
                "4/4",
                {pool: raw[pool].error > deflated[pool].error > ideal[pool].error for pool in pools},
            ),
            count_claim(
                "the union is best in each adapted geometry",
                "2/2",
                {name: min(pools, key=lambda pool: paths[name][pool].error) == "union" for name in list(paths)[1:]},
            ),
            Claim(
                "deflation closes most of the union's gap from raw to ideal",
                "84%",
                f"{closed:.0%}",
                closed > 0.5,
                "the bulk scale, which the paper does not state, decides how much",
            ),
            _both_families(deflated["union"], "19/21"),
        ],
        from_paper=from_paper | {"deflated modes": DEFLATED},
        chosen=chosen,
    )
    return Outcome([residuals, norms])


def _split(path: Path) -> str:
    return f"{path.counts['polynomial']}/{path.counts['structured']}"


def _both_families(path: Path, paper: str) -> Claim:
    holds = min(path.counts["polynomial"], path.counts["structured"]) >= path.counts.total() / 4
    return Claim("each family gives a quarter of the union or more", paper, _split(path), holds, "one family dominates")

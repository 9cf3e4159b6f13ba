"""Patch norms with each kind of coarse space, against 160 global modes."""

from functools import partial
from typing import Any

import firedrake as fd
import numpy as np

import srfire as sr
from srfire.candidates import Hats, PartitionWaves
from srfire.geometry import (
    CrossLoad,
    Deflation,
    EnergyMinimizing,
    Geometry,
    RawResidual,
    RecycledArnoldi,
    Schwarz,
    SpectralModes,
)

from ..harness.claims import at_most
from ..harness.context import Cell, Claim, Context, Outcome, Purpose, Table
from ..harness.timing import median_seconds
from . import cavity
from .cavity import Cavity

TRAINING, AUDITED, GLOBAL, SCALES, REPEATS = 12, 4, 160, (0.25, 0.5, 1, 2, 4), 5
PATCHES = {"16 x 16": 3, "8 x 8": 7, "6 x 6": 10}
ROBIN, CONTROL, LEARNED = "Robin-spectral control", "global spectral control", "cross-load resolvent"


def run(context: Context) -> Outcome:
    model = Cavity(context)
    locked, pilots = _geometries(context, model)
    held_out = model.random_beams(1 if context.quick else AUDITED, context.random(Purpose.AUDIT), cavity.ANGLE)
    rows: list[list[Cell]] = []
    errors, residuals, stored = {}, {}, {}
    for name, geometry in context.track(list((locked | pilots).items()), "geometry"):
        problem, loads = model.problem(geometry), held_out if name in locked else model.load
        paths = [model.path(problem, load=load[:, None]) for load in loads.T]
        errors[name] = float(np.median([path.error for path in paths]))
        residuals[name] = float(np.median([path.result.residual for path in paths]))
        measure: Any = problem.geometry
        dim = geometry.modes if isinstance(geometry, Deflation) else measure.coarse_dim
        stored[name] = dim * problem.operator.size if isinstance(geometry, Deflation) else measure.stored_entries
        rows.append([name, dim, errors[name], max(path.error for path in paths), stored[name], residuals[name]])

    def select(name: str, ready: sr.Problem | None) -> None:
        model.select(ready or model.problem(locked[name]), "hpc", model.load)

    claims = []
    for what, is_ready in (("the whole impedance run", False), ("its selection alone", True)):
        jobs = {
            name: partial(select, name, model.problem(locked[name]) if is_ready else None) for name in (ROBIN, CONTROL)
        }
        seconds = median_seconds(context, jobs, 1 if context.quick else REPEATS, "timing")
        claim = f"target: {what}, over that with 160 modes ({seconds[CONTROL]:.1f} s)"
        claims.append(at_most(claim, seconds[ROBIN] / seconds[CONTROL], 3))
    claims += [
        Claim(
            "the patches store less",
            "87,583, 153,760",
            f"{stored[ROBIN]:,}, {stored[CONTROL]:,}",
            stored[ROBIN] < stored[CONTROL],
            "each coarse function has a test function too",
        ),
    ]
    table = Table(
        name="crossload-coarse",
        kind="replication",
        columns=["coarse geometry", "dimension", "median error", "worst error", "stored entries", "own residual"],
        rows=rows,
        claims=claims if context.quick else _findings(errors, residuals) + claims,
        from_paper=cavity.FROM_PAPER | {"training loads": TRAINING, "audit loads": AUDITED, "impedance scales": SCALES},
        chosen=cavity.CHOSEN
        | {
            "patches": "they overlap by half; by default they are 16 x 16, with the wavenumber as impedance",
            "loads": "beams near the source; the training loads' conjugates train too, since 12 cannot give rank 20",
            "extra rows": "one load, the source itself",
            "energy-minimizing": "in the norm of grad u and k u, for moments against the 49 hats of an 8 x 8 grid, "
            "and then against those hats times the incident wave too",
            "times": f"a whole run goes from the form to the last space; the median of {REPEATS}",
        },
    )
    return Outcome([table])


def _geometries(context: Context, model: Cavity) -> tuple[dict[str, Geometry], dict[str, Geometry]]:
    """Those of the paper's table, and those of the prose before it."""
    k, share = model.wavenumber, 5 if context.quick else 1
    training = model.random_beams(TRAINING, context.random(Purpose.TRAINING), cavity.ANGLE)
    training = np.hstack([training, training.conj()])

    def robin(*coarse: Any, scale: float = 1) -> Schwarz:
        return Schwarz(2 if context.quick else 3, scale * k, coarse)

    locked: dict[str, Geometry] = {LEARNED: robin(CrossLoad(training, 20 // share))}
    for kept in () if context.quick else (30, 35):
        locked[f"{kept} spectral + {40 - kept} innovations"] = robin(
            SpectralModes(kept), CrossLoad(training, 40 - kept)
        )
    locked |= {ROBIN: robin(SpectralModes(40 // share)), CONTROL: Deflation(GLOBAL // share**2)}
    if context.quick:
        return locked, {}
    pilots: dict[str, Geometry] = {f"one level, Dirichlet {size}": Schwarz(count) for size, count in PATCHES.items()}
    pilots |= {f"Dirichlet, {count} spectral": Schwarz(3, None, SpectralModes(count)) for count in (20, 40)}
    pilots |= {f"impedance {scale:g}, 20 spectral": robin(SpectralModes(20), scale=scale) for scale in SCALES}
    pilots["impedance 1, 40 spectral"] = locked[ROBIN]
    plain, (test, trial) = model.problem(RawResidual()), model.form.arguments()
    energy, hats = (
        fd.inner(fd.grad(trial), fd.grad(test)) * fd.dx + k**2 * model.norm,
        Hats(3).functions(plain).toarray(),
    )
    phased = PartitionWaves(k, [(np.cos(cavity.ANGLE), np.sin(cavity.ANGLE))], 8).functions(plain)
    pilots["energy-minimizing"] = robin(EnergyMinimizing(energy, hats))
    pilots["energy-minimizing, with phase"] = robin(EnergyMinimizing(energy, np.hstack([hats, phased])))
    nearby = model.beams([cavity.ANGLE + 0.2])
    pilots |= {f"Arnoldi, rank {rank}": robin(RecycledArnoldi(nearby, rank)) for rank in (20, 40, 80)}
    return locked, pilots | {"160 global modes": locked[CONTROL]}


def _findings(errors: dict[str, float], residuals: dict[str, float]) -> list[Claim]:
    def named(start: str) -> list[str]:
        return [name for name in errors if name.startswith(start)]

    def ordered(claim: str, paper: str, lower: list[str], higher: list[str], reason: str) -> Claim:
        sides = [[errors[name] for name in names] for names in (lower, higher)]
        measured = " against ".join(", ".join(f"{error:.3f}" for error in side) for side in sides)
        return Claim(claim, paper, measured, max(sides[0]) < min(sides[1]), reason)

    physical, others = "impedance 1, 20 spectral", [f"impedance {s:g}, 20 spectral" for s in SCALES if s != 1]
    one_level, mixed = named("one level"), named("30 spectral") + named("35 spectral")
    return [
        ordered(
            "the global modes beat the Robin-spectral norm",
            ".400 against .472",
            [CONTROL],
            [ROBIN],
            "the patches close the gap",
        ),
        ordered(
            "that beats the learned space",
            ".472 against .507",
            [ROBIN],
            [LEARNED],
            "the learned space suits loads like its own",
        ),
        ordered("and the mixed ones", ".472 against .489, .497", [ROBIN], mixed, "the learned directions help"),
        Claim(
            "one-level norms fail: the error is above 0.8, and above their own residual",
            ".919 to .971",
            ", ".join(f"{errors[name]:.3f} ({residuals[name]:.2f})" for name in one_level),
            all(errors[name] > max(0.8, residuals[name]) for name in one_level),
            "not for every size",
        ),
        ordered("20 modes improve them", ".594 against .919", ["Dirichlet, 20 spectral"], one_level, "not every one"),
        ordered("impedance improves that", ".482 against .594", [physical], ["Dirichlet, 20 spectral"], "it does not"),
        ordered("the best impedance is the wavenumber", "scale 1", [physical], others, "another scale does better"),
        ordered(
            "energy-minimizing spaces are worse than 20 modes",
            ".482 against .913, .947",
            [physical],
            named("energy"),
            "not both",
        ),
        ordered(
            "so are recycled ones",
            ".482 against .848, .731, .833",
            [physical],
            named("Arnoldi"),
            "a long Krylov space holds much of a nearby solution",
        ),
    ]

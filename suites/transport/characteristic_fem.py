"""The characteristic Galerkin method on the blinking vortex, the established rival of transported packets."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table
from ..harness.timing import median_seconds
from ..models.vortex import Vortex
from . import blinking

STEPS, MESHES, REFERENCE, REPEATS = 12, (8, 12, 16), 40, 5


def run(context: Context) -> Outcome:
    meshes, degrees = ((5, 7), (1,)) if context.quick else (MESHES, (1, 2))
    fine = Vortex(context.comm, 12, 2, 0.4) if context.quick else Vortex(context.comm, REFERENCE, STEPS, degree=2)
    exact = fine.characteristic_states()

    def galerkin(degree: int, cells: int) -> list:
        return replace(fine, cells=cells, degree=degree).characteristic_states()

    def low_rank() -> list:
        model = replace(fine, cells=meshes[-1], degree=1)
        return blinking.states(model, blinking.select(model, "hpc"))

    jobs = {f"P{p} {n}": partial(galerkin, p, n) for p, n in itertools.product(degrees, meshes)}
    jobs[f"hpc {meshes[-1]}"] = partial(low_rank)
    states = {name: job() for name, job in jobs.items()}
    errors = {name: np.array(fine.errors(exact, found)) for name, found in states.items()}
    seconds = median_seconds(context, jobs, 1 if context.quick else REPEATS, "timing")
    rows: list[list[Cell]] = [
        [name.split()[0], f"{name.split()[1]}^2", found[0].function_space().dim(), *errors[name], seconds[name]]
        for name, found in states.items()
    ]
    *_, best, ours = jobs
    rival = f"P1 {meshes[-1]}"
    falling = {
        f"P{p} from {coarse} to {finer}": bool(np.all(errors[f"P{p} {finer}"] < errors[f"P{p} {coarse}"]))
        for p, (coarse, finer) in itertools.product(degrees, itertools.pairwise(meshes))
    }
    table = Table(
        name="characteristic-fem",
        kind="replication",
        columns=["degree", "mesh", "periodic DOFs", "space-time L2", "terminal L2", "H1 seminorm", "seconds"],
        rows=rows,
        claims=[
            count_claim("every error falls with the mesh", "4/4", falling),
            *(
                Claim(
                    f"{name}^2 has under half the space-time error of the low-rank hpc solution",
                    paper,
                    f"{errors[name][0]:.3f}, {errors[ours][0]:.3f}",
                    bool(2 * errors[name][0] < errors[ours][0]),
                    "the packets are more accurate here",
                )
                for name, paper in ((rival, ".136, .674"), (best, ".018, .674"))
            ),
            Claim(
                f"{rival}^2 is the faster",
                "faster",
                f"{seconds[rival]:.2f} s, {seconds[ours]:.2f} s",
                seconds[rival] < seconds[ours],
                "both times are mostly Firedrake's set-up",
            ),
        ],
        from_paper={"steps": STEPS, "meshes": MESHES, "reference": f"P2 on {REFERENCE} x {REFERENCE}"},
        chosen=blinking.CHOSEN
        | {
            "method": "the last state at the feet of a quadrature of degree 2p + 2, then backward Euler diffusion",
            "last row": "12 directions of hpc in the P1 space-time problem, against the same reference",
            "seconds": f"from the mesh to all the states, the median of {REPEATS}",
        },
    )
    return Outcome([table])

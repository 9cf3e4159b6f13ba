"""The bounds of a space of whole trajectories, against implicit Euler steps in extended precision."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .plate import PRECISION, Plate
from .spaces import FAILURE
from .trials import Trial

CELLS, STEPS, LOADS = 6, 5, 6


@dataclass(frozen=True)
class Case:
    """Heat in a plate with an inclusion of some `contrast`, from rest, with sources that change at each step."""

    guarantee: str = "probabilistic"
    rtol: float | None = None  # of GMRES; None is the direct solver
    contrast: float = 1.0
    step: float = 0.01
    load_scale: float = 1.0
    tol: float = 1e-2
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        return cls(
            guarantee=str(random.choice(["probabilistic", "exact"])),
            rtol=[None, None, 1e-3, 1e-8][random.integers(4)],
            contrast=float(10 ** random.uniform(0, 8)),
            step=float(10 ** random.uniform(-4, 1)),
            load_scale=float(10.0 ** random.choice([-12, 0, 12])),
            tol=float(10.0 ** random.choice([-1, -6, -12])),
            seed=int(random.integers(2**31)),
        )

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        plate, random, name = Plate(CELLS, comm), np.random.default_rng(self.seed), "space-time residual"
        conductivity = np.where(np.abs(plate.corners.mean(axis=1) - 0.5).max(axis=1) < 1 / 6, self.contrast, 1.0)
        distances = ((plate.points[:, None] - random.random((2 * LOADS, 2))) ** 2).sum(axis=2)
        sources = self.load_scale * np.exp(-10 * distances) * random.normal(size=(STEPS, 1, 2 * LOADS))
        sources[:, np.setdiff1d(np.arange(len(distances)), plate.free)] = 0
        u, v = fd.TrialFunction(plate.space), fd.TestFunction(plate.space)
        generator = -plate.on_cells(conductivity) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
        solver = {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_rtol": self.rtol} if self.rtol else None
        bc, loads = fd.DirichletBC(plate.space, 0, "on_boundary"), np.vstack(list(sources[:, plate.own]))
        try:
            problem = sr.dynamics.SpaceTime(
                u * v * fd.dx, generator, self.step, STEPS, bc, solver_parameters=solver, mat_type="aij"
            )
            result = sr.refine(problem, loads[:, :LOADS], self.tol, guarantee=self.guarantee, physical_tol=self.tol)
            batch = result.space.solve_many(loads)
        except sr.SolverError:
            return [Trial(f"{name}, {self.guarantee}")]

        inertia = plate.matrix(0.0, 1 / self.step)
        implicit = plate.matrix(conductivity, 1 / self.step)
        answers = [plate.gathered(state) for state in np.split(batch.array, STEPS)]
        exact, defects = [0 * answers[0]], []
        for source, before, after in zip(sources, [exact[0], *answers], answers, strict=False):
            exact.append(plate.solve(implicit, source + inertia @ exact[-1]))
            defects.append(source + inertia @ before - implicit @ after)

        def dual_norms(steps: NDArray | list[NDArray]) -> NDArray:
            return np.sqrt(np.sum([(each * plate.solve(inertia, each)).sum(axis=0) for each in steps], axis=0))

        whole = np.vstack(exact[1:])
        errors, sizes = (np.linalg.norm(each, axis=0) for each in (np.vstack(answers) - whole, whole))
        assert batch.physical_errors is not None
        found = {name: (batch.errors, dual_norms(defects) / dual_norms(sources))}
        found["physical error in space-time"] = batch.physical_errors, errors / sizes
        slack, failure = 100 * PRECISION * self.contrast, FAILURE * (self.guarantee == "probabilistic")
        return [
            Trial(f"{certificate}, {self.guarantee}", float(bound), float(truth), slack, failure)
            for certificate, pairs in found.items()
            for bound, truth in zip(*pairs, strict=True)
        ]

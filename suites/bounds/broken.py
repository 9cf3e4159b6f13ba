"""The bounds of a reduced space for broken-test DPG, against dense least squares on Firedrake's assembled matrices."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .spaces import FAILURE
from .trials import Trial

CELLS, LOADS = 4, 6


@dataclass(frozen=True)
class Case:
    """The primal DPG form of -div(k grad u) = f, with some `contrast`, and `level` on the boundary."""

    guarantee: str = "probabilistic"
    rtol: float | None = None  # of CG; None is the direct solver
    contrast: float = 1.0
    level: float = 0.0
    load_scale: float = 1.0
    tol: float = 1e-2
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        return cls(
            guarantee=str(random.choice(["probabilistic", "exact"])),
            rtol=[None, None, 1e-3, 1e-8][random.integers(4)],
            contrast=float(10 ** random.uniform(0, 4)),  # the normal equations square it
            level=float(random.choice([0, 0, 1, 3e7])),
            load_scale=float(10.0 ** random.choice([-12, 0, 0, 12])),
            tol=float(10.0 ** random.choice([-1, -2, -6, -12])),
            seed=int(random.integers(2**31)),
        )

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        name = f"broken dual residual, {self.guarantee}"
        form, norm, bc, loads = self._forms(comm)
        solver = self.rtol and {"ksp_type": "cg", "pc_type": "bjacobi", "ksp_rtol": self.rtol}
        try:
            problem = sr.Problem(form, bc, geometry=sr.geometry.BrokenTest(norm), solver_parameters=solver or None)
            space = sr.refine(problem, loads[:LOADS], self.tol, guarantee=self.guarantee).space
            batch = space.solve_many(loads, physical_tol=None if solver else self.tol)
        except sr.SolverError:
            return [Trial(name)]

        fields = problem.function_space
        whitener = scipy.linalg.inv(scipy.linalg.cholesky(_dense(norm), lower=True))
        operator, mass = (
            whitener @ _dense(form),
            _dense(fd.TrialFunctions(fields)[0] * fd.TestFunctions(fields)[0] * fd.dx),
        )
        constant, free = fd.Function(fields), fd.Function(fields).assign(1)
        constant.sub(0).assign(self.level)
        bc.zero(free)
        columns = _gathered(free) > 0
        scaled = operator[:, columns] / (sizes := np.linalg.norm(operator[:, columns], axis=0))
        responses = np.zeros((len(columns), len(loads)))
        targets = whitener @ np.column_stack([_gathered(fd.assemble(load)) for load in loads])
        responses[columns] = np.linalg.lstsq(scaled, targets)[0] / sizes[:, None]
        whole = responses + _gathered(constant)[:, None]
        errors = np.vstack(comm.allgather(batch.array)) - _gathered(constant)[:, None] - responses

        found = {name: (batch.errors, [np.linalg.norm(operator @ block, axis=0) for block in (errors, responses)])}
        if batch.physical_errors is not None:
            lengths = [np.sqrt((block * (mass @ block)).sum(axis=0)) for block in (errors, whole)]
            found[f"physical error of DPG, {self.guarantee}"] = batch.physical_errors, lengths
        slack, failure = 1e-15 * float(np.linalg.cond(scaled)), FAILURE * (self.guarantee == "probabilistic")
        return [
            Trial(certificate, float(bound), float(truth), slack, failure)
            for certificate, (bounds, (error, size)) in found.items()
            for bound, truth in zip(bounds, error / size, strict=True)
        ]

    def _forms(self, comm: MPI.Intracomm) -> tuple[fd.Form, fd.Form, fd.DirichletBC, list[fd.Form]]:
        mesh = fd.UnitSquareMesh(CELLS, CELLS, comm=comm)
        space = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "RT", 1)
        tests, (x, y), normal = fd.FunctionSpace(mesh, "DG", 2), fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
        (u, flux), v, w = fd.TrialFunctions(space), fd.TestFunction(tests), fd.TrialFunction(tests)
        k = fd.conditional(fd.And(abs(x - 0.5) < 0.25, abs(y - 0.5) < 0.25), fd.Constant(self.contrast), 1)
        outflow = fd.dot(flux, normal) * v
        form = k * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - 2 * fd.avg(outflow) * fd.dS - outflow * fd.ds
        loads = [
            fd.Constant(self.load_scale)
            * fd.exp(-20 * ((x - fd.Constant(p)) ** 2 + (y - fd.Constant(q)) ** 2))
            * v
            * fd.dx
            for p, q in np.random.default_rng(self.seed).random((2 * LOADS, 2))
        ]
        bc = fd.DirichletBC(space.sub(0), fd.Constant(self.level), "on_boundary")
        return form, (fd.inner(fd.grad(w), fd.grad(v)) + w * v) * fd.dx, bc, loads


def _dense(form: fd.Form) -> NDArray:
    matrix = fd.assemble(form, mat_type="aij").petscmat
    return np.vstack(matrix.comm.tompi4py().allgather(matrix.convert("dense").getDenseArray()))


def _gathered(function: fd.Function | fd.Cofunction) -> NDArray:
    with function.dat.vec_ro as vector:
        return np.concatenate(function.comm.allgather(vector.array_r))

"""The certificates of DPG transport, against exact solutions and dense algebra."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.special import exprel

import srfire as sr

from ..models.matrices import as_scipy
from .trials import Trial

DATA = ("smooth", "layers", "narrow inflow", "narrow source")
LOOSE = {"ksp_type": "cg", "ksp_rtol": 1e-5}
CELLS = 4


@dataclass(frozen=True)
class Case:
    """A flow of some `speed` and `slope` through the unit square, or a bent one whose upper layer is `contrast` times
    slower. The solution, of some `size`, is constant along the streamlines but for the reaction and the source.

    Narrow data have a `width`, and their approximation is zero, so that its error is known in closed form.
    The Schur intervals are for the full solution times 1 + `distance`, on quadrilaterals.
    """

    data: str = "smooth"
    quadrilateral: bool = True
    slope: float = 0.0
    speed: float = 1.0
    reaction: float = 0.0
    contrast: float = 1.0
    width: float = 0.01
    place: float = 0.33
    size: float = 1.0
    distance: float = 1e-3
    degree: int = 3
    loose: bool = False

    def __post_init__(self) -> None:
        if self.reaction and self.data in ("layers", "narrow source"):
            raise ValueError(f"the case {self.data!r} has no exact solution with a reaction")

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        data = str(random.choice(DATA))
        return cls(
            data=data,
            quadrilateral=bool(random.random() < 0.6),
            slope=float(random.choice([0, 10 ** random.uniform(-10, -1), random.uniform(0, 0.3)])),
            speed=float(10.0 ** random.choice([-3, 0, 0, 3])),
            reaction=float(random.choice([0, random.uniform(-1, 5)]) * (data in ("smooth", "narrow inflow"))),
            contrast=float(10 ** random.uniform(0, 8)),
            width=float(10 ** random.uniform(-4, -1.7)),
            place=float(random.uniform(0.15, 0.55)),
            size=float(10.0 ** random.choice([-12, 0, 12])),
            distance=float(10 ** random.uniform(-12, 0)),
            degree=int(random.integers(2, 4)),
            loose=bool(random.random() < 0.3),
        )

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        mesh = fd.UnitSquareMesh(CELLS, CELLS, quadrilateral=self.quadrilateral, comm=comm)
        label = self._stream_function(mesh)
        fluxes = fd.FunctionSpace(mesh, "RTCF" if self.quadrilateral else "RT", 1)
        velocity = fd.Function(fluxes).interpolate(fd.Constant(self.speed) * fd.as_vector([label.dx(1), -label.dx(0)]))
        options: dict[str, Any] = {
            "trace_degree": 1,
            "test_degree": 3,
            "solver_parameters": LOOSE if self.loose else None,
        }
        name = f"transport in L2, {self.data}"
        try:
            transport = sr.dpg.Transport(mesh, velocity, self.reaction * self.speed, traces="conforming", **options)
            source, inflow = self._source_and_inflow(label)
            load, u = transport.load(source, inflow), fd.Function(transport.problem.function_space)
            if not self.data.startswith("narrow"):
                u = transport.problem.solve(load)
            found = sr.dpg.graph_majorant(transport, u, source, inflow, degree=self.degree)
        except ValueError:
            return [Trial(name)]
        if self.data.startswith("narrow"):
            return [Trial(name, found.error.upper, self._narrow_norm())]
        error = fd.assemble((u.sub(0) - inflow) ** 2 * fd.dx(degree=24)) ** 0.5
        trials, dense = [Trial(name, found.error.upper, error, 1e-9 * self.size)], _Dense(transport, load)
        trials.append(Trial("transport residual", found.residual.upper, dense.residual(u), 1e-13 * self.size))
        if self.quadrilateral and self.data == "smooth":
            trials.append(self._augmented(transport, load, dense))
        return trials + (self._schur(transport, load, u, dense) if self.quadrilateral else [])

    def _stream_function(self, mesh: fd.MeshGeometry) -> fd.Function:
        label = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
        x, y = mesh.coordinates.dat.data_ro.T
        bent = y + 0.3 * np.sin(np.pi * x) * y * (1 - y) * (y - 0.5)
        layers = np.where(bent < 0.5, 1, 1 / self.contrast) * (bent - 0.5)
        label.dat.data_wo[:] = layers if self.data == "layers" else y - self.slope * x - self.place
        return label

    def _source_and_inflow(self, label: fd.Function) -> tuple[Any, Any]:
        """The inflow is the exact solution everywhere."""
        x, size = fd.SpatialCoordinate(label.function_space().mesh())[0], fd.Constant(self.size)
        width = fd.Constant(self.width if self.data.startswith("narrow") else 0.3)
        if self.data == "narrow source":
            inside = fd.And(abs(x - fd.Constant(self.place)) < width / 2, abs(label) < width / 2)
            return fd.conditional(inside, size, 0), None
        return None, size * fd.exp(-fd.Constant(self.reaction) * x - (label / width) ** 2)

    def _narrow_norm(self) -> float:
        if self.data == "narrow source":
            return self.size / self.speed * np.sqrt(self.width**3 * (1 - self.place - self.width / 6))
        return self.size * np.sqrt(self.width * np.sqrt(np.pi / 2) * exprel(-2 * self.reaction))

    def _augmented(self, transport: sr.dpg.Transport, load: Any, dense: "_Dense") -> Trial:
        name, (x, y) = "inf-sup constant of an augmented space", fd.SpatialCoordinate(transport.mesh)
        (candidate,) = transport.coupled(x * y, [np.square], degree=2)  # it vanishes on the inflow
        with suppress(ValueError):
            richer = transport.with_test_degree(4).problem
            for trial in sr.dpg.augment(transport.problem, load, [candidate], richer, min_gain=1e-9, floor=0).trials:
                return Trial(name, 1 / trial.inf_sup, dense.amplification_with(transport, candidate))
        return Trial(name)

    def _schur(self, transport: sr.dpg.Transport, load: Any, u: fd.Function, dense: "_Dense") -> list[Trial]:
        names = "DPG inf-sup constant", "Schur interval, upper end", "Schur interval, lower end"
        u.assign(u * (1 + self.distance))
        with suppress(ValueError):
            schur = sr.dpg.PhysicalSchur(transport.problem)
            intervals, (error, slack) = schur.intervals(load, u, 60), dense.error(u)
            lower, upper = max(each.lower for each in intervals), min(each.upper for each in intervals)
            return [
                Trial(names[0], schur.coercivity**-0.5, dense.amplification()),
                Trial(names[1], upper, error, slack),
                Trial(names[2], upper - lower, upper - error, slack),
            ]
        return [Trial(name) for name in names]


class _Dense:
    """The DPG equations from Firedrake's assembled matrices, whole on every rank."""

    def __init__(self, transport: sr.dpg.Transport, load: Any) -> None:
        problem = transport.problem
        self._comm, (u, _), (v, _) = (
            problem.comm,
            *(f(problem.function_space) for f in (fd.TrialFunctions, fd.TestFunctions)),
        )
        self._free = self._whole(~np.isin(np.arange(problem.unknowns.local_size), problem.constraints.rows))
        form, self._gram, mass = (
            self._whole(as_scipy(fd.assemble(each, mat_type="aij").petscmat).toarray())
            for each in (transport.form, transport.test_norm, fd.inner(u, v) * fd.dx)
        )
        self._form, self._mass = form[:, self._free], mass[np.ix_(self._free, self._free)]
        self._load, self._root = self._values(fd.assemble(load)), np.linalg.cholesky(self._gram)
        self._whitened = scipy.linalg.solve_triangular(self._root, self._form, lower=True)
        self._triangle = np.linalg.qr(self._whitened, mode="r")

    def _whole(self, rows: NDArray) -> NDArray:
        return np.concatenate(self._comm.allgather(rows))

    def _values(self, function: fd.Function | fd.Cofunction) -> NDArray:
        with function.dat.vec_ro as vector:
            return self._whole(vector.array_r)

    def residual(self, u: fd.Function) -> float:
        """In the dual of the discrete tests, which no larger test space can lower."""
        residual = self._load - self._form @ self._values(u)[self._free]
        return float(np.linalg.norm(scipy.linalg.solve_triangular(self._root, residual, lower=True)))

    def amplification(self) -> float:
        """One over the inf-sup constant in L2."""
        return _amplification(self._whitened, self._mass)

    def amplification_with(self, transport: sr.dpg.Transport, candidate: fd.Function) -> float:
        """The same with one more function."""
        volume, tests = candidate.sub(0), fd.TestFunctions(transport.problem.function_space)[0]
        forms = ufl.replace(transport.form, {transport.form.arguments()[1]: candidate}), volume * tests * fd.dx
        image, products = (self._values(fd.assemble(form)) for form in forms)
        products = products[self._free, None]
        mass = np.block([[self._mass, products], [products.T, np.array([[fd.norm(volume) ** 2]])]])
        whitened = np.column_stack([self._whitened, scipy.linalg.solve_triangular(self._root, image, lower=True)])
        return _amplification(whitened, mass)

    def error(self, u: fd.Function) -> tuple[float, float]:
        """The L2 distance to the full solution, refined in extended precision, and its last correction's size."""
        values = self._values(u)[self._free].astype(np.longdouble)
        error, tests = 0 * values, np.zeros(len(self._load), np.longdouble)
        for _ in range(8):
            for _ in range(2):
                left = self._load - self._form @ (values + error) - self._gram @ tests
                tests += scipy.linalg.cho_solve((self._root, True), left.astype(float))
            step = scipy.linalg.cho_solve((self._triangle, False), (self._form.T @ tests).astype(float))
            error += step
        distance, last = (float(np.sqrt(each @ self._mass @ each)) for each in (error, step))
        return distance, 10 * last


def _amplification(whitened: NDArray, mass: NDArray) -> float:
    inverse = np.linalg.inv(scipy.linalg.qr(whitened, mode="economic")[1])
    return float(np.sqrt(np.linalg.eigvalsh(inverse.T @ mass @ inverse)[-1]))

"""curl curl E + E = f on the unit square, with E = (sin pi y, sin pi x), discretized by Firedrake and by MFEM."""

import math
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse
from numpy.typing import NDArray

import srfire as sr

from . import mfem as wheel

_SOURCE = 1 + math.pi**2


class OnFiredrake:
    def __init__(self, cells: int, order: int, diagonal: str = "left") -> None:
        self.mesh = fd.UnitSquareMesh(cells, cells, diagonal=diagonal, comm=fd.COMM_SELF)
        self.space = fd.FunctionSpace(self.mesh, "N1curl", order)
        x, y = fd.SpatialCoordinate(self.mesh)
        self.exact, self.dofs = fd.as_vector([fd.sin(fd.pi * y), fd.sin(fd.pi * x)]), self.space.dim()
        u, v = fd.TrialFunction(self.space), fd.TestFunction(self.space)
        self._form = (fd.curl(u) * fd.curl(v) + fd.inner(u, v)) * fd.dx
        self.load = fd.assemble(fd.inner(_SOURCE * self.exact, v) * fd.dx(degree=10)).dat.data_ro

    def problem(self) -> sr.Problem:
        return sr.Problem(self._form, fd.DirichletBC(self.space, 0, "on_boundary"), mat_type="aij")

    def first_order(self) -> Any:
        return fd.FunctionSpace(self.mesh, "N1curl", 1)

    def wave(self, frequency: float, component: int) -> NDArray:
        """sin(k t) - t sin(k) along one axis, in the other coordinate t. It satisfies the boundary conditions."""
        t, k = fd.SpatialCoordinate(self.mesh)[1 - component], fd.Constant(frequency)
        direction = fd.Constant(np.eye(2)[component])
        return fd.Function(self.space).interpolate((fd.sin(k * t) - t * fd.sin(k)) * direction).dat.data_ro

    def field(self, values: NDArray) -> fd.Function:
        return fd.Function(self.space, val=np.array(values))

    def error(self, values: NDArray) -> float:
        difference = self.field(values) - self.exact
        return float(np.sqrt(fd.assemble(fd.inner(difference, difference) * fd.dx(degree=10))))


class OnMfem:
    """Its arrays hold the free unknowns alone."""

    def __init__(self, cells: int, order: int) -> None:
        self._mfem = mfem = wheel.library()
        self._mesh = mfem.Mesh.MakeCartesian2D(cells, cells, mfem.Element.TRIANGLE, True)
        self._collections = [mfem.ND_FECollection(degree, 2) for degree in (order, 1)]
        self._space = space = mfem.FiniteElementSpace(self._mesh, self._collections[0])
        self.dofs, self._held = space.GetTrueVSize(), wheel.boundary(space)
        self._free = np.setdiff1d(np.arange(self.dofs), self._held.ToList())
        self._form, one = mfem.BilinearForm(space), mfem.ConstantCoefficient(1.0)
        self._form.AddDomainIntegrator(mfem.CurlCurlIntegrator(one))
        self._form.AddDomainIntegrator(mfem.VectorFEMassIntegrator(one))
        self._form.Assemble()
        self._form.Finalize()
        self._matrix = wheel.to_scipy(self._form.SpMat())[self._free][:, self._free]
        self._linear = mfem.LinearForm(space)
        self._linear.AddDomainIntegrator(mfem.VectorFEDomainLFIntegrator(_exact()))
        self._linear.Assemble()
        self._linear *= _SOURCE
        self.load = self._linear.GetDataArray()[self._free]

    def problem(self) -> sr.Problem:
        return sr.Problem.from_matrix(self._matrix)

    @cached_property
    def _system(self) -> tuple:
        mfem, solution = self._mfem, self._field(0 * self.load)
        matrix, unknowns, load = mfem.SparseMatrix(), mfem.Vector(), mfem.Vector()
        self._form.FormLinearSystem(self._held, solution, self._linear, matrix, unknowns, load)
        return matrix, load, solution

    def pcg(self, tolerance: float = 1e-6) -> NDArray:
        """MFEM's own solve, with a Gauss-Seidel smoother."""
        matrix, load, _ = self._system
        unknowns = self._mfem.Vector(self.dofs)
        unknowns.Assign(0.0)
        self._mfem.PCG(matrix, self._mfem.GSSmoother(matrix), load, unknowns, -1, 20_000, tolerance**2, 0.0)
        return unknowns.GetDataArray()[self._free]

    def first_order(self) -> scipy.sparse.csr_array:
        mfem = self._mfem
        coarse = mfem.FiniteElementSpace(self._mesh, self._collections[1])
        transfer = mfem.DiscreteLinearOperator(coarse, self._space)
        transfer.AddDomainInterpolator(mfem.IdentityInterpolator())
        transfer.Assemble()
        transfer.Finalize()
        inside = np.setdiff1d(np.arange(coarse.GetTrueVSize()), wheel.boundary(coarse).ToList())
        return wheel.to_scipy(transfer.SpMat())[self._free][:, inside]

    def wave(self, frequency: float, component: int) -> NDArray:
        field, wave = self._mfem.GridFunction(self._space), _wave()
        wave.SetTime(frequency * (1 - 2 * component))
        field.ProjectCoefficient(wave)
        return field.GetDataArray()[self._free]

    def _field(self, values: NDArray) -> Any:
        field = self._mfem.GridFunction(self._space)
        field.Assign(0.0)
        field.GetDataArray()[self._free] = values
        return field

    def error(self, values: NDArray) -> float:
        return self._field(values).ComputeL2Error(_exact())


@cache
def _exact() -> Any:
    return wheel.library().jit.vector(vdim=2)(lambda x: np.array([np.sin(np.pi * x[1]), np.sin(np.pi * x[0])]))


@cache
def _wave() -> Any:
    """MFEM's time carries the frequency, and its sign the component, so that one compiled function serves all."""

    def values(x: NDArray, time: float) -> NDArray:
        k, component, value = abs(time), int(time < 0), np.zeros(2)
        value[component] = np.sin(k * x[1 - component]) - x[1 - component] * np.sin(k)
        return value

    return wheel.library().jit.vector(vdim=2, td=True)(values)

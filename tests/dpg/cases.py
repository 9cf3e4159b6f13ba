"""Small DPG problems, and dense algebra on their assembled matrices. They share forms, to compile few kernels."""

import firedrake as fd
import numpy as np

import srfire as sr
from srfire.fem.values import values_of
from srfire.linalg.operators import local_rows


def square(cells=4, comm=fd.COMM_WORLD):
    return fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=comm)


def darcy_velocity(mesh, contrast=2.0):
    x, y = fd.SpatialCoordinate(mesh)
    field = fd.exp(fd.Constant(contrast) * fd.sin(9 * x + 1) * fd.cos(7 * y))
    return sr.dpg.darcy_flow(fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(field), {1: 1, 2: 0}).velocity


def affine_velocity(mesh, *rows):
    """Each row is a component's value at the origin and its two slopes."""
    position = fd.as_vector([1, *fd.SpatialCoordinate(mesh)])
    return fd.Function(fd.FunctionSpace(mesh, "RTCF", 1)).interpolate(fd.Constant(np.array(rows, float)) * position)


def tracer(cells=4, comm=fd.COMM_WORLD, reaction=0.0, velocity=darcy_velocity, **options):
    mesh = square(cells, comm)
    return sr.dpg.Transport(mesh, velocity(mesh), reaction, **({"trace_degree": 1, "test_degree": 3} | options))


def height(points):
    return points[:, 1]


def bump(points):
    return np.exp(-20 * (points[:, 1] - 0.4) ** 2)


def waves(count):
    return [lambda points, k=k: np.cos(k * points[:, 1] + k) for k in range(count)]


class Poisson:
    """-div sigma = f and sigma = grad u, in ultraweak form on triangles, with u = exact on the boundary."""

    def __init__(self, cells=2, comm=fd.COMM_WORLD, test_degree=3, offset=0.0, **options):
        mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
        x, y = fd.SpatialCoordinate(mesh)
        self.exact, normal = fd.sin(2 * x + 1) * fd.exp(y), fd.FacetNormal(mesh)
        traces = [fd.FiniteElement(family, "triangle", 2)["facet"] for family in ("CG", "RT")]
        fields = [fd.FunctionSpace(mesh, "DG", 1), fd.VectorFunctionSpace(mesh, "DG", 1)]
        self.space = fd.MixedFunctionSpace(fields + [fd.FunctionSpace(mesh, trace) for trace in traces])
        tests = fd.FunctionSpace(mesh, "DG", test_degree) * fd.VectorFunctionSpace(mesh, "DG", test_degree)
        u, sigma, trace, flux = fd.TrialFunctions(self.space)
        (v, tau), (w, rho) = fd.TestFunctions(tests), fd.TrialFunctions(tests)
        edges = -fd.inner(fd.dot(flux, normal), v) - fd.inner(trace * normal, tau)
        self.form = (fd.inner(sigma, fd.grad(v) + tau) + fd.inner(u, fd.div(tau))) * fd.dx
        self.form += (edges("+") + edges("-")) * fd.dS + edges * fd.ds
        pairs = (w, v), (rho, tau), (fd.grad(w), fd.grad(v)), (fd.div(rho), fd.div(tau))
        self.norm = sum(fd.inner(*pair) for pair in pairs) * fd.dx
        self.bc = fd.DirichletBC(self.space.sub(2), self.exact + fd.Constant(offset), "on_boundary")
        self.load = fd.inner(3 * self.exact, v) * fd.dx(degree=8)
        self.problem = sr.Problem(self.form, self.bc, geometry=sr.geometry.BrokenTest(self.norm), **options)


def matrix(form):
    return local_rows(fd.assemble(form, mat_type="aij").petscmat).toarray()


class Dense:
    """Z = L^-1 B on the free unknowns, from Firedrake's global matrices."""

    def __init__(self, form, norm, fixed):
        self.form, self.root = matrix(form), np.linalg.cholesky(matrix(norm))
        self.free = np.setdiff1d(np.arange(self.form.shape[1]), fixed)
        self.whitened = np.linalg.solve(self.root, self.form[:, self.free])

    @classmethod
    def of(cls, transport):
        return cls(transport.form, transport.test_norm, transport.problem.constraints.rows)

    def whiten(self, load):
        return np.linalg.solve(self.root, values_of(fd.assemble(load)))

    def solve(self, load, lift=None):
        solution = np.zeros(self.form.shape[1], self.form.dtype) if lift is None else lift.copy()
        right = self.whiten(load) - np.linalg.solve(self.root, self.form @ solution)
        solution[self.free] += np.linalg.lstsq(self.whitened, right)[0]
        return solution

    def energy(self, values):
        return np.linalg.norm(self.whitened @ values[self.free], axis=0)

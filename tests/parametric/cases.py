"""Parametric problems as users write them, with truth from Firedrake's own solves of those very forms."""

from dataclasses import dataclass, field
from functools import cache

import firedrake as fd
import numpy as np
from firedrake import ds, dx, grad, inner

import srfire as sr


@dataclass
class Case:
    a: object
    load: object
    bcs: object
    parameters: dict
    outputs: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    def problem(self, **options):
        given = {"parameters": self.parameters, "outputs": self.outputs} | self.options | options
        return sr.ParametricProblem(self.a, self.load, self.bcs, **given)

    def values(self, count, seed=0):
        """Every third is a corner of the box."""
        random = np.random.default_rng(seed)
        for i in range(count):
            found = {}
            for name, given in self.parameters.items():
                share = random.random(given.constant.ufl_shape)
                share, low, high = np.round(share) if i % 3 == 2 else share, np.array(given.low), np.array(given.high)
                found[name] = low * (high / low) ** share if given.log else low + (high - low) * share
            yield found

    def truth(self, values):
        """It leaves the values in the Constants."""
        for name, given in self.parameters.items():
            given.constant.assign(values[name])
        u, nullspace = fd.Function(self.a.arguments()[0].function_space()), self.options.get("nullspace")
        settings = {"ksp_type": "cg", "ksp_rtol": 1e-14, "pc_type": "jacobi"} if nullspace else None
        fd.solve(self.a == self.load, u, self.bcs, nullspace=nullspace, solver_parameters=settings)
        return u

    def energy(self, u):
        return np.sqrt(fd.assemble(fd.action(fd.action(self.a, u), u)))

    def check(self, answer, values):
        """That the answer's bounds hold. It returns the effectivity."""
        exact = self.truth(values)
        error = self.energy(fd.Function(exact.function_space()).assign(exact - answer.u)) / self.energy(exact)
        assert error <= answer.error
        for name, output in self.outputs.items():
            assert abs(fd.assemble(fd.action(output, exact)) - answer.outputs[name]) <= answer.output_bounds[name]
        return answer.error / error

    def effectivities(self, model, count=9):
        answers = [(model.solve(values), values) for values in self.values(count)]
        assert all(answer.covered for answer, _ in answers)
        return [self.check(*pair) for pair in answers]


def square(cells=12, comm=fd.COMM_WORLD):
    space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells, comm=comm), "CG", 1)
    return space, fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())


def cellwise(space, expression):
    """Every coefficient of position is one of these, so that the tests share their kernels."""
    return fd.Function(fd.FunctionSpace(space.mesh(), "DG", 0)).interpolate(expression)


def quarters(space):
    x, y = (fd.conditional(coordinate < 0.5, 1.0, 0.0) for coordinate in fd.SpatialCoordinate(space.mesh()))
    return [cellwise(space, part) for part in (x * y, (1 - x) * y, x * (1 - y), (1 - x) * (1 - y))]


def blocks(cells=12, low=0.1, log=False, comm=fd.COMM_WORLD, **options):
    """The 2 x 2 thermal block, with a compliant output and one that is not."""
    (space, u, v, _), k = square(cells, comm), fd.Constant([1.0] * 4)
    parts = quarters(space)
    a = sum(k[i] * part for i, part in enumerate(parts)) * inner(grad(u), grad(v)) * dx
    load, bc = cellwise(space, 1) * v * dx, fd.DirichletBC(space, 0, "on_boundary")
    outputs = {"mean": load, "corner": parts[0] * v * dx}
    return Case(a, load, bc, {"k": sr.Range(k, low, 1, log=log)}, outputs, options)


def weighted(first, second, low, high, **options):
    """The conductivity first(x) + mu second(x)."""
    (space, u, v, x), mu = square(), fd.Constant(0.0)
    a = (cellwise(space, first(*x)) + mu * cellwise(space, second(*x))) * inner(grad(u), grad(v)) * dx
    load, bc = cellwise(space, 1) * v * dx, fd.DirichletBC(space, 0, "on_boundary")
    return Case(a, load, bc, {"mu": sr.Range(mu, low, high)}, {}, options)


def heated(level=0.0, **options):
    """Parameters in the form, the load, the Dirichlet data and an output."""
    space, u, v, (x, _) = square()
    parts = quarters(space)
    k, power, wall = fd.Constant(1.0), fd.Constant([1.0, 1.0]), fd.Constant(1.0)
    a = (cellwise(space, 1 - parts[0]) + k * parts[0]) * inner(grad(u), grad(v)) * dx
    load = (power[0] * parts[1] + fd.sin(power[1]) * parts[2]) * v * dx
    bcs = [fd.DirichletBC(space, fd.Constant(level), 1), fd.DirichletBC(space, fd.Constant(level) + wall**2 * x, 3)]
    parameters = {"k": sr.Range(k, 0.1, 10, log=True), "power": sr.Range(power, -1, 2), "wall": sr.Range(wall, -1, 1)}
    return Case(a, load, bcs, parameters, {"sensor": (1 + k) * parts[3] * v * dx}, options)


def cooled(low=0, high=20, **options):
    """Robin's term may vanish, and no Dirichlet condition holds it then but the one at the root."""
    (space, u, v, _), k, biot = square(), fd.Constant(1.0), fd.Constant(1.0)
    a = k * cellwise(space, 1) * inner(grad(u), grad(v)) * dx + biot * u * v * ds((2, 4))
    parameters = {"k": sr.Range(k, 0.5, 2), "biot": sr.Range(biot, low, high)}
    return Case(a, cellwise(space, 1) * v * dx, fd.DirichletBC(space, 0, 1), parameters, {}, options)


@cache
def reduced_blocks():
    """On each rank alone."""
    case = blocks(comm=fd.COMM_SELF)
    return case, sr.reduce(case.problem(), 1e-4, training=200)


@cache
def reduced_heated():
    case = heated()
    return case, sr.reduce(case.problem(), 1e-5, training=200)

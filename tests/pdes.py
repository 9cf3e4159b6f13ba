"""Problems that no suite uses, with reference solutions from Firedrake alone."""

from dataclasses import dataclass, field
from functools import cache

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake import curl, div, dS, ds, dx, grad, inner, sym
from firedrake.assemble import get_assembler

import srfire as sr


@dataclass
class Case:
    form: object
    bcs: list = field(default_factory=list)
    nullspace: object = None
    is_complex: bool = False

    @property
    def space(self):
        return self.form.arguments()[0].function_space()

    def problem(self, **options):
        return sr.Problem(self.form, bcs=self.bcs, nullspace=self.nullspace, is_complex=self.is_complex, **options)

    def loads(self, count, seed=0, width=0.2):
        """Gaussian bumps in random places and directions, made compatible with the nullspace."""
        space, random = self.space, np.random.default_rng(seed)
        x = fd.SpatialCoordinate(space[0].mesh())
        centre, direction = fd.Constant(np.zeros(len(x))), fd.Constant(np.ones(space.value_shape))
        bump = fd.exp(-inner(x - centre, x - centre) / fd.Constant(2 * width**2))
        # Nodal values integrate exactly. The bump itself would make the load depend on each cell's orientation.
        nodal = fd.Function(fd.FunctionSpace(space[0].mesh(), "CG", 2))
        interpolator = fd.get_interpolator(fd.interpolate(bump, nodal.function_space()))
        assembler = get_assembler(inner(nodal * direction, fd.TestFunction(space)) * dx(degree=4))
        loads = []
        for _ in range(count):
            centre.assign(random.uniform(0.1, 0.9, len(x)))
            direction.assign(random.normal(size=space.value_shape))
            interpolator.assemble(tensor=nodal)
            loads.append(assembler.assemble(tensor=fd.Cofunction(space.dual())))
            self.remove_nullspace(loads[-1])
        return loads

    def remove_nullspace(self, function):
        is_mixed = isinstance(self.nullspace, fd.MixedVectorSpaceBasis)
        for basis, part in (
            zip(self.nullspace, function.subfunctions, strict=True) if is_mixed else [(self.nullspace, function)]
        ):
            if isinstance(basis, fd.VectorSpaceBasis):
                basis.orthogonalize(part)

    def reference(self, load):
        solution = fd.Function(self.space)
        options = {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-10} if self.nullspace else {}
        parameters = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"} | options
        fd.solve(self.form == load, solution, bcs=self.bcs, nullspace=self.nullspace, solver_parameters=parameters)
        return solution

    def energy(self, function):
        return fd.assemble(fd.action(fd.action(self.form, function), function))

    def error(self, load, solution):
        exact = self.reference(load)
        return np.sqrt(abs(self.energy(fd.Function(self.space).assign(exact - solution)) / self.energy(exact)))

    def dense(self):
        """The matrix, on one rank."""
        return fd.assemble(self.form, bcs=self.bcs, mat_type="aij").petscmat[:, :]


def arguments(space):
    return fd.TrialFunction(space), fd.TestFunction(space)


def zero_on(space, where="on_boundary"):
    return [fd.DirichletBC(space, 0, where)]


def heat(mesh, degree=1, where=1, value=0):
    """Conduction with a rough conductivity, one held side and Robin cooling."""
    space, x = fd.FunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)
    u, v = arguments(space)
    conductivity = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="conductivity")
    conductivity.interpolate(fd.exp(2 * fd.sin(7 * x[0]) * fd.cos(5 * x[len(x) - 1])))
    form = conductivity * inner(grad(u), grad(v)) * dx + fd.Constant(0.5) * inner(u, v) * ds
    return Case(form, [fd.DirichletBC(space, value, where)])


def laplace(mesh, degree=1):
    space = fd.FunctionSpace(mesh, "CG", degree)
    u, v = arguments(space)
    return Case(inner(grad(u), grad(v)) * dx, zero_on(space))


def elasticity(mesh, clamped=True):
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    u, v = arguments(space)
    form = (2 * inner(sym(grad(u)), sym(grad(v))) + 3 * inner(div(u), div(v))) * dx
    if clamped:
        return Case(form, [fd.DirichletBC(space, 0, 1), fd.DirichletBC(space.sub(1), 0, 3)])
    x, y = fd.SpatialCoordinate(mesh)
    motions = [fd.Function(space).interpolate(fd.as_vector(m)) for m in ([1 + 0 * x, 0], [0, 1 + 0 * x], [-y, x])]
    nullspace = fd.VectorSpaceBasis(motions)
    nullspace.orthonormalize()
    return Case(form, [], nullspace)


def neumann(mesh):
    return Case(laplace(mesh).form, [], fd.VectorSpaceBasis(constant=True, comm=mesh.comm))


def eddy_currents(mesh, family="N1curl", degree=1):
    space = fd.FunctionSpace(mesh, family, degree)
    u, v = arguments(space)
    return Case((inner(curl(u), curl(v)) + inner(u, v)) * dx, zero_on(space))


def least_squares(mesh):
    """First-order system least squares for Poisson's equation, on RT x CG."""
    space = fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "CG", 1)
    (s, u), (t, v) = fd.TrialFunctions(space), fd.TestFunctions(space)
    return Case((inner(s - grad(u), t - grad(v)) + inner(div(s), div(t))) * dx, zero_on(space.sub(1)))


def interior_penalty(mesh):
    u, v = arguments(fd.FunctionSpace(mesh, "DG", 1))
    n = fd.FacetNormal(mesh)
    jump_u, jump_v = fd.jump(u, n), fd.jump(v, n)
    facets = 200 * inner(jump_u, jump_v) - inner(fd.avg(grad(u)), jump_v) - inner(jump_u, fd.avg(grad(v)))
    return Case((inner(grad(u), grad(v)) + inner(u, v)) * dx + facets * dS)


def stirred(mesh, value=0):
    """Advection, diffusion and decay in a rotating wind."""
    space, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v = arguments(space)
    drift = inner(fd.dot(fd.as_vector([0.5 - y, x - 0.5]), grad(u)), v)
    form = (fd.Constant(0.02) * inner(grad(u), grad(v)) + drift + inner(u, v)) * dx
    return Case(form, [fd.DirichletBC(space, value, 1)])


def stokes(mesh):
    space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    nullspace = fd.MixedVectorSpaceBasis(space, [space.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])
    form = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    return Case(form, zero_on(space.sub(0)), nullspace)


def magnetic(mesh):
    """Time-harmonic diffusion, -laplace u + 40 i u, with a phase drift that makes it nonsymmetric."""
    space = fd.FunctionSpace(mesh, "CG", 1)
    u, v = arguments(space)
    form = sr.complex_form(inner(grad(u), grad(v)) * dx, inner(40 * u + 3 * u.dx(0), v) * dx)
    return Case(form, zero_on(sr.complex_space(space), 1), is_complex=True)


def induction(mesh):
    """Time-harmonic eddy currents in H(curl)."""
    space = fd.FunctionSpace(mesh, "N1curl", 1)
    u, v = arguments(space)
    form = sr.complex_form(inner(curl(u), curl(v)) * dx, 10 * inner(u, v) * dx)
    return Case(form, zero_on(sr.complex_space(space)), is_complex=True)


def extruded(comm):
    space = fd.FunctionSpace(fd.ExtrudedMesh(fd.UnitSquareMesh(3, 3, comm=comm), 4), "CG", 1)
    u, v = arguments(space)
    return Case(inner(grad(u), grad(v)) * dx, zero_on(space, "bottom"))


def warped_quadrilaterals(comm):
    mesh = fd.UnitSquareMesh(5, 5, quadrilateral=True, comm=comm)
    x, y = mesh.coordinates.dat.data_ro.T.copy()
    mesh.coordinates.dat.data[:, 0] = x * (1 + 0.4 * y)
    return mesh


def inhomogeneous(mesh):
    return heat(mesh, value=1 + fd.SpatialCoordinate(mesh)[1])


def square(comm=fd.COMM_WORLD, cells=8):
    return fd.UnitSquareMesh(cells, cells, comm=comm)


BUILDERS = {
    "heat": lambda comm: heat(square(comm, 12)),
    "quadratic": lambda comm: heat(square(comm, 6), degree=2),
    "inhomogeneous": lambda comm: inhomogeneous(square(comm)),
    "interval": lambda comm: heat(fd.UnitIntervalMesh(60, comm=comm)),
    "elasticity": lambda comm: elasticity(square(comm)),
    "floating elasticity": lambda comm: elasticity(square(comm), clamped=False),
    "neumann": lambda comm: neumann(square(comm)),
    "hcurl": lambda comm: eddy_currents(square(comm, 6)),
    "hcurl 3d": lambda comm: eddy_currents(fd.UnitCubeMesh(3, 3, 3, comm=comm)),
    "hcurl warped": lambda comm: eddy_currents(warped_quadrilaterals(comm), "RTCE"),
    "mixed": lambda comm: least_squares(square(comm, 6)),
    "dg": lambda comm: interior_penalty(square(comm, 5)),
    "extruded": extruded,
}
NONCOERCIVE = {
    "stirred": lambda comm: stirred(square(comm, 10)),
    "stokes": lambda comm: stokes(square(comm, 4)),
    "magnetic": lambda comm: magnetic(square(comm, 10)),
    "induction": lambda comm: induction(square(comm, 5)),
}


@cache
def case(name, serial=False):
    """A shared instance, which tests must not change."""
    return (BUILDERS | NONCOERCIVE)[name](fd.COMM_SELF if serial else fd.COMM_WORLD)


def spd_matrix(size, seed=0):
    """A weighted ring of springs, weakly grounded."""
    weights = 10 ** np.random.default_rng(seed).uniform(-1, 1, size)
    difference = (
        scipy.sparse.eye_array(size) - scipy.sparse.eye_array(size, k=1) - scipy.sparse.eye_array(size, k=1 - size)
    )
    return (difference.T @ scipy.sparse.diags_array(weights) @ difference + 0.01 * scipy.sparse.eye_array(size)).tocsr()


def galerkin_errors(matrix, basis, loads):
    """Squared energy errors by dense algebra."""
    root = np.linalg.cholesky(matrix).conj().T
    images, targets = root @ basis, root @ np.linalg.solve(matrix, loads)
    if basis.shape[1]:
        images = images / np.linalg.norm(images, axis=0)
        targets = targets - images @ np.linalg.lstsq(images, targets, rcond=1e-11)[0]
    return np.sum(np.abs(targets) ** 2, axis=0)

"""Maxwell waves in a conducting cavity: a few trajectories train a space that conserves energy and charge."""

import firedrake as fd

import srfire as sr

mesh = fd.UnitSquareMesh(8, 8)
W = fd.FunctionSpace(mesh, "N1curl", 2) * fd.FunctionSpace(mesh, "DG", 1)
(E, H), (F, G), (x, y) = fd.TrialFunctions(W), fd.TestFunctions(W), fd.SpatialCoordinate(mesh)
permittivity = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(1 + x)
system = sr.dynamics.Evolution(
    mass=(permittivity * fd.inner(E, F) + fd.inner(H, G)) * fd.dx,
    generator=(fd.inner(H, fd.curl(F)) - fd.inner(fd.curl(E), G)) * fd.dx,
    bcs=fd.DirichletBC(W.sub(0), 0, "on_boundary"),
    potentials=fd.FunctionSpace(mesh, "CG", 2),
)


def pulse(p, q):
    return fd.as_vector([0, 0, fd.exp(-8 * ((x - fd.Constant(p)) ** 2 + (y - fd.Constant(q)) ** 2))])


training = system.evolve_many([pulse(p, q) for p in (0.3, 0.5, 0.7) for q in (0.3, 0.5, 0.7)], step=0.02, steps=100)
reduced = system.reduce(sr.dynamics.pod(system, training, 80))

trajectory = reduced.evolve(pulse(0.37, 0.61), step=0.02, steps=100)
error = trajectory.error(system.evolve(pulse(0.37, 0.61), step=0.02, steps=100))
fd.PETSc.Sys.Print(f"initial error {trajectory.initial_error:.1e}, trajectory error {error:.1e}")
fd.PETSc.Sys.Print(f"without the full run, the error is known to be at most {trajectory.error_bound:.1e}")
fd.PETSc.Sys.Print(f"energy drift {trajectory.energy_drift:.1e}, Gauss defect {system.gauss_defect(trajectory):.1e}")

"""Helmholtz with an absorbing boundary: a complex, indefinite form, with bounds on the L2 error."""

import firedrake as fd
import numpy as np

import srfire as sr

k = 12.0
mesh = fd.UnitSquareMesh(40, 40)
V = fd.FunctionSpace(mesh, "CG", 1)
u, v, (x, y) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
lens = 1 + fd.exp(-40 * ((x - 0.6) ** 2 + (y - 0.5) ** 2))
real_part = (fd.inner(fd.grad(u), fd.grad(v)) - k**2 * lens * fd.inner(u, v)) * fd.dx
form = sr.complex_form(real_part, -k * fd.inner(u, v) * fd.ds)
problem = sr.Problem(form, geometry=sr.geometry.Ideal(), is_complex=True)


def antenna(height):
    return sr.complex_form(fd.inner(fd.exp(-100 * ((x - 0.15) ** 2 + (y - fd.Constant(height)) ** 2)), v) * fd.dx)


random = np.random.default_rng(0)
training, marking = ([antenna(height) for height in random.uniform(0.2, 0.8, 20)] for _ in range(2))

# Start from plane waves, and let independent loads decide whether responses should replace them.
waves = sr.refine(problem, training, max_dim=4, candidates=[sr.candidates.PlaneWaves(k)]).space
result = sr.refine(problem, training, tol=1e-2, incumbent=waves, transfer=sr.Transfer(marking))
solution = result.space.solve(antenna(0.43))
if mesh.comm.rank == 0:
    print(f"transfer accepted: {result.transfer.accepted}, as {result.transfer.reason}")
    print(f"{result.status} with {result.space.dim} functions; the L2 error is at most {solution.error:.2%}")

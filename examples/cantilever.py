"""An elastic beam under a moving load: mix candidate families, save the space, and solve in it without the form."""

import tempfile
from pathlib import Path

import firedrake as fd
import numpy as np

import srfire as sr
from srfire.candidates import Bubbles, Hats, Responses


def wheel(V, position):
    x, _ = fd.SpatialCoordinate(V.mesh())
    return fd.inner(-fd.exp(-10 * (x - fd.Constant(position)) ** 2), fd.TestFunction(V)[1]) * fd.ds(4)


mesh = fd.RectangleMesh(64, 16, 4, 1)
V = fd.VectorFunctionSpace(mesh, "CG", 1)
u, v = fd.TrialFunction(V), fd.TestFunction(V)
form = (2 * fd.inner(fd.sym(fd.grad(u)), fd.sym(fd.grad(v))) + 3 * fd.inner(fd.div(u), fd.div(v))) * fd.dx
problem = sr.Problem(form, bcs=fd.DirichletBC(V, 0, 1))

# A response costs a solve, so it is priced above the functions that have a formula.
candidates = [Hats(3), Bubbles(4), Responses(cost=50)]
result = sr.refine(problem, (wheel(V, s) for s in np.linspace(0.5, 4, 30)), tol=1e-2, candidates=candidates)

path = Path(mesh.comm.bcast(tempfile.mkdtemp() if mesh.comm.rank == 0 else None)) / "beam.h5"
result.space.save(path)
space = sr.load(path)
solution = space.solve(wheel(space.function_space, 3.3))
deflection = fd.assemble(solution.u[1] * fd.ds(2))

if mesh.comm.rank == 0:
    for cycle in result.history:
        print(f"dimension {cycle.dimension:3}, residual {cycle.residual:.4f}, took {cycle.families}")
    print(f"{result.status}; the tip moves by {deflection:.3f}, with an energy error of at most {solution.error:.2%}")
    path.unlink()
    path.parent.rmdir()

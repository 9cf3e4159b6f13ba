"""A 3D problem with no fine-level matrix, whose solves are shared among groups of ranks.

Usage: members.py RANKS_IN_A_GROUP REFINEMENTS
"""

import sys

import firedrake as fd
import numpy as np

import srfire as sr

group, refinements = int(sys.argv[1]), int(sys.argv[2])
ensemble = sr.make_ensemble(group)
mesh = fd.MeshHierarchy(fd.UnitCubeMesh(4, 4, 4, comm=ensemble.comm), refinements)[-1]
V = fd.FunctionSpace(mesh, "CG", 1)
u, v, x = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
form = (1 + 9 * x[2]) * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx
problem = sr.Problem(form, fd.DirichletBC(V, 0, 5), ensemble=ensemble, solver_parameters={"pc_type": "mg"})


def heater(place):
    offset = x - fd.Constant((place, 0.5, 1))
    return fd.inner(fd.exp(-10 * fd.inner(offset, offset)), v) * fd.ds(6)


# Every group makes this call, and solves for its share of the responses and the probes.
space = sr.refine(problem, [heater(place) for place in np.linspace(0, 1, 12)], tol=1e-2).space

# The online solve needs no other group, so each can take loads of its own.
place = (ensemble.ensemble_rank + 0.5) / ensemble.ensemble_size
solution = space.solve(heater(place))
if ensemble.comm.rank == 0:
    print(f"heater at {place:.2f}: dimension {space.dim}, error at most {solution.error:.1e}")

"""Pressures at sensors for any well rates, with bounds, in a sealed reservoir. No reading touches the mesh."""

import firedrake as fd
import numpy as np

import srfire as sr

mesh = fd.UnitSquareMesh(48, 48)
V = fd.FunctionSpace(mesh, "CG", 1)
p, q, (x, y) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
permeability = fd.conditional(abs(y - 0.5 - 0.2 * fd.sin(6 * x)) < 0.08, 100, 1)
form = permeability * fd.inner(fd.grad(p), fd.grad(q)) * fd.dx
problem = sr.Problem(form, nullspace=fd.VectorSpaceBasis(constant=True, comm=mesh.comm))

# Nothing leaves a sealed reservoir, so each load injects at one well and produces at another.
wells = sr.point_loads(V, [(0.1, 0.6), (0.9, 0.35), (0.5, 0.1), (0.4, 0.9)])
pairs = np.eye(4, 3) - np.eye(4, 3, k=-1)
space = sr.refine(problem, wells @ pairs, tol=1e-8).space

readout = space.readout(sr.point_loads(V, [(0.25, 0.25), (0.75, 0.75)]))
readings = readout(wells, rates=[3, -1, -1.5, -0.5])
if mesh.comm.rank == 0:
    for value, bound in zip(readings.values[:, 0], readings.bounds[:, 0], strict=True):
        print(f"pressure {value:.6f}, within {bound:.1e}")

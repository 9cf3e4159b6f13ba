"""A plume in a winding flow: functions that follow the streamlines, found by the library and certified in advance."""

import firedrake as fd
import numpy as np

import srfire as sr

mesh = fd.UnitSquareMesh(40, 40)
V = fd.FunctionSpace(mesh, "CG", 1)
u, v, (x, y) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)
wind = fd.as_vector([1, 0.4 * fd.sin(2 * np.pi * x)])
form = (0.003 * fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(fd.dot(wind, fd.grad(u)), v)) * fd.dx
problem = sr.Problem(form, fd.DirichletBC(V, 0, 1), geometry=sr.geometry.Ideal(), mat_type="aij")


def chimney(height):
    return fd.inner(fd.exp(-200 * ((x - 0.1) ** 2 + (y - fd.Constant(height)) ** 2)), v) * fd.dx


loads = [chimney(height) for height in (0.3, 0.4, 0.5, 0.6)]
start = sr.Space(problem, sr.candidates.Hats(1).functions(problem), guarantee="exact")
centres, envelope = np.linspace(0.2, 0.7, 8), 1 + fd.tanh(20 * (x - 0.1))

# Without the wind: find how far the streamlines bend.
bend = fd.Constant(0.0)
label = y - bend * (1 - fd.cos(2 * np.pi * x)) / (2 * np.pi)
bumps = [envelope * fd.exp(-100 * (label - centre) ** 2) for centre in centres]
found = sr.discover(start, sr.candidates.Discovered(bumps, {bend: (-1, 1)}, starts=2), loads)
print(f"bend {found.parameters[bend]:.3f}")

# With it: trace a few streamlines, and check that they are enough before any solve uses them.
few, many = (sr.flows.characteristics(V, wind, labels).labels for labels in (17, 65))
computed, ideal = (sr.candidates.Profiles(labels, centres, 0.07, [envelope]) for labels in (few, many))
family = sr.candidates.StandIns(computed, ideal)
promise = sr.forecast(start, family, loads).prospect.contraction
result = sr.refine(problem, loads, candidates=family, incumbent=start, max_cycles=1, guarantee="exact")
print(f"residual ratio {result.residual / result.initial_residual:.3f}, promised at most {promise:.3f}")

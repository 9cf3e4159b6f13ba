"""A tracer in Darcy flow: one small space for many inflows, and a bound against the PDE for one of them."""

from functools import partial

import firedrake as fd
import numpy as np

import srfire as sr

mesh = fd.UnitSquareMesh(16, 16, quadrilateral=True)
x, y = fd.SpatialCoordinate(mesh)
permeability = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.exp(fd.sin(9 * x) * fd.cos(7 * y)))
velocity = sr.dpg.darcy_flow(permeability, {1: 1.0, 2: 0.0}).velocity
transport = sr.dpg.Transport(mesh, velocity, traces="conforming")


def plume(centre, points):
    return np.exp(-30 * (points[:, 1] - centre) ** 2)


training = transport.inflow_loads(partial(plume, centre) for centre in np.linspace(0, 1, 30))
space = sr.refine(transport.problem, training, tol=1e-3).space

inflow = fd.exp(-30 * (y - 0.37) ** 2)  # an expression can be enclosed, where a Python function can only be sampled
solution = space.solve(transport.load(inflow=inflow))
bound = sr.dpg.graph_majorant(transport, solution.u, inflow=inflow, degree=4)
fd.PETSc.Sys.Print(f"{space.dim} functions: within {solution.error:.1e} of the full solution")
fd.PETSc.Sys.Print(f"within {bound.error.upper:.1e} of the PDE's solution in L2")

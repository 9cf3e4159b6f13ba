"""A chip, its board and its heat sink from a Gmsh file, with a bound on the distance to the true temperature."""

from pathlib import Path

import firedrake as fd

import srfire as sr

BOARD, CHIP, SINK = 1, 2, 3
CLAMPS, FINS, UNDERSIDE = 11, 12, 13

mesh = fd.Mesh(str(Path(__file__).with_name("heat_sink.msh")))
V = fd.FunctionSpace(mesh, "CG", 2)
u, v, (x, y) = fd.TrialFunction(V), fd.TestFunction(V), fd.SpatialCoordinate(mesh)

# The unknown is the rise above the air's temperature. The clamps hold it at zero, and the air cools the fins.
conduction = fd.inner(fd.grad(u), fd.grad(v))
form = 0.003 * conduction * fd.dx(BOARD) + 1.5 * conduction * fd.dx(CHIP) + 4 * conduction * fd.dx(SINK)
form += 0.02 * fd.inner(u, v) * fd.ds(FINS)
problem = sr.Problem(form, bcs=fd.DirichletBC(V, 0, CLAMPS))


def heating(left, right, from_below):
    """A power density that varies linearly across the chip, and a flux into the board."""
    density = fd.Constant(left) * (3 - x) / 2 + fd.Constant(right) * (x - 1) / 2
    return fd.inner(density, v) * fd.dx(CHIP) + fd.inner(fd.Constant(from_below), v) * fd.ds(UNDERSIDE)


loads = [heating(1, 0, 0), heating(0, 1, 0), heating(0, 0, 1)]
result = sr.refine(problem, loads, tol=1e-2, guarantee="majorant")  # this refines the mesh as well

load = heating(2.0, 0.5, 0.01)
solution = result.space.solve(load)  # solution.u lives on the refined mesh
indicators = result.space.majorant.bound(load, solution.u).indicators  # where the error is
if mesh.comm.rank == 0:
    for level in result.meshes:
        print(f"{level.cells:5} cells: the mesh's error is at most {level.error:.2%}")
    print(f"{result.status} in {result.space.dim} dimensions; the new load is within {solution.error:.2%} in energy")

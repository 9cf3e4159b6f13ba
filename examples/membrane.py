"""The lowest eigenvalue of an L-shaped membrane, enclosed after each step of inverse iteration."""

import firedrake as fd

import srfire as sr

corners = [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
coarse = fd.Mesh(fd.mesh.plex_from_cell_list(2, [(0, i, i + 1) for i in range(1, 7)], corners, fd.COMM_WORLD))
V = fd.FunctionSpace(fd.MeshHierarchy(coarse, 5)[-1], "CG", 2)
u, v = fd.TrialFunction(V), fd.TestFunction(V)
stiffness, mass = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx, fd.inner(u, v) * fd.dx
clamped = fd.DirichletBC(V, 0, "on_boundary")

problem, mode, enclosures = sr.Problem(stiffness, bcs=clamped), fd.Function(V).assign(1), []
for _ in range(5):
    mode = problem.solve(fd.inner(mode, v) * fd.dx)
    enclosures.append(sr.enclose_eigenvalue(stiffness, mode, mass, clamped))

# The intervals hold the discrete eigenvalue. The PDE's, 9.63972, lies below it by the min-max principle.
if V.comm.rank == 0:
    for found in enclosures:
        print(f"Rayleigh quotient {found.rayleigh:.8f}, eigenvalue in [{found.lower:.8f}, {found.upper:.8f}]")

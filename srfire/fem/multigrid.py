"""What geometric multigrid needs of Firedrake: a hierarchy of meshes, and the context of a running solver."""

from contextlib import AbstractContextManager

import firedrake as fd
from firedrake import dmhooks
from firedrake.mg.utils import get_level
from petsc4py import PETSc


def multigrid_for(mesh: fd.MeshGeometry | None) -> str:
    """The `pc_type`: geometric if the mesh has coarser ones below it, and otherwise algebraic."""
    return "mg" if mesh and get_level(mesh)[1] else "gamg"


class SolverContext:
    """The `space` and the `bcs` of the problem for which Firedrake calls a Python preconditioner."""

    def __init__(self, pc: PETSc.PC) -> None:
        self._context, self.space = dmhooks.get_appctx(pc.getDM()), dmhooks.get_function_space(pc.getDM())
        self.bcs = self._context._problem.bcs

    def for_inner_solver(self, pc: PETSc.PC, owner: fd.PCBase, *, is_set_up: bool) -> AbstractContextManager:
        """Within this, a multigrid inside the `owner` finds the problem on the coarser meshes."""
        return dmhooks.add_hooks(pc.getDM(), owner, appctx=self._context, save=is_set_up)

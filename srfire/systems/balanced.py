"""A multigrid V-cycle, balanced by an exact solve in a coarse space of the user's choice."""

import firedrake as fd
import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fem.conditions import constrained_rows
from ..fem.multigrid import SolverContext
from ..fem.unknowns import FunctionSpaceUnknowns
from ..linalg.blocks import chunks, inner
from ..linalg.dense import adjoint, ratio

_DEPENDENT = 1e-12  # eigenvalues of the scaled coarse matrix up to here belong to redundant functions


class BalancedVCycle(fd.PCBase):
    """The preconditioner P + (I - P A) M (I - A P), with P = Z (Z* A Z)^+ Z*. It is symmetric if M is, so CG takes it.

    Firedrake makes it, given `pc_type: python` and `pc_python_type: srfire.BalancedVCycle`. Z is the solver's
    `appctx["coarse_space"]`: Functions, a `Space`, or a dense or sparse block. M is multigrid, with the options under
    `balanced_`.

    Raises:
        ValueError: at the first solve, if the context has no coarse space.
    """

    needs_python_pmat = False

    def initialize(self, pc: PETSc.PC) -> None:
        given = self.get_appctx(pc).get("coarse_space")
        if given is None:
            raise ValueError("BalancedVCycle needs its functions, in the solver's appctx['coarse_space']")
        self._context = context = SolverContext(pc)
        unknowns = FunctionSpaceUnknowns(context.space)
        given = given.functions() if hasattr(given, "functions") else given
        functions = unknowns.loads(given) if scipy.sparse.issparse(given) else unknowns.functions(given)
        free = np.ones(unknowns.local_size)
        free[constrained_rows(context.space, context.bcs)] = 0
        self._comm, self._functions = unknowns.comm, scipy.sparse.diags_array(free) @ functions
        self._adjoint = adjoint(self._functions)

        self._cycle = PETSc.PC().create(pc.comm)
        self._cycle.incrementTabLevel(1, parent=pc)
        self._cycle.setOptionsPrefix(f"{pc.getOptionsPrefix() or ''}balanced_")
        self._cycle.setDM(pc.getDM())
        self._cycle.setType("mg")
        self.update(pc)
        with context.for_inner_solver(pc, self, is_set_up=False):
            self._cycle.setFromOptions()

    def update(self, pc: PETSc.PC) -> None:
        self._operator = pc.getOperators()[0]
        self._cycle.setOperators(*pc.getOperators())
        self._work = self._operator.createVecs()
        count = self._functions.shape[1]
        gram = np.zeros((count, count), PETSc.ScalarType)
        for part in chunks(count):
            block = self._functions[:, part]
            columns = (block.toarray() if scipy.sparse.issparse(block) else block).T
            gram[:, part] = inner(
                self._comm, np.column_stack([self._times(z) for z in columns]), self._functions
            ).T.conj()
        scales = ratio(np.ones(count), np.sqrt(np.abs(gram.diagonal())))
        values, vectors = np.linalg.eigh(scales[:, None] * gram * scales)
        root = scales[:, None] * vectors[:, values > _DEPENDENT] / np.sqrt(values[values > _DEPENDENT])
        self._inverse = root @ adjoint(root)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        coarse = self._coarse(x.array_r)
        rest = x.array_r - self._times(coarse)
        self._work[0].array_w[:] = rest
        with self._context.for_inner_solver(pc, self, is_set_up=True):
            self._cycle.apply(self._work[0], y)
        smooth = y.array_r.copy()
        y.array_w[:] = coarse + smooth - self._coarse(self._times(smooth))

    applyTranspose = apply

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        super().view(pc, viewer)
        if viewer is not None and hasattr(self, "_cycle"):
            viewer.printfASCII(f"{self._functions.shape[1]} coarse functions balance this preconditioner:\n")
            self._cycle.view(viewer)

    def _coarse(self, residual: NDArray) -> NDArray:
        return self._functions @ (self._inverse @ self._comm.allreduce(self._adjoint @ residual))

    def _times(self, vector: NDArray) -> NDArray:
        self._work[0].array_w[:] = vector
        self._operator.mult(*self._work)
        return self._work[1].array_r.copy()

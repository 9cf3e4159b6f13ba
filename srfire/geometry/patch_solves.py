"""Restricted additive Schwarz on blocks of loads, through PETSc's ASM."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fem.form_operator import FormOperator
from ..fem.spaces import discontinuous
from ..fem.values import cell_constants
from ..linalg.blocks import Block
from ..linalg.noise import check_normals
from ..linalg.operators import from_local_rows, local_rows, multiply
from ..linalg.parallel import anywhere, global_min, route
from ..linalg.solvers import KrylovSolver, SolverError
from ..systems.system import System
from .patches import Colour, colours

_SINGULAR_GROWTH, _ACCURATE = 1e11, 1e-9
# PETSc solves blocks only with one subdomain to a rank, so each holds all that rank's patches of a colour.
_ASM = {
    "ksp_type": "preonly",
    "pc_type": "asm",
    "pc_asm_type": "basic",
    "pc_asm_overlap": 0,
    "sub_ksp_type": "preonly",
    "sub_pc_type": "lu",
    "sub_mat_mumps_icntl_14": 100,
}


class PatchSolver:
    """The sum over the patches of R* D A^-1 R, for a partition of unity D, on the unknowns as PETSc stores them.

    A is the operator with zero values beyond the patch, or else its cells' own with an `impedance` on the cut.
    """

    def __init__(self, system: System, boxes: NDArray, impedance: float | None) -> None:
        self._system, self._boxes = system, boxes
        found = [c for c in colours(system.unknowns.function_space, boxes) if anywhere(system.comm, c.inner.any())]
        total = sum((colour.weights for colour in found), np.zeros(system.stored.local_size))
        is_free = np.ones(system.unknowns.local_size, dtype=bool)
        is_free[system.constraints.rows] = False
        if left_out := system.comm.allreduce(np.sum(is_free & (total[:: 1 + system.unknowns.paired] == 0))):
            raise ValueError(
                f"the patches do not cover the mesh: {left_out} unknowns are inside none. They must overlap by a cell"
            )
        self._weights = [colour.weights[:, None] / np.where(total > 0, total, 1)[:, None] for colour in found]
        if impedance is None:
            whole = system.stored.assembled()
            self._solvers = [self._factorize(whole, np.where(c.inner, c.unknowns, -1)) for c in found]
        else:
            self._solvers = [self._factorize(_with_impedance(system, c, impedance), c.unknowns) for c in found]

    @property
    def factor_entries(self) -> int:
        """A complex one counts once."""
        factors = [solver.ksp.pc.getASMSubKSP()[0].pc.getFactorMatrix() for solver in self._solvers]
        entries = sum(int(factor.getInfo()["nz_used"]) for factor in factors if factor.getSize()[0])
        return self._system.comm.allreduce(entries) // (4 if self._system.unknowns.paired else 1)

    def solve(self, loads: Block, out: Block | None = None, *, adjoint: bool = False) -> Block:
        out = np.empty(loads.shape, PETSc.ScalarType, order="F") if out is None else out
        out[:] = 0
        for solver, weights in zip(self._solvers, self._weights, strict=True):
            out += solver.solve(weights * loads, adjoint=True) if adjoint else weights * solver.solve(loads)
        return out

    def _factorize(self, matrix: PETSc.Mat, patches: NDArray) -> KrylovSolver:
        system, rows = self._system, np.flatnonzero(patches >= 0)
        (own,) = route(system.comm, patches[rows] % system.comm.size, rows + system.stored.rows.start)
        subdomain = PETSc.IS().createGeneral(np.sort(own).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        roots = np.sqrt(abs(local_rows(matrix)).max(axis=1).toarray())[:, None]
        loads = roots * check_normals(system.stored.rows)
        # PETSc's own LU is several times faster on small patches, but it does not pivot.
        for package in ("petsc", "mumps"):
            try:
                solver = KrylovSolver(
                    matrix,
                    _ASM | {"sub_pc_factor_mat_solver_type": package},
                    f"{system.options.prefix}patch_",
                    prepare=lambda ksp: ksp.pc.setASMLocalSubdomains(1, [subdomain]),
                )
                solved = solver.solve(loads)
            except SolverError:
                solved = np.full(loads.shape, np.nan, loads.dtype)
            growth, defects = np.abs(roots * solved)[:, 0], np.abs(multiply(matrix, solved) - loads)
            if not anywhere(system.comm, not np.all(defects[rows] <= _ACCURATE * roots[rows])):
                break
        suspects = patches[(patches >= 0) & ~(growth < _SINGULAR_GROWTH)]
        if (first := int(global_min(system.comm, suspects, initial=len(self._boxes)))) < len(self._boxes):
            low, high = self._boxes[first].round(6).tolist()
            raise ValueError(
                f"a patch problem is singular, on the box from {low} to {high} or one of its colour: "
                "change the patches' size, or give them an impedance"
            )
        return solver


@dataclass(eq=False, kw_only=True)
class PatchSystem(System):
    """A system whose solve is that of the patches."""

    patches: PatchSolver

    @property
    def solver(self) -> PatchSolver:
        return self.patches


def _with_impedance(system: System, colour: Colour, impedance: float) -> PETSc.Mat:
    """The form on the colour's cells, less i impedance (u, v) on the facets between them and the rest."""
    forms, space = system.forms, system.unknowns.function_space
    assert forms is not None
    inside = cell_constants(fd.FunctionSpace(space.mesh(), discontinuous(space.mesh(), 0)), colour.cells >= 0)
    both = inside("+") * inside("-")
    integrals = [
        part.reconstruct((both if part.integral_type().startswith("interior") else inside) * part.integrand())
        for part in forms.form.integrals()
    ]
    own = FormOperator(ufl.Form(integrals), forms.bcs, forms.compiler_parameters).assembled()
    test, trial = forms.form.arguments()
    cut = fd.jump(inside) ** 2 * fd.inner(trial("+"), test("+")) * fd.dS(space.mesh())
    rows = local_rows(fd.assemble(cut, bcs=forms.bcs, weight=0, mat_type="aij").petscmat)
    turn = scipy.sparse.kron(scipy.sparse.eye_array(rows.shape[0] // 2), [[0, -1], [1, 0]])
    rows = turn @ rows if system.unknowns.paired else 1j * rows
    return from_local_rows(system.comm, (local_rows(own) - impedance * rows).tocsr(), rows.shape[0])

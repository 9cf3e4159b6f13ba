"""A form with more test functions than unknowns, solved by least squares in the dual of a broken test norm."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl
from numpy.typing import NDArray

from ..fem.broken_forms import CellOperator, NormalOperator
from ..fem.cells import slot_ranges
from ..fem.element_roots import ElementRoots
from ..fem.forms import field_blocks
from ..linalg.blocks import Block, column_scales
from ..linalg.definite import random_vectors
from ..linalg.dense import adjoint
from ..linalg.operators import MatrixOperator
from ..linalg.solvers import KrylovSolver
from .block_solver import BlockSolver
from .cache import fingerprint
from .options import NEED_NO_ENTRIES, FormSystem
from .solver_choice import Choice
from .system import System

_UNSEEN = 1e-13  # a column this much smaller than its field's largest in the cell is rounding


@dataclass(eq=False, kw_only=True)
class LeastSquaresSystem(System):
    """`form` is B, and `whitener` is L^-1 for the test norm R = L L*.

    Products are with B and solves give (B* R^-1 B)^-1 B* R^-1 F, but `operator` is the square N = B* R^-1 B.
    """

    stored: NormalOperator
    forms: FormSystem
    form: CellOperator
    whitener: CellOperator
    boundary_rows: NDArray  # the constraints' rows, less those that are merely unseen
    assembles: bool  # whether an iteration multiplies by N's entries, and not by its factors

    def __post_init__(self) -> None:
        super().__post_init__()
        self.whitened = self.stored.factor
        self.trial_to_test = self.form.like(adjoint(self.whitener.matrices) @ self.whitened.matrices)
        self._uses_lsqr = self.options.parameters.get("ksp_type") == "lsqr"
        # Probes and adjoints have loads on the trial space, which LSQR cannot take.
        parameters = self.options.parameters | {"ksp_type": "cg"} if self._uses_lsqr else self.options.parameters
        prefix = self.options.prefix + "normal_" * self._uses_lsqr
        options = replace(self.options, parameters=parameters, prefix=prefix)
        normal = MatrixOperator(self.stored.assembled()) if self.assembles else self.stored
        self.normal = System(self.unknowns, normal, self.constraints, options, None, True, self.cache)

    def apply(self, functions: Block, *, adjoint: bool = False) -> Block:
        self.applications += functions.shape[1]
        return self.form.apply_adjoint(functions) if adjoint else self.form.apply(functions)

    def unconstrained(self) -> CellOperator:
        return self.form

    @cached_property
    def choice(self) -> Choice:
        return self.normal.choice

    @property
    def block_solver(self) -> BlockSolver | None:
        return None if self._uses_lsqr else self.normal.block_solver

    def solve(self, loads: Block, *, adjoint: bool = False, overwrite: bool = False) -> Block:
        self.solves += loads.shape[1]
        if adjoint:
            return self.trial_to_test.apply(self.normal.solve(loads))
        if not self._uses_lsqr:
            return self.normal.solve(self.trial_to_test.apply_adjoint(loads), overwrite=True)
        whitened = self.whitener.apply(loads)
        scales = column_scales(self.comm, whitened)
        responses: Block = np.zeros((self.unknowns.local_size, loads.shape[1]), self.unknowns.dtype, order="F")
        return self._lsqr.solve(whitened / scales, responses) * scales

    @cached_property
    def _lsqr(self) -> KrylovSolver:
        parameters = {"pc_type": "jacobi", "ksp_rtol": 1e-12} | self.options.parameters
        normal = self.stored.mat if parameters["pc_type"] in NEED_NO_ENTRIES else self.stored.assembled()
        return KrylovSolver(self.whitened.mat, parameters, self.options.prefix, normal)

    @cached_property
    def roots(self) -> ElementRoots | None:
        return ElementRoots.factorizing(self.unknowns.function_space, self.stored.cell_matrices())

    @cached_property
    def trace_fields(self) -> frozenset[int]:
        in_cells = {trial for _, trial in field_blocks(ufl.Form(self.forms.form.integrals_by_type("cell")))}
        return frozenset(range(len(self.unknowns.function_space))) - in_cells

    @cached_property
    def identity(self) -> str:
        if self.cache is None:
            return ""
        tests = self.trial_to_test.apply(random_vectors(self.operator, 1))
        return fingerprint(self.comm, self.normal.identity, tests, self.form.tests.slots)


def unseen_rows(form: CellOperator) -> NDArray:
    """The trial unknowns on which no equation depends, such as a trace on a facet that nothing flows through."""
    sizes = np.abs(form.matrices).max(axis=1)
    seen = np.zeros(sizes.shape, bool)
    for slots in slot_ranges(form.trials.space):
        seen[:, slots] = sizes[:, slots] > _UNSEEN * sizes[:, slots].max(axis=1, keepdims=True)
    return np.flatnonzero(~form.trials.touched(seen))

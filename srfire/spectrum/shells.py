"""A pencil of two forms that are never assembled. Their element matrices give the constants of the bound."""

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from ..fem.broken_forms import CellLayout
from ..fem.conditions import Conditions
from ..fem.element_roots import element_matrices, is_sum_over_cells
from ..fem.multigrid import multigrid_for
from ..fem.unknowns import Field
from ..linalg.blocks import Block, chunks
from ..linalg.dense import EPSILON, adjoint, ratio
from ..linalg.operators import LinearMap, Operator
from ..linalg.parallel import all_reduce, anywhere, global_max, global_min
from ..systems.building import norm_system
from ..systems.options import SolverOptions
from ..systems.system import System
from .complement import Complement
from .pencil import ASYMMETRY, INDEFINITE_MASS, BoundedPencil, Pencil, read_vectors, real_system, require_real_build

_CELLS_AT_ONCE = 4096
_SINGULAR_MASS = 1e-10


class Shells(BoundedPencil):
    """`least_mass` is Wathen's bound: no eigenvalue of the scaled M lies below those of all its scaled elements."""

    def __init__(
        self, form: ufl.Form, vector: Field, mass: ufl.Form | None, bcs: Conditions, options: SolverOptions
    ) -> None:
        require_real_build()
        if not isinstance(form, ufl.Form):
            raise TypeError(f"second_at_least is for forms, got {type(form).__name__}: a matrix's gap can be proven")
        self._options, self._bcs = options, bcs
        self._unshifted = system = self._system(form)
        weight = norm_system(system, mass, "the mass")
        self._form, self._mass = form, weight.forms and weight.forms.form
        if not (is_sum_over_cells(form) and is_sum_over_cells(self._mass)):
            raise ValueError("second_at_least needs forms on one mesh, without interior facet terms")
        comm, free = system.comm, np.ones(system.stored.local_size, bool)
        free[system.constraints.rows] = False
        diagonal = weight.stored.diagonal()
        if anywhere(comm, not np.all(diagonal > 0)):
            raise ValueError(f"{INDEFINITE_MASS}: a diagonal entry is not positive")
        self._scales = (free / np.sqrt(diagonal))[:, None]
        vectors = np.zeros(self._scales.shape)
        vectors[free] = read_vectors(system, vector, np.flatnonzero(free)) / self._scales[free]

        space = system.unknowns.function_space
        layout = CellLayout(space)
        norm, defect = self._norm_and_skew(layout, element_matrices(form, space, None), "the operator")
        masses = element_matrices(self._mass, space, None)
        mass_norm, mass_defect = self._norm_and_skew(layout, masses, "the mass")
        self._norms = 1.0, mass_norm
        self.least_mass = global_min(comm, _least_scaled_eigenvalue(masses))
        if self.least_mass < _SINGULAR_MASS:
            raise ValueError(f"{INDEFINITE_MASS} on every cell")
        terms = layout.slots.shape[1] * global_max(comm, layout.valences)
        rounding = (terms + 8) * EPSILON + defect + mass_defect
        operators = _Scaled(system.stored, self._scales / np.sqrt(norm)), _Scaled(weight.stored, self._scales)
        self.pencil = Pencil(*operators, vectors, norm, rounding, np.zeros(0))

    def inverse(self, shift: float) -> Callable[[Block], Block]:
        """One application of the preconditioner for H - shift M, where the shift is in the user's unit."""
        system = self._system(self._form - fd.Constant(shift) * self._mass) if shift else self._unshifted
        roots = ratio(np.sqrt(self.pencil.unit), self._scales)
        return lambda block: roots * system.solve(roots * block)

    def temple(self, complement: Complement, vector: Block, second: float) -> float:
        """Temple's lower bound on the lowest eigenvalue, given one on the second."""
        image, dual = self.pencil.operator.apply(vector), self.pencil.mass.apply(vector)
        mass = complement.dot(vector, dual)
        value = complement.dot(vector, image) / mass
        floor, left = self.floor(value), image - value * dual
        if value + 2 * floor >= second:
            return -np.inf
        residual = np.sqrt(complement.dot(left, left) / (mass * self.least_mass)) + 2 * floor
        return value - floor - residual**2 / (second - value - floor)

    def _system(self, form: ufl.Form) -> System:
        given = self._options.part(krylov=False)
        default = {"ksp_type": "preonly", "pc_type": multigrid_for(form.ufl_domains()[0])}
        options = replace(self._options, parameters=default | given, prefix=f"{self._options.prefix}inverse_")
        return real_system(form, self._bcs, options=options, mat_type=None, definite=False)

    def _norm_and_skew(self, layout: CellLayout, matrices: NDArray, name: str) -> tuple[float, float]:
        """A bound on the norm of the scaled matrix, by the row sums of its terms' sizes, and its relative asymmetry."""
        scales, sums = layout.gather(self._scales), np.empty((*layout.slots.shape, 2))
        for part in chunks(len(matrices), _CELLS_AT_ONCE):
            for i, terms in enumerate([matrices[part], (matrices[part] - adjoint(matrices[part])) / 2]):
                sums[part, :, i : i + 1] = scales[part] * (np.abs(terms) @ scales[part])
        if anywhere(layout.comm, not np.isfinite(sums).all()):
            raise ValueError(f"{name} is not finite: it holds a NaN or an infinity")
        norm, skew = all_reduce(layout.comm, layout.scatter(sums).max(axis=0, initial=0), MPI.MAX)
        if skew > ASYMMETRY * norm:
            raise ValueError(f"{name} is not symmetric on every cell, as second_at_least needs")
        return float(norm or 1), float(skew / (norm or 1))


class _Scaled(LinearMap):
    """S A S for a symmetric A. Zeros in the diagonal S take the Dirichlet unknowns out."""

    def __init__(self, operator: Operator, scales: Block) -> None:
        super().__init__(operator.comm, operator.local_size, operator.local_size)
        self._operator, self._scales = operator, scales

    def apply(self, block: Block) -> Block:
        return self._scales * self._operator.apply(self._scales * block)

    apply_adjoint = apply


def _least_scaled_eigenvalue(matrices: NDArray) -> float:
    """A lower bound, within a factor of 2, over all the matrices scaled to a unit diagonal. Cholesky proves it."""
    least, diagonal = 0.99, np.arange(matrices.shape[1])
    for part in chunks(len(matrices), _CELLS_AT_ONCE):
        while least >= _SINGULAR_MASS:
            shifted = matrices[part].copy()
            shifted[:, diagonal, diagonal] *= 1 - least
            try:
                np.linalg.cholesky(shifted)
                break
            except np.linalg.LinAlgError:
                least /= 2
    return least

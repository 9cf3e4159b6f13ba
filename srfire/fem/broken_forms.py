"""Forms with a broken test space, held as one small matrix for each cell."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ..linalg.blocks import Block, chunks
from ..linalg.dense import adjoint
from ..linalg.noise import check_normals, scramble
from ..linalg.operators import LinearMap, Operator, from_entries
from ..linalg.parallel import anywhere, global_max, owned_range
from .cells import Ghosts, cell_slots
from .form_operator import Action
from .spaces import FunctionSpace, is_broken, local_size

_WIDTH = 8  # columns at a time; each has a copy for every cell


class CellLayout:
    """Moves blocks between a space's unknowns and arrays indexed [cell, slot, column]."""

    def __init__(self, space: FunctionSpace) -> None:
        self.space, self.comm, self.local_size = space, space.comm, local_size(space)
        self.rows = owned_range(self.comm, self.local_size)
        self._ghosts = None if all(map(is_broken, space)) else Ghosts(space)
        self.slots = cell_slots(space, ghosts=self._ghosts is not None)

    def gather(self, block: Block) -> NDArray:
        return (self._ghosts.fill(block) if self._ghosts else block)[self.slots]

    def scatter(self, values: NDArray) -> Block:
        """Each unknown's sum over its cells."""
        if self._ghosts:
            return self._ghosts.sum_into_owners(self._sum @ values.reshape(self.slots.size, values.shape[2]))
        block = np.empty((self.local_size, values.shape[2]), values.dtype)
        block[self.slots] = values
        return block

    def flags(self, rows: NDArray | slice) -> NDArray:
        """Which of each cell's slots are among some of this rank's rows, or those of another rank."""
        marks = np.zeros((self.local_size, 1))
        marks[rows] = 1
        return self.gather(marks)[:, :, 0] > 0

    def touched(self, flags: ArrayLike) -> NDArray:
        """Which of this rank's unknowns are flagged in some cell."""
        return self.scatter(np.broadcast_to(flags, self.slots.shape)[:, :, None].astype(float))[:, 0] > 0

    @cached_property
    def valences(self) -> Block:
        """How many cells share each unknown, as one column."""
        return self.scatter(np.ones((*self.slots.shape, 1)))

    @cached_property
    def _sum(self) -> scipy.sparse.csr_array:
        assert self._ghosts is not None
        entries = np.ones(self.slots.size), (self.slots.ravel(), np.arange(self.slots.size))
        return scipy.sparse.csr_array(entries, shape=(self._ghosts.local_size, self.slots.size))

    def colours(self) -> NDArray:
        """A number for each unknown, which no two in a cell share. Luby's rounds find each colour."""
        if self._ghosts is None:
            return self.scatter(np.indices(self.slots.shape)[1][:, :, None])[:, 0]
        keys = np.arange(self.rows.start, self.rows.stop, dtype=np.uint64)
        priorities = 1.0 + (scramble(keys) >> np.uint64(12))
        colours, colour = np.full(self.local_size, -1), 0
        while anywhere(self.comm, (free := colours < 0).any()):
            while anywhere(self.comm, free.any()):
                bids = self.gather((priorities * free)[:, None])[:, :, 0]
                won = free & ~self.touched(bids < bids.max(axis=1, keepdims=True))
                colours[won] = colour
                free &= ~self.touched(self.flags(won).any(axis=1, keepdims=True))
            colour += 1
        return colours


class CellOperator(LinearMap):
    """`matrices` are indexed [cell, test slot, trial slot]."""

    def __init__(self, matrices: NDArray, tests: CellLayout, trials: CellLayout) -> None:
        super().__init__(trials.comm, trials.local_size, tests.local_size)
        self.matrices, self.tests, self.trials = matrices, tests, trials

    @classmethod
    @PETSc.Log.EventDecorator("srfire.cell_matrices")
    def of(
        cls, form: ufl.Form, tests: CellLayout, trials: CellLayout, compiler_parameters: Mapping | None, name: str
    ) -> "CellOperator":
        """The form's product with the unknowns of one colour holds one column of each cell's matrix."""
        action, colours = Action(form, compiler_parameters), trials.colours()
        in_cells = trials.gather(colours[:, None].astype(float))[:, :, 0]
        matrices = np.zeros((*tests.slots.shape, in_cells.shape[1]), PETSc.ScalarType)
        for colour in range(1 + int(global_max(trials.comm, colours, initial=-1))):
            cells, slots = np.nonzero(in_cells == colour)
            matrices[cells, :, slots] = action((colours == colour)[:, None].astype(float))[tests.slots[cells], 0]
        if anywhere(trials.comm, not np.isfinite(matrices).all()):
            raise ValueError(f"{name} is not finite: a coefficient holds a NaN or an infinity")
        vector = check_normals(trials.rows)
        defects = np.abs(tests.gather(action(vector)) - matrices @ trials.gather(vector))
        if anywhere(trials.comm, np.any(defects > 1e-9 * np.abs(matrices).max(axis=(1, 2), keepdims=True))):
            raise ValueError(f"{name} couples cells: a test function must meet only the unknowns of its own cell")
        return cls(matrices, tests, trials)

    def like(self, matrices: NDArray) -> "CellOperator":
        return CellOperator(matrices, self.tests, self.trials)

    def without(self, rows: NDArray) -> "CellOperator":
        """With zero columns for some trial unknowns."""
        return self.like(self.matrices * ~self.trials.flags(rows)[:, None, :])

    def apply(self, block: Block) -> Block:
        return _product(self.tests, [self.matrices], self.trials, block)

    def apply_adjoint(self, block: Block) -> Block:
        return _product(self.trials, [adjoint(self.matrices)], self.tests, block)


class NormalOperator(Operator):
    """Z* Z, applied as its two factors, with identity rows and columns on the constrained unknowns."""

    def __init__(self, factor: CellOperator, constrained: NDArray) -> None:
        super().__init__(factor.comm, factor.local_size)
        self.factor, self._constrained = factor.without(constrained), constrained

    @PETSc.Log.EventDecorator("srfire.apply")
    def apply(self, block: Block) -> Block:
        layout, matrices = self.factor.trials, self.factor.matrices
        result = _product(layout, [matrices, adjoint(matrices)], layout, block)
        result[self._constrained] = block[self._constrained]
        return result

    apply_adjoint = apply

    def diagonal(self) -> NDArray:
        diagonal = self.factor.trials.scatter(np.einsum("cii->ci", self.cell_matrices())[:, :, None])[:, 0]
        diagonal[self._constrained] = 1
        return diagonal

    def cell_matrices(self) -> NDArray:
        return adjoint(self.factor.matrices) @ self.factor.matrices

    def assembled(self) -> PETSc.Mat:
        return assemble_cells(self.factor.trials, self.cell_matrices(), self._constrained)


def assemble_cells(layout: CellLayout, matrices: NDArray, identity_rows: NDArray) -> PETSc.Mat:
    """The sum of square cell matrices, plus one on the diagonal of some rows."""
    numbers = layout.gather(np.array(layout.rows, dtype=float)[:, None])[:, :, 0].astype(PETSc.IntType)
    rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None, :])
    stored = (matrices != 0) | (rows == columns)
    rows, columns = (np.append(i[stored], identity_rows + layout.rows.start) for i in (rows, columns))
    values = np.append(matrices[stored], np.ones(len(identity_rows)))
    return from_entries(layout.comm, layout.local_size, rows, columns, values)


def inverse_roots(gram: CellOperator, name: str) -> CellOperator:
    """L^-1 in each cell, for the Cholesky factor L of an inner product on a broken space."""
    matrices, factors = gram.matrices, None
    scales = np.sqrt(np.abs(np.einsum("cii->ci", matrices)))
    if scales.all():
        factors = np.empty_like(matrices)
        for part in chunks(len(matrices), 1024):
            unit = matrices[part] / (scales[part, :, None] * scales[part, None, :])
            if (inverse := _inverse_cholesky(unit)) is None:
                factors = None
                break
            factors[part] = inverse / scales[part, None, :]
    if anywhere(gram.comm, factors is None) or factors is None:
        raise ValueError(f"{name} is not symmetric positive definite on every cell, to working precision")
    return gram.like(factors)


def _inverse_cholesky(unit: NDArray) -> NDArray | None:
    try:
        factors = np.linalg.cholesky(unit)
    except np.linalg.LinAlgError:
        return None
    is_sound = np.abs(unit - adjoint(unit)).max() < 1e-10 and np.einsum("cii->ci", factors).real.min() > 2e-7
    return np.linalg.inv(factors) if is_sound else None


def _product(target: CellLayout, factors: list[NDArray], source: CellLayout, block: Block) -> Block:
    result = np.empty((target.local_size, block.shape[1]), PETSc.ScalarType, order="F")
    for part in chunks(block.shape[1], _WIDTH):
        values = source.gather(np.ascontiguousarray(block[:, part]))
        for factor in factors:
            values = factor @ values
        result[:, part] = target.scatter(values)
    return result

"""What a problem fixes in advance: Dirichlet unknowns and a nullspace."""

from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..linalg.blocks import Block, Matrix, column_scales, inner, on_used_rows, subtract_combination
from ..linalg.dense import adjoint
from ..linalg.parallel import all_reduce
from .spaces import field_rows, local_size
from .unknowns import Fields, LoadBlock, Unknowns
from .values import values_of

Nullspace: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | PETSc.NullSpace | Fields | None

_INCOMPATIBLE = 1e-8  # share of a load, by magnitude, that may act on the nullspace


@dataclass(frozen=True)
class Constraints:
    """The local Dirichlet rows, and a basis of the nullspace that is orthonormal as vectors."""

    comm: MPI.Intracomm
    rows: NDArray
    nullspace: Block

    def impose(self, block: Block) -> None:
        """Zero the Dirichlet rows and remove the nullspace, in place."""
        block[self.rows] = 0
        if self.nullspace.shape[1]:
            before = column_scales(self.comm, block)
            subtract_combination(block, self.nullspace, inner(self.comm, self.nullspace, block))
            # What is left of a null function is rounding, and must not pass for a function.
            block[:, column_scales(self.comm, block) < 1e-13 * before] = 0

    def require_compatible(self, loads: LoadBlock, rates: Matrix | None = None) -> None:
        """Refuse loads, or their combinations `rates`, that have no solution."""
        if self.nullspace.shape[1] == 0:
            return
        nullspace = self.nullspace
        if not isinstance(loads, np.ndarray):  # keep to the rows that sparse loads touch
            nullspace, loads = on_used_rows(nullspace, loads)
        net, gross = inner(self.comm, nullspace, loads), inner(self.comm, np.abs(nullspace), abs(loads))
        if rates is not None:
            net, gross = net @ rates, gross @ np.abs(rates)
        net, gross = np.abs(net).max(axis=0), gross.max(axis=0)
        if (bad := np.flatnonzero(net > _INCOMPATIBLE * gross)).size:
            raise ValueError(
                f"load {bad[0]} violates the nullspace: {net[bad[0]] / gross[bad[0]]:.2g} of it acts on a null "
                "function, so it has no solution"
            )


def nullspace_basis(unknowns: Unknowns, nullspace: Nullspace) -> Block:
    """Orthonormal columns from one of Firedrake's or PETSc's nullspace objects, or from functions."""
    columns = unknowns.functions(_null_vectors(unknowns, nullspace))
    if columns.shape[1] == 0:
        return columns
    columns /= column_scales(unknowns.comm, columns)
    for _ in range(2):
        values, vectors = np.linalg.eigh(all_reduce(unknowns.comm, adjoint(columns) @ columns))
        kept = values > 1e-15 * values[-1]
        columns = columns @ (vectors[:, kept] / np.sqrt(values[kept]))
    return np.asfortranarray(columns)


def _null_vectors(unknowns: Unknowns, nullspace: Nullspace) -> Fields:
    ones = np.ones(unknowns.local_size)
    if nullspace is None:
        return []
    if isinstance(nullspace, PETSc.NullSpace):
        return [*nullspace.getVecs(), *[ones] * nullspace.hasConstant()]
    if isinstance(nullspace, fd.VectorSpaceBasis):
        return [*nullspace._vecs, *[ones] * nullspace._constant]
    if not isinstance(nullspace, fd.MixedVectorSpaceBasis):
        return nullspace
    vectors = []
    for basis, rows in zip(nullspace, field_rows(unknowns.function_space), strict=True):
        if isinstance(basis, fd.VectorSpaceBasis):
            for values in [*map(values_of, basis._vecs), *[1.0] * basis._constant]:
                vectors.append(np.zeros(local_size(unknowns.function_space), PETSc.ScalarType))
                vectors[-1][rows] = values
    return vectors

"""A user's eigenproblem and vector, checked and brought to one form: real, symmetric and of order one."""

from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fem.conditions import Conditions
from ..fem.unknowns import Field
from ..linalg.blocks import Block, largest_entries
from ..linalg.operators import LinearMap, MatrixOperator, from_local_rows, is_diagonal, local_rows
from ..linalg.pairs import NATIVE_COMPLEX, as_pairs
from ..linalg.parallel import anywhere
from ..systems.building import Bilinear, form_system, matrix_system, norm_system
from ..systems.options import SolverOptions
from ..systems.system import System
from .definite import product_rounding
from .symmetrizer import symmetrize

Map = TypeVar("Map", bound=LinearMap)

INDEFINITE_MASS = "the mass is not positive definite"
_ASSEMBLY_NOISE = 1e-13  # of the norm: an operator this near to its transpose needs no symmetrizer
ASYMMETRY = 1e-10  # of the norm: what may be left over, and is then added to the rounding

real_system = partial(form_system, nullspace=None, compiler_parameters=None, is_complex=False, cache=None)


@dataclass(frozen=True)
class Pencil(Generic[Map]):
    """H x = lambda M x on the free unknowns, where M has a unit diagonal and H a norm of at most 1.

    The user's eigenvalues are `unit` times these. A complex problem is in its real form, which has each eigenvalue
    twice, and `vectors` then holds y and i y. `rounding` is the relative error of a product with either matrix.
    `log_weights` are those of the symmetrizer, with a largest of 0.
    """

    operator: Map
    mass: Map
    vectors: Block
    unit: float
    rounding: float
    log_weights: NDArray


class BoundedPencil:
    """A pencil with proven bounds: `least_mass` below the eigenvalues of M, and `_norms` above the norms of H and M."""

    pencil: Pencil
    least_mass: float
    _norms: tuple[float, float]

    def floor(self, shift: float) -> float:
        """How far the rounding in H - shift M can move an eigenvalue."""
        return self.pencil.rounding * (self._norms[0] + abs(shift) * self._norms[1]) / self.least_mass


def read_pencil(operator: Bilinear, vector: Field, mass: Bilinear | None, bcs: Conditions) -> Pencil[MatrixOperator]:
    """Assemble, drop the Dirichlet unknowns, scale, and symmetrize if that is needed."""
    system = _system(operator, bcs, is_complex=_is_complex(vector) or _is_complex(mass))
    comm, paired = system.comm, system.unknowns.paired
    free = np.setdiff1d(np.arange(system.stored.local_size), system.constraints.rows, assume_unique=True)
    matrix = _restricted(system, free, "the operator")
    weight = _restricted(norm_system(system, mass, "the mass"), free, "the mass")
    vectors = read_vectors(system, vector, free)

    scales = weight.getDiagonal()
    if anywhere(comm, np.any(scales.array_r <= 0)):
        raise ValueError(f"{INDEFINITE_MASS}: a diagonal entry is not positive")
    scales.array[:] = scales.array_r**-0.5
    for each in (matrix, weight):
        each.diagonalScale(scales, scales)
    unit = float(2 ** np.ceil(np.log2(_norm(matrix) or 1)))
    matrix.scale(1 / unit)

    mass_defect, defect, log_weights = _skew(weight), _skew(matrix), np.zeros(len(free), np.longdouble)
    if mass_defect > ASYMMETRY:
        raise ValueError("the mass is not symmetric")
    if defect > _ASSEMBLY_NOISE and not paired and is_diagonal(weight):
        found = symmetrize(comm, local_rows(matrix), local_rows(_transposed(matrix)))
        if found.defect < defect:
            matrix, log_weights, defect = from_local_rows(comm, found.rows, len(free)), found.logarithms, found.defect
        cause = "its ratios A_ij / A_ji do not multiply to 1 around a cycle"
        cause = cause if found.signs_agree else "some entries A_ij and A_ji differ in sign, or only one is zero"
    else:
        cause = "none is sought for a complex one" if paired else "it would need a diagonal mass"
    if defect > ASYMMETRY:
        raise ValueError(f"the operator is not symmetric, and has no diagonal symmetrizer: {cause}")

    matrix, weight = _symmetric_part(matrix), _symmetric_part(weight)
    rounding = product_rounding(matrix, weight) + defect + mass_defect
    vectors = _divided(comm, vectors / scales.array_r[:, None], log_weights)
    return Pencil(MatrixOperator(matrix), MatrixOperator(weight), vectors, unit, float(rounding), log_weights)


def require_real_build() -> None:
    if NATIVE_COMPLEX:
        raise ValueError("eigenvalue enclosures need a real PETSc build: on a complex one, MUMPS gives no inertia")


def _system(operator: Bilinear, bcs: Conditions, *, is_complex: bool) -> System:
    require_real_build()
    options = SolverOptions.read(None, None)
    if isinstance(operator, ufl.Form):
        return real_system(operator, bcs, options=options, mat_type="aij", definite=False)
    if bcs is not None:
        raise ValueError("bcs apply to a form: take the fixed rows and columns out of a matrix instead")
    return matrix_system(operator, None, options, is_complex=is_complex, definite=False, cache=None)


def _is_complex(given: Field | Bilinear) -> bool:
    return (isinstance(given, np.ndarray | list | tuple) or scipy.sparse.issparse(given)) and np.iscomplexobj(given)


def _restricted(system: System, free: NDArray, name: str) -> PETSc.Mat:
    """A copy without the Dirichlet unknowns, whose rows would add eigenvalues of their own."""
    kept = PETSc.IS().createGeneral((free + system.stored.rows.start).astype(PETSc.IntType), comm=system.comm)
    matrix = system.stored.assembled().createSubMatrix(kept, kept)
    if anywhere(system.comm, not np.isfinite(matrix.getValuesCSR()[2]).all()):
        raise ValueError(f"{name} is not finite: it holds a NaN or an infinity")
    return matrix


def read_vectors(system: System, vector: Field, free: NDArray) -> Block:
    block = system.unknowns.functions(vector, "vector")
    if block.shape[1] != 1:
        raise ValueError(f"expected one approximate eigenvector, got {block.shape[1]}")
    block = (as_pairs(block * [1, 1j]) if system.unknowns.paired else block)[free]
    largest = largest_entries(system.comm, block)[0]
    if largest == 0:
        raise ValueError("the vector is zero" + " off the Dirichlet boundary" * bool(system.forms and system.forms.bcs))
    return block / largest


def _divided(comm: MPI.Intracomm, vectors: Block, logarithms: NDArray) -> Block:
    """S^-1 vectors, scaled to a largest entry of about 1."""
    with np.errstate(divide="ignore"):
        sizes = np.log(np.abs(vectors).max(axis=1)) - logarithms
    largest = comm.allreduce(sizes.max(initial=-np.inf), MPI.MAX)
    return (vectors * np.exp(np.where(sizes > -np.inf, -logarithms - largest, 0))[:, None]).astype(float, order="F")


def _transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.transpose(PETSc.Mat())


def _norm(matrix: PETSc.Mat) -> float:
    return matrix.norm(PETSc.NormType.INFINITY)


def _skew(matrix: PETSc.Mat) -> float:
    return _norm(matrix - _transposed(matrix)) / 2


def _symmetric_part(matrix: PETSc.Mat) -> PETSc.Mat:
    return (matrix + _transposed(matrix)) * 0.5

"""Check a user's form or matrix, and make a system of it."""

import os
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fem.broken_forms import CellLayout, CellOperator, NormalOperator, inverse_roots
from ..fem.conditions import Conditions, conditions_on, constrained_rows
from ..fem.constraints import Constraints, Nullspace, nullspace_basis
from ..fem.form_operator import FormOperator
from ..fem.forms import l2_form
from ..fem.spaces import FunctionSpace, is_broken, is_on_one_mesh, is_restricted
from ..fem.unknowns import ArrayUnknowns, FunctionSpaceUnknowns, Unknowns
from ..linalg.blocks import column_scales
from ..linalg.definite import random_vectors
from ..linalg.operators import MatrixOperator, Operator, from_local_rows, local_rows
from ..linalg.pairs import NATIVE_COMPLEX, real_form
from ..linalg.parallel import anywhere
from ..linalg.solvers import Options
from .cache import Cache
from .least_squares import LeastSquaresSystem, unseen_rows
from .options import FormSystem, SolverOptions
from .system import System

SquareMatrix: TypeAlias = scipy.sparse.sparray | NDArray | PETSc.Mat
Bilinear: TypeAlias = ufl.Form | SquareMatrix  # a matrix if the problem is given as one


def form_system(
    form: ufl.Form,
    bcs: Conditions,
    nullspace: Nullspace,
    options: SolverOptions,
    *,
    mat_type: str | None,
    compiler_parameters: Options | None,
    is_complex: bool,
    definite: bool,
    cache: str | os.PathLike | None,
    broken_norm: ufl.Form | None = None,
) -> System:
    """With a `broken_norm` on the test space, that space need not be the trial space."""
    test_space, space = _spaces_of(form)
    forms = FormSystem(form, conditions_on(space, bcs), nullspace, dict(compiler_parameters or {}) or None)
    mat_type = mat_type or options.parameters.get("mat_type", "matfree")
    if mat_type not in ("matfree", "aij", "baij", "nest"):
        raise ValueError(f"mat_type must be 'matfree' or an assembled type such as 'aij', got {mat_type!r}")
    folder = None if cache is None else Cache(cache, space.comm)
    if broken_norm is not None:
        if nullspace is not None:
            raise ValueError("the BrokenTest geometry takes no nullspace: fix one unknown by a boundary condition")
        if is_complex and not NATIVE_COMPLEX:
            raise ValueError("on a real PETSc build the BrokenTest geometry takes the real form: leave out is_complex")
        return _least_squares_system(forms, broken_norm, options, folder, assembles=mat_type != "matfree")
    if space != test_space:
        raise ValueError(
            "the form is not symmetric, or even square: its test and trial spaces must be the same, "
            "unless the geometry is srfire.geometry.BrokenTest"
        )
    unknowns = FunctionSpaceUnknowns(space, forms.compiler_parameters, is_complex=is_complex)
    shell = FormOperator(form, forms.bcs, forms.compiler_parameters)
    stored = shell if mat_type == "matfree" else MatrixOperator(shell.assembled())
    constraints = Constraints(unknowns.comm, _fixed(unknowns, shell.constrained), nullspace_basis(unknowns, nullspace))
    return _complex_linear(System(unknowns, stored, constraints, options, forms, definite, folder))


def _least_squares_system(
    forms: FormSystem, norm: ufl.Form, options: SolverOptions, cache: Cache | None, *, assembles: bool
) -> System:
    test_space, space = _spaces_of(forms.form)
    if not all(map(is_broken, test_space)):
        raise ValueError("the test space is not broken: each of its elements must be discontinuous, such as DG")
    if not (is_on_one_mesh(space) and is_on_one_mesh(test_space) and space[0].mesh() is test_space[0].mesh()):
        raise ValueError("the BrokenTest geometry needs all fields on one mesh, and no symmetric tensor among them")
    _require_bilinear(norm, test_space, "the test norm", "the form's test space")
    tests, trials, parameters = CellLayout(test_space), CellLayout(space), forms.compiler_parameters
    whitener = inverse_roots(CellOperator.of(norm, tests, tests, parameters, "the test norm"), "the test norm")
    form = CellOperator.of(forms.form, tests, trials, parameters, "the form")
    boundary_rows = constrained_rows(space, forms.bcs)
    fixed = np.union1d(boundary_rows, unseen_rows(form))
    unknowns = FunctionSpaceUnknowns(space, parameters)
    normal = NormalOperator(form.like(whitener.matrices @ form.matrices), fixed)
    return LeastSquaresSystem(
        unknowns=unknowns,
        stored=normal,
        constraints=Constraints(space.comm, fixed, nullspace_basis(unknowns, None)),
        options=options,
        forms=forms,
        definite=False,
        cache=cache,
        test_unknowns=FunctionSpaceUnknowns(test_space, parameters),
        form=form,
        whitener=whitener,
        boundary_rows=boundary_rows,
        assembles=assembles,
    )


def matrix_system(
    matrix: SquareMatrix,
    nullspace: Nullspace,
    options: SolverOptions,
    *,
    is_complex: bool,
    definite: bool,
    cache: str | os.PathLike | None,
) -> System:
    comm, rows = _rows_of(matrix)
    unknowns = ArrayUnknowns(comm, rows.shape[0], is_complex=is_complex or rows.dtype.kind == "c")
    constraints = Constraints(comm, np.zeros(0, int), nullspace_basis(unknowns, nullspace))
    folder = None if cache is None else Cache(cache, comm)
    return System(unknowns, _stored(unknowns, rows), constraints, options, None, definite, folder)


def norm_system(system: System, norm: Bilinear | None, name: str = "the norm") -> System:
    """An inner product on the system's free unknowns: a form, a matrix, or None for L2 (Euclidean for a matrix)."""
    unknowns, forms = system.unknowns, system.forms
    constraints = replace(system.constraints, nullspace=system.constraints.nullspace[:, :0])
    options = SolverOptions.read(None, f"{system.options.prefix}norm_", system.options.ensemble)
    if norm is None and forms is None:
        identity = scipy.sparse.eye_array(unknowns.local_size, system.operator.size, k=unknowns.rows.start)
        return System(unknowns, _stored(unknowns, identity.tocsr()), constraints, options, None, True, system.cache)
    norm = l2_form(unknowns.function_space, system.trace_fields) if norm is None else norm
    stored, forms = operator_like(system, norm, name), forms and replace(forms, form=norm, nullspace=None)
    if forms and isinstance(system.stored, MatrixOperator):
        stored = MatrixOperator(stored.assembled())
    found = System(unknowns, stored, constraints, options, forms, True, system.cache)
    return _complex_linear(found) if forms else found


def operator_like(system: System, given: Bilinear, name: str) -> Operator:
    """Another form on the system's space and conditions, or another matrix of its size."""
    if system.forms is None:
        return _stored(system.unknowns, _matching_rows(given, system.operator, name))
    _require_bilinear(given, system.unknowns.function_space, name, "the problem's")
    return FormOperator(given, system.forms.bcs, system.forms.compiler_parameters)


def _require_bilinear(norm: object, space: FunctionSpace, name: str, owner: str) -> None:
    if not isinstance(norm, ufl.Form) or len(norm.arguments()) != 2:
        raise TypeError(f"{name} must be given as a UFL bilinear form, got {type(norm).__name__}")
    if any(argument.function_space() != space for argument in norm.arguments()):
        raise ValueError(f"{name} lives on another function space than {owner}")


def _spaces_of(form: ufl.Form) -> tuple[FunctionSpace, FunctionSpace]:
    """The test space and the trial space."""
    if not isinstance(form, ufl.Form):
        raise TypeError(f"a problem needs a UFL bilinear form, got {type(form).__name__}; see Problem.from_matrix")
    if len(form.arguments()) != 2:
        raise ValueError(f"a problem needs a bilinear form, but this one has {len(form.arguments())} arguments")
    test_space, space = (argument.function_space() for argument in form.arguments())
    if any(field.ufl_element().family() == "Real" for field in (*space, *test_space)):
        raise ValueError("a 'Real' field is not supported: declare a nullspace instead of a multiplier")
    if any(map(is_restricted, (*space, *test_space))):
        raise ValueError("a restricted function space is not supported: use the whole space, with bcs")
    return test_space, space


def _fixed(unknowns: Unknowns, stored_rows: NDArray) -> NDArray:
    if not unknowns.paired:
        return stored_rows
    rows = np.unique(stored_rows // 2)
    if anywhere(unknowns.comm, 2 * len(rows) != len(stored_rows)):
        raise ValueError("a complex problem's boundary conditions must fix real and imaginary parts together")
    return rows


def _complex_linear(system: System) -> System:
    if system.unknowns.paired:
        images = system.operator.apply(random_vectors(system.operator, 1) * [1, 1j])
        defect = np.abs(images[:, 1] - 1j * images[:, 0])
        if anywhere(system.comm, np.any(defect > 1e-11 * column_scales(system.comm, images)[0])):
            raise ValueError("the form is not complex-linear: it does not commute with i. See srfire.complex_form")
    return system


def _rows_of(matrix: SquareMatrix) -> tuple[MPI.Intracomm, scipy.sparse.csr_array]:
    """A copy of this rank's rows."""
    if not (isinstance(matrix, PETSc.Mat | np.ndarray) or scipy.sparse.issparse(matrix)):
        raise TypeError(f"expected a SciPy sparse matrix or a PETSc Mat, got {type(matrix).__name__}")
    shape = matrix.getSize() if isinstance(matrix, PETSc.Mat) else matrix.shape
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        raise ValueError(f"the matrix must be square and not empty, but has shape {shape}")
    if isinstance(matrix, PETSc.Mat):
        if matrix.getType() in ("python", "shell") or not matrix.assembled:
            raise TypeError("a PETSc Mat must be an assembled matrix: pass the form itself for a matrix-free one")
        return matrix.comm.tompi4py(), local_rows(matrix.convert("aij", PETSc.Mat()))
    if matrix.dtype.kind not in "biufc":
        raise TypeError(f"the matrix must hold numbers, but holds {matrix.dtype}")
    rows = scipy.sparse.csr_array(matrix, dtype=complex if matrix.dtype.kind == "c" else float, copy=True)
    rows.sum_duplicates()
    return MPI.COMM_SELF, rows


def _matching_rows(norm: SquareMatrix, operator: Operator, name: str) -> scipy.sparse.csr_array:
    rows = _rows_of(norm)[1]
    if rows.shape[0] == operator.size:
        rows = rows[operator.rows.start : operator.rows.stop]
    if anywhere(operator.comm, rows.shape != (operator.local_size, operator.size)):
        raise ValueError(f"{name}'s matrix must have the size ({operator.size}) and the layout of the problem's")
    return rows


def _stored(unknowns: Unknowns, rows: scipy.sparse.csr_array) -> MatrixOperator:
    if rows.dtype.kind == "c" and not unknowns.is_complex:
        raise TypeError("the norm is complex, and the problem is real: pass is_complex=True")
    # PETSc's own factorizations need every diagonal entry stored, if only as a zero.
    entries, places = rows.tocoo(), np.arange(unknowns.local_size)
    indices = np.hstack([entries.coords, [places, places + unknowns.rows.start]])
    rows = scipy.sparse.csr_array((np.append(entries.data, 0 * places), tuple(indices)), shape=rows.shape)
    rows = real_form(rows) if unknowns.paired else rows
    return MatrixOperator(from_local_rows(unknowns.comm, rows, rows.shape[0]))

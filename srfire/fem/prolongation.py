"""Sparse matrices that put one finite element space into another."""

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from petsc4py import PETSc

from ..linalg.noise import check_normals
from ..linalg.operators import from_local_rows, local_rows, multiply
from ..linalg.parallel import owned_range
from .forms import Expression
from .spaces import FunctionSpace, field_rows, is_function_space, local_size
from .values import set_values

_ROUNDING = 1e-12  # of a row's largest entry


def prolongation(coarse: FunctionSpace, fine: FunctionSpace) -> PETSc.Mat:
    """The matrix that writes each function of one space in the basis of another. Mixed spaces go field by field.

    Args:
        coarse, fine: the second must contain the first, by a higher degree, a refined mesh, or both.

    Returns:
        A sparse matrix, with a column for each coarse unknown.

    Raises:
        TypeError, ValueError: unless they are function spaces with the same fields, and nested.
    """
    if not (is_function_space(coarse) and is_function_space(fine)):
        raise TypeError(f"expected two function spaces, got {type(coarse).__name__} and {type(fine).__name__}")
    if [field.value_shape for field in coarse] != [field.value_shape for field in fine]:
        raise ValueError("the coarse space must have the fine one's fields, each of the same shape")
    blocks = [
        _embedding(fd.TrialFunction(source.collapse()), target.collapse(), "the coarse space")
        for source, target in zip(coarse, fine, strict=True)
    ]
    return _nest([[block if i == j else None for j in range(len(blocks))] for i, block in enumerate(blocks)])


def gradients(potentials: FunctionSpace, space: FunctionSpace) -> PETSc.Mat:
    """The gradient of each basis function of `potentials`, as a function in the one H(curl) field of `space`."""
    curls = [field.ufl_element().sobolev_space == fd.HCurl for field in space]
    if sum(curls) != 1 or len(potentials) > 1 or potentials.value_shape:
        raise ValueError("potentials must be a scalar space, for a problem that has exactly one H(curl) field")
    gradient, columns = fd.grad(fd.TrialFunction(potentials)), local_size(potentials)
    blocks = []
    for field, rows, is_curl in zip(space, field_rows(space), curls, strict=True):
        if is_curl:
            blocks.append([_embedding(gradient, field.collapse(), "the potentials' gradients")])
        else:
            empty = scipy.sparse.csr_array((rows.stop - rows.start, potentials.dim()))
            blocks.append([from_local_rows(space.comm, empty, columns)])
    return _nest(blocks)


def _embedding(expression: Expression, target: FunctionSpace, name: str) -> PETSc.Mat:
    """Interpolation keeps the norm of a random function only if it loses nothing."""
    (argument,) = ufl.algorithms.extract_arguments(expression)
    source, comm = argument.function_space(), target.comm
    interpolation = fd.assemble(fd.interpolate(expression, target), mat_type="aij").petscmat
    rows = local_rows(interpolation)
    limits = _ROUNDING * abs(rows).max(axis=1).toarray()
    rows.data[np.abs(rows.data) <= np.repeat(limits, np.diff(rows.indptr))] = 0
    rows.eliminate_zeros()
    matrix = from_local_rows(comm, rows, interpolation.getLocalSize()[1])

    values = check_normals(owned_range(comm, matrix.getLocalSize()[1]))
    function, image = fd.Function(source), fd.Function(target)
    set_values(function, values[:, 0])
    set_values(image, multiply(matrix, values)[:, 0])
    before, after = (
        fd.assemble(fd.inner(f, f) * fd.dx(space.mesh())).real
        for f, space in ((fd.replace(expression, {argument: function}), source), (image, target))
    )
    if abs(after - before) > 1e-9 * before:
        raise ValueError(f"the spaces are not nested: {target.ufl_element()} does not hold {name}")
    return matrix


def _nest(blocks: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
    first = blocks[0][0]
    assert first is not None
    return first if len(blocks) == 1 else PETSc.Mat().createNest(blocks, comm=first.comm).convert("aij")

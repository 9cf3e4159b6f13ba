"""Assembled PETSc matrices, as NumPy and SciPy use them."""

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from petsc4py import PETSc


def as_scipy(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """This rank's rows."""
    return scipy.sparse.csr_array(matrix.getValuesCSR()[::-1], shape=(matrix.getLocalSize()[0], matrix.getSize()[1]))


def times(matrix: PETSc.Mat, block: NDArray) -> NDArray:
    """The product with each column. Both blocks hold this rank's rows."""
    vector, image = matrix.createVecs()
    images = np.empty((image.getLocalSize(), block.shape[1]), PETSc.ScalarType, order="F")
    for column, values in zip(images.T, block.T, strict=True):
        vector.array_w[:] = values
        matrix.mult(vector, image)
        column[:] = image.array_r
    return images

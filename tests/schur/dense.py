"""A geometry on a dense matrix, real or complex, for testing the engine without PETSc."""

import numpy as np
from mpi4py import MPI


class DenseGeometry:
    comm = MPI.COMM_SELF
    rounding = 1e-15

    def __init__(self, size, dtype, seed):
        self.local_size, self.dtype, self._random = size, dtype, np.random.default_rng(seed)
        rotation = np.linalg.qr(self.draw(size))[0]
        self.matrix = (rotation * np.logspace(-2, 2, size)) @ rotation.conj().T
        self.root = np.linalg.cholesky(self.matrix).conj().T
        self.applications = 0

    def draw(self, columns):
        real, imaginary = self._random.normal(size=(2, self.local_size, columns))
        return real + 1j * imaginary if self.dtype is complex else real

    def admit(self, functions):
        pass

    def dual(self, functions):
        self.applications += functions.shape[1]
        return self.matrix @ functions

    def images(self, basis, duals):
        return duals

    def innovation_images(self, incumbent, candidates):
        basis = np.linalg.qr(self.root @ incumbent)[0]
        images = self.root @ candidates
        return images - basis @ (basis.conj().T @ images)

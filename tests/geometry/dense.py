"""A nonsymmetric indefinite matrix, and each geometry's M by dense algebra."""

import numpy as np

from srfire import geometry

from ..pdes import spd_matrix

SIZE = 50
MASS = np.diag(np.linspace(0.5, 2, SIZE))
RIESZ = spd_matrix(SIZE, 7).toarray()


def draw(dtype, seed, *counts):
    random = np.random.default_rng(seed)
    parts = [random.normal(size=(2, SIZE, count)) for count in counts]
    return [part[0] + 1j * part[1] if dtype is complex else part[0] for part in parts]


def operator(dtype):
    (bands,) = draw(dtype, 0, 4)
    shift = np.diag(np.where(np.arange(SIZE) % 3, 3, -3))
    return shift + sum(np.diag(bands[: SIZE - abs(k), i], k) for i, k in enumerate((-6, -1, 1, 6)))


def ilu0(matrix):
    factors, pattern = matrix.copy(), matrix != 0
    for k in range(SIZE):
        factors[k + 1 :, k] /= factors[k, k]
        factors[k + 1 :, k + 1 :] -= np.outer(factors[k + 1 :, k], factors[k, k + 1 :]) * pattern[k + 1 :, k + 1 :]
    return (np.tril(factors, -1) + np.eye(SIZE)) @ np.triu(factors)


def deflated(matrix, modes):
    scale = np.diag(MASS.diagonal() ** -0.5)
    left, values, _ = np.linalg.svd(scale @ matrix @ scale)
    return (left / np.minimum(values, values[-modes - 1])).conj().T @ scale


# Each geometry with a function from the matrix to P, where M = P* P.
WHITENERS = {
    "test norm": (geometry.TestNorm(RIESZ), lambda matrix: np.linalg.inv(np.linalg.cholesky(RIESZ))),
    "diagonal test norm": (geometry.TestNorm(MASS), lambda matrix: np.linalg.inv(np.sqrt(MASS))),
    "raw": (geometry.RawResidual(), lambda matrix: np.eye(SIZE)),
    "ideal": (geometry.Ideal(MASS), lambda matrix: np.sqrt(MASS) @ np.linalg.inv(matrix)),
    "deflation": (geometry.Deflation(6, MASS), lambda matrix: deflated(matrix, 6)),
    "incomplete": (
        geometry.IncompleteFactorization(0, MASS),
        lambda matrix: np.sqrt(MASS) @ np.linalg.inv(ilu0(matrix)),
    ),
}


def least_residuals(whitener, matrix, basis, loads):
    """Each load's least relative residual in the span."""
    images, targets = np.linalg.qr(whitener @ matrix @ basis)[0], whitener @ loads
    return np.linalg.norm(targets - images @ (images.conj().T @ targets), axis=0) / np.linalg.norm(targets, axis=0)

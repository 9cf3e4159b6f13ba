"""Block CG and block GMRES, against dense solves."""

import numpy as np
import pytest
import scipy.sparse.linalg
from mpi4py import MPI

from srfire.linalg.block_cg import block_cg
from srfire.linalg.block_gmres import block_gmres
from srfire.linalg.iteration import Equations, Progress, Stopping, as_product
from srfire.linalg.solvers import SolverError

both = pytest.mark.parametrize("method", [block_cg, block_gmres], ids=["cg", "gmres"])


def matrix_for(method, size, random, condition=1e3, dtype=float):
    def normal():
        entries = random.normal(size=(size, size))
        return entries + 1j * random.normal(size=(size, size)) if dtype is complex else entries

    vectors = np.linalg.qr(normal())[0]
    matrix = vectors * np.geomspace(1, condition, size) @ vectors.conj().T
    return matrix + (method is block_gmres) * (lambda skew: skew - skew.conj().T)(normal()) / size**0.5


def solve(method, matrix, loads, comm=MPI.COMM_SELF, preconditioner=None, nullspace=None, **stopping):
    """Each rank has some rows, and the first of several has none."""
    rows = np.array_split(np.arange(len(matrix)), max(comm.size - 1, 1))[comm.rank - 1][
        : None if comm.rank or comm.size == 1 else 0
    ]
    weights = 1 / matrix.diagonal().real if preconditioner is None else preconditioner
    apply = as_product(lambda block: matrix[rows] @ np.vstack(comm.allgather(block)))
    equations = Equations(comm, apply, lambda _: as_product(lambda block: weights[rows, None] * block), nullspace)
    solutions, progress = (
        np.zeros(loads[rows].shape, matrix.dtype, "F"),
        Progress(Stopping(**{"rtol": 1e-10} | stopping)),
    )
    method(equations, loads[rows].astype(matrix.dtype), solutions, progress)
    return np.vstack(comm.allgather(solutions)), progress


def shares_left(matrix, loads, solutions):
    """Of the preconditioned residuals."""
    left, whole = (np.linalg.norm(r / matrix.diagonal()[:, None], axis=0) for r in (loads - matrix @ solutions, loads))
    return left / np.where(whole > 0, whole, 1)


@pytest.mark.parallel([1, 3])
@both
@pytest.mark.parametrize("dtype", [float, complex])
def test_each_column_reaches_its_own_tolerance_whatever_the_others_are(method, dtype):
    random = np.random.default_rng(0)
    matrix, loads = matrix_for(method, 150, random, dtype=dtype), random.normal(size=(150, 8))
    loads[:, 1], loads[:, 2], loads[:, 3] = 0, loads[:, 0], loads[:, 0] + 1e-9 * loads[:, 3]
    loads[:, 4:6] *= [1e-30, 1e30]
    solutions, _ = solve(method, matrix, loads, MPI.COMM_WORLD)
    assert shares_left(matrix, loads, solutions).max() <= 1.05e-10 and not solutions[:, 1].any()


@both
@pytest.mark.parametrize("seed", range(12))
def test_blocks_of_any_rank_on_spaces_of_any_size(method, seed):
    random = np.random.default_rng(seed)
    size, width = random.choice([1, 3, 20, 90]), random.choice([1, 5, 32])
    rank, rtol = random.integers(1, width + 1), random.choice([1e-3, 1e-7, 1e-11])
    matrix = matrix_for(method, size, random, 100) * 10 ** random.uniform(-20, 20)
    loads = random.normal(size=(size, rank)) * np.geomspace(1, 1e-12, rank) @ random.normal(size=(rank, width))
    assert shares_left(matrix, loads, solve(method, matrix, loads, rtol=rtol)[0]).max() <= 1.05 * rtol


def test_one_column_takes_the_steps_of_plain_cg_and_a_block_far_fewer():
    random, steps = np.random.default_rng(0), []
    matrix, loads = matrix_for(block_cg, 400, random), random.normal(size=(400, 16))
    scipy.sparse.linalg.cg(matrix, loads[:, 0], rtol=1e-10, callback=steps.append)
    alone, together = (solve(block_cg, matrix, b, preconditioner=np.ones(400))[1] for b in (loads[:, :1], loads))
    assert alone.iterations == pytest.approx(len(steps), rel=0.02) and together.iterations < len(steps) / 4


@both
def test_dependent_and_converged_columns_cost_next_to_nothing(method):
    random = np.random.default_rng(0)
    matrix, hard = matrix_for(method, 300, random, 100), random.normal(size=(300, 2))
    modes = np.linalg.eigh(matrix)[1][:, :6] if method is block_cg else np.zeros((300, 6))
    alone, dependent, easy = (
        solve(method, matrix, loads, preconditioner=np.ones(300))[1].products
        for loads in (hard, hard @ random.normal(size=(2, 8)), np.hstack([hard, modes]))
    )
    assert max(dependent, easy) <= 1.2 * alone


def test_cg_can_stop_by_the_residual_itself():
    random = np.random.default_rng(0)
    matrix, loads, sizes = matrix_for(block_cg, 200, random), random.normal(size=(200, 3)), np.geomspace(1, 1e4, 200)
    solutions, _ = solve(block_cg, matrix, loads, rtol=1e-4, row_sizes=sizes)
    left, whole = (np.linalg.norm(r / sizes[:, None], axis=0) for r in (loads - matrix @ solutions, loads))
    assert 1e-5 < (left / whole).max() <= 1e-4


@both
def test_a_nullspace_stays_out(method):
    random, ones = np.random.default_rng(0), np.full((40, 1), 40**-0.5)
    projector = np.eye(40) - ones @ ones.T
    matrix, loads = projector @ matrix_for(method, 40, random) @ projector, projector @ random.normal(size=(40, 12))
    solutions, _ = solve(method, matrix, loads, nullspace=ones)
    assert solutions == pytest.approx(np.linalg.pinv(matrix, 1e-10) @ loads, abs=1e-7)


def test_each_failure_has_its_cause():
    random = np.random.default_rng(0)
    matrix, loads, ones = matrix_for(block_cg, 60, random), random.normal(size=(60, 4)), np.ones(60)
    with pytest.raises(SolverError, match="without positive energy"):
        solve(block_cg, matrix - 1.05 * np.eye(60), loads)
    with pytest.raises(SolverError, match="INDEFINITE_PC"):
        solve(block_cg, matrix, loads, preconditioner=np.repeat([1.0, -1.0], 30))
    for method in (block_cg, block_gmres):
        with pytest.raises(SolverError, match="after 3 iterations"):
            solve(method, matrix, loads, max_iterations=3)
        with pytest.raises(SolverError, match="NANORINF"):
            solve(method, np.nan * matrix, loads, preconditioner=ones)

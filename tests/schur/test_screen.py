import numpy as np
import pytest
import scipy.sparse

from srfire.schur.incumbent import Incumbent
from srfire.schur.pools import DensePool, JoinedPool
from srfire.schur.residuals import Residuals
from srfire.schur.screen import SwapScreen
from srfire.schur.selection import lost_directions
from srfire.schur.sparse_pool import Lattice, SparsePool

from ..pdes import galerkin_errors, spd_matrix
from .dense import DenseGeometry


def objective(geometry, basis, loads, scales):
    return scales**2 @ galerkin_errors(geometry.matrix, basis, loads)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("load_count", [3, 80])
def test_downdated_gains_are_the_expected_gains(dtype, load_count):
    geometry = DenseGeometry(30, dtype, seed=load_count)
    old, added, candidates, loads = (geometry.draw(count) for count in (2, 3, 7, load_count))
    scales = np.linspace(0.1, 2, load_count)
    residuals = Residuals(Incumbent.spanning(geometry, old), loads, scales)
    screen = SwapScreen(
        DensePool(geometry.comm, candidates), residuals, np.linalg.norm(geometry.root @ candidates, axis=0)
    )
    new = residuals.incumbent.innovate(added)
    coefficients = new.products(geometry.comm, loads) * scales
    residuals.accept(*new.take_directions(), coefficients)

    basis = np.hstack([old, added])
    after = [objective(geometry, np.column_stack([basis, c]), loads, scales) for c in candidates.T]
    assert screen.gains() == pytest.approx(objective(geometry, basis, loads, scales) - np.array(after))

    without_first = np.hstack([old, added[:, 1:]])
    swapped = [objective(geometry, np.column_stack([without_first, c]), loads, scales) for c in candidates.T]
    lost = np.pad(lost_directions(new.coordinates)[:, 0], (2, 0))
    assert screen.swap_gains(lost) == pytest.approx(
        objective(geometry, basis, loads, scales) - np.array(swapped), rel=1e-4
    )


@pytest.mark.parametrize(("period", "applications"), [(3, 6), (1, 62)])
def test_sparse_norms_are_exact_whether_or_not_the_colouring_is_right(period, applications):
    geometry = DenseGeometry(60, float, 0)
    geometry.matrix = spd_matrix(60).toarray()
    pool = SparsePool(
        geometry.comm, scipy.sparse.eye_array(60), Lattice(np.zeros(60, int), np.arange(60)[:, None], period)
    )
    assert pool.squared_norms(geometry) == pytest.approx(geometry.matrix.diagonal())
    assert geometry.applications == applications


def test_joined_pools_keep_the_order_asked_for():
    geometry = DenseGeometry(10, float, 0)
    block = geometry.draw(7)
    pool = JoinedPool([DensePool(geometry.comm, block[:, :3]), DensePool(geometry.comm, block[:, 3:])])
    assert np.array_equal(pool.columns(np.array([5, 0, 6, 2])), block[:, [5, 0, 6, 2]])
    assert np.allclose(pool.products(block), block.T @ block)

"""The candidate tree's bounds against dense algebra, and its selections against the flat screen's."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import srfire as sr
from srfire.candidates import Bubbles, Hats, local
from srfire.linalg.dense import largest
from srfire.refinement import audit
from srfire.schur.incumbent import Incumbent
from srfire.schur.residuals import Residuals
from srfire.schur.screen import Screen
from srfire.schur.sparse_pool import SparsePool
from srfire.schur.tree import GainBounds, Reach
from srfire.schur.tree_screen import TreeScreen, all_norms, screen_of

from .. import pdes
from .dense import DenseGeometry

SIZE, CANDIDATES = 200, 700


def local_case(dtype, seed):
    """Short candidates of any scale, a rough operator, loads that fall off by many decades, and some of it spanned."""
    geometry, random = DenseGeometry(SIZE, dtype, seed), np.random.default_rng(seed)
    scales = 10 ** random.uniform(-2, 2, SIZE)
    geometry.matrix = scales[:, None] * pdes.spd_matrix(SIZE).toarray().astype(dtype) * scales
    geometry.root = np.linalg.cholesky(geometry.matrix).conj().T
    distances = np.abs(np.arange(SIZE)[:, None] - random.integers(SIZE, size=CANDIDATES))
    columns = geometry.draw(CANDIDATES) * (distances <= random.choice([0, 1, 5], CANDIDATES))
    columns *= 10 ** random.uniform(-6, 6, CANDIDATES)
    loads = geometry.draw(3) * scales[:, None] * np.exp(-distances[:, :1] / 5)
    residuals = Residuals(Incumbent.spanning(geometry, columns[:, :6]), loads, np.array([1.0, 0.1, 2.0]))
    norms = np.linalg.norm(geometry.root @ columns, axis=0)
    return geometry, columns, SparsePool(geometry.comm, scipy.sparse.csc_array(columns)), residuals, norms


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("seed", range(4))
def test_a_node_bounds_the_gain_of_every_candidate_below_it(dtype, seed):
    geometry, columns, pool, residuals, norms = local_case(dtype, seed)
    images = geometry.innovation_images(scipy.linalg.orth((columns / norms)[:, :6]), columns / norms)
    lengths = np.linalg.norm(images, axis=0)
    responses = np.linalg.solve(geometry.root.conj().T, residuals.loads * residuals.scales)
    gains = np.linalg.norm(images.conj().T @ responses, axis=1) ** 2 / np.where(lengths > 1e-6, lengths**2, np.inf)

    bounds = GainBounds(Reach(pool.tree, pool.matrix, norms), residuals)
    by_tier = [(bounds(tier, np.arange(len(best))), best) for tier, best in enumerate(pool.tree.by_node(gains))]
    noise = 1e-18 * gains.max()  # of the dense gains, which are squares
    assert len(by_tier) == 2 and all(np.all(bound >= best - noise) for bound, best in by_tier)
    assert np.mean(by_tier[0][0] < gains.max() / 100) > 0.25


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("count", [1, 7, 2 * CANDIDATES])
def test_the_tree_shortlists_what_the_flat_screen_does_as_the_space_grows(dtype, count):
    _, columns, pool, residuals, norms = local_case(dtype, count)
    screens, random = (Screen(pool, residuals, norms), TreeScreen(pool, residuals, norms)), np.random.default_rng(0)
    taken = np.arange(6)
    for _ in range(5):
        offered, costs, shortlists = random.random(CANDIDATES) < 0.7, random.uniform(1, 30, CANDIDATES), []
        for screen in screens:
            screen.retire(taken)
            indices, scores = screen.contenders(count, offered, costs)
            shortlists.append(indices[largest(scores, count)])
        assert np.array_equal(*shortlists)
        taken = shortlists[0][:2]
        residuals.absorb(columns[:, taken])


@cache
def laplace(cells):
    """It has the square's symmetries, so its gains tie."""
    return pdes.laplace(fd.UnitSquareMesh(cells, cells, quadrilateral=True))


def well(case, place, width):
    offset = fd.SpatialCoordinate(case.space.mesh()) - fd.Constant(place)
    return fd.inner(fd.exp(-fd.inner(offset, offset) / fd.Constant(width**2)), fd.TestFunction(case.space)) * fd.dx


def assert_alike(result, other):
    assert (result.status, len(result.history)) == (other.status, len(other.history))
    for cycle, twin in zip(result.history, other.history, strict=True):
        assert cycle.families == twin.families and cycle.alpha == pytest.approx(twin.alpha, rel=1e-8)
    probe = [well(laplace(32), (0.2, 0.7), 0.3)]  # it would tell a mirror image apart
    assert result.space.solve_many(probe).array == pytest.approx(other.space.solve_many(probe).array, abs=1e-10)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("selection", [sr.Bulk(screen=10), sr.Greedy()], ids=["bulk", "greedy"])
def test_a_refinement_is_the_flat_screens_with_its_ties_and_its_coverage(selection, monkeypatch):
    case = laplace(32)
    problem, loads = case.problem(), [well(case, (0.5, 0.5), 0.05)]

    def refine():
        families = [Hats(5, cost=lambda label: 1 + label[1] / 10), Bubbles(2, 3)]
        return sr.refine(problem, loads, 0, 23, families, selection=selection, marking=0.9)

    by_tree = refine()
    monkeypatch.setattr(local, "_LARGEST_WHOLE", 0)
    assert_alike(by_tree, refine())
    monkeypatch.undo()
    monkeypatch.setattr(audit, "screen_of", lambda *given: Screen(*given[:2], all_norms(*given)))
    assert_alike(by_tree, refine())


@pytest.mark.parallel([1, 3])
def test_a_rank_holds_its_share_of_the_pool_and_a_local_residual_visits_few(monkeypatch):
    case, screens = laplace(128), []
    monkeypatch.setattr(audit, "screen_of", lambda *given: screens.append(screen_of(*given)) or screens[-1])
    sr.refine(case.problem(), [well(case, (0.3, 0.6), 0.02)], 0, 30, [Hats(7)], marking=1)
    (screen,) = screens
    sharing, comm = screen._pool.sharing, fd.COMM_WORLD
    assert sharing.size == 127**2 and len(sharing.held) < 1.2 * sharing.size / comm.size
    assert comm.allreduce(np.count_nonzero(sharing.is_owned & ~screen._is_closed)) < sharing.size / 5

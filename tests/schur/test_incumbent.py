import numpy as np
import pytest

from srfire.linalg.dense import squares
from srfire.schur.incumbent import Incumbent

from ..pdes import galerkin_errors
from .dense import DenseGeometry


@pytest.fixture(params=[(dtype, seed) for dtype in (float, complex) for seed in range(5)], ids=str)
def geometry(request):
    return DenseGeometry(40, *request.param)


def test_widths_are_the_singular_values_of_the_projected_block(geometry):
    old, new = geometry.draw(6), geometry.draw(9)
    innovation = Incumbent.spanning(geometry, old).innovate(new)
    assert innovation.widths() == pytest.approx(np.linalg.svd(geometry.innovation_images(old, new), compute_uv=False))


def test_the_gain_is_the_decrease_in_squared_error(geometry):
    old, new, loads = geometry.draw(6), geometry.draw(4), geometry.draw(3)
    gains = squares(Incumbent.spanning(geometry, old).innovate(new).products(geometry.comm, loads), axis=0)
    before, after = (galerkin_errors(geometry.matrix, basis, loads) for basis in (old, np.hstack([old, new])))
    assert gains == pytest.approx(before - after)


def test_exact_redundancy_drops_out_at_any_scale(geometry):
    old, new = geometry.draw(5), geometry.draw(3)
    block = np.column_stack(
        [new * [1, 1e-150, 1e150], 7 * new[:, 0], new.sum(1) + old.sum(1), 1e30 * old[:, 2], 0 * new[:, 0]]
    )
    before = block.copy()
    assert Incumbent.spanning(geometry, old).innovate(block).rank == 3
    assert np.array_equal(block, before)


def test_nearly_dependent_candidates_keep_their_digits(geometry):
    old, base = geometry.draw(5), geometry.draw(1)
    sizes = np.logspace(-1, -8, 8)
    block = np.hstack([base, base + old[:, :1] + geometry.draw(8) * sizes])
    incumbent = Incumbent.spanning(geometry, old)
    innovation = incumbent.absorb(block)
    expected = np.linalg.svd(geometry.innovation_images(old, block), compute_uv=False)
    assert innovation.widths() == pytest.approx(expected, rel=1e-5, abs=0)
    assert np.allclose(incumbent.basis.conj().T @ geometry.matrix @ incumbent.basis, np.eye(14), atol=1e-12)
    rebuilt = incumbent.basis @ np.vstack([innovation.represented, innovation.coordinates]) * innovation.norms
    assert np.allclose(rebuilt, block, atol=1e-12)


def test_more_candidates_than_unknowns_span_everything(geometry):
    assert Incumbent.spanning(geometry, geometry.draw(100)).dim == 40


def test_a_copy_grows_on_its_own(geometry):
    original = Incumbent.spanning(geometry, geometry.draw(3))
    basis, copies = original.basis.copy(), [original.copy(), original.copy()]
    for copy in copies:
        copy.absorb(geometry.draw(2))
    assert np.array_equal(original.basis, basis)
    assert not np.allclose(copies[0].basis[:, 3:], copies[1].basis[:, 3:])


def test_negative_energy_is_refused(geometry):
    geometry.matrix = geometry.matrix - np.eye(40)
    with pytest.raises(ValueError, match="indefinite"):
        Incumbent.spanning(geometry, geometry.draw(40))

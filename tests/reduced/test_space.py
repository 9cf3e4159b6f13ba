import firedrake as fd
import numpy as np
import pytest
import scipy.sparse
from firedrake import ds, dx, inner

import srfire as sr

from .. import pdes


@pytest.fixture(scope="module")
def heat():
    case = pdes.case("heat")
    return case, sr.refine(case.problem(), case.loads(60), tol=0.02).space


@pytest.mark.parallel([1, 2])
def test_every_way_to_write_a_load_gives_the_same_answer(heat):
    case, space = heat
    v, (x, y) = fd.TestFunction(case.space), fd.SpatialCoordinate(case.space.mesh())
    source, flux = inner(x * y, v) * dx, inner(1, v) * ds(2)
    parts = fd.assemble(source), fd.assemble(flux)
    whole = fd.assemble(source + flux)
    values = whole.dat.data_ro.copy()
    expected = space.solve(source + flux)
    for load in (whole, parts[0] + flux, parts[0] + parts[1], 2 * whole - whole, values):
        solution = space.solve(load)
        assert fd.errornorm(expected.u, solution.u) < 1e-12 and solution.error == pytest.approx(expected.error)
    for block in (values[:, None], scipy.sparse.csr_array(values[:, None]), iter([whole])):
        assert np.allclose(space.solve_many(block).array[:, 0], expected.u.dat.data_ro)
    assert np.array_equal(whole.dat.data_ro, values)
    assert np.array_equal(parts[0].dat.data_ro, fd.assemble(source).dat.data_ro)


def test_a_generator_may_reuse_its_constant(heat):
    case, space = heat
    strength = fd.Constant(0)
    form = inner(strength, fd.TestFunction(case.space)) * dx

    def loads():
        for value in (1, 2, 3):
            strength.assign(value)
            yield form

    batch = space.solve_many(loads())
    assert np.allclose(batch.array, batch.array[:, :1] * [1, 2, 3]) and batch.array.any()
    assert len(list(batch)) == 3 and len(batch[1:]) == 2
    assert np.array_equal(batch[-1].u.dat.data_ro, batch.array[:, 2])
    assert len(space.solve_many([])) == 0


def test_a_zero_load_has_the_zero_solution_or_the_lift(heat):
    case, space = heat
    v = fd.TestFunction(case.space)
    for zero in (0 * v * dx(case.space.mesh()), inner(fd.Constant(0), v) * dx, fd.Cofunction(case.space.dual())):
        solution = space.solve(zero)
        assert (solution.error, solution.covered, fd.norm(solution.u)) == (0, True, 0)
    held = pdes.case("inhomogeneous")
    zero = fd.Cofunction(held.space.dual())
    solution = sr.refine(held.problem(), [zero]).space.solve(zero)
    assert solution.covered and held.error(zero, solution.u) < 1e-13


@pytest.mark.parallel([1, 2])
def test_an_uncovered_load_is_flagged_solved_in_full_or_absorbed(heat):
    case, space = heat
    covered, (sharp,) = case.loads(60), case.loads(1, seed=3, width=0.03)
    assert not space.solve(sharp).covered and space.solve(sharp, tol=2).covered
    near, far = space.solve_many([covered[0], sharp], fallback=True)
    assert (near.fell_back, far.fell_back, far.covered, far.guarantee) == (False, True, True, "exact")
    assert case.error(sharp, far.u) <= far.error < 1e-11
    assert space.solve(covered[0], tol=1e-9, fallback=True).fell_back

    assert sr.enrich(space, covered) is space
    larger = sr.enrich(space, [*covered[:3], sharp])
    assert larger.dim == space.dim + 1 and larger.solve(sharp).covered and not space.solve(sharp).covered
    assert larger.assess(space.functions(), [sharp]).rank == 0


@pytest.mark.parallel([1, 3])
def test_bad_loads_are_refused_on_every_rank(heat):
    case, space = heat
    poisoned, last = case.loads(1)[0], case.space.comm.rank == case.space.comm.size - 1
    poisoned.dat.data[-1:] = np.nan if last else 1
    floating = pdes.case("neumann")
    for load, error, cause in [
        (poisoned, ValueError, "load 1 is not finite"),
        (floating.loads(1)[0], ValueError, "another function space"),
        (inner(1, fd.TestFunction(floating.space)) * dx, ValueError, "another function space"),
        (case.form, ValueError, "2 arguments"),
        (fd.Function(case.space), TypeError, "linear form or a Cofunction"),
        (np.zeros(len(poisoned.dat.data_ro) + last), ValueError, "rows on this rank"),
    ]:
        for use in (space.solve_many, lambda loads: sr.refine(space.problem, loads)):
            with pytest.raises(error, match=cause):
                use([case.loads(1)[0], load])
    with pytest.raises(ValueError, match="solve_many"):
        space.solve(case.loads(2))
    with pytest.raises(ValueError, match="violates the nullspace"):
        sr.Space(floating.problem(), []).solve(inner(1e-20, fd.TestFunction(floating.space)) * dx)


@pytest.mark.parametrize("seed", range(5))
def test_assess_agrees_with_dense_algebra(seed):
    matrix, random = pdes.spd_matrix(40, seed).toarray(), np.random.default_rng(seed)
    old, new, loads = (random.normal(size=(40, count)) for count in (5, 4, 3))
    block, weights = np.column_stack([new, new[:, 0] + old[:, 1]]), np.array([0.2, 0.3, 0.5])
    space = sr.Space(sr.Problem.from_matrix(matrix), np.hstack([old, old]))
    found = space.assess(list(block.T), loads, weights=weights)

    innovation = block - old @ np.linalg.solve(old.T @ matrix @ old, old.T @ matrix @ block)
    gram = innovation.T @ matrix @ innovation
    spectrum = np.linalg.eigvalsh(gram)[:0:-1]
    # A difference of the two errors would carry more rounding than the margin that it is to check.
    products = innovation[:, :4].T @ loads
    decrease = np.sum(products * np.linalg.solve(gram[:4, :4], products), axis=0)
    errors = [pdes.galerkin_errors(matrix, basis, loads) for basis in (old, np.hstack([old, new]))]
    assert decrease == pytest.approx(errors[0] - errors[1], rel=1e-10)
    expected = np.trace(np.linalg.pinv(gram, 1e-10) @ innovation.T @ (loads * weights) @ loads.T @ innovation)
    assert (space.dim, found.rank) == (5, 4)
    assert found.widths == pytest.approx(np.sqrt(spectrum))
    assert (found.riesz_lower, found.riesz_upper, found.expected_gain) == pytest.approx(
        (spectrum[-1], spectrum[0], expected)
    )
    assert np.all(np.abs(found.gain - decrease) <= found.margin) and np.all(found.margin < 1e-9 * found.gain)
    nothing = space.assess(old, loads)
    assert (nothing.rank, nothing.riesz_lower, nothing.gain.any()) == (0, 0, False)


@pytest.mark.parametrize("seed", range(5))
def test_the_successive_riesz_bound_holds_the_spectrum(seed):
    matrix, random = pdes.spd_matrix(40, seed).toarray(), np.random.default_rng(seed)
    levels = [random.normal(size=(40, count)) for count in (3, 1, 4)]
    space = sr.Space(sr.Problem.from_matrix(matrix), [])
    bounds = space.riesz_bounds([*levels, levels[0]])
    synthesis = np.hstack(levels)
    spectrum = np.linalg.eigvalsh(synthesis.T @ matrix @ synthesis)
    assert spectrum[0] / 20 < bounds.lower <= spectrum[0] and spectrum[-1] <= bounds.upper < 20 * spectrum[-1]
    first = np.linalg.eigvalsh(levels[0].T @ matrix @ levels[0])[[0, -1]]
    assert len(bounds.levels) == 3 and bounds.levels[0] == pytest.approx(first)
    alone = space.riesz_bounds(levels[:1])
    assert (alone.lower, alone.upper) == pytest.approx(first)


def test_functions_lose_their_dirichlet_values_and_null_parts():
    case, floating = pdes.case("heat"), pdes.case("neumann")
    (function,) = sr.Space(case.problem(), [fd.Constant(1)]).functions()
    assert not function.dat.data_ro[case.bcs[0].nodes].any() and case.energy(function) == pytest.approx(1)
    x = fd.SpatialCoordinate(floating.space.mesh())[0]
    assert sr.Space(floating.problem(), [fd.Constant(3), x, x + 1]).dim == 1
    for bad, cause in [
        (x, "another mesh"),
        (fd.Constant((1, 2)), "shape"),
        (fd.TestFunction(case.space), "test or trial"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sr.Space(case.problem(), [bad])

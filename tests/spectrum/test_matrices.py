"""Enclosures for matrices, against dense eigenvalues."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

import srfire as sr
from srfire.linalg.operators import from_local_rows

pytestmark = pytest.mark.real_build
both_methods = pytest.mark.parametrize("method", ["lanczos", "bisection"])


def laplacian(size):
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)) * (size + 1) ** 2


def grid(size):
    return scipy.sparse.kronsum(laplacian(size), laplacian(size)).tocsr()


def convection(size, peclet):
    drift = scipy.sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(size, size))
    return laplacian(size) + peclet * (size + 1) / 2 * drift


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def near_lowest(matrix, distance, mass=None, seed=0):
    """The eigenvalues, and the lowest mode with so much of the others that it has that share of the gap as error."""
    values, modes = scipy.linalg.eigh(dense(matrix), dense(mass))
    mix = np.random.default_rng(seed).normal(size=len(values) - 1) / (values[1:] - values[0])
    mix *= np.sqrt(distance * (values[1] - values[0]) / (mix**2 @ (values[1:] - values[0])))
    return values, modes[:, 0] + modes[:, 1:] @ mix


def true_gap(matrix, vector, mass=None):
    matrix, mass = dense(matrix), np.eye(len(vector)) if mass is None else dense(mass)
    basis = scipy.linalg.null_space((mass @ vector).conj()[None])
    least = scipy.linalg.eigvalsh(*(basis.conj().T @ each @ basis for each in (matrix, mass)))[0]
    return least - (np.vdot(vector, matrix @ vector) / np.vdot(vector, mass @ vector)).real


def distributed(matrix, shares=None):
    comm, rows = fd.COMM_WORLD, scipy.sparse.csr_array(matrix)
    ends = np.linspace(0, rows.shape[0], comm.size + 1).astype(int) if shares is None else shares
    own = rows[ends[comm.rank] : ends[comm.rank + 1]]
    return from_local_rows(comm, own, own.shape[0])


def random_pencil(random):
    size, kind = int(random.integers(2, 40)), random.choice(["tridiagonal", "sparse", "dense", "complex"])
    matrix = random.normal(size=(size, size)) + (1j * random.normal(size=(size, size)) if kind == "complex" else 0)
    if kind != "dense":
        matrix = np.triu(np.tril(matrix, 1)) if kind == "tridiagonal" else matrix * (random.random(matrix.shape) < 0.2)
    matrix = matrix + matrix.conj().T + np.diag(random.normal(size=size) + random.choice([0, 1e3, -1e3]))
    mass = None
    if random.random() < 0.4:
        factor = np.diag(10 ** random.uniform(-1, 1, size)) @ (np.eye(size) + 0.6 * np.eye(size, k=1))
        matrix, mass = factor @ matrix @ factor.T if kind == "dense" else matrix, factor @ factor.T
    return matrix * 10 ** random.uniform(-8, 8), mass


@both_methods
@pytest.mark.parametrize("parameters", [None, {"pc_factor_mat_solver_type": "mumps"}])
def test_no_enclosure_misses_and_only_a_vector_without_a_gap_is_refused(method, parameters):
    random, outcomes = np.random.default_rng(1), []
    for seed in range(80):
        matrix, mass = random_pencil(random)
        values, vector = near_lowest(matrix, 10 ** random.choice([-30.0, -12, -6, -3, -1, -0.3, 0.3]), mass, seed)
        gap, noise = true_gap(matrix, vector, mass), 1e-9 * np.abs(values).max()
        try:
            found = sr.enclose_eigenvalue(
                scipy.sparse.csr_array(matrix), vector, mass, method=method, solver_parameters=parameters
            )
        except ValueError as error:
            assert "no positive gap" in str(error) and gap < noise
            outcomes.append("refused")
            continue
        assert found.lower <= values[0] <= found.upper
        assert 0 < found.gap <= gap <= found.gap_upper + 1e-3 * noise  # the dense gap is the less accurate
        assert found.gap_upper <= found.gap * (1 + 1e-7) + noise
        assert found.iterations <= 6 and (method == "bisection" or found.factorizations <= 4)
        outcomes.append("enclosed")
    assert outcomes.count("enclosed") > 50 and outcomes.count("refused") > 3


@both_methods
@pytest.mark.parametrize("matrix", [laplacian(60), grid(9)], ids=["tridiagonal", "grid"])
def test_both_ends_are_those_of_the_dense_theorem(matrix, method):
    values, vector = near_lowest(matrix, 0.05)
    vector /= np.linalg.norm(vector)
    rho, basis, gap = vector @ matrix @ vector, scipy.linalg.null_space(vector[None]), true_gap(matrix, vector)
    residual = basis.T @ (matrix @ vector)
    s = residual @ np.linalg.solve(basis.T @ matrix @ basis - rho * np.eye(len(residual)), residual)
    found = sr.enclose_eigenvalue(matrix, vector, method=method)
    assert (found.rayleigh, found.correction, found.gap) == pytest.approx((rho, s, gap), rel=1e-6)
    assert (rho - found.lower, rho - found.upper) == pytest.approx(
        (s, 2 * s / (1 + np.sqrt(1 + 4 * s / gap))), rel=1e-6
    )
    assert found.lower < values[0] < found.upper


def test_an_unfinished_solve_widens_the_interval_and_keeps_the_eigenvalue():
    values, vector = near_lowest(grid(12), 1e-3)
    widths = []
    for steps in (1, 2, 4, 40):
        found = sr.enclose_eigenvalue(grid(12), vector, shift=1e3, solver_parameters={"ksp_max_it": steps})
        assert found.lower <= values[0] <= found.upper and found.iterations <= steps
        widths.append(found.upper - found.lower)
    assert widths == sorted(widths, reverse=True) and widths[-1] < 1e-3 * widths[0]


def test_a_tiny_pivot_makes_the_factorization_pivot():
    matrix = np.diag([1.0, 5, 6, 7, 8]) + 0.3 * (1 - np.eye(5))
    counts = []
    for order in (np.roll(np.arange(5), turn) for turn in range(5)):
        found = sr.enclose_eigenvalue(matrix[np.ix_(order, order)], np.eye(5)[0][order])
        assert found.lower <= np.linalg.eigvalsh(matrix)[0] <= found.upper and found.factorizations <= 4
        assert found.gap == pytest.approx(true_gap(matrix, np.eye(5)[0]))
        counts.append(found.factorizations)
    assert max(counts) == 3 and min(counts) == 2  # only an early place for the first unknown needs the pivoting


@both_methods
@pytest.mark.parametrize("size", [15, 16, 63])
def test_a_square_whose_halves_share_its_second_eigenvalue(size, method):
    sine, values = np.sin(np.pi * np.arange(1, size + 1) / (size + 1)), np.linalg.eigvalsh(laplacian(size).toarray())
    found = sr.enclose_eigenvalue(grid(size), np.kron(sine, sine), method=method)
    assert found.lower <= 2 * values[0] <= found.upper
    assert found.gap <= values[1] - values[0] <= found.gap_upper < found.gap * (1 + 1e-7)


@pytest.mark.parametrize("package", ["petsc", "mumps"])
def test_one_symbolic_analysis_serves_every_shift(package):
    PETSc.Log.begin()
    events = [PETSc.Log.Event(name) for name in ("MatCholFctrSym", "MatCholFctrNum")]
    vector = near_lowest(grid(9), 1e-3)[1]
    before = [event.getPerfInfo()["count"] for event in events]
    parameters = {"pc_factor_mat_solver_type": package}
    found = sr.enclose_eigenvalue(grid(9), vector, method="bisection", solver_parameters=parameters)
    counts = [event.getPerfInfo()["count"] - count for event, count in zip(events, before, strict=True)]
    assert counts == [1, found.factorizations] and found.factorizations > 20


def test_a_cluster_above_the_lowest_eigenvalue_needs_no_bisection():
    depth = np.zeros(20_000)
    depth[9_990:10_010] = -1e7
    matrix = laplacian(len(depth)) + scipy.sparse.diags_array(depth / 2)
    values, modes = scipy.linalg.eigh_tridiagonal(
        matrix.diagonal(), matrix.diagonal(1), select="i", select_range=(0, 1)
    )
    found = sr.enclose_eigenvalue(matrix, modes[:, 0])
    assert found.lower <= values[0] <= found.upper and found.factorizations <= 4
    assert 0.98 * (values[1] - values[0]) <= found.gap <= values[1] - values[0]


def test_a_wrong_estimate_of_the_gap_is_caught_by_the_inertia(monkeypatch):
    matrix = np.diag([1.0, 2, 5, 9, 11])
    monkeypatch.setattr("srfire.spectrum.gap.dominant_subspace", lambda *_, **__: np.eye(5)[:, 2:3])
    monkeypatch.setattr("srfire.spectrum.gap.random_vectors", lambda *_: np.eye(5)[:, 2:3])
    found = sr.enclose_eigenvalue(matrix, np.eye(5)[0])
    assert 1 - 1e-6 < found.gap <= 1 and found.factorizations > 4


@both_methods
@pytest.mark.parametrize(
    ("matrix", "vector", "lowest"),
    [
        ([[3.0]], [2.0], 3),
        ([[0.0]], [1.0], 0),
        ([[2, 1], [1, 2]], [1, -1], 1),
        (np.diag([0, 1, 2, 3]), [1, 0, 0, 0], 0),
        (np.diag([-4, 4, 8, 16]), [1, 0.5, 0, 0], -4),
        ([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], [1, 1, 1], 0),
        ([[2, 1j], [-1j, 2]], [1, 0.9j], 1),
        ([[2, 1], [1, 2]], [1j, -0.9j], 1),
    ],
)
def test_small_and_exactly_singular_cases(matrix, vector, lowest, method):
    found = sr.enclose_eigenvalue(np.array(matrix), vector, method=method)
    assert found.lower < lowest < found.upper


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scales_change_nothing_and_the_input_is_left_alone(scale):
    matrix, vector = grid(7), near_lowest(grid(7), 1e-3)[1]
    scaled, given = matrix * scale, vector / scale
    plain, found = sr.enclose_eigenvalue(matrix, vector), sr.enclose_eigenvalue(scaled, given)
    assert np.array([found.lower, found.upper]) / scale == pytest.approx([plain.lower, plain.upper], rel=1e-10)
    assert (scaled != matrix * scale).nnz == 0 and np.array_equal(given, vector / scale)


def test_the_floor_covers_the_rounding_of_a_fine_mesh():
    size = 64_000
    found = sr.enclose_eigenvalue(laplacian(size), np.sin(np.pi * np.arange(1, size + 1) / (size + 1)))
    assert found.lower <= (2 * (size + 1) * np.sin(np.pi / (2 * size + 2))) ** 2 <= found.upper
    assert 1 < found.floor / (np.finfo(float).eps * 4 * size**2) < 20


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("shuffled", [False, True])
def test_a_nonnormal_operator_has_the_enclosure_of_its_symmetric_form(shuffled):
    symmetric = grid(8) + scipy.sparse.diags_array(np.arange(64.0))
    symmetric = scipy.sparse.block_diag([symmetric, laplacian(9) + 99 * scipy.sparse.eye_array(9)]).toarray()
    random = np.random.default_rng(0)
    order = random.permutation(73) if shuffled else np.arange(73)
    symmetric, weights = symmetric[np.ix_(order, order)], np.exp(random.uniform(-4, 4, 73))
    values, vector = near_lowest(symmetric, 1e-4)
    vector[order >= 64] = 0  # each component's weights have a free factor
    found = sr.enclose_eigenvalue(distributed(weights[:, None] * symmetric / weights), weights * vector)
    expected = sr.enclose_eigenvalue(symmetric, vector)
    assert found.lower <= values[0] <= found.upper
    assert (found.lower, found.upper, found.gap) == pytest.approx((expected.lower, expected.upper, expected.gap))


@pytest.mark.parallel(2)
def test_a_rank_may_own_no_rows_and_refusals_reach_every_rank():
    matrix = distributed(convection(20, 5), [0, 20, 20])
    values, modes = np.linalg.eig(convection(20, 5).toarray())
    found = sr.enclose_eigenvalue(matrix, modes[:, np.argmin(values)].real)
    assert found.lower <= values.real.min() <= found.upper
    with pytest.raises(ValueError, match="higher mode"):
        sr.enclose_eigenvalue(matrix, modes[:, np.argmax(values)].real)


def test_a_symmetrizer_may_span_more_than_floats_do():
    size, peclet = 4000, 2000
    below, above = convection(size, peclet).diagonal(-1)[0], convection(size, peclet).diagonal(1)[0]
    lowest = 2 * (size + 1) ** 2 - 2 * np.sqrt(below * above) * np.cos(np.pi / (size + 1))
    radii = sr.certify.residual_radii(convection(size, peclet), np.ones(size), lowest)
    assert radii.condition == radii.euclidean == np.inf and np.isfinite(radii.weighted)


@pytest.mark.parallel([1, 2])
def test_the_radii_are_those_of_their_formulas():
    matrix, vector = convection(30, 6).toarray(), np.random.default_rng(0).uniform(1, 2, 30)
    weights = np.sqrt(matrix[1, 0] / matrix[0, 1]) ** np.arange(-29, 1)
    residual, norm = matrix @ vector - 20 * vector, np.linalg.norm
    radii = sr.certify.residual_radii(distributed(matrix), vector, 20)
    assert np.concatenate(fd.COMM_WORLD.allgather(radii.symmetrizer)) == pytest.approx(weights)
    assert radii.weighted == pytest.approx(norm(residual / weights) / norm(vector / weights))
    assert radii.euclidean == pytest.approx(norm(residual) / norm(vector) / weights[0])
    best = sr.certify.residual_radii(matrix, vector)
    assert np.abs(np.linalg.eigvals(matrix) - best.value).min() <= best.weighted < radii.weighted


SINE = np.sin(np.pi * np.arange(1, 7) / 7)
CYCLE = np.array([[4, -1, -1], [-2, 4, -1], [-1, -1, 4.0]])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((CYCLE, np.ones(3)), "not symmetric.*no diagonal symmetrizer.*cycle"),
        ((convection(6, 30), SINE), "not symmetric.*differ in sign"),
        ((np.triu(CYCLE), np.ones(3)), "not symmetric.*only one is zero"),
        ((CYCLE + 1j, np.ones(3)), "not symmetric.*complex"),
        ((convection(6, 3), SINE, np.eye(6) + 0.1), "not symmetric.*diagonal mass"),
        ((laplacian(6), np.zeros(6)), "vector is zero"),
        ((laplacian(6), SINE * np.nan), "vector.*not finite"),
        ((laplacian(6), SINE * np.inf), "vector.*not finite"),
        ((laplacian(6) * np.nan, SINE), "operator is not finite"),
        ((laplacian(6), SINE[:5]), "vector.*6 rows"),
        ((laplacian(6), np.eye(6)), "one approximate eigenvector"),
        ((np.ones((2, 3)), [1, 1]), "square"),
        ((laplacian(6), np.sin(2 * np.pi * np.arange(1, 7) / 7)), "no positive gap: 2 eigenvalues.*higher mode"),
        ((np.diag([1, 2, 9]), [1, 1.1, 0]), "no positive gap.*too little of the lowest mode"),
        ((np.diag([1, 1, 2]), [1, 0, 0]), "no positive gap.*repeated"),
        ((np.zeros((3, 3)), [1, 0, 0]), "no positive gap.*repeated"),
        ((scipy.sparse.block_diag([grid(6)] * 2), np.tile(np.kron(SINE, SINE), 2)), "no positive gap.*repeated"),
        ((laplacian(6), SINE, -np.eye(6)), "mass is not positive definite"),
        ((laplacian(6), SINE, 2 - np.eye(6)), "mass is not positive definite"),
        ((laplacian(6), SINE, np.ones((6, 6))), "mass is.*singular"),
        ((laplacian(6), SINE, np.triu(np.ones((6, 6)))), "mass is not symmetric"),
        ((laplacian(6), SINE, 1 + 1e-11 * np.eye(6) + 1e-11 * np.eye(6, k=1)), "mass is.*singular"),
        ((laplacian(6), SINE, np.eye(5)), "mass.*size"),
        ((laplacian(6), SINE, None, []), "bcs apply to a form"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        sr.enclose_eigenvalue(*arguments)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "guess"}, "method"),
        ({"gap_tol": 0}, "gap_tol"),
        ({"shift": -1}, "shift"),
        ({"solver_parameters": {"pc_type": "lu"}}, "pc_type"),
        ({"solver_parameters": {"mat_mumps_icntl_13": 0}}, "uncounted"),
        ({"solver_parameters": {"pc_factor_mat_solver_type": "cholmod"}}, "'petsc' or 'mumps'"),
    ],
)
def test_bad_options_are_refused_by_name(options, cause):
    with pytest.raises(ValueError, match=cause):
        sr.enclose_eigenvalue(laplacian(6), SINE, **options)


def test_a_complex_build_is_refused(monkeypatch):
    monkeypatch.setattr("srfire.spectrum.pencil.NATIVE_COMPLEX", True)
    with pytest.raises(ValueError, match="real PETSc build"):
        sr.enclose_eigenvalue(laplacian(6), SINE)

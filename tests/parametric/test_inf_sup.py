"""The inf-sup bound and its parts, against dense singular values and eigenvalues."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from mpi4py import MPI

from srfire.linalg.operators import from_local_rows
from srfire.parametric.stability.inf_sup import InfSupProof
from srfire.parametric.stability.matrices import TermMatrices
from srfire.parametric.stability.pencils import Coercive, Natural, Saddle
from srfire.runtime.inf_sup import Chart
from srfire.spectrum.lanczos import STARTS, enclose_spectra
from srfire.spectrum.schur_complement import is_definite_with
from suites.models.in_norm import resonant_room
from suites.models.varying import one_by_one

from .test_norm import cavity, channel

pytestmark = pytest.mark.real_build


def open_cavity():
    forms = cavity()
    return replace(forms, bc=[fd.DirichletBC(forms.space.sub(0), 0, (1, 3, 4))])


def inf_sup(forms, values):
    flags = fd.Function(forms.space).assign(1)
    for bc in forms.bc if isinstance(forms.bc, list) else [forms.bc]:
        bc.zero(flags)
    with flags.dat.vec_ro as vector:
        free = np.ix_(*[vector.array_r > 0] * 2)
    whitener = np.linalg.inv(np.linalg.cholesky(forms.norm_matrix[:, :][free]))
    forms.assign(values)
    return scipy.linalg.svdvals(whitener @ fd.assemble(forms.a, mat_type="aij").petscmat[:, :][free] @ whitener.T)[-1]


@pytest.mark.parametrize(
    ("build", "kind", "is_exact"),
    [
        (channel, Coercive, False),
        (open_cavity, Saddle, False),
        (open_cavity, Saddle, True),
        (lambda: resonant_room(6, MPI.COMM_WORLD), Natural, False),
        (lambda: resonant_room(6, MPI.COMM_WORLD), Natural, True),
    ],
)
def test_the_bound_is_below_the_least_singular_value_and_near_it(build, kind, is_exact):
    forms, random = build(), np.random.default_rng(0)
    problem = forms.problem()._affine
    box, proof = problem.given.box, InfSupProof(TermMatrices(problem), 0, is_exact=is_exact)
    inside = forms.draw(random, 10, 3)
    proof.extend_to(box.rows(inside))
    assert proof._charts[0].kind is kind and proof.rests_on_chance == (kind is not Coercive and not is_exact)

    def shares(queries):
        return proof.bound(problem.thetas(box.rows(queries))) / [
            inf_sup(forms, values) for values in one_by_one(queries)
        ]

    assert shares(inside).min() > 0.005 and shares(inside).max() <= 1
    assert shares({name: rows * random.uniform(-1, 3, rows.shape) for name, rows in inside.items()}).max() <= 1


def test_a_chart_solves_the_linear_program_of_successive_constraints():
    random = np.random.default_rng(0)
    sizes, point = 10.0 ** random.uniform(-6, 6, 8), random.uniform(-1, 1, 8)
    anchors = random.normal(size=(30, 8))
    constants = anchors @ point - random.uniform(0, 0.3, 30)
    chart = Chart(1.0, -sizes, sizes, anchors / sizes, constants, point[None])
    for theta in random.normal(size=(10, 8)):
        least = scipy.optimize.linprog(theta, -anchors, -constants, bounds=(-1, 1)).fun
        assert least - 1e-6 < chart.least(theta / sizes) <= least + 1e-12


@pytest.mark.parametrize("width", [10.0, 0.3, 0.01])
def test_lanczos_encloses_an_eigenvalue_that_its_ritz_values_have_not_found(width):
    """An end is one eigenvalue among many, and the start holds a hundredth of its usual share of that."""
    random = np.random.default_rng(0)
    spectrum = np.concatenate([[0.8], random.uniform(1, 3, 5000)])
    starts = random.normal(size=(len(spectrum), STARTS))
    starts[0] = 1e-2

    def suffices(ends):
        return ends.least - ends.lower < width

    (ends,), _ = enclose_spectra(MPI.COMM_SELF, lambda block: spectrum[:, None] * block, np.array, starts, suffices)
    assert (
        ends.least - width < ends.lower <= 0.8 <= ends.least + 1e-12 and ends.greatest <= spectrum.max() <= ends.upper
    )
    assert (ends.least > 0.9) == (width > 1)


@pytest.mark.parallel([1, 2])
def test_inertia_tells_on_which_side_of_definiteness_a_complement_is():
    comm, random = MPI.COMM_WORLD, np.random.default_rng(0)
    left, middle, right = random.normal(size=(3, 12, 12)) * np.array([1e6, 1e9, 1e3])[:, None, None]
    product = left.T @ np.linalg.solve(middle, right)
    least, own = np.linalg.eigvalsh(product + product.T)[0], np.array_split(np.arange(12), comm.size)[comm.rank]
    for share in (0.999, 1.001):
        matrices = -share * least * np.eye(12), left, middle, right
        spread = [from_local_rows(comm, scipy.sparse.csr_array(matrix[own]), len(own)) for matrix in matrices]
        assert is_definite_with(*spread) == (share > 1)

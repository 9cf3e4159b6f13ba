import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import ufl

import srfire as sr
from srfire.fem.values import values_of

from .cases import Dense, affine_velocity, matrix, tracer


class Case:
    """A cubic in the stream function, which the candidates' space holds and the trial space does not."""

    def __init__(self, comm=fd.COMM_WORLD, **options):
        transport = tracer(3, comm, velocity=lambda mesh: affine_velocity(mesh, (1, 0, 0), (0, 0, 0)), **options)
        self.transport = transport
        self.richer = transport.with_test_degree(4)
        x, _ = fd.SpatialCoordinate(transport.mesh)
        self.exact, self.load = x**3, transport.load(source=3 * x**2)
        self.candidates = transport.coupled(x, [lambda s: s, lambda s: s**2, lambda s: s**3], degree=3)

    def augment(self, candidates=None, **options):
        candidates = self.candidates if candidates is None else candidates
        return sr.dpg.augment(self.transport.problem, self.load, candidates, self.richer.problem, **options)


@pytest.mark.parallel([1, 2])
@pytest.mark.skipif(fd.utils.complex_mode and fd.COMM_WORLD.size > 1, reason="a complex build verifies on one rank")
def test_the_missing_function_is_found_and_a_redundant_one_is_not_tried():
    case = Case()
    found = case.augment(max_new=1)
    assert found.accepted == [2] and found.trials[0].gain == pytest.approx(1)
    assert fd.norm(case.exact - found.u.sub(0) - found.supplement.sub(0)) < 1e-10
    assert case.augment(min_gain=1e-12).accepted == [2]
    assert not case.augment(case.candidates[:1]).trials


def test_gains_and_the_inf_sup_bound_agree_with_dense_algebra():
    case = Case()
    candidate = case.candidates[1]
    (trial,) = case.augment([candidate]).trials
    for transport, gain in (case.richer, trial.richer_gain), (case.transport, trial.gain):
        dense = Dense.of(transport)
        load = dense.whiten(ufl.replace(case.load, {case.load.arguments()[0]: transport.form.arguments()[0]}))
        image = dense.whiten(ufl.replace(transport.form, {transport.form.arguments()[1]: candidate}))
        enlarged = np.column_stack([dense.whitened, image])
        before, after = (np.linalg.lstsq(columns, load)[1][0] for columns in (dense.whitened, enlarged))
        assert gain == pytest.approx(1 - after / before)
    space = case.transport.problem.function_space
    u, v = fd.TrialFunctions(space)[0], fd.TestFunctions(space)[0]
    mass = scipy.linalg.block_diag(matrix(fd.inner(u, v) * fd.dx)[np.ix_(dense.free, dense.free)], 1 / 5)
    mass[-1, :-1] = mass[:-1, -1] = values_of(fd.assemble(fd.inner(candidate.sub(0), v) * fd.dx))[dense.free]
    inf_sup = scipy.linalg.eigvalsh(mass, enlarged.conj().T @ enlarged)[-1] ** -0.5
    assert inf_sup / 1.5 < trial.inf_sup <= inf_sup


def test_a_loose_solver_does_not_change_the_inf_sup_bound():
    cases = Case(), Case(solver_parameters={"ksp_type": "cg", "ksp_rtol": 1e-3})
    direct, loose = (case.augment(case.candidates[1:2]).trials[0].inf_sup for case in cases)
    assert loose == pytest.approx(direct, rel=1e-9)


def test_each_gate_can_refuse_and_then_the_answer_is_the_problems_own():
    case = Case()
    pool, own = case.candidates[1:2], values_of(case.transport.problem.solve(case.load))
    (trial,) = case.augment(pool).trials
    assert trial.accepted
    for options in {"min_gain": (1 + trial.gain) / 2}, {"floor": 1.01 * trial.inf_sup}, {"floor": 2}:
        found = case.augment(pool, **options)
        assert not found.accepted and not values_of(found.supplement).any()
        assert np.array_equal(values_of(found.u), own)


def test_the_richer_tests_refuse_what_only_the_others_like():
    case = Case()
    x, y = fd.SpatialCoordinate(case.transport.mesh)
    # Cubic tests cannot see the quartic Legendre polynomial of a cell.
    quartic = np.polynomial.Legendre.basis(4, domain=(0, 1))
    shapes = [lambda p: p[:, 0] ** 3 + 50 * p[:, 0] * quartic(3 * p[:, 1] % 1)]
    found = case.augment(case.transport.coupled(fd.as_vector([x, y]), shapes, degree=4), floor=0)
    (trial,) = found.trials
    assert trial.gain > 0.99 and trial.richer_gain < 0.01 and not found.accepted


def test_a_candidate_cannot_change_the_inflow():
    case = Case()
    shifted = case.transport.coupled(fd.SpatialCoordinate(case.transport.mesh)[0], [lambda s: 1 + s**3], degree=3)
    found = case.augment(shifted, min_gain=1e-9)
    assert found.accepted and fd.assemble(abs(found.supplement.sub(1)) * fd.ds(1)) < 1e-14


def test_bad_input_is_refused_by_cause():
    case = Case()
    problem, richer = case.transport.problem, case.richer.problem
    for arguments, error, cause in [
        ((problem, case.load, case.candidates, problem), ValueError, "contains the other"),
        ((problem, case.load, case.candidates, tracer().problem), ValueError, "same trial space"),
        ((problem, fd.assemble(case.load), case.candidates, richer), TypeError, "UFL form"),
        ((problem, case.load, [case.exact], richer), TypeError, "Functions"),
        ((problem, case.load, [case.candidates[0].sub(0)], richer), ValueError, "mesh and fields"),
    ]:
        with pytest.raises(error, match=cause):
            sr.dpg.augment(*arguments)

import firedrake as fd
import numpy as np
import pytest
from firedrake import cos, dx, pi, sin
from mpi4py import MPI

import srfire as sr
from srfire.candidates import Bubbles, Family, HarmonicModes, Hats, Modes, harmonic_coordinates
from srfire.candidates.shared.stage import doerfler

from .. import pdes


class Spy(Family):
    """Records what another family offers in each cycle."""

    def __init__(self, family):
        self.family, self.offers = family, []

    def bind(self, problem):
        source = self.family.bind(problem)

        def record(stage):
            self.offers += source(stage)
            return self.offers[-1:]

        return record


def pool_of(family, case):
    spy = Spy(family)
    sr.refine(case.problem(), case.loads(1), max_dim=1, candidates=[spy])
    return spy.offers[0].pool


def span(family, case):
    pool = pool_of(family, case)
    return sr.Space(case.problem(), pool.columns(np.arange(pool.size)))


def l_shape():
    mesh = pdes.square(cells=12)
    x, y = fd.SpatialCoordinate(mesh)
    kept = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(fd.And(x > 0.5, y > 0.5), 0, 1))
    part = fd.Submesh(fd.RelabeledMesh(mesh, [kept], [7]), 2, 7)
    return fd.Mesh(part.coordinates)


@pytest.mark.parametrize("family", [Hats(3), Bubbles(3, 1), Modes((3, 2))], ids=type)
@pytest.mark.parametrize("name", ["quadratic", "elasticity", "hcurl", "mixed"])
def test_a_pools_products_and_norms_are_those_of_its_columns(family, name):
    case = pdes.case(name)
    problem, pool = case.problem(), pool_of(family, case)
    columns = pool.columns(np.arange(pool.size))
    duals = np.random.default_rng(0).normal(size=(len(columns), 3))
    assert not columns[problem.constraints.rows].any()
    assert np.allclose(pool.products(duals), columns.T @ duals)
    assert np.allclose(pool.squared_norms(problem.geometry), np.diag(columns.T @ case.dense() @ columns))


def test_hats_and_bubbles_are_a_basis_of_the_grids_polynomials():
    case = pdes.laplace(fd.UnitSquareMesh(4, 4, quadrilateral=True), degree=3)
    assert (pool_of(Hats(2), case).size, pool_of(Bubbles(3, 2), case).size) == (3**2, 11**2 - 3**2)
    result = sr.refine(case.problem(), case.loads(2), tol=1e-10, candidates=[Hats(2), Bubbles(3, 2)])
    assert (result.status, result.space.dim) == ("converged", 11**2)


def test_modes_fit_the_boundary_conditions_of_each_face():
    case = pdes.case("heat")
    x, y = fd.SpatialCoordinate(case.space.mesh())
    space = span(Modes(2), case)
    assert space.assess([sin(3 * pi * x / 2) * cos(pi * y)], case.loads(1)).rank == 0
    assert space.assess([sin(pi * x) * cos(pi * y)], case.loads(1)).rank == 1


@pytest.mark.parametrize("family", [Modes(10), Hats(4), Bubbles(8), HarmonicModes(10)], ids=type)
@pytest.mark.parametrize("mesh", [lambda: fd.UnitDiskMesh(3), l_shape], ids=["disc", "L-shape"])
def test_families_approximate_on_a_domain_that_is_no_box(family, mesh):
    case = pdes.laplace(mesh())
    load = fd.inner(1, fd.TestFunction(case.space)) * dx
    space = sr.refine(case.problem(), [load], tol=0, max_dim=40, candidates=[family, Hats(0)]).space
    # Hats converge only at first order: 40 of them are about a 7 x 7 grid.
    assert case.error(load, space.solve(load).u) < (0.3 if isinstance(family, Hats) else 0.15)


def test_harmonic_coordinates_are_the_integral_of_the_resistance_in_one_dimension():
    mesh = fd.IntervalMesh(20, 2.0)
    (x,) = fd.SpatialCoordinate(mesh)
    space = fd.FunctionSpace(mesh, "CG", 1)
    (coordinate,) = harmonic_coordinates(space, fd.conditional(x < 1, 1, 3))
    assert fd.errornorm(fd.conditional(x < 1, x, 1 + (x - 1) / 3) * 0.75, coordinate) < 1e-12


def test_harmonic_modes_collapse_for_a_constant_coefficient_and_help_for_a_rough_one():
    case = pdes.laplace(pdes.square())
    assert span(Modes(3), case).assess(span(HarmonicModes(3), case).functions(), case.loads(1)).rank == 0
    rod = pdes.case("interval")
    plain, adapted = (
        sr.refine(rod.problem(), rod.loads(3), max_dim=6, candidates=[f]) for f in (Modes(6), HarmonicModes(6))
    )
    assert adapted.residual < 0.5 * plain.residual


def test_harmonic_modes_on_a_vector_space_need_a_coefficient():
    case = pdes.case("elasticity")
    assert span(HarmonicModes(2, fd.Constant(1)), case).dim == 8
    with pytest.raises(ValueError, match="needs a coefficient"):
        span(HarmonicModes(2), case)


def test_marking_offers_the_hats_near_the_residual():
    case = pdes.laplace(pdes.square(cells=16))
    load, spy, labels = (
        sr.point_loads(case.space, [(0.25, 0.25)]),
        Spy(Hats(4, cost=lambda label: labels.append(label) or 1)),
        [],
    )
    sr.refine(case.problem(), load, max_dim=1, candidates=[spy])
    assert {labels[i] for i in spy.offers[0].indices} == {(0, 1, 1, 1), (0, 2, 1, 1)}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.999])
def test_doerfler_marks_the_fewest_indicators(share):
    comm, whole = MPI.COMM_WORLD, np.random.default_rng(0).lognormal(sigma=3, size=200)
    marked = np.concatenate(comm.allgather(doerfler(comm, np.array_split(whole, comm.size)[comm.rank], share)))
    falling = np.sort(whole)[::-1]
    assert np.array_equal(marked, whole >= falling[np.searchsorted(np.cumsum(falling), share * whole.sum())])


def test_a_users_class_and_loose_expressions_are_families():
    class Monomials(Family):
        def functions(self, problem):
            x, y = fd.SpatialCoordinate(problem.function_space.mesh())
            return [x, x * y]

    case = pdes.case("heat")
    x, _ = fd.SpatialCoordinate(case.space.mesh())
    result = sr.refine(case.problem(), case.loads(2), candidates=[Monomials(), x**2, 2 * x], selection=sr.Greedy())
    assert sorted(name for cycle in result.history for name in cycle.families) == [
        "Monomials",
        "Monomials",
        "functions",
    ]


def test_bad_families_are_refused_at_once():
    for family, cause in [
        (lambda: Hats(10**9), "limit"),
        (lambda: Modes(10**4), "limit"),
        (lambda: Modes((1, 2, 3)), "axes"),
        (lambda: Bubbles(1), "degree"),
    ]:
        with pytest.raises(ValueError, match=cause):
            pool_of(family(), pdes.case("heat"))

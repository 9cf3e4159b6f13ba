import tracemalloc

import firedrake as fd
import numpy as np
import pytest

import srfire as sr

from .. import pdes

SENSORS = [(0.81, 0.33), (0.12, 0.7), (0.52, 0.45)]
WELLS = [(0.3, 0.31), (0.77, 0.6)]


def at(function, points):
    return fd.PointEvaluator(function.function_space().mesh(), points).evaluate(function)


def cofunction(space, values):
    load = fd.Cofunction(space.dual())
    load.dat.data_wo[:] = np.reshape(values, load.dat.data_ro.shape)
    return load


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("guarantee", ["probabilistic", "exact"])
def test_readings_are_the_fields_values_and_their_bounds_hold(guarantee):
    case = pdes.case("inhomogeneous")
    wells, rates = sr.point_loads(case.space, WELLS), np.array([[1, 0, 2], [-1, 3, 0.5]])
    space = sr.refine(case.problem(), case.loads(30), guarantee=guarantee).space
    readings = space.readout(sr.point_loads(case.space, SENSORS))(wells, rates)
    for j, load in enumerate((wells @ rates).T):
        solution = space.solve(load)
        assert readings.values[:, j] == pytest.approx(at(solution.u, SENSORS))
        assert (readings.errors[j], readings.covered[j]) == (pytest.approx(solution.error), solution.covered)
        exact = at(case.reference(cofunction(case.space, load)), SENSORS)
        assert np.all(np.abs(readings.values[:, j] - exact) <= readings.bounds[:, j])


@pytest.mark.parallel([1, 2])
def test_a_well_pair_needs_balanced_rates_under_a_nullspace():
    case = pdes.case("neumann")
    wells = sr.point_loads(case.space, WELLS)
    readout = sr.refine(case.problem(), wells @ [1, -1]).space.readout(sr.point_loads(case.space, SENSORS))
    readings = readout(wells, [2, -2])
    assert readings.values[:, 0] == pytest.approx(at(case.reference(cofunction(case.space, wells @ [2, -2])), SENSORS))
    assert readings.bounds.max() < 1e-10
    for rates, cause in [([1, 0], "nullspace"), ([1, 2, 3], "a row for each"), ([np.nan, 0], "finite")]:
        with pytest.raises(ValueError, match=cause):
            readout(wells, rates)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("name", "direction"), [("elasticity", [1, 2]), ("hcurl", [1, 2]), ("mixed", [1, 0, 3])])
def test_point_loads_evaluate_any_space(name, direction):
    case = pdes.case(name)
    problem = case.problem()
    x, y = fd.SpatialCoordinate(case.space[0].mesh())
    field = [1 + x, 2 + y, x - y] if name == "mixed" else [1 - y, 2 + x]  # these lie in the spaces
    values = problem.unknowns.functions([fd.as_vector(field)])[:, 0]
    expected = [np.dot(direction, [1 + x, 2 + y, x - y] if name == "mixed" else [1 - y, 2 + x]) for x, y in SENSORS]
    assert problem.comm.allreduce(sr.point_loads(case.space, SENSORS, direction).T @ values) == pytest.approx(expected)


@pytest.mark.parallel([1, 2])
def test_bad_points_are_named():
    for name, points, cause in [
        ("heat", [(0.5, 0.5), (1.02, 0.5)], "point 1.*outside"),
        ("heat", [(1, 2, 3)], "shape"),
        ("elasticity", WELLS, "direction"),
    ]:
        with pytest.raises(ValueError, match=cause):
            sr.point_loads(pdes.case(name).space, points)


def test_a_reading_allocates_nothing_of_the_meshs_size():
    case = pdes.neumann(pdes.square(cells=200))
    wells = sr.point_loads(case.space, WELLS)
    readout = sr.refine(case.problem(), wells @ [1, -1]).space.readout(sr.point_loads(case.space, SENSORS))
    tracemalloc.start()
    readout(wells, [1, -1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < case.space.dim()  # under one byte an unknown

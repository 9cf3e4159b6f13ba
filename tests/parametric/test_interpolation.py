"""Parameters inside functions of position, against Firedrake's own solves of those very forms."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner

import srfire as sr
from srfire import runtime

from .cases import Case, cellwise, square

pytestmark = pytest.mark.real_build


def gaussian(distance):
    return fd.exp(-8 * distance**2)


def kink(distance):
    return abs(distance)


def bump(profile=gaussian, height=4.0, cells=8, comm=fd.COMM_WORLD, **options):
    """A ridge in the conductivity, a heater on one side, and a sensor all move, and the Dirichlet data are not zero."""
    (space, u, v, (x, y)), at, power = square(cells, comm), fd.Constant(0.0), fd.Constant(1.0)
    ridge = profile(x + y / 3 - at)
    a, load = (1 + fd.Constant(height) * ridge) * inner(grad(u), grad(v)) * dx, power * ridge * v * ds(4, degree=4)
    parameters = {"at": sr.Range(at, 0.2, 1), "power": sr.Range(power, -1, 1)}
    bc = fd.DirichletBC(space, x, 3)
    return Case(a, load, bc, parameters, {"sensor": ridge * v * dx(degree=4)}, options)


@cache
def reduced(profile=gaussian):
    case = bump(profile)
    return case, sr.reduce(case.problem(), 1e-4, training=100)


@pytest.mark.parallel([1, 2])
def test_a_smooth_dependence_is_enclosed_offline_and_its_bounds_are_sharp(shared_path):
    case, result = reduced()
    model = result.model
    assert result.status == "converged" and not model.reads_mesh and 10 < model.interpolation_terms < 60
    assert np.median(case.effectivities(model, 6)) < 3
    assert model.solve({"at": 1.01, "power": 1}).error == np.inf  # the enclosure is of the box
    case.check(model.solve(beyond := {"at": 0.5, "power": 3}), beyond)  # but a factor is no part of it
    assert_survives_its_files(case, model, shared_path)


@pytest.mark.parallel([1, 2])
def test_a_kink_is_read_on_the_mesh_and_says_so(shared_path):
    case, result = reduced(kink)
    answer = result.model.solve(beyond := {"at": 1.02, "power": 1})
    assert result.status == "converged" and answer.reads_mesh and "read on the mesh" in repr(answer)
    assert np.isfinite(case.check(answer, beyond)) and np.median(case.effectivities(result.model, 6)) < 3
    assert_survives_its_files(case, result.model, shared_path)


def assert_survives_its_files(case, model, folder):
    model.save(folder / "model.h5")
    model.export(folder / "model.npz")
    (values,) = case.values(1)
    before = model.solve(values)
    for loaded in sr.load(folder / "model.h5", fd.COMM_SELF), runtime.load(folder / "model.npz"):
        after = loaded.solve(values)
        assert (after.error, after.reads_mesh) == (pytest.approx(before.error), before.reads_mesh)
        assert after.output_bounds == pytest.approx(before.output_bounds, abs=0, rel=1e-4)
        assert after.gradients["sensor"] == pytest.approx(before.gradients["sensor"])


def test_gradients_and_a_fallback_are_those_of_the_full_problem():
    (case, result), values = reduced(), {"at": 0.45, "power": 0.7}

    def output(at):
        return fd.assemble(fd.action(case.outputs["sensor"], case.truth(values | {"at": at})))

    slope = (output(0.45 + 1e-5) - output(0.45 - 1e-5)) / 2e-5
    full = result.model.solve(values, tol=1e-10, fallback=True)
    assert full.fell_back and full.covered and case.check(full, values)
    assert full.gradients["sensor"]["at"] == pytest.approx(slope, rel=1e-7)
    assert result.model.solve(values).gradients["sensor"]["at"] == pytest.approx(slope, rel=1e-4)


def test_the_interpolation_follows_the_tolerance():
    case, result = reduced()
    rough, for_output = (sr.reduce(case.problem(), **tol, training=50) for tol in ({"tol": 0.05}, {"output_tol": 1e-7}))
    counts = [found.model.interpolation_terms for found in (rough, result, for_output)]
    assert counts == sorted(set(counts)) and rough.status == for_output.status == "converged"
    case.effectivities(for_output.model, 3)


def test_a_moving_sharp_interface_does_not_compress():
    case = bump(lambda distance: fd.conditional(distance < 0, 1, 0), cells=48)
    result = sr.reduce(replace(case, load=0, outputs={}, parameters={"at": case.parameters["at"]}).problem(), 1e-3)
    assert result.status == "incompressible" and "the form depends on the parameters in a way that" in result.reason
    assert not result.model.solve({"at": 0.4}).covered


def test_many_parameters_in_one_exponent():
    (space, u, v, (x, y)), xi = square(), fd.Constant(np.zeros(8))
    modes = fd.as_vector([cellwise(space, fd.cos(n * (x + y * (-1) ** n)) / (2 + n**2)) for n in range(8)])
    a = cellwise(space, 1e-13 * (1 + 1e5 * x**8)) * fd.exp(fd.dot(xi, modes)) * inner(grad(u), grad(v)) * dx
    case = Case(a, cellwise(space, 1) * v * dx, fd.DirichletBC(space, 0, "on_boundary"), {"xi": sr.Range(xi, -1, 1)})
    model = sr.reduce(case.problem(), 1e-2, training=100).model
    assert model.reads_mesh and np.median(case.effectivities(model, 3)) < 3


def test_what_cannot_be_interpolated_is_named():
    case = bump()
    (v, u), at = case.a.arguments(), case.parameters["at"].constant
    x = fd.SpatialCoordinate(case.a.ufl_domain())[0]
    with pytest.raises(ValueError, match="the form is not symmetric at at = .*norm"):
        replace(case, a=case.a + fd.sin((at - 0.6) * x) * u.dx(0) * v * dx).problem()
    with pytest.raises(ValueError, match=r"the output 'root' is NaN or infinite somewhere at at = "):
        sr.reduce(replace(case, outputs={"root": fd.sqrt(0.99 + x / 1e3 - at) * v * dx(degree=4)}).problem())
    with pytest.raises(ValueError, match="not .*positive definite"):
        sr.reduce(bump(height=-1.05).problem(), training=20)


def test_summands_that_cancel_leave_no_entry():
    """As those of a divergence do under a Piola map."""
    case = bump()
    (v, u), at = case.a.arguments(), case.parameters["at"].constant
    slope, x = u.dx(0) * v.dx(0), fd.SpatialCoordinate(case.a.ufl_domain())[0]
    nothing = (fd.exp(at * x) * (2 * slope) + fd.exp(at * x) * (-2 * slope)) * dx(degree=1)
    assert sr.reduce(replace(case, a=case.a + nothing).problem(), 0.1, training=10).status == "converged"


def test_a_mesh_without_quadrature_functions_is_refused():
    space, at = fd.FunctionSpace(fd.UnitCubeMesh(1, 1, 1, hexahedral=True), "CG", 1), fd.Constant(0.0)
    u, v, x = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())[0]
    with pytest.raises(ValueError, match="the load is not affine in at: .* on hexahedra that are not extruded"):
        sr.ParametricProblem(u * v * dx, fd.exp(at * x) * v * dx, parameters={"at": sr.Range(at, 0, 1)})


@pytest.mark.parametrize(("name", "profile"), [("enclosed", gaussian), ("measured", kink)])
def test_an_exported_model_of_format_version_2_still_opens(name, profile):
    """Each holds its `bump` on 3 x 3 squares, at a tolerance of 1e-2."""
    case, values = bump(profile, cells=3), {"at": 0.45, "power": 0.7}
    answer = runtime.load(Path(__file__).with_name(f"{name}-version-2.npz")).solve(values)
    miss = abs(answer.outputs["sensor"] - fd.assemble(fd.action(case.outputs["sensor"], case.truth(values))))
    assert answer.covered and answer.reads_mesh == (profile is kink) and miss <= answer.output_bounds["sensor"] < 1e-2

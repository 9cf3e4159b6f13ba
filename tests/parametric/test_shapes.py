"""Models on deformed domains, against Firedrake's solves on the moved mesh, and maps that fold."""

import re
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import dx, grad, inner

import srfire as sr
from srfire.intervals import Interval
from srfire.intervals.formulas import enclose_formulas
from srfire.runtime import load
from srfire.runtime.formulas import OPERATIONS, Formulas
from suites.models.varying import Varying, compare

from .test_pullback import kinked, smooth, travelling

pytestmark = pytest.mark.real_build


def heated(mapping, low=-0.3, high=0.3, mesh=None):
    mesh = mesh or fd.UnitSquareMesh(6, 6)
    space, mu, x = fd.FunctionSpace(mesh, "CG", 1), fd.Constant([0.0, 0.0]), fd.SpatialCoordinate(mesh)
    u, v, parameters = fd.TrialFunction(space), fd.TestFunction(space), {"mu": sr.Range(mu, low, high)}
    bc = fd.DirichletBC(space, x[1] if mapping is kinked else 0, 1)
    return Varying(inner(grad(u), grad(v)) * dx, v * dx, bc, parameters, {"heat": v * dx}, deformation=mapping(x, mu))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("mapping", [kinked, travelling])
def test_a_model_is_certified_on_the_moved_mesh_and_keeps_its_map(mapping, shared_path):
    forms = heated(mapping)
    result = sr.reduce(forms.problem(), 1e-2, training=60)
    assert result.status == "converged" and bool(result.model.interpolation_terms) == (mapping is travelling)
    result.model.save(shared_path / "shape.h5")
    (found,) = compare(forms, [result.model], forms.draw(np.random.default_rng(0), 2, 1), "shape")
    assert np.median(found.effectivities) < 10

    values = {"mu": [0.25, -0.2]}
    answer = result.model.solve(values)
    with forms.at(values):
        heat, area = (fd.assemble(f * dx(forms.space.mesh())) for f in (answer.u, fd.Constant(1)))
    for field in (answer.deformed(), sr.load(shared_path / "shape.h5").solve(values).deformed()):
        assert fd.assemble(field * dx) == pytest.approx(heat, rel=1e-12)
        assert fd.assemble(fd.Constant(1) * dx(field.function_space().mesh())) == pytest.approx(area, rel=1e-12)


def test_a_folded_value_has_no_bound_and_no_full_solve(tmp_path):
    forms = heated(kinked)
    problem = forms.problem()
    model = sr.reduce(problem, 1e-2, training=60).model
    model.export(tmp_path / "shape.npz")
    folded, beyond = {"mu": [-1.5, 0.0]}, {"mu": [0.5, 0.5]}
    for own in (model, load(tmp_path / "shape.npz")):
        assert own.solve(folded).error == own.solve(folded).output_bounds["heat"] == np.inf
        assert own.solve(beyond).error < 1
    for solve in (problem.solve, lambda values: model.solve(values, fallback=True)):
        with pytest.raises(ValueError, match=r"folds the cell near .* at mu = \[-1.5, 0.0\]"):
            solve(folded)
    full, answer = forms.full(beyond), model.solve(beyond, tol=1e-9, fallback=True)
    assert full.error_of(problem.solve(beyond)) < 1e-12 and full.error_of(answer.u) <= answer.error < 1e-9


def dipping(x, mu):
    """It folds only for mu[0] within 0.002 of 0.123, which sampling would miss."""
    return fd.as_vector([x[0] * ((mu[0] - 0.123) ** 2 - 4e-6), x[1] * (1 + mu[1])])


@pytest.mark.parametrize(
    ("mapping", "low", "high"),
    [(kinked, -1, 0.3), (dipping, -0.3, 0.3), (smooth, -1.2, 0.3), (lambda x, mu: 8 * travelling(x, mu) - 7 * x, 0, 1)],
)
def test_a_map_that_folds_is_refused_with_a_value_at_which_it_does(mapping, low, high):
    forms = heated(mapping, low, high)
    with pytest.raises(ValueError, match="folds the cell near") as refusal:
        forms.problem()
    value = re.search(r"mu = \[(.*), (.*)\]", str(refusal.value)).groups()
    mesh = forms.space.mesh()
    volumes = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    before = volumes.interpolate(fd.JacobianDeterminant(mesh)).dat.data_ro.copy()
    with forms.at({"mu": list(map(float, value))}):
        shares = volumes.interpolate(fd.JacobianDeterminant(mesh)).dat.data_ro / before
    assert min(mesh.comm.allgather(shares.min())) < 1e-12


def test_bad_maps_are_refused():
    def torn(x, mu):
        cells = fd.FunctionSpace(ufl.domain.extract_unique_domain(x), "DG", 0)
        return x + fd.Function(cells).interpolate(fd.conditional(x[0] < 0.5, 0, 1)) * mu

    with pytest.raises(ValueError, match="not continuous"):
        heated(torn).problem()
    with pytest.raises(TypeError, match="a UFL vector with 2 entries"):
        heated(lambda x, mu: x[0] * mu[0]).problem()


@pytest.mark.parametrize("name", sorted(set(OPERATIONS) - {"and_condition", "or_condition", "not_condition"}))
def test_a_formulas_enclosure_holds_its_values_and_differences(name):
    random, steps = np.random.default_rng(0), [("parameter", 0), ("parameter", 1), ("number", 1.0), ("lt", 0, 1)]
    operands = (2, 0) if "bessel" in name else (3, 0, 1) if name == "conditional" else (0, 1)
    formulas = Formulas([*steps, (name, *operands[: len(OPERATIONS[name].slopes)])], [4])
    low = random.uniform(0.05 if name in ("sqrt", "ln", "power") or "bessel" in name else -0.7, 0.7, (2, 200))
    first, second = low + 0.25 * random.random((2, 2, 200))
    (found,) = enclose_formulas(formulas, [Interval(own, own + 0.25) for own in low], by=[0, 1])
    values, others = (formulas(rows.T)[:, 0] for rows in (first, second))
    with np.errstate(all="ignore"):
        rises = found.slopes[0] * (second - first)[0] + found.slopes[1] * (second - first)[1]
    assert np.all((found.value.lower <= values) & (values <= found.value.upper))
    assert np.all((rises.lower - 1e-12 <= others - values) & (others - values <= rises.upper + 1e-12))
    assert np.isfinite(rises.upper).mean() > 0.3


def test_the_bounds_allow_for_the_last_digits_of_map_coordinates():
    mesh, north = fd.UnitSquareMesh(6, 6), fd.Constant(6e6)
    mesh.coordinates.dat.data[:] += [0, 6e6]
    forms = heated(lambda x, mu: fd.as_vector([x[0] * (1 + mu[0]), north + (1 + mu[1]) * (x[1] - north)]), mesh=mesh)
    model = sr.reduce(forms.problem(), 1e-5, training=20).model
    assert compare(forms, [model], forms.draw(np.random.default_rng(0), 4), "far")[0].bounds.max() < 1e-4


def test_an_interval_with_a_robin_end_can_stretch():
    space, length = fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 1), fd.Constant(1.0)
    u, v, x = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    a, parameters = u.dx(0) * v.dx(0) * dx + u * v * fd.ds(2), {"length": sr.Range(length, 0.5, 2)}
    forms = Varying(a, v * dx, None, parameters, deformation=length * x)
    model = sr.reduce(forms.problem(), 1e-6, training=10).model
    answer = model.solve({"length": 1.7})
    assert answer.covered and answer.u.dat.data_ro.max() == pytest.approx(1.7 + 1.7**2 / 2)


def test_a_prescribed_flux_follows_the_map():
    space, height = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "RT", 1), fd.Constant(1.0)
    u, v, (x, y) = fd.TrialFunction(space), fd.TestFunction(space), fd.SpatialCoordinate(space.mesh())
    bc, parameters = fd.DirichletBC(space, fd.as_vector([0, 1.0]), 3), {"height": sr.Range(height, 0.5, 2)}
    forms = Varying(inner(u, v) * dx, 0, bc, parameters, deformation=fd.as_vector([x, height * y]))
    assert forms.full({"height": 1.7}).error_of(forms.problem().solve({"height": 1.7})) < 1e-12


def test_a_saved_model_of_format_version_2_still_opens():
    """It holds `heated(kinked)` with its form for a norm, at a tolerance of 1e-2."""
    forms, values = heated(kinked), {"mu": [0.25, -0.2]}
    answer, full = sr.load(Path(__file__).with_name("version-2.h5")).solve(values), forms.full(values)
    assert answer.covered and abs(answer.outputs["heat"] - full.outputs["heat"]) <= answer.output_bounds["heat"] < 1e-2
    assert fd.assemble(answer.deformed() * dx) == pytest.approx(full.outputs["heat"], rel=1e-2)

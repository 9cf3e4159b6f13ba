"""The README's example and those in examples/, each against Firedrake's own solve."""

import re
import runpy

import firedrake as fd
import pytest

import srfire as sr
from srfire.fem.meshes.nesting import carry

from . import pdes
from .commands import ROOT
from .parametric.cases import Case


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parallel([1, 2])
def test_the_readme_opens_with_a_short_example_that_works():
    code = re.search(r"```(\w+)\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    assert code[1] == "python" and len(code[2].splitlines()) <= 15
    exec(code[2], names := {})
    case, solution = pdes.Case(names["a"], pdes.zero_on(names["V"])), names["solution"]
    assert names["result"].status == "converged" and solution.covered
    assert case.error(names["heater"](0.37, 0.61), solution.u) <= solution.error


@pytest.mark.real_build
def test_the_page_on_parametric_models_opens_with_an_example_that_works():
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/parametric.md").read_text(), re.DOTALL)[1], names := {})
    case = Case(names["a"], names["L"], None, {name: sr.Range(names[name], 0, 1) for name in ("k", "biot")})
    case.outputs = {"base": names["L"]}
    assert names["result"].status == "converged" and names["answer"].covered
    case.check(names["answer"], {"k": [0.4, 6.0], "biot": 0.1})


@pytest.mark.parallel([1, 2])
def test_members(monkeypatch):
    monkeypatch.setattr("sys.argv", ["members.py", "1", "1"])
    names = example("cluster/members")
    case, solution = pdes.Case(names["form"], pdes.zero_on(names["V"], 5)), names["solution"]
    assert solution.covered and case.error(names["heater"](names["place"]), solution.u) <= solution.error


def test_wells():
    names = example("wells")
    case = pdes.Case(names["form"], [], fd.VectorSpaceBasis(constant=True, comm=fd.COMM_WORLD))
    load = fd.Cofunction(case.space.dual(), val=names["wells"] @ [3, -1, -1.5, -0.5])
    exact = fd.PointEvaluator(names["mesh"], [(0.25, 0.25), (0.75, 0.75)]).evaluate(case.reference(load))
    assert names["readings"].values[:, 0] == pytest.approx(exact)


def test_cantilever():
    names = example("cantilever")
    case = pdes.Case(names["form"], pdes.zero_on(names["V"], 1))
    exact = case.reference(names["wheel"](names["V"], 3.3))
    assert names["solution"].covered
    assert names["deflection"] == pytest.approx(fd.assemble(exact[1] * fd.ds(2)), rel=1e-3)


def test_scattering():
    names = example("scattering")
    exact, solution = pdes.Case(names["form"]).reference(names["antenna"](0.43)), names["solution"]
    assert names["result"].transfer.accepted and solution.covered
    assert abs(fd.errornorm(exact, solution.u) / fd.norm(exact)) <= solution.error


@pytest.mark.real_build
def test_heat_sink():
    names = example("heat_sink")
    solution, refined = names["solution"], names["result"].space.problem
    assert names["result"].status == "converged" and solution.covered
    form, load = refined.system.forms.form, carry(names["load"], refined.function_space.mesh())
    richer = fd.FunctionSpace(refined.function_space.mesh(), "CG", 4)
    arguments = dict(zip(form.arguments(), pdes.arguments(richer)[::-1], strict=True))
    case = pdes.Case(fd.replace(form, arguments), pdes.zero_on(richer, names["CLAMPS"]))
    error = case.error(fd.replace(load, arguments), fd.Function(richer).interpolate(solution.u))
    assert error <= solution.error <= 1.5 * error


@pytest.mark.real_build
def test_membrane():
    names = example("membrane")
    eigenproblem = fd.LinearEigenproblem(names["stiffness"], names["mass"], names["clamped"])
    solver = fd.LinearEigensolver(eigenproblem, 1, solver_parameters={"eps_target": 0, "st_type": "sinvert"})
    solver.solve()
    lowest, last = solver.eigenvalue(0).real, names["enclosures"][-1]
    assert all(found.lower <= lowest <= found.upper for found in names["enclosures"])
    assert last.upper - last.lower < 1e-6 and 0 < last.lower - 9.6397238 < 0.01


def test_tracer():
    names = example("tracer")
    transport, solution = names["transport"], names["solution"]
    full = transport.problem.solve(transport.load(inflow=names["inflow"])).sub(0)
    assert solution.covered and abs(fd.errornorm(full, solution.u.sub(0))) < 1e-3 < names["bound"].error.upper < 0.1
    assert not names["bound"].is_estimate


def test_cavity():
    names = example("cavity")
    trajectory = names["trajectory"]
    assert 0 < trajectory.initial_error < 0.03 and 0 < names["error"] < 0.03
    assert names["error"] < trajectory.error_bound == pytest.approx(0.22, abs=0.01)
    assert trajectory.energy_drift < 1e-12 and names["system"].gauss_defect(trajectory) < 1e-12


def test_plume():
    names = example("plume")
    result = names["result"]
    assert names["found"].parameters[names["bend"]] == pytest.approx(0.4, abs=0.04)
    assert result.residual / result.initial_residual <= names["promise"] < 0.5


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_interface_page_names_all_that_is_public():
    named = set(re.findall(r"`(\w+)`", (ROOT / "docs/interface.md").read_text()))
    assert set(sr.__all__) <= named

"""The ways to install: the wheel and the git URL are run, and the others' versions are compared."""

import re
import shutil
import sys
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from .commands import ROOT, output

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
PINS = {
    canonicalize_name(name): version
    for name, version in re.findall(r"^(\S+)==(\S+)$", (ROOT / "scripts/constraints.txt").read_text(), re.MULTILINE)
}
PIP = (sys.executable, "-m", "pip", "--disable-pip-version-check", "--no-cache-dir")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")


def test_every_requirement_is_locked_at_a_version_that_it_allows():
    for line in sum(PROJECT["optional-dependencies"].values(), PROJECT["dependencies"]):
        requirement = Requirement(line)
        assert PINS[canonicalize_name(requirement.name)] in requirement.specifier
    assert len({PINS[name] for name in ("petsc", "petsc4py", "slepc", "slepc4py")}) == 1


def test_docker_apptainer_and_conda_use_the_locked_versions():
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert re.findall(r"^FROM (\S+)", dockerfile, re.MULTILINE) == [
        f"firedrakeproject/firedrake-vanilla-default:{PINS['firedrake']}"
    ]
    assert f"From: {re.search('FROM (.+)', dockerfile)[1]}\n" in (ROOT / "examples/cluster/srfire.def").read_text()
    *from_conda, from_pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    pinned = dict(re.split("=+", entry)[:2] for entry in from_conda + from_pip["pip"] if "=" in entry)
    assert pinned.pop("python") in Requirement("python" + PROJECT["requires-python"]).specifier
    assert {"firedrake", "petsc", "slepc4py"} <= pinned.keys()
    assert pinned == {name: PINS[name] for name in pinned}


@pytest.mark.real_build
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_srfire_command_runs_a_table(route, tmp_path):
    source, target = tmp_path / "source", tmp_path / "site"
    for name in ("srfire", "suites"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        output(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        if not shutil.which("git"):
            pytest.skip("needs git")
        identity = ("-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false")
        for step in (["init"], ["add", "."], [*identity, "commit", "-m", "All"]):
            output("git", *step, cwd=source)
        package = f"git+{source.as_uri()}"
    output(*PIP, "install", *OFFLINE, "--target", target, package)
    assert {path.name for path in target.iterdir() if "-" not in path.name} == {"bin", "srfire", "srfire_suites"}

    command = (target / "bin" / "srfire", "table", "bench-block-action", "--quick", "--out", "results")
    ranks = ("--ranks", 2 if route == "git" else 1)
    assert "throughput" in output(*command, *ranks, cwd=tmp_path, PYTHONPATH=str(target))
    assert (
        f"srfire {PROJECT['version']}" in (tmp_path / "results/bench-block-action/bench-block-action.json").read_text()
    )


def test_importing_the_library_leaves_scipys_slow_packages_until_they_are_used():
    loaded = output(
        sys.executable, "-c", "import sys, srfire; srfire.refine, srfire.flows; print(*sys.modules)"
    ).split()
    assert "srfire.flows" in loaded
    assert not {"scipy.integrate", "scipy.interpolate", "scipy.optimize", "scipy.stats"} & set(loaded)

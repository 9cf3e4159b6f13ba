"""What a saved space holds: one block of named columns, a few small arrays, and matrices if its bound is exact."""

import os
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ...certify.certificate import Certificate
from ...certify.error import ExactBound, ProbeBound, Scale
from ...certify.independence import Fingerprints
from ...fem.checkpoint import DataCheckpoint
from ...fem.constraints import Constraints
from ...fem.spaces import is_nodal
from ...fem.stored_fields import describe, read_fields, write_fields
from ...fem.unknowns import ArrayUnknowns, FunctionSpaceUnknowns, Unknowns
from ...geometry.base import Measure
from ...geometry.energy import Energy
from ...geometry.ideal import PhysicalError
from ...geometry.riesz_map import DualNorm
from ...linalg.blocks import Block, Matrix
from ...linalg.operators import MatrixOperator
from ...linalg.pairs import as_complex, as_pairs
from ...linalg.parallel import anywhere
from ...problem import Problem
from ...problem.lift import Lift
from ...support.guarantee import Guarantee
from ...systems.options import SolverOptions
from ...systems.system import System
from ..online import ReducedModel
from ..solution import Tolerances
from . import arrays, container

_PHYSICAL = "physical_"  # before the names of what belongs to the second certificate
_ON_TESTS = ("tests", "witnesses", "probes", "physical_probes")  # these columns meet loads
_SMALL = ("fingerprints", "overlap", "physical_overlap", "physical_frame", "whole")
_MATRICES = ("matrix", "test_norm", "physical_matrix")


def write(path: str | os.PathLike, model: ReducedModel, problem: Problem | None, tolerances: Tolerances) -> None:
    unknowns, space, bound = model.unknowns, model.unknowns.function_space, model.certificate.bound
    header: container.Header = {
        **tolerances._asdict(),
        "guarantee": bound.guarantee,
        "is_physical": model.physical is not None and model.physical.bound is bound,
        "scalar": np.dtype(PETSc.ScalarType).name,
        "paired": unknowns.paired,
        "serial": space is None and unknowns.comm.size == 1,
        "space": None if space is None else describe(space),
    }
    parts = {"basis": model.basis, "lift": model.lift[:, None], "nullspace": model.constraints.nullspace}
    small: dict[str, Matrix] = {}
    systems: dict[str, System] = {}
    if model.tests is not model.basis:
        parts["tests"] = model.tests
    if model.fingerprints:
        parts["witnesses"], small["fingerprints"] = model.fingerprints.witnesses, model.fingerprints.prints
    if model.physical and model.physical.whole is not None:
        small["whole"] = model.physical.whole
    for prefix, certificate in _certificates(model, tolerances).items():
        header |= {prefix + key: value for key, value in asdict(certificate.scale).items()}
        if isinstance(found := certificate.bound, ProbeBound):
            parts[prefix + "probes"] = found.probes
            header |= {prefix + "factor": found.factor, prefix + "lower_factor": found.lower_factor}
            small |= {prefix + n: m for n, m in (("overlap", found.overlap), ("frame", found.frame)) if m is not None}
        elif prefix and found.judge.norm:
            systems["physical_matrix"] = found.judge.norm
    if isinstance(bound, ExactBound):
        assert problem is not None, "an exact bound holds its problem"
        systems |= _systems_of(bound.judge)
        numbers = np.array(systems["matrix"].stored.rows, dtype=PETSc.ScalarType)
        parts["number"] = numbers.view(unknowns.dtype)[:, None]
        parts["constrained"] = np.isin(np.arange(unknowns.local_size), model.constraints.rows)[:, None]
        parts["lift_defects"] = problem.boundary.defects
    test_space = None if model.equations is unknowns else model.equations.function_space
    if test_space:
        header["test_space"] = describe(test_space)
        test_block = _join({name: parts.pop(name) for name in _ON_TESTS if name in parts}, header, "test_columns")
    block = _join(parts, header, "columns")
    block = as_pairs(block) if unknowns.paired else block
    with container.writing(Path(path), header, unknowns.comm) as file:
        if space is None:
            arrays.write_rows(file.h5pyfile, "columns", block, unknowns.comm)
        else:
            write_fields(file, space, block, "columns")
        if test_space:
            write_fields(file, test_space, test_block, "test_columns")
        for name, matrix in small.items():
            arrays.write_rows(file.h5pyfile, name, matrix if unknowns.comm.rank == 0 else matrix[:0], unknowns.comm)
        for name, system in systems.items():
            arrays.write_matrix(file.h5pyfile, name, system.stored.assembled(), unknowns.comm)


def _certificates(model: ReducedModel, tolerances: Tolerances) -> dict[str, Certificate]:
    """Those that a file can hold, by the prefix of their names."""
    own, physical = model.certificate, model.physical
    if physical is None or physical.bound is own.bound:
        return {"": own}
    if physical.bound.guarantee == own.bound.guarantee:
        return {"": own, _PHYSICAL: physical}
    if tolerances.physical_tol is not None:
        raise ValueError("a space with a physical_tol can be saved only if the geometry's norm is a sum of cell terms")
    return {"": own}


def _join(parts: dict[str, Block], header: container.Header, key: str) -> Block:
    header[key] = [[name, part.shape[1]] for name, part in parts.items()]
    return np.hstack(list(parts.values()))


def _split(block: Block, header: container.Header, key: str) -> dict[str, Block]:
    names, widths = zip(*header[key], strict=True)
    return dict(zip(names, np.split(block, np.cumsum(widths)[:-1], axis=1), strict=True))


def _systems_of(geometry: Measure) -> dict[str, System]:
    """The operators that an exact bound needs."""
    space = geometry.system.unknowns.function_space
    if not isinstance(geometry, Energy | DualNorm):
        raise ValueError("a space with exact bounds can be saved only in the energy or the TestNorm geometry")
    if space is not None and not all(map(is_nodal, space)):
        raise ValueError("a space with exact bounds can be saved only if its elements are Lagrange, continuous or not")
    return {"matrix": geometry.system} | ({"test_norm": geometry.norm} if geometry.norm else {})


def read(path: Path, header: container.Header, comm: MPI.Intracomm) -> tuple[ReducedModel, Problem | None, Tolerances]:
    if header["scalar"] != np.dtype(PETSc.ScalarType).name:
        raise ValueError(f"{path} holds {header['scalar']} numbers, which this PETSc build does not use")
    comm, paired = MPI.COMM_SELF if header["serial"] else comm, header.get("paired", False)
    unknowns: Unknowns
    with DataCheckpoint(os.fspath(path), "r", comm=comm) as file:
        data = file.h5pyfile
        if header["space"] is None:
            block = np.asfortranarray(arrays.read_rows(data, "columns", comm, together=1 + paired))
            unknowns = ArrayUnknowns(comm, len(block) // (1 + paired), is_complex=paired)
        else:
            mesh = file.load_mesh(header["space"]["mesh"])
            space, block = read_fields(file, mesh, header["space"], "columns")
            unknowns = FunctionSpaceUnknowns(space, is_complex=paired)
        parts, equations = _split(as_complex(block) if paired else block, header, "columns"), unknowns
        if "test_space" in header:
            space, block = read_fields(file, mesh, header["test_space"], "test_columns")
            parts, equations = parts | _split(block, header, "test_columns"), FunctionSpaceUnknowns(space)
        small = {name: data[name][()] for name in _SMALL if name in data}
        matrices = {name: arrays.read_matrix(data, name, comm) for name in _MATRICES if f"{name}_values" in data}
    basis, lift = parts["basis"], parts["lift"][:, 0]
    # The earliest files name no norm, and their bounds may have trusted a solver, so they get no physical one.
    header.setdefault("norm", "unnamed norm" if "tests" in parts else "energy")
    header.setdefault("lift_error", 0.0)

    problem = None
    constraints = Constraints(comm, np.zeros(0, int), parts["nullspace"])  # the columns vanish on Dirichlet rows
    if header["guarantee"] == Guarantee.EXACT:
        problem = _problem(unknowns, parts, matrices, header)
        constraints, header["norm"] = problem.constraints, problem.geometry.name

    def certificate(prefix: str) -> Certificate:
        scale = Scale(*(header[prefix + key] for key in ("norm", "floor", "lift_norm", "lift_error")))
        if problem:
            judge = problem.physical if prefix else problem.geometry
            return Certificate(ExactBound(judge, basis, is_projection=not prefix), scale)
        bound = ProbeBound(
            comm,
            probes=parts[prefix + "probes"],
            factor=header[prefix + "factor"],
            overlap=small.get(prefix + "overlap"),
            lower_factor=header.get(prefix + "lower_factor", 0),
            frame=small.get(prefix + "frame"),
            floor=scale.floor,
        )
        return Certificate(bound, scale)

    own = certificate("")
    physical = own if header.get("is_physical") else certificate(_PHYSICAL) if "physical_norm" in header else None
    if physical and "whole" in small:
        physical = replace(physical, whole=small["whole"])
    model = ReducedModel(
        unknowns=unknowns,
        equations=equations,
        constraints=constraints,
        basis=basis,
        tests=parts.get("tests", basis),
        lift=lift,
        certificate=own,
        physical=physical,
        fingerprints=Fingerprints(comm, parts["witnesses"], small["fingerprints"]) if "witnesses" in parts else None,
    )
    return model, problem, Tolerances(header["tol"], header.get("physical_tol"))


def _problem(
    unknowns: Unknowns, parts: dict[str, Block], matrices: dict[str, PETSc.Mat], header: container.Header
) -> Problem:
    numbers = np.ascontiguousarray(parts["number"][:, 0]).view(PETSc.ScalarType).real.astype(int)
    stored = {name: MatrixOperator(arrays.renumber(mat, numbers, unknowns.comm)) for name, mat in matrices.items()}
    constraints = Constraints(unknowns.comm, np.flatnonzero(parts["constrained"]), parts["nullspace"])
    options = SolverOptions.read(None, None)
    system = System(unknowns, stored["matrix"], constraints, options, None, definite="test_norm" not in stored)

    def norm(name: str) -> System:
        without_nullspace = replace(constraints, nullspace=constraints.nullspace[:, :0])
        return replace(system, stored=stored[name], constraints=without_nullspace, definite=True)

    if system.definite:
        problem = Problem._of(Energy(system))
    else:
        riesz = Energy(norm("test_norm"))
        problem = Problem._of(geometry := DualNorm(system, riesz).calibrated(riesz.rounding))
        if "physical_matrix" in stored:
            problem.physical = PhysicalError(system, norm("physical_matrix"), header["physical_norm"], like=geometry)
    if not header.get("is_physical") and (
        "physical_matrix" not in stored or anywhere(system.comm, parts["lift"].any())
    ):
        problem.physical_obstacle = "a loaded space lacks the form: build a Problem, and then Space(problem, space)"
    problem.boundary = Lift(parts["lift"][:, 0], 0.0, parts.get("lift_defects", problem.boundary.defects))
    problem.lift_norm, problem.lift_error = header["lift_norm"], header["lift_error"]
    return problem

"""What a saved space holds: one block of named columns, a few small arrays, and matrices if its bound is exact."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..certify.error import ExactBound, Guarantee, ProbeBound
from ..certify.independence import Fingerprints
from ..constraints import Constraints
from ..geometry.base import Measure
from ..geometry.energy import Energy
from ..geometry.riesz_map import DualNorm
from ..linalg.blocks import Block
from ..linalg.operators import MatrixOperator
from ..linalg.pairs import as_complex, as_pairs
from ..online import ReducedModel
from ..problem import Problem
from ..solvers import SolverOptions
from ..system import System
from ..unknowns import ArrayUnknowns, FunctionSpaceUnknowns, Unknowns
from . import arrays, container, fields
from .checkpoint import DataCheckpoint

_ON_TESTS = ("tests", "witnesses", "probes")  # these columns meet loads


def write(path: str | os.PathLike, model: ReducedModel, tol: float) -> None:
    unknowns, space, bound = model.unknowns, model.unknowns.function_space, model.bound
    header: dict[str, Any] = {
        "tol": tol,
        "guarantee": bound.guarantee,
        "floor": model.floor,
        "lift_norm": model.lift_norm,
        "scalar": np.dtype(PETSc.ScalarType).name,
        "paired": unknowns.paired,
        "serial": space is None and unknowns.comm.size == 1,
        "space": None if space is None else fields.describe(space),
    }
    parts = {"basis": model.basis, "lift": model.lift[:, None], "nullspace": model.constraints.nullspace}
    small, systems = {}, {}
    if model.tests is not model.basis:
        parts["tests"] = model.tests
    if model.fingerprints:
        parts["witnesses"], small["fingerprints"] = model.fingerprints.witnesses, model.fingerprints.prints
    if isinstance(bound, ProbeBound):
        parts["probes"], header["factor"], header["lower_factor"] = bound.probes, bound.factor, bound.lower_factor
        if bound.overlap is not None:
            small["overlap"] = bound.overlap
    else:
        systems = _systems_of(bound.geometry)
        numbers = np.array(systems["matrix"].stored.rows, dtype=PETSc.ScalarType)
        parts["number"] = numbers.view(unknowns.dtype)[:, None]
        parts["constrained"] = np.isin(np.arange(unknowns.local_size), model.constraints.rows)[:, None]
    test_space = None if model.equations is unknowns else model.equations.function_space
    if test_space:
        header["test_space"] = fields.describe(test_space)
        test_block = _join({name: parts.pop(name) for name in _ON_TESTS if name in parts}, header, "test_columns")
    block = _join(parts, header, "columns")
    block = as_pairs(block) if unknowns.paired else block
    with container.writing(Path(path), header, unknowns.comm) as file:
        if space is None:
            arrays.write_rows(file.h5pyfile, "columns", block, unknowns.comm)
        else:
            fields.write_fields(file, space, block, "columns")
        if test_space:
            fields.write_fields(file, test_space, test_block, "test_columns")
        for name, matrix in small.items():
            arrays.write_rows(file.h5pyfile, name, matrix if unknowns.comm.rank == 0 else matrix[:0], unknowns.comm)
        for name, system in systems.items():
            arrays.write_matrix(file.h5pyfile, name, system.stored.assembled(), unknowns.comm)


def _join(parts: dict[str, Block], header: dict[str, Any], key: str) -> Block:
    header[key] = [[name, part.shape[1]] for name, part in parts.items()]
    return np.hstack(list(parts.values()))


def _split(block: Block, header: dict[str, Any], key: str) -> dict[str, Block]:
    names, widths = zip(*header[key], strict=True)
    return dict(zip(names, np.split(block, np.cumsum(widths)[:-1], axis=1), strict=True))


def _systems_of(geometry: Measure) -> dict[str, System]:
    """The operators that an exact bound needs."""
    space = geometry.system.unknowns.function_space
    if not isinstance(geometry, Energy | DualNorm):
        raise ValueError("a space with exact bounds can be saved only in the energy or the TestNorm geometry")
    if space is not None and not all(map(fields.is_nodal, space)):
        raise ValueError("a space with exact bounds can be saved only if its elements are Lagrange, continuous or not")
    return {"matrix": geometry.system} | ({"test_norm": geometry.norm} if geometry.norm else {})


def read(path: str | os.PathLike, comm: MPI.Intracomm) -> tuple[ReducedModel, Problem | None, float]:
    header = container.read_header(Path(path), comm)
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
            space, block = fields.read_fields(file, mesh, header["space"], "columns")
            unknowns = FunctionSpaceUnknowns(space, is_complex=paired)
        parts, equations = _split(as_complex(block) if paired else block, header, "columns"), unknowns
        if "test_space" in header:
            space, block = fields.read_fields(file, mesh, header["test_space"], "test_columns")
            parts, equations = parts | _split(block, header, "test_columns"), FunctionSpaceUnknowns(space)
        small = {name: data[name][()] for name in ("fingerprints", "overlap") if name in data}
        stored = [name for name in ("matrix", "test_norm") if f"{name}_values" in data]
        matrices = [arrays.read_matrix(data, name, comm) for name in stored]
    basis, lift = parts["basis"], (parts["lift"][:, 0], header["lift_norm"])

    bound: ProbeBound | ExactBound
    if header["guarantee"] == Guarantee.EXACT:
        problem = _problem(unknowns, parts, matrices)
        problem.lift, problem.lift_norm = lift
        bound, constraints = ExactBound(problem.geometry, basis), problem.constraints
    else:
        problem = None
        bound = ProbeBound(comm, parts["probes"], header["factor"], small.get("overlap"), header.get("lower_factor", 0))
        constraints = Constraints(comm, np.zeros(0, int), parts["nullspace"])  # the columns vanish on Dirichlet rows
    prints = Fingerprints(comm, parts["witnesses"], small["fingerprints"]) if "witnesses" in parts else None
    tests = parts.get("tests", basis)
    model = ReducedModel(unknowns, equations, constraints, basis, tests, *lift, bound, header["floor"], prints)
    return model, problem, header["tol"]


def _problem(unknowns: Unknowns, parts: dict[str, Block], matrices: list[PETSc.Mat]) -> Problem:
    numbers = np.ascontiguousarray(parts["number"][:, 0]).view(PETSc.ScalarType).real.astype(int)
    operator, *norms = (MatrixOperator(arrays.renumber(matrix, numbers, unknowns.comm)) for matrix in matrices)
    constraints = Constraints(unknowns.comm, np.flatnonzero(parts["constrained"]), parts["nullspace"])
    system = System(unknowns, operator, constraints, SolverOptions.read(None, None), None, definite=not norms)
    if not norms:
        return Problem._of(Energy(system))
    without_nullspace = replace(constraints, nullspace=constraints.nullspace[:, :0])
    riesz = Energy(replace(system, stored=norms[0], constraints=without_nullspace, definite=True))
    return Problem._of(DualNorm(system, riesz).calibrated(riesz.rounding))

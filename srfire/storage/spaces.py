"""What a saved space holds: one block of named columns, and the matrix if its bound is exact."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..certify.error import ExactBound, Guarantee, ProbeBound
from ..constraints import Constraints
from ..linalg.operators import MatrixOperator
from ..online import ReducedModel
from ..problem import Problem
from ..solvers import SolverOptions
from ..unknowns import ArrayUnknowns, FunctionSpaceUnknowns, Unknowns
from . import arrays, container, fields
from .checkpoint import DataCheckpoint


def write(path: str | os.PathLike, model: ReducedModel, problem: Problem | None, tol: float) -> None:
    unknowns, space = model.unknowns, model.unknowns.function_space
    parts = {"basis": model.basis, "lift": model.lift[:, None], "nullspace": model.constraints.nullspace}
    header: dict[str, Any] = {
        "tol": tol,
        "guarantee": model.bound.guarantee,
        "floor": model.floor,
        "lift_norm": model.lift_norm,
        "scalar": np.dtype(PETSc.ScalarType).name,
        "serial": space is None and unknowns.comm.size == 1,
        "space": None if space is None else fields.describe(space),
    }
    if isinstance(model.bound, ProbeBound):
        parts["probes"], header["factor"] = model.bound.probes, model.bound.factor
    elif space is not None and not all(map(fields.is_nodal, space)):
        raise ValueError("a space with exact bounds can be saved only if its elements are Lagrange, continuous or not")
    else:
        parts["number"] = np.array(unknowns.rows, dtype=float)[:, None]
        parts["constrained"] = np.isin(np.arange(unknowns.local_size), model.constraints.rows)[:, None]
    header["columns"] = [[name, part.shape[1]] for name, part in parts.items()]
    block = np.hstack(list(parts.values()))
    with container.writing(Path(path), header, unknowns.comm) as file:
        if space is None:
            arrays.write_rows(file.h5pyfile, "columns", block, unknowns.comm)
        else:
            fields.write_fields(file, space, block)
        if problem and isinstance(model.bound, ExactBound):
            arrays.write_matrix(file.h5pyfile, problem.operator.assembled(), unknowns.comm)


def read(path: str | os.PathLike, comm: MPI.Intracomm) -> tuple[ReducedModel, Problem | None, float]:
    header = container.read_header(Path(path), comm)
    if header["scalar"] != np.dtype(PETSc.ScalarType).name:
        raise ValueError(f"{path} holds {header['scalar']} numbers, which this PETSc build does not use")
    if header["serial"]:
        comm = MPI.COMM_SELF
    unknowns: Unknowns
    with DataCheckpoint(os.fspath(path), "r", comm=comm) as file:
        if header["space"] is None:
            block = np.asfortranarray(arrays.read_rows(file.h5pyfile, "columns", comm))
            unknowns = ArrayUnknowns(comm, len(block))
        else:
            space, block = fields.read_fields(file, header["space"])
            unknowns = FunctionSpaceUnknowns(space)
        matrix = arrays.read_matrix(file.h5pyfile, comm) if header["guarantee"] == Guarantee.EXACT else None
    names, widths = zip(*header["columns"], strict=True)
    parts = dict(zip(names, np.split(block, np.cumsum(widths)[:-1], axis=1), strict=True))

    bound: ProbeBound | ExactBound
    if matrix is None:
        problem, bound = None, ProbeBound(comm, parts["probes"], header["factor"])
        constraints = Constraints(comm, np.zeros(0, int), parts["nullspace"])  # the columns vanish on Dirichlet rows
    else:
        operator = MatrixOperator(arrays.renumber(matrix, parts["number"][:, 0].real.astype(int), comm))
        constrained, options = np.flatnonzero(parts["constrained"]), SolverOptions.read(None, None)
        problem = Problem._from_operator(unknowns, operator, constrained, parts["nullspace"], options)
        problem.lift, problem.lift_norm = parts["lift"][:, 0], header["lift_norm"]
        bound, constraints = ExactBound(problem.geometry, parts["basis"]), problem.constraints
    model = ReducedModel(
        unknowns, constraints, parts["basis"], parts["lift"][:, 0], header["lift_norm"], bound, header["floor"]
    )
    return model, problem, header["tol"]

"""Blocks of functions in a file, in a form that does not depend on the partition."""

from typing import TypedDict

import firedrake as fd
import numpy as np
from firedrake.embedding import get_embedding_dg_element
from petsc4py import PETSc

from ..linalg.blocks import Block, column_scales
from ..linalg.operators import multiply
from ..linalg.parallel import anywhere
from ..linalg.solvers import cholesky
from .checkpoint import DataCheckpoint, parse_element
from .kfold import as_block, kfold_space
from .spaces import FunctionSpace, discontinuous, field_rows, is_nodal, scalar_element, shaped_space


class SpaceDescription(TypedDict):
    mesh: str
    elements: list[str]


class _Carrier:
    """The nodal space in which a field is stored: itself, or else its values at the nodes of a broken space.

    Least squares recovers the field from those values exactly, on curved cells too, where
    interpolating back would not. A trace has no values inside a cell, and is stored by its moments on the facets.
    """

    def __init__(self, field: FunctionSpace) -> None:
        self.space, self._sampling = field, None
        if scalar_element(field).family() == "HDiv Trace":
            self.space, self._sampling = _facet_moments(field.collapse())
        elif not is_nodal(field):
            element = get_embedding_dg_element(scalar_element(field), ())
            self.space = shaped_space(field.mesh(), element, field.value_shape)
            sampling = fd.interpolate(fd.TrialFunction(field.collapse()), self.space)
            self._sampling = fd.assemble(sampling, mat_type="aij").petscmat

    def sample(self, block: Block) -> Block:
        return block if self._sampling is None else multiply(self._sampling, block)

    def recover(self, values: Block) -> Block:
        if self._sampling is None:
            return values
        solver = cholesky(self._sampling.transposeMatMult(self._sampling))
        block = solver.solve(multiply(self._sampling, values, transpose=True))
        return block + solver.solve(multiply(self._sampling, values - self.sample(block), transpose=True))


def _facet_moments(field: FunctionSpace) -> tuple[FunctionSpace, PETSc.Mat]:
    """The broken space's degree is high enough to hold each facet's bubble times the trace's polynomials."""
    mesh = field.mesh()
    if mesh.extruded:
        raise NotImplementedError
    element = discontinuous(mesh, field.ufl_element().degree() + max(mesh.topological_dimension, 2))
    space = shaped_space(mesh, element, field.shape)
    moment = fd.inner(fd.TrialFunction(field), fd.TestFunction(space))
    return space, fd.assemble((moment("+") + moment("-")) * fd.dS + moment * fd.ds, mat_type="aij").petscmat


def describe(space: FunctionSpace) -> SpaceDescription:
    if len({field.mesh() for field in space}) > 1:
        raise ValueError("a space whose fields live on different meshes cannot be saved")
    return {"mesh": space[0].mesh().name, "elements": [repr(field.ufl_element()) for field in space]}


def write_fields(file: DataCheckpoint, space: FunctionSpace, block: Block, name: str) -> None:
    for number, (field, rows) in enumerate(zip(space, field_rows(space), strict=True)):
        parse_element(repr(field.ufl_element()))
        try:
            carrier = _Carrier(field)
            total = block[rows].sum(axis=1, keepdims=True)
            loss = np.abs(carrier.recover(carrier.sample(total)) - total) / column_scales(space.comm, total)
        except (NotImplementedError, ValueError):
            loss = np.ones(1)
        if anywhere(space.comm, np.any(loss > 1e-9)):
            raise ValueError(f"a space with the element {field.ufl_element()} cannot be saved without loss")
        columns = fd.Function(kfold_space(carrier.space, block.shape[1]), name=f"{name}_{number}")
        as_block(columns.dat.data_wo)[:] = carrier.sample(block[rows])
        file.save_function(columns)


def read_fields(
    file: DataCheckpoint, mesh: fd.MeshGeometry, description: SpaceDescription, name: str
) -> tuple[FunctionSpace, Block]:
    fields = [fd.FunctionSpace(mesh, parse_element(element)) for element in description["elements"]]
    blocks = [
        _Carrier(field).recover(as_block(file.load_function(mesh, f"{name}_{number}").dat.data_ro))
        for number, field in enumerate(fields)
    ]
    return (fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields)), np.asfortranarray(np.vstack(blocks))

"""Where a deformation puts each node of the mesh, held as data: formulas in the parameters and in some nodal fields."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.corealg.multifunction import MultiFunction

from ...fem.checkpoint import DataCheckpoint
from ...fem.forms import Expression
from ...fem.moving import on_moved_mesh
from ...fem.spaces import scalar_element, shaped_space
from ...fem.stored_fields import describe, read_fields, write_fields
from ...fem.values import function_of, on_nodes
from ...runtime.formulas import Formulas
from ...runtime.packing import pack, unpack
from ..reading.recording import Recorder, Symbol
from ..reading.separation import Separator

NAME = "the deformation"


@dataclass(frozen=True)
class NodalMap:
    """The `formulas` give a node's coordinates from a row of the parameters, followed by the `fields` at that node.

    A *separable* map is a sum of `factors`, which are functions of the parameters, each times one vector of the fields.
    """

    formulas: Formulas
    fields: fd.Function
    factors: Formulas | None = None

    @classmethod
    def separated(cls, symbolic: Expression, mesh: fd.MeshGeometry, size: int) -> "NodalMap":
        """Of a lowered vector, in `Symbol`s for the `size` parameters. Raises a ValueError if it is not separable."""
        recorder, dimension = Recorder(), len(symbolic)
        terms = Separator(recorder, NAME).terms(symbolic)
        factors, sums = list(map(recorder.product, terms)), [recorder.number(0)] * dimension
        for term, axis in np.ndindex(len(factors), dimension):
            field = recorder.step("parameter", size + term * dimension + axis)
            sums[axis] = recorder.step("sum", sums[axis], recorder.step("product", factors[term], field))
        entries = [part[axis] for part in terms.values() for axis in range(dimension)]
        return cls(recorder.formulas(sums), _interpolated(entries, mesh), recorder.formulas(factors))

    @classmethod
    def recorded(cls, symbolic: Expression, mesh: fd.MeshGeometry, size: int) -> "NodalMap":
        """Of any such vector. Its fields are its largest parts that hold no parameter."""
        recorder, entries = Recorder(), list[Expression]()

        @cache
        def in_fields(node: Expression) -> Expression:
            if ufl.algorithms.analysis.extract_type(node, Symbol) or not ufl.domain.extract_domains(node):
                return MultiFunction.reuse_if_untouched(None, node, *map(in_fields, node.ufl_operands))
            if isinstance(node, ufl.classes.Condition):
                return ufl.gt(in_fields(ufl.conditional(node, 1, 0)), 0.5)
            entries.append(node)
            return Symbol(f"field {len(entries)}", size + len(entries) - 1)

        places = [recorder.expression(in_fields(ufl.algorithms.expand_indices(entry))) for entry in symbolic]
        return cls(recorder.formulas(places), _interpolated(entries, mesh))

    def at(self, rows: NDArray, fields: NDArray) -> NDArray:
        """The points for some values of the fields, indexed [..., entry], with rows that broadcast against them."""
        columns = np.concatenate([np.broadcast_to(rows, fields.shape[:-1] + rows.shape[-1:]), fields], axis=-1)
        points = self.formulas(columns.reshape(-1, columns.shape[-1]))
        return points.reshape(fields.shape[:-1] + points.shape[1:])

    def moved(self, function: fd.Function, row: NDArray) -> fd.Function:
        return on_moved_mesh(function, self.at(row, self._owned))

    @property
    def header(self) -> dict[str, Any]:
        return {"formulas": pack(self.formulas)[0], "space": describe(self._scalars)}

    def write(self, file: DataCheckpoint) -> None:
        write_fields(file, self._scalars, self._owned, "deformation")

    @classmethod
    def read(cls, file: DataCheckpoint, mesh: fd.MeshGeometry, header: dict[str, Any]) -> "NodalMap":
        scalars, fields = read_fields(file, mesh, header["space"], "deformation")
        space = shaped_space(mesh, scalars.ufl_element(), fields.shape[1:])
        return cls(unpack(header["formulas"], {}), function_of(space, fields.ravel()))

    @property
    def _owned(self) -> NDArray:
        return on_nodes(self.fields).reshape(-1, len(self.fields))

    @property
    def _scalars(self) -> fd.FunctionSpace:
        space = self.fields.function_space()
        return shaped_space(space.mesh(), scalar_element(space), ())


def _interpolated(entries: list[Expression], mesh: fd.MeshGeometry) -> fd.Function:
    entries = entries or [0.0]  # a map that sends all nodes to one point is refused later, as a fold
    space = shaped_space(mesh, scalar_element(mesh.coordinates.function_space()), (len(entries),))
    return fd.Function(space).interpolate(ufl.as_vector(entries))

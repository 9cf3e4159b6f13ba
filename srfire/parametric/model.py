"""A parametric model with its mesh: it also forms fields, falls back on the full problem, and saves itself whole."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from pyadjoint import no_annotations

from ..fem.checkpoint import DataCheckpoint
from ..fem.spaces import FunctionSpace
from ..fem.stored_fields import describe, read_fields, write_fields
from ..fem.values import function_of
from ..linalg.blocks import Block
from ..linalg.parallel import shared_failure
from ..reduced.storage import arrays, container
from ..runtime import Answer, Answers, Model
from ..runtime.contents import Contents
from ..runtime.files import MISFIT, contents_of
from ..runtime.migration import FIRST_ARRAYS
from ..runtime.packing import pack
from ..runtime.parameters import ManyValues, Values
from .fallback import full_solve
from .interpolation.surrogates import exact_at
from .reading.affine import AffineProblem
from .shapes.maps import NodalMap

if TYPE_CHECKING:
    from .for_pymor import PymorModel


class ParametricModel(Model):
    """A `srfire.runtime.Model` that also has its mesh. Made by `reduce` and by `load`.

    Every rank holds the reduced problem and gives the same answers, with no communication unless one falls back.

    Attributes:
        function_space: of an answer's `u`.
    """

    def __init__(
        self,
        contents: Contents,
        space: FunctionSpace,
        columns: Block,
        problem: AffineProblem | None = None,
        nodal_map: NodalMap | None = None,
    ) -> None:
        """`columns` are the whole lifts, and then the answer's functions."""
        super().__init__(contents)
        self.function_space, self._columns, self._problem, self._map = space, columns, problem, nodal_map

    @classmethod
    def _of(cls, contents: Contents, problem: AffineProblem, basis: Block) -> "ParametricModel":
        columns = np.hstack([problem.lifts + problem.levels, basis[:, : contents.dim]])
        if (deformation := problem.given.deformation) is not None:
            contents = replace(contents, unfolded=deformation.unfolded)
        space, nodal_map = problem.reference.function_space, deformation.map if deformation else None
        return cls(contents, space, np.asfortranarray(columns), problem, nodal_map)

    def solve(self, values: Values, *, tol: float | None = None, fallback: bool = False) -> Answer:
        """Answer one query. Outside the ranges the bounds hold too, but may be large or infinite.

        Args:
            values: for each parameter's name, a number or an array of its Constant's shape.
            tol: in place of the model's own, in deciding whether the answer is covered.
            fallback: solve the full problem if it is not.

        Returns:
            The answer, with its outputs and bounds.

        Raises:
            TypeError, ValueError: for a value that is missing, misspelt, not finite or of the wrong shape. With
                `fallback`, also for a loaded model, or a form that is not coercive at the values.
        """
        return self._answers(self._contents.box.row(values)[None], tol, fallback)[0]

    def solve_many(self, values: ManyValues, *, tol: float | None = None, fallback: bool = False) -> Answers:
        """Answer many queries, which is several times faster than one by one. They are solved in small chunks.

        Args:
            values: for each parameter's name, an array with a row for each query, or one value for all. Or else a
                list of what `solve` takes.
            tol, fallback: as in `solve`.

        Returns:
            The answers, in order.

        Raises:
            TypeError, ValueError: as `solve` does, and if the parameters have different numbers of rows.
        """
        return self._answers(self._contents.box.rows(values), tol, fallback)

    def export(self, path: str | os.PathLike) -> None:
        comm = self.function_space.comm
        with shared_failure(comm):
            if comm.rank == 0:
                super().export(path)

    @no_annotations
    def save(self, path: str | os.PathLike) -> None:
        """Write the model and its mesh to one file, for `srfire.load`. The file appears whole or not at all.

        Args:
            path: of the HDF5 file, which replaces any that is there.

        Raises:
            ValueError: for an element that no file can hold without loss.
            OSError: if the file cannot be written.
        """
        (header, data), space = pack(self._contents), self.function_space
        if self._problem:
            self._problem.given.require_unchanged()  # the mesh is written as it is now
        parts = {"model": header, "space": describe(space)} | ({"deformation": self._map.header} if self._map else {})
        with container.writing(Path(path), parts, space.comm) as file:
            # A zero column ends them, so that there is always one.
            write_fields(file, space, np.pad(self._columns, ((0, 0), (0, 1))), "columns")
            if self._map:
                self._map.write(file)
            for name, array in data.items():
                arrays.write_rows(file.h5pyfile, name, array if space.comm.rank == 0 else array[:0], space.comm)

    def to_pymor(self) -> "PymorModel":
        """The reduced problem as pyMOR's `StationaryModel`, with our bounds as its estimator. It needs pyMOR.

        Its `estimate_error` is relative, as an answer's `error` is, and its `as_function(solution, mu)` gives `u`.
        """
        from .for_pymor import reduced_model

        return reduced_model(self._contents, self.function_space, self._columns)

    def _field(self, row: NDArray) -> fd.Function:
        coefficients = self._contents.system.answer(row, self.dim)
        return function_of(self.function_space, self._columns @ coefficients)

    @no_annotations
    def _deformed(self, field: fd.Function, row: NDArray) -> fd.Function:
        return self._map.moved(field, row) if self._map else field

    def _answers(self, rows: NDArray, tol: float | None, fallback: bool) -> Answers:
        answers = Answers(self, rows, tol)
        for query in np.flatnonzero(~answers.covered) if fallback else ():
            answers._answer_by(int(query), self._of_one_value(rows[query]))
        return answers

    @no_annotations
    def _of_one_value(self, row: NDArray) -> "ParametricModel":
        """The model that a fallback answers by."""
        if self._problem is None:
            raise ValueError("fallback needs the forms, which a loaded model does not have")
        problem = exact_at(self._problem, row)
        system, basis = full_solve(problem, self.guarantee)
        model = self._of(
            replace(self._contents, system=system, dim=system.size, defects=problem.defects), problem, basis
        )
        model._contents = replace(model._contents, unfolded=None)  # the mesh itself was checked at this value
        return model


@no_annotations
def read_model(
    path: Path, header: container.Header, comm: MPI.Intracomm, kind: type[ParametricModel]
) -> ParametricModel:
    with DataCheckpoint(os.fspath(path), "r", comm=comm) as file:
        mesh = file.load_mesh(header["space"]["mesh"])
        space, columns = read_fields(file, mesh, header["space"], "columns")
        nodal_map = NodalMap.read(file, mesh, header["deformation"]) if "deformation" in header else None
        names = [name for name in file.h5pyfile if name.startswith("array_") or name in FIRST_ARRAYS]
        data = {name: file.h5pyfile[name][()] for name in names}
    try:
        return kind(contents_of(header["model"], data), space, columns[:, :-1], None, nodal_map)
    except MISFIT as error:
        raise ValueError(f"{path} is damaged: its parts do not fit together") from error

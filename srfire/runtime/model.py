"""A certified parametric model, and the answers that it gives."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import NDArray

from ..support.arguments import real_in
from ..support.guarantee import Guarantee
from . import files
from .contents import Contents
from .parameters import ManyValues, Values

if TYPE_CHECKING:
    import firedrake as fd


class Model:
    """A reduced model that answers for any values of its parameters. Made by `load`, and by `srfire.reduce`.

    The cost of an answer does not depend on the mesh, unless the model `reads_mesh`.

    Attributes:
        dim: the number of functions in an answer's field.
        look_ahead: the number of further functions, which sharpen its bound and give its outputs.
        tol, output_tol: what `covered` asks of the relative error, and of each output that has a tolerance.
        guarantee: what the bounds promise.
        ranges: the lowest and the highest value of each parameter, by name.
        interpolation_terms: how many terms stand for what is not affine.
        reads_mesh: whether each answer's bound reads an interpolated coefficient at all the quadrature points, of
            which the model then holds a table. It is a true bound either way.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents, demands = contents, contents.demands
        self.dim, self.look_ahead = contents.dim, contents.system.size - contents.dim
        self.guarantee, self.tol = Guarantee(contents.guarantee), demands.tol
        self.output_tol = {name: tol for name, tol in zip(contents.outputs, demands.output_tols, strict=True) if tol}
        self.ranges = {name: (low[()], high[()]) for name, low, high, _ in contents.box.parameters}
        self.interpolation_terms = sum(part.terms for part in contents.defects.parts) if contents.defects else 0
        self.reads_mesh = contents.defects is not None and contents.defects.reads_mesh

    def __repr__(self) -> str:
        names = ", ".join(self.ranges)
        bounds = f"{self.guarantee} bounds" + " that read the mesh" * self.reads_mesh
        return f"<{type(self).__name__} of dimension {self.dim} + {self.look_ahead} in {names}, {bounds}>"

    def solve(self, values: Values, *, tol: float | None = None) -> "Answer":
        """Answer one query. Outside the ranges the bounds hold too, but may be large or infinite.

        Args:
            values: for each parameter's name, a number or an array of its Constant's shape.
            tol: in place of the model's own, in deciding whether the answer is covered.

        Returns:
            The answer, with its outputs and bounds.

        Raises:
            TypeError, ValueError: for a value that is missing, misspelt, not finite or of the wrong shape.
        """
        return Answers(self, self._contents.box.row(values)[None], tol)[0]

    def solve_many(self, values: ManyValues, *, tol: float | None = None) -> "Answers":
        """Answer many queries, which is several times faster than one by one. They are solved in small chunks.

        Args:
            values: for each parameter's name, an array with a row for each query, or one value for all. Or else a
                list of what `solve` takes.
            tol: as in `solve`.

        Returns:
            The answers, in order.

        Raises:
            TypeError, ValueError: as `solve` does, and if the parameters have different numbers of rows.
        """
        return Answers(self, self._contents.box.rows(values), tol)

    def export(self, path: str | os.PathLike) -> None:
        """Write the model without its mesh, for `srfire.runtime.load`. The file appears whole or not at all.

        Args:
            path: of the file, which is a NumPy archive of numbers and text.

        Raises:
            OSError: if the file cannot be written.
        """
        files.write(Path(path), self._contents)

    def _field(self, row: NDArray) -> "fd.Function":
        raise AttributeError("an exported model has no mesh, so its answers have no u: save it, and use srfire.load")

    def _deformed(self, field: "fd.Function", row: NDArray) -> "fd.Function":
        return field


def load(path: str | os.PathLike) -> Model:
    """Read an exported model. Nothing in the file is run as code.

    Args:
        path: of a file that a model's `export` wrote.

    Returns:
        A model whose answers have outputs, bounds and gradients, but no field.

    Raises:
        ValueError: for a file that is damaged, too large, of a newer format, or no exported model.
        OSError: if the file cannot be read.
    """
    from .evolution import EvolutionContents, EvolutionModel  # which builds on this module

    contents = files.read(Path(path))
    return (EvolutionModel if isinstance(contents, EvolutionContents) else Model)(contents)


class Answers(Sequence["Answer"]):
    """The answers to many queries: a sequence of `Answer`s. Made by a model's `solve_many`.

    Attributes:
        errors, covered, fell_back: an entry for each query, as in `Answer`.
        outputs, output_bounds: by the output's name, an entry for each query.
        guarantee, reads_mesh: as in `Answer`.
    """

    def __init__(self, model: Model, rows: NDArray, tol: float | None) -> None:
        contents, self.reads_mesh = model._contents, model.reads_mesh
        self._model, self._rows, self.guarantee = model, rows, model.guarantee
        self._demands = contents.demands if tol is None else contents.demands._replace(tol=real_in("tol", tol, 0))
        self.errors, self.fell_back = np.empty(len(rows)), np.zeros(len(rows), bool)
        self._values, self._bounds = np.empty((2, len(contents.outputs), len(rows)))
        for part in self._chunks():
            self.errors[part], self._values.T[part], self._bounds.T[part] = contents.bounds(rows[part])
        self.covered = self._demands.excess(self.errors, self._values.T, self._bounds.T) <= 1
        self.outputs = dict(zip(contents.outputs, self._values, strict=True))
        self.output_bounds = dict(zip(contents.outputs, self._bounds, strict=True))
        self._stand_ins: dict[int, Model] = {}

    @cached_property
    def gradients(self) -> dict[str, dict[str, NDArray]]:
        """By output and then by parameter, a row for each query. They are computed on first use."""
        contents = self._model._contents
        found = np.empty((len(self), len(contents.outputs), contents.box.size))
        for part in self._chunks():
            found[part] = contents.system.gradients(self._rows[part])
        for query, model in self._stand_ins.items():
            found[query] = model._contents.system.gradients(self._rows[[query]])[0]
        return {name: contents.box.named(found[:, number]) for number, name in enumerate(contents.outputs)}

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        worst = self.errors.max(initial=0)
        return f"<Answers, {self.covered.sum()} of {len(self)} covered: relative error <= {worst:.3g} ({_kind(self)})>"

    @overload
    def __getitem__(self, index: int) -> "Answer": ...
    @overload
    def __getitem__(self, index: slice) -> list["Answer"]: ...
    def __getitem__(self, index: int | slice) -> "Answer | list[Answer]":
        queries = range(len(self))
        return [Answer(self, i) for i in queries[index]] if isinstance(index, slice) else Answer(self, queries[index])

    def _chunks(self) -> Iterator[slice]:
        size = self._model._contents.system.chunk
        return (slice(start, start + size) for start in range(0, len(self), size))

    def _answer_by(self, query: int, model: Model) -> None:
        """Replace one answer by that of a model which was built for it."""
        found, self._stand_ins[query] = Answers(model, self._rows[[query]], self._demands.tol), model
        self.errors[query], self.covered[query], self.fell_back[query] = found.errors[0], found.covered[0], True
        self._values[:, query], self._bounds[:, query] = found._values[:, 0], found._bounds[:, 0]


class Answer:
    """The answer to one query. Made by a model's `solve`.

    Attributes:
        error: a bound on |u - exact| / |exact|, against the full discrete solution, in the energy norm at these values
            or else in the problem's `norm`. It is infinite where the form is not proven stable, and 0 if the solution
            is zero.
        outputs, output_bounds: by name, each output and a bound on its absolute error. Outputs use the look-ahead too,
            so they are more accurate than the same forms on `u`.
        covered: whether the error and the outputs' bounds are within the tolerances.
        guarantee: what the bounds promise.
        fell_back: whether this comes from a full solve.
        reads_mesh: whether the bounds read a coefficient at all the quadrature points, at a cost that grows with them.
    """

    def __init__(self, answers: Answers, query: int) -> None:
        self._model, self._row = answers._stand_ins.get(query, answers._model), answers._rows[query]
        self.error, self.covered = float(answers.errors[query]), bool(answers.covered[query])
        self.guarantee, self.fell_back = answers.guarantee, bool(answers.fell_back[query])
        self.reads_mesh = self._model.reads_mesh
        self.outputs = {name: float(values[query]) for name, values in answers.outputs.items()}
        self.output_bounds = {name: float(bounds[query]) for name, bounds in answers.output_bounds.items()}

    @cached_property
    def gradients(self) -> dict[str, dict[str, NDArray]]:
        """By output and then by parameter, the exact derivatives of `outputs`. They are computed on first use."""
        contents = self._model._contents
        found = contents.system.gradients(self._row[None])[0]
        return {name: contents.box.named(row) for name, row in zip(contents.outputs, found, strict=True)}

    @cached_property
    def u(self) -> "fd.Function":
        """The field, with its Dirichlet data. It is formed on first use, and only it touches the mesh."""
        return self._model._field(self._row)

    def deformed(self) -> "fd.Function":
        """`u` on a new mesh, whose nodes are where the problem's `deformation` puts them at these values."""
        return self._model._deformed(self.u, self._row)

    def __repr__(self) -> str:
        verdict = ("covered" if self.covered else "not covered") + ", by a full solve" * self.fell_back
        outputs = "".join(f", {name} = {self.outputs[name]:.9g} +- {b:.2g}" for name, b in self.output_bounds.items())
        return f"<Answer, {verdict}: relative error <= {self.error:.3g}{outputs} ({_kind(self)})>"


def _kind(answer: Answer | Answers) -> str:
    return answer.guarantee + ", read on the mesh" * answer.reads_mesh

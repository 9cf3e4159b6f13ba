"""A certified model of an evolution with parameters, and its answers over time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..support.arguments import real_in
from ..support.guarantee import Guarantee
from .contents import Demands
from .defects import Defects
from .formulas import Formulas
from .model import Model
from .packing import storable
from .parameters import Box, ManyValues, Values
from .stepping import Stepping, at_times

if TYPE_CHECKING:
    import firedrake as fd

Item = TypeVar("Item")


class Histories(NamedTuple):
    """Indexed [query, time], and then by the output. `errors` are the `bounds` made relative."""

    bounds: NDArray
    errors: NDArray
    outputs: NDArray
    output_bounds: NDArray

    def excess(self, demands: Demands) -> NDArray:
        """An output's tolerance is relative to its largest size in the run."""
        return demands.excess(self.errors.max(axis=1), np.abs(self.outputs).max(axis=1), self.output_bounds.max(axis=1))


@storable("evolution")
@dataclass(frozen=True)
class EvolutionContents:
    """As `Contents`. The box does not have the time."""

    box: Box
    system: Stepping
    dim: int
    outputs: list[str]
    demands: Demands
    guarantee: Guarantee
    unfolded: Formulas | None

    @property
    def defects(self) -> Defects | None:
        return self.system.defects

    def histories(self, rows: NDArray) -> Histories:
        system, shape = self.system, (len(rows), self.system.schedule.steps + 1)
        found = Histories(*np.empty((2, *shape)), *np.empty((2, *shape, len(self.outputs))))
        for part in (slice(start, start + system.chunk) for start in range(0, len(rows), system.chunk)):
            stepped = system.solve(rows[part])
            found.bounds[part], found.errors[part] = system.bounds(stepped, self.dim)
            found.outputs[part], found.output_bounds[part] = stepped.outputs, stepped.output_bounds
        if self.unfolded:
            may_fold = ~(self.unfolded(at_times(rows, np.zeros(1))) > 0).all(axis=1)
            found.bounds[may_fold] = found.errors[may_fold] = found.output_bounds[may_fold] = np.inf
        return found

    def checked(self) -> "EvolutionContents":
        """Of what a file holds. Raises a ValueError, a TypeError or a LookupError if the parts do not fit together."""
        self.histories(self.box.from_unit(np.full((1, self.box.size), 0.5))).excess(self.demands)
        if self.dim not in range(self.system.size + 1) or len(self.outputs) + 1 != len(self.system.sides):
            raise ValueError("the header does not fit the arrays")
        return self


class EvolutionModel(Model):
    """A `Model` whose answers are whole runs. Made by `load`, and by `srfire.reduce` from a `ParametricEvolution`."""

    _contents: EvolutionContents  # type: ignore[assignment]

    @property
    def times(self) -> NDArray:
        """Of a run's states, from 0."""
        return self._contents.system.schedule.times

    def solve(self, values: Values, *, tol: float | None = None) -> "EvolutionAnswer":  # type: ignore[override]
        """Step through one run. Outside the ranges the bounds hold too, but may be large or infinite.

        Args:
            values: for each parameter's name, a number or an array of its Constant's shape.
            tol: in place of the model's own, in deciding whether the answer is covered.

        Returns:
            The answer, with its outputs and bounds at each time.

        Raises:
            TypeError, ValueError: for a value that is missing, misspelt, not finite or of the wrong shape.
        """
        return EvolutionAnswers(self, self._contents.box.row(values)[None], tol)[0]

    def solve_many(self, values: ManyValues, *, tol: float | None = None) -> "EvolutionAnswers":  # type: ignore[override]
        """Step through many runs, which is several times faster than one by one.

        Args:
            values: for each parameter's name, an array with a row for each query, or one value for all. Or else a
                list of what `solve` takes.
            tol: as in `solve`.

        Returns:
            The answers, in order.

        Raises:
            TypeError, ValueError: as `solve` does, and if the parameters have different numbers of rows.
        """
        return EvolutionAnswers(self, self._contents.box.rows(values), tol)

    def _states(self, row: NDArray) -> Sequence["fd.Function"]:
        return self._field(row)  # which says that there is no mesh


class OnDemand(Sequence[Item], Generic[Item]):
    """Items that are made when they are asked for."""

    def __init__(self, make: Callable[[int], Item], count: int) -> None:
        self._make, self._places = make, range(count)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        return (
            list(map(self._make, self._places[index])) if isinstance(index, slice) else self._make(self._places[index])
        )


class EvolutionAnswers(OnDemand["EvolutionAnswer"]):
    """The answers to many queries: a sequence of `EvolutionAnswer`s. Made by a model's `solve_many`.

    Attributes:
        covered: an entry for each query.
        bounds, errors: indexed [query, time], as in `EvolutionAnswer`.
        outputs, output_bounds: by the output's name, indexed [query, time].
        times, guarantee, reads_mesh: as in `EvolutionAnswer`.
    """

    def __init__(self, model: EvolutionModel, rows: NDArray, tol: float | None) -> None:
        super().__init__(lambda query: EvolutionAnswer(self, query), len(rows))
        contents, self._model, self._rows = model._contents, model, rows
        demands = contents.demands if tol is None else contents.demands._replace(tol=real_in("tol", tol, 0))
        found = contents.histories(rows)
        self.times, self.guarantee, self.reads_mesh = model.times, model.guarantee, model.reads_mesh
        self.bounds, self.errors, self.covered = found.bounds, found.errors, found.excess(demands) <= 1
        self.outputs = dict(zip(contents.outputs, found.outputs.transpose(2, 0, 1), strict=True))
        self.output_bounds = dict(zip(contents.outputs, found.output_bounds.transpose(2, 0, 1), strict=True))

    def __repr__(self) -> str:
        verdict = f"{self.covered.sum()} of {len(self)} covered"
        return f"<EvolutionAnswers, {verdict}: relative error <= {self.errors.max(initial=0):.3g} ({self.guarantee})>"


class EvolutionAnswer:
    """One run. Made by a model's `solve`. Its arrays have an entry for each of the `times`.

    Attributes:
        times: of the states, from 0.
        bounds: on |u_n - exact_n| against the full time stepping, in the norm of the mass at these values, or else in
            the problem's `norm`. They are infinite where the scheme is not proven stable.
        errors: the same over the root mean square of all the |exact_n|.
        error: the largest of those.
        outputs, output_bounds: by name, each output and bounds on its absolute errors. Outputs use the look-ahead too.
        covered: whether `error` is within the tolerance, and each output's bounds within theirs of its largest size.
        guarantee, reads_mesh: as in `Answer`. The guarantee is for all the bounds of the run together.
    """

    def __init__(self, answers: EvolutionAnswers, query: int) -> None:
        self._model, self._row, self.times = answers._model, answers._rows[query], answers.times
        self.bounds, self.errors = answers.bounds[query], answers.errors[query]
        self.error, self.covered = float(self.errors.max()), bool(answers.covered[query])
        self.guarantee, self.reads_mesh = answers.guarantee, answers.reads_mesh
        self.outputs = {name: values[query] for name, values in answers.outputs.items()}
        self.output_bounds = {name: bounds[query] for name, bounds in answers.output_bounds.items()}

    @cached_property
    def u(self) -> Sequence["fd.Function"]:
        """The states, with their Dirichlet data. Each is formed when it is asked for, and only they touch the mesh."""
        return self._model._states(self._row)

    def deformed(self) -> Sequence["fd.Function"]:
        """The states on one new mesh, whose nodes are where the problem's `deformation` puts them at these values."""
        return self._model._deformed(self.u, self._row)

    def __repr__(self) -> str:
        verdict, steps = "covered" if self.covered else "not covered", len(self.times) - 1
        return f"<EvolutionAnswer of {steps} steps, {verdict}: relative error <= {self.error:.3g} ({self.guarantee})>"

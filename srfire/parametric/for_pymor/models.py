"""Sum the terms of a problem, or of a reduced model, into pyMOR's stationary model."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import ConstantOperator, LincombOperator, VectorArrayOperator, ZeroOperator
from pymor.operators.interface import Operator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.base import Mu
from pymor.solvers.least_squares import QRLeastSquaresSolver
from pymor.vectorarrays.interface import VectorArray, VectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace

from ...fem.spaces import FunctionSpace
from ...fem.values import function_of
from ...linalg.blocks import Block, inner
from ...runtime.contents import Contents
from ...runtime.defects import FORM, LOAD
from ...runtime.least_squares import LeastSquaresSystem
from ..reading.affine import AffineProblem
from ..reading.sampled import Sampled
from .blocks import BlockSpace, FreeOperator, ProblemSolver
from .parameters import Reassembled, Values


class PymorModel(StationaryModel):
    """A stationary model whose solutions can become Functions again."""

    def __init__(
        self,
        operator: Operator,
        rhs: Operator,
        field_of: Callable[[VectorArray, Mu], fd.Function],
        output_functional: Operator | None = None,
        products: dict[str, Operator] | None = None,
        error_estimator: object = None,
        visualizer: object = None,
        output_d_mu_use_adjoint: bool | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(
            operator, rhs, output_functional, products, error_estimator, visualizer, output_d_mu_use_adjoint, name
        )
        self.field_of = field_of

    def as_function(self, solution: VectorArray, mu: Mu) -> fd.Function:
        """One solution, with the Dirichlet data at these values."""
        if len(solution) != 1 or solution not in self.solution_space:
            raise ValueError("as_function takes one vector of this model's solution space")
        return self.field_of(solution, mu)


class _Term(NamedTuple):
    """A weight, and a part: an operator or a vector, with what it gives for each lift."""

    weight: Any
    part: Any
    on_lifts: Any


class _Sums:
    """Collects terms by their *role*: in the form, the load or the output. `tests` is the space of the equations."""

    def __init__(self, trials: VectorSpace, tests: VectorSpace, outputs: int) -> None:
        self._trials, self._outputs = trials, NumpyVectorSpace(outputs)
        self._spaces = {
            "form": (tests, trials),
            "load": (tests, NumpyVectorSpace(1)),
            "output": (self._outputs, trials),
        }
        self.terms: dict[str, list[tuple[Operator, Any]]] = {role: [] for role in self._spaces}

    def add(self, side: int, term: _Term, gammas: list) -> None:
        weight, part, on_lifts = term
        if side == FORM:
            self.terms["form"].append((part, weight))
            self.terms["load"] += [
                (VectorArrayOperator(-on_lifts[i]), weight * gamma) for i, gamma in enumerate(gammas)
            ]
        elif side == LOAD:
            self.terms["load"].append((VectorArrayOperator(part), weight))
        else:
            unit = np.eye(self._outputs.dim)[[side - 1]]
            self.terms["output"].append((VectorArrayOperator(part.lincomb(unit), adjoint=True), weight))
            for value, gamma in zip(on_lifts, gammas, strict=True):
                self.terms["output"].append(
                    (ConstantOperator(self._outputs.make_array(value * unit.T), self._trials), weight * gamma)
                )

    def operator(self, role: str, solver: object = None) -> Operator:
        terms = self.terms[role] or [(ZeroOperator(*self._spaces[role]), 1.0)]
        return LincombOperator(*zip(*terms, strict=True), solver=solver)

    def model(self, solver: object, field_of: Callable, reference: Operator, **options: Any) -> PymorModel:
        form, load, outputs = self.operator("form", solver), self.operator("load"), self.operator("output")
        return PymorModel(form, load, field_of, outputs, {"reference": reference}, **options)


def full_model(problem: AffineProblem) -> PymorModel:
    given, reference, space = problem.given, problem.reference, BlockSpace(problem.reference)
    reader, values, lifts = problem.reader, Values(given.box), problem.lifts + problem.levels
    weights, new_sums = values.functionals(problem.formulas), partial(_Sums, space, space, len(given.outputs))
    gammas = weights[len(weights) - lifts.shape[1] :]

    def term_of(side: int, weight: Any, part: Any) -> _Term:
        if side != FORM:
            return _Term(weight, space.free(part[:, None]), inner(reference.comm, part[:, None], lifts)[0])
        return _Term(weight, FreeOperator(space, part), space.free(part.apply(problem.lifts)) if gammas else None)

    def gammas_at(row: NDArray) -> NDArray:
        return problem.weights(row[None])[0, len(weights) - len(gammas) :]

    def sampled_at(part: Sampled, role: str, row: NDArray) -> Operator:
        (entries,) = part.factor(row[None])[:, :, None] * part.coefficient(row[None])
        form, side, own = part.form(entries), problem.side_of(part), new_sums()
        made = reader.form_term(0, form).part.operator if side == FORM else reader.vector_of(form, part.name)[:, 0]
        own.add(side, term_of(side, 1.0, made), gammas_at(row).tolist())
        return own.operator(role)

    sums, parts = new_sums(), [*(term.operator for term in problem.form_terms), *problem.loads.T]
    for side, weight, part in zip(_sides(len(problem.form_terms), problem.sides), weights, parts, strict=False):
        sums.add(side, term_of(side, weight, part), gammas)
    for sampled in problem.sampled:
        roles = {FORM: ["form", "load"] if gammas else ["form"], LOAD: ["load"]}  # the lifts' images are loads
        for role in roles.get(problem.side_of(sampled), ["output"]):
            sums.terms[role].append((Reassembled(values, partial(sampled_at, sampled, role)), 1.0))

    def field_of(solution: VectorArray, mu: Mu) -> fd.Function:
        return function_of(reference.function_space, solution.block[:, 0] + lifts @ gammas_at(values.row(mu)))

    def problem_at(mu: Mu | None) -> Any:
        if mu is None:
            raise ValueError(
                "this operator is solved at values of the parameters: give mu, and do not assemble it first"
            )
        return given.problem_at(values.row(mu), homogeneous=True)

    product = FreeOperator(space, reference.operator, ProblemSolver(lambda mu: reference))
    return sums.model(ProblemSolver(problem_at), field_of, product, output_d_mu_use_adjoint=True)


def reduced_model(contents: Contents, function_space: FunctionSpace, columns: Block) -> PymorModel:
    """`columns` are the whole lifts, and then the answer's functions."""
    system, values, lifts = contents.system, Values(contents.box), contents.system.lifts
    if isinstance(system, LeastSquaresSystem):  # its answer is a part of the fit in the whole space
        system = system.leading(system.size)
        images, loads, on_lifts = system.images[0].tested, system.load_tests, system.loads[:, :lifts]
    else:
        system = system.leading(contents.dim)
        images = system.grams[:, :, lifts:]
        loads = system.loads[:, lifts:]
        on_lifts = system.loads[:, :lifts] + system.levels
    trials = NumpyVectorSpace(system.size)
    tests = NumpyVectorSpace(loads.shape[1])
    weights = values.functionals(system.formulas)
    sums, gammas = _Sums(trials, tests, len(contents.outputs)), weights[len(weights) - lifts :]
    for number, side in enumerate(_sides(len(images), system.sides)):
        if side == FORM:
            parts = NumpyMatrixOperator(images[number, lifts:].T), tests.make_array(images[number, :lifts].T)
        elif side == LOAD:
            parts = tests.make_array(loads[number - len(images)]), None
        else:
            parts = trials.make_array(system.loads[number - len(images), lifts:]), on_lifts[number - len(images)]
        sums.add(side, _Term(weights[number], *parts), gammas)

    def field_of(solution: VectorArray, mu: Mu) -> fd.Function:
        own = system.weights(values.row(mu)[None])[2][0]
        return function_of(function_space, columns @ np.append(own, solution.to_numpy()[: contents.dim, 0]))

    solver = QRLeastSquaresSolver() if isinstance(system, LeastSquaresSystem) else None
    product = NumpyMatrixOperator(np.eye(system.size))
    return sums.model(solver, field_of, product, error_estimator=_Bounds(contents, values))


class _Bounds:
    """Ours, as pyMOR's estimator. They are for the model's own solution at the values."""

    def __init__(self, contents: Contents, values: Values) -> None:
        self._contents, self._values = contents, values

    def estimate_error(self, U: VectorArray, mu: Mu, m: PymorModel) -> NDArray:
        """Relative, as an answer's `error` is."""
        return self._contents.bounds(self._values.row(mu)[None])[0]

    def estimate_output_error(self, U: VectorArray, mu: Mu, m: PymorModel) -> NDArray:
        """pyMOR's outputs are those of the solution, and lack the look-ahead that ours have."""
        _, outputs, bounds = self._contents.bounds(self._values.row(mu)[None])
        return bounds.T + np.abs(outputs.T - m.output_functional.apply(U, mu=mu).to_numpy())


def _sides(terms: int, flags: NDArray) -> list[int]:
    """Of each of the form's terms, and then of the others."""
    return [FORM] * terms + flags.argmax(axis=0).tolist()

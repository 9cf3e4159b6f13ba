"""A Firedrake problem whose Constants vary, values for them, and the truth at those by Firedrake alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray

import srfire as sr

from ..harness.context import require

Queries = dict[str, NDArray]  # by parameter, a row for each query


class Comparison(NamedTuple):
    """An entry for each query, or for each query and output. Errors are relative, and outputs' misses absolute."""

    bounds: NDArray
    errors: NDArray
    output_bounds: NDArray
    misses: NDArray

    @property
    def effectivities(self) -> NDArray:
        return self.bounds / self.errors


@dataclass(frozen=True)
class Varying:
    """The arguments of a `ParametricProblem`."""

    a: Any
    L: Any
    bc: fd.DirichletBC | list[fd.DirichletBC] | None
    parameters: dict[str, sr.Range]
    outputs: dict[str, Any] = field(default_factory=dict)
    norm: Any = None
    deformation: Any = None

    @property
    def space(self) -> Any:
        return self.a.arguments()[0].function_space()

    def problem(self) -> sr.ParametricProblem:
        options = {name: given for name in ("norm", "deformation") if (given := getattr(self, name)) is not None}
        return sr.ParametricProblem(
            self.a, self.L, self.bc, parameters=self.parameters, outputs=self.outputs, **options
        )

    def draw(self, random: np.random.Generator, count: int, corners: int = 0) -> Queries:
        """Values that are uniform in the box, or in its logarithm, and then random corners of it."""
        queries = {}
        for name, span in self.parameters.items():
            shape = span.constant.ufl_shape
            places = np.concatenate([random.random((count, *shape)), random.integers(2, size=(corners, *shape))])
            queries[name] = _within(span, places)
        return queries

    def assign(self, values: Queries) -> None:
        for name, span in self.parameters.items():
            span.constant.assign(values[name])

    @contextmanager
    def at(self, values: Queries) -> Iterator[None]:
        """The Constants take the values, and meanwhile the mesh's nodes are where the deformation puts them."""
        self.assign(values)
        if self.deformation is None:
            yield
            return
        nodes = self.space[0].mesh().coordinates
        before = nodes.copy(deepcopy=True)
        nodes.assign(fd.Function(nodes.function_space()).interpolate(self.deformation))
        try:
            yield
        finally:
            nodes.assign(before)

    @cached_property
    def norm_matrix(self) -> Any:
        """At the centre of the box."""
        with self.at(
            {name: _within(span, np.full(span.constant.ufl_shape, 0.5)) for name, span in self.parameters.items()}
        ):
            return fd.assemble(self.norm, mat_type="aij").petscmat

    def reused_solver(self) -> Callable[[Queries], None]:
        """Firedrake's solve at some values, as a user would repeat it. A fixed operator keeps its factors."""
        held = ufl.algorithms.analysis.extract_type(self.a, fd.Constant)
        is_fixed = self.deformation is None and held.isdisjoint(span.constant for span in self.parameters.values())
        problem = fd.LinearVariationalProblem(
            self.a, self.L, fd.Function(self.space), self.bc, constant_jacobian=is_fixed
        )
        solver = fd.LinearVariationalSolver(problem)

        def solve(values: Queries) -> None:
            with self.at(values):
                solver.solve()

        return solve

    def full(self, values: Queries) -> "FullSolve":
        norm = None if self.norm is None else self.norm_matrix
        with self.at(values):
            return FullSolve(self, norm)


class FullSolve:
    """Firedrake's own solve of the forms as they now are. Errors are in the matrix `norm`, or else in energy."""

    def __init__(self, forms: Varying, norm: Any) -> None:
        self.u = fd.Function(forms.space)
        load = fd.assemble(forms.L) if forms.L != 0 else fd.Cofunction(forms.space.dual())
        fd.LinearSolver(fd.assemble(forms.a, bcs=forms.bc, mat_type="aij")).solve(self.u, load)
        self.outputs = {name: _product(fd.assemble(output), self.u) for name, output in forms.outputs.items()}
        self._norm = norm or fd.assemble(forms.a, mat_type="aij").petscmat

    def error_of(self, field: fd.Function) -> float:
        with self.u.dat.vec_ro as exact, field.dat.vec_ro as found:
            miss = exact - found
            return float(np.sqrt(miss.dot(self._norm @ miss) / exact.dot(self._norm @ exact)))


def _product(functional: fd.Cofunction, function: fd.Function) -> float:
    with functional.dat.vec_ro as first, function.dat.vec_ro as second:
        return float(first.dot(second))


def _within(span: sr.Range, places: NDArray) -> NDArray:
    low, high = np.array(span.low), np.array(span.high)
    return low ** (1 - places) * high**places if span.log else low * (1 - places) + high * places


def one_by_one(queries: Queries) -> Iterator[Queries]:
    return (dict(zip(queries, row, strict=True)) for row in zip(*queries.values(), strict=True))


def compare(forms: Varying, models: list[sr.ParametricModel], queries: Queries, title: str) -> list[Comparison]:
    """Each model's answers beside the full solves. A false bound fails the run."""
    found: list[list[tuple]] = [[] for _ in models]
    for values in one_by_one(queries):
        full = forms.full(values)
        for model, entries in zip(models, found, strict=True):
            answer = model.solve(values)
            error, bounds = full.error_of(answer.u), [answer.output_bounds[name] for name in full.outputs]
            misses = [abs(answer.outputs[name] - output) for name, output in full.outputs.items()]
            require(answer.error >= error, f"{title} at {values}: the bound {answer.error} is above the error {error}")
            require(
                np.greater_equal(bounds, misses).all(), f"{title} at {values}: {bounds} bound the outputs' {misses}"
            )
            entries.append((answer.error, error, bounds, misses))
    return [Comparison(*map(np.array, zip(*entries, strict=True))) for entries in found]

"""A Firedrake problem whose Constants vary, values for them, and the truth at those by Firedrake alone."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.context import require
from .reference import Reference, values_of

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
    """The arguments of a `ParametricProblem`. The Dirichlet data are zero."""

    a: Any
    L: Any
    bc: fd.DirichletBC | None
    parameters: dict[str, sr.Range]
    outputs: dict[str, Any] = field(default_factory=dict)

    @property
    def space(self) -> Any:
        return self.a.arguments()[0].function_space()

    def problem(self) -> sr.ParametricProblem:
        return sr.ParametricProblem(self.a, self.L, self.bc, parameters=self.parameters, outputs=self.outputs)

    def draw(self, random: np.random.Generator, count: int, corners: int = 0) -> Queries:
        """Values that are uniform in the box, or in its logarithm, and then random corners of it."""
        queries = {}
        for name, span in self.parameters.items():
            shape, low, high = span.constant.ufl_shape, np.array(span.low), np.array(span.high)
            places = np.concatenate([random.random((count, *shape)), random.integers(2, size=(corners, *shape))])
            queries[name] = low ** (1 - places) * high**places if span.log else low * (1 - places) + high * places
        return queries

    def assign(self, values: Queries) -> None:
        for name, span in self.parameters.items():
            span.constant.assign(values[name])

    def full(self, values: Queries) -> "FullSolve":
        self.assign(values)
        return FullSolve(self)


class FullSolve:
    """Firedrake's own solve of the forms, at the values that their Constants hold."""

    def __init__(self, forms: Varying) -> None:
        self.reference = Reference(forms.a, forms.bc)
        self.u = self.reference.solve(values_of(fd.assemble(forms.L)))
        self.outputs = {
            name: forms.space.comm.allreduce(float(values_of(fd.assemble(output)) @ values_of(self.u)))
            for name, output in forms.outputs.items()
        }

    def error_of(self, field: fd.Function) -> float:
        return self.reference.error(self.u, values_of(field))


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

"""What the two studies of hp against hpc share: a manufactured solution, the search and its audit."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np

import srfire as sr

from ..harness.context import Context
from ..models.matrices import as_scipy

MIN_GAIN, FLOOR = 0.01, 0.01
FROM_PAPER = {"test degrees": "p + 4, and p + 6 to accept", "least gain": MIN_GAIN, "inf-sup floor": FLOOR}
CHOSEN = {
    "traces": "edgewise, of degree p",
    "enriching functions": "interpolated at degree p + 4",
    "stability": "the floor applies to a lower bound on the inf-sup constant in L2, which no choice of basis changes",
}


class Search:
    def __init__(
        self, context: Context, velocity: fd.Function, reaction: float, degree: int, exact: Any, source: Any = None
    ) -> None:
        self._velocity, self._reaction, self._degree = velocity, reaction, degree
        self._exact, self._source = exact, source
        self._test_degrees = (degree + 2, degree + 3) if context.quick else (degree + 4, degree + 6)
        self._mesh = velocity.function_space().mesh()

    def transport(self) -> sr.dpg.Transport:
        degrees: dict[str, Any] = {
            "degree": self._degree,
            "trace_degree": self._degree,
            "test_degree": self._test_degrees[0],
        }
        return sr.dpg.Transport(self._mesh, self._velocity, self._reaction, **degrees)

    def load(self, transport: sr.dpg.Transport) -> Any:
        return transport.load(self._source, self._exact)

    def augment(
        self, transport: sr.dpg.Transport, candidates: Callable[[sr.dpg.Transport], list], max_new: int | None = None
    ) -> sr.dpg.Augmentation:
        richer = transport.with_test_degree(self._test_degrees[1]).problem
        load, pool = self.load(transport), candidates(transport)
        return sr.dpg.augment(transport.problem, load, pool, richer, min_gain=MIN_GAIN, floor=FLOOR, max_new=max_new)

    def error(self, *parts: fd.Function) -> float:
        """Of the parts' sum, relative and in L2."""
        measure, error = fd.dx(self._mesh, degree=60), self._exact - sum(part.sub(0) for part in parts)
        return float(np.sqrt(fd.assemble(error**2 * measure) / fd.assemble(self._exact**2 * measure)))

    @staticmethod
    def singular_value_ratio(problem: sr.Problem) -> float:
        free = np.setdiff1d(np.arange(problem.operator.size), problem.constraints.rows)
        normal = as_scipy(problem.operator.assembled()).toarray()[np.ix_(free, free)]
        scales = np.sqrt(normal.diagonal())
        values = np.linalg.eigvalsh(normal / np.outer(scales, scales))
        return float(np.sqrt(max(values[0], 0) / values[-1]))

"""The parts of a form or a load that are not affine, each as a coefficient at the quadrature points."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from ...fem.quadrature_points import NoPoints, QuadraturePoints
from ...linalg.blocks import chunks
from ...linalg.clusters import distinct
from ...linalg.parallel import anywhere
from ...linalg.solvers import Options
from ...runtime.formulas import Formulas
from ...runtime.interpolants import Coefficient
from ...runtime.parameters import Box
from .integrands import Carrier, Expander, Scaled, Slot, factored
from .separation import NotAffine, Rest, summands

_ENTRIES_AT_ONCE = 2**16  # so that a formula's steps stay in the cache


@dataclass(frozen=True, eq=False)
class Sampled:
    """The integral of `factor` times each entry of the `coefficient` times its `carriers`, with their multiples.

    `name` is what a message calls the thing that it is a part of. Quadrature points with equal data are one of the
    coefficient's points, and `kinds` says which for each whose weight is not zero. They are this rank's. The `mismatch`
    is the share by which Firedrake's own evaluation was seen to differ.
    """

    name: str
    factor: Formulas
    coefficient: Coefficient
    carriers: list[dict[Carrier, float]]
    arguments: tuple[fd.Argument, ...]
    quadrature: QuadraturePoints
    kinds: NDArray
    box: Box
    mismatch: float = 0.0

    @property
    def comm(self) -> MPI.Intracomm:
        return self.arguments[0].function_space().comm

    def require_finite(self, rows: NDArray, found: NDArray) -> None:
        """Of what was computed from the coefficient at some rows."""
        comm = self.comm
        if anywhere(comm, not np.isfinite(found).all()):
            faults = (row for row in rows if anywhere(comm, not np.isfinite(self.coefficient(row[None])).all()))
            where = next((f" at {self.box.in_words(row)}" for row in faults), "")
            raise ValueError(f"a coefficient of {self.name} is NaN or infinite somewhere{where}")

    def form(self, values: NDArray) -> ufl.Form:
        """With other values for the coefficient, indexed [entry, point], and without the factor."""
        fields = self.quadrature.holding(self._spread(values))
        return self.quadrature.form(
            sum(
                field * sum(n * math.prod(slot.of(self.arguments[i]) for i, slot in key) for key, n in own.items())
                for field, own in zip(fields, self.carriers, strict=True)
            )
        )

    def envelope(self, entry: int, argument: int, scales: NDArray) -> ufl.Form:
        """The semidefinite form in which Cauchy-Schwarz bounds one argument, if the entry is at most its `scales`."""
        space, shares = self.arguments[0].function_space(), defaultdict[Slot, float](float)
        for carrier, multiple in self.carriers[entry].items():
            shares[dict(carrier)[argument]] += abs(multiple)
        (field,) = self.quadrature.holding(self._spread(scales[None]) * np.sign(self.quadrature.weights))
        test, trial = fd.TestFunction(space), fd.TrialFunction(space)
        return self.quadrature.form(field * sum(n * slot.of(trial) * slot.of(test) for slot, n in shares.items()))

    def volume(self, entry: int, scales: NDArray) -> float:
        """This rank's part of what stands in Cauchy-Schwarz for the argument that a linear form lacks."""
        multiples = sum(map(abs, self.carriers[entry].values()))
        return multiples * float(np.abs(self.quadrature.weights) @ self._spread(scales[None])[0])

    def strips(self, rows: NDArray) -> Iterator[slice]:
        """Of the points, for work on these rows."""
        return chunks(self.coefficient.points, max(_ENTRIES_AT_ONCE // max(len(rows), 1), 64))

    def _spread(self, values: NDArray) -> NDArray:
        everywhere = np.zeros((len(values), self.quadrature.count))
        everywhere[:, self.quadrature.weights != 0] = values[:, self.kinds]
        return everywhere


def sample(name: str, rest: Rest, box: Box, compiler_parameters: Options | None) -> Iterator[Sampled]:
    """One for each function of the parameters alone that multiplies some of the integrand."""
    try:
        quadrature = QuadraturePoints(rest.integral, compiler_parameters)
    except NoPoints as error:
        raise NotAffine(f"{rest.reason}, and nothing can be interpolated {error}") from error
    expander = Expander(box.size)
    by_factor: dict[tuple, dict[int, dict[Carrier, float]]] = defaultdict(
        lambda: defaultdict(lambda: defaultdict(float))
    )
    for expansion in filter(None, map(expander.expand, summands(rest.integral.integrand()))):
        common, rests = factored(expansion.values())
        for carrier, scaled in zip(expansion, rests, strict=True):
            by_factor[common][expander.place(scaled._replace(number=1.0))][carrier] += scaled.number

    data = quadrature.values(list(expander.data))[:, quadrature.weights != 0]
    chosen, kinds = distinct(data)
    for common, found in by_factor.items():
        # Summands may cancel, as those of a divergence do under a Piola map.
        if not (entries := {place: own for place, own in found.items() if any(own.values())}):
            continue
        yield Sampled(
            name,
            factor=expander.recorder.formulas([expander.place(Scaled(1.0, common))]),
            coefficient=Coefficient(expander.recorder.formulas(entries), data[:, chosen]),
            carriers=list(entries.values()),
            arguments=ufl.Form([rest.integral]).arguments(),
            quadrature=quadrature,
            kinds=kinds,
            box=box,
        )

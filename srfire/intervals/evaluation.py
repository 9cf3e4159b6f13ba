"""Run a program on some pieces."""

from collections.abc import Hashable
from fractions import Fraction
from functools import cached_property

import numpy as np

from ..linalg.dense import EPSILON
from .interval import EVERYTHING, UNDEFINED, Interval
from .lowering import Between, Derivative, Normal, Program
from .monomials import Monomials
from .pieces import Pieces, Regions
from .taylor import UP, Powers, TaylorModel
from .values import Value


class Evaluation:
    """The leaves of a program on some pieces, and from them its outputs."""

    def __init__(self, program: Program, regions: Regions, pieces: Pieces, basis: Monomials) -> None:
        self.program, self.regions, self.pieces, self._basis = program, regions, pieces, basis

    def outputs(self) -> list[Value]:
        return self.program.tape.run(self.program.outputs, self.leaf)

    def coordinates(self) -> list[Value]:
        return [self.leaf(self.program.position(axis)) for axis in range(self.pieces.places.shape[2])]

    def leaf(self, detail: Hashable) -> Value:
        if isinstance(detail, Derivative):
            return self._derivative(detail)
        if isinstance(detail, Normal):
            component = self.regions.normals[self.pieces.owners, detail.axis]
            limits = Interval.rounded(component, component, 2 * (np.abs(component) != 1))
        elif isinstance(detail, Between):
            limits = Interval(np.array(detail.lower), np.array(detail.upper))
        else:
            assert isinstance(detail, Fraction)
            nearest = float(detail)
            limits = Interval.rounded(nearest, nearest, Fraction(nearest) != detail)
        count = len(self.pieces)
        return Value.constant(self._basis, Interval(np.full(count, limits.lower), np.full(count, limits.upper)))

    @cached_property
    def _powers(self) -> Powers:
        regions, pieces = self.regions, self.pieces
        corners = pieces.corners
        if regions.facets is not None:
            corners = regions.origins[pieces.owners, None] + corners @ regions.axes[pieces.owners]
        return Powers(self._basis, corners, self.program.coordinates.centre, pieces.drift)

    def _derivative(self, leaf: Derivative) -> Value:
        field, owners, regions = leaf.field, self.pieces.owners, self.regions
        cells, facets = regions.cells[owners], None if regions.facets is None else regions.facets[owners]
        values = field.values(cells, facets, leaf.component, leaf.part)
        exponents, coefficients, error = field.terms(values, facets, leaf.derivative)
        powers = [self._powers(exponent) for exponent in exponents]
        total = np.zeros((max(len(power.coefficients) for power in powers), len(owners)))
        # The constant term comes last, so that it is rounded once.
        for factor, power in zip(coefficients[:0:-1], powers[:0:-1], strict=True):
            total[: len(power.coefficients)] += factor * power.coefficients
            error += np.abs(factor) * (power.remainder + len(powers) * EPSILON / 2 * power.weight)
        total[0] += coefficients[0]
        model = TaylorModel(self._basis, total, (error + EPSILON / 2 * np.abs(total[0])) * UP)
        limits = EVERYTHING if any(leaf.derivative) else field.limits(values, facets)
        limits = UNDEFINED.where(~np.isfinite(model.weight), limits)
        is_truncated = max(map(sum, exponents)) > self._basis.order
        floor = np.minimum(model.remainder, 256 * EPSILON * model.weight) if is_truncated else model.remainder
        return Value.of(model, limits, floor)

"""A space's certificate in one norm: a bound on absolute errors, and what makes them relative.

A solution is the *lift*, which solves for the Dirichlet data and no load, plus the load's *response*, which solves for
the load and zero Dirichlet data.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..geometry.base import Measure
from ..linalg.blocks import Block, Matrix, column_dots, column_scales, combine, inner
from ..linalg.dense import column_norms, ratio
from ..linalg.rounding import PRODUCT_ROUNDING, term_sizes
from ..systems.system import System
from .error import Errors, ExactBound, ProbeBound, Scale, errors_of_full_solves


@dataclass(frozen=True)
class Certificate:
    """Errors are relative to the load's response, and in energy to the lift's norm too, which is orthogonal to that.

    With `whole` they are relative to the whole solution in any norm, where the response may cancel the lift. That
    matrix takes an answer's coefficients, followed by a 1 for the lift, to orthonormal coordinates.
    """

    bound: ProbeBound | ExactBound
    scale: Scale
    whole: Matrix | None = None

    def of_whole_solutions(self, norm: System, orthonormal: Block, frame: Matrix, lift: NDArray) -> "Certificate":
        """For a basis that is `orthonormal` @ `frame`."""
        inside = inner(norm.comm, orthonormal, norm.unconstrained().apply(lift[:, None]))
        outside = _least_norms(norm, lift[:, None] - combine(orthonormal, inside))
        return replace(self, whole=np.block([[frame, inside], [np.zeros((1, frame.shape[1])), outside[:, None]]]))

    def relative(self, errors: Errors, coefficients: Matrix) -> NDArray:
        if self.whole is None:
            return self.scale.relative(errors)
        responses = self.whole[:, :-1] @ coefficients
        return self._over_whole(errors, column_norms(responses), column_norms(responses + self.whole[:, -1:]))

    def of_full_solves(self, judge: Measure, loads: Block, responses: Block, lift: NDArray) -> NDArray:
        """The relative errors of answers from outside the space."""
        errors = errors_of_full_solves(judge, loads, responses)
        if self.whole is None:
            return self.scale.relative(errors)
        sizes = judge.norms(responses)
        if judge.norm and judge.norm.forms:
            return self._over_whole(errors, sizes, _least_norms(judge.norm, responses + lift[:, None]))
        # A loaded norm has lost its rows on the Dirichlet boundary.
        return self._over_whole(errors, sizes, np.abs(sizes - np.linalg.norm(self.whole[:, -1])))

    def _over_whole(self, errors: Errors, responses: NDArray, answers: NDArray) -> NDArray:
        """From the norms of the answers, without the lift and with it."""
        assert self.whole is not None
        wrong = errors.absolute + self.scale.lift_error + self.scale.floor * responses
        lift = np.linalg.norm(self.whole[:, -1]) + self.scale.lift_error
        least = np.maximum(answers - wrong, errors.least - lift) * (1 - self.scale.floor)
        return np.where((least > 0) & (self.scale.floor < 1), ratio(wrong, least), np.inf)


def _least_norms(norm: System, functions: Block) -> NDArray:
    """Of functions with Dirichlet values. A level has no norm if that is of slopes, and rounding must lend it none."""
    operator, scales = norm.unconstrained(), column_scales(norm.comm, functions)
    unit = functions / scales
    rounding = PRODUCT_ROUNDING * column_dots(norm.comm, np.abs(unit), term_sizes(operator.apply, unit, operator.rows))
    return scales * np.sqrt(np.maximum(column_dots(norm.comm, unit, operator.apply(unit)) - rounding, 0))

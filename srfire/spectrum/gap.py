"""Bracket the least eigenvalue of the compression C by inertia, without forming C.

For mu above rho, C - mu is definite exactly if H - mu M has one negative eigenvalue and the secular function
y* M (H - mu M)^-1 M y is negative. That is the inertia of the matrix bordered by M y, with the border eliminated last.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from ..linalg.blocks import Block, inner
from ..linalg.definite import random_vectors
from ..linalg.eigen import dominant_subspace
from ..linalg.solvers import SolverError
from .complement import Complement
from .shifts import Shifted, Shifts

_OPENING = 16  # rounding floors above rho, where the first test is made
_RESOLUTION = 8  # rounding floors, below which a test cannot tell two shifts apart
_LOOSE = 1e-2  # of the gap, if Lanczos cannot separate a cluster at the bottom of C
_RESTARTS = 20


class Gap:
    """Proven ends `lower` and `upper` for the least eigenvalue of C, which aim to be within `tol` of the gap.

    Construction refuses a gap that is not positive. It leaves factors for a shift just above rho, so `inverse`
    is nearly that of C - rho until `narrow` or `precondition_with` replaces them.
    """

    def __init__(self, complement: Complement, shifts: Shifts, tol: float) -> None:
        self._complement, self._shifts, self._tol = complement, shifts, tol
        self._trial_widths: list[float] = []
        floor = shifts.floor(complement.rayleigh)
        shift = complement.rayleigh + _OPENING * floor
        opening = shifts.at(shift, complement.duals, _OPENING * floor / 4)
        if opening is None or not self._is_definite(opening):
            raise ValueError(self._refusal(opening, floor))
        self.lower, self.upper = shift - opening.margin, np.inf
        self.inverse = partial(self._solve, opening.responses)
        mass = shifts.pencil.mass
        self._admit(self.inverse(mass.apply(self.inverse(random_vectors(mass, 1)))))

    def estimate(self) -> None:
        """Bring `upper` down to the eigenvalue, by SLEPc on the inverse."""
        mass, scale = self._shifts.pencil.mass, self.upper - self._complement.rayleigh

        def amplify(block: Block) -> Block:
            return scale * self.inverse(mass.apply(block))

        for widths in ([self._tol, _LOOSE], [_LOOSE]):
            with suppress(SolverError):
                tol = max(widths[0] / 10, 1e-14)
                self._admit(dominant_subspace(mass, amplify, 1, spare=0, tol=tol, restarts=_RESTARTS))
                self._trial_widths = widths
                return

    def precondition_with(self, shift: float) -> None:
        """Make `inverse` that of C - shift."""
        shifted = self._shifts.at(shift, self._complement.duals, self._width(_LOOSE))
        if shifted is None:
            raise SolverError("the preconditioner is singular: change its shift")
        self.inverse = partial(self._solve, shifted.responses)

    def narrow(self) -> None:
        """Raise `lower` to just below an estimate. If there is none, or it was wrong, bisect."""
        if any(self._test(self.upper - self._width(width), self._width(width)) for width in self._trial_widths):
            return
        below, above = self.lower, self.upper
        while above - below > self._width(self._tol):
            middle = (below + above) / 2
            below, above = (middle, above) if self._test(middle, above - middle) else (below, middle)

    def _solve(self, responses: Block, block: Block) -> Block:
        comm, duals = self._complement.comm, self._complement.duals
        secular = inner(comm, duals, responses)
        # The responses can be huge. Taking them out before the solve as well avoids a cancellation after it.
        solved = self._shifts.factors.solve(block - duals @ np.linalg.solve(secular, inner(comm, responses, block)))
        return solved - responses @ np.linalg.solve(secular, inner(comm, duals, solved))

    def _width(self, tol: float) -> float:
        return max(tol * (self.upper - self._complement.rayleigh), _RESOLUTION * self._shifts.floor(self.upper))

    def _admit(self, vector: Block) -> None:
        """Lower the upper end to the vector's Rayleigh quotient, if that is less."""
        quotient = self._complement.quotient(vector)
        self.upper = min(self.upper, quotient + self._shifts.floor(quotient))

    def _test(self, shift: float, width: float) -> bool:
        """Whether C - shift is definite, to within a share of `width`. Either answer moves one end."""
        if shift <= self.lower:
            return True
        shifted = self._shifts.at(shift, self._complement.duals, width / 2)
        if shifted is None:
            return False
        if self._is_definite(shifted):
            self.lower = max(self.lower, shift - shifted.margin)
            return True
        self.upper = min(self.upper, shift + 3 * shifted.margin)
        return False

    def _is_definite(self, shifted: Shifted) -> bool:
        complement, responses = self._complement, shifted.responses
        # Beside a pole or a root, rounding decides the secular function's sign. Its slope is the response's mass.
        slope = complement.dot(responses, self._shifts.pencil.mass.apply(responses))
        secular = complement.dot(responses, complement.duals)
        return shifted.negative == responses.shape[1] and secular < -shifted.margin * slope

    def _refusal(self, opening: Shifted | None, floor: float) -> str:
        unit, count = self._shifts.pencil.unit, opening.negative // opening.responses.shape[1] if opening else "several"
        reach = unit * (_OPENING * floor + (opening.margin if opening else 0))
        what, cause = f"{count} eigenvalues lie", "It is close to a higher mode, or the lowest eigenvalue is repeated"
        if count in (0, 1):
            what, cause = "a vector orthogonal to it lies", "It holds too little of the lowest mode"
        where = f"its Rayleigh quotient {unit * self._complement.rayleigh:.10g}, or within rounding ({reach:.2g}) of it"
        return f"the vector has no positive gap: {what} below {where}. {cause}"

"""Solves whose error is bounded from their own residuals, whatever the solver and its tolerance.

A residual d leaves the error B^-1 d, so all that is needed is a bound on the norm of B^-1. `Amplification` proves one.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import CHUNK, TALL, Block, chunks, column_scales, inner, lengths
from ..linalg.dense import ratio
from ..linalg.noise import DiagonalRoots, Stream, chi_quantile, seed_sequence
from ..linalg.solvers import SolverError
from .system import System

AMPLIFICATION_FAILURE = 1e-10  # for each operator, and not for each load
_DEGREES = 4  # real random loads. Fewer would loosen the bound so far that each later solve took another pass.
_TRIAL_SHARE = 1e-3  # of a mode's typical part in a random load
_PATIENCE = 8  # passes in which an error must halve
_MARGIN, _LOOSEST = 0.1, 0.01  # of a correction's tolerance, which may be in another norm than the error


class Solved(NamedTuple):
    """Each column of `responses` is within its entry of `errors` of the exact one, in a norm that the source names."""

    responses: Block
    errors: NDArray


def solve_until(
    system: System,
    loads: Block,
    error: Callable[[Block], NDArray],
    allowed: Callable[[Block, Block], NDArray] | float,
    *,
    adjoint: bool = False,
    overwrite: bool = False,
    first: Block | None = None,
    row_sizes: NDArray | None = None,
) -> Solved:
    """Correct each column until the `error` that its residual shows is at most `allowed(loads, responses)`.

    `first` is a first pass, if there is one already. With `overwrite`, the result may take the loads' memory.
    If the error is a multiple of the residual's length over some `row_sizes`, block CG does no more than it must.
    A residual is updated and not recomputed, so rounding does not stop its fall: the bounds' floor answers for that.
    """
    in_place = overwrite and loads.flags.f_contiguous and loads.dtype == system.unknowns.dtype
    responses = loads if in_place else np.empty(loads.shape, system.unknowns.dtype, order="F")
    errors, ensemble = np.zeros(loads.shape[1]), system.options.ensemble
    width = CHUNK if system.stored.size < TALL else system.width(system.options.everyone(system.comm))
    aims = row_sizes is not None and (solver := system.block_solver) is not None and solver.can_aim
    for part in chunks(loads.shape[1], width * (ensemble.ensemble_size if ensemble else 1)):
        own: Block = np.array(loads[:, part], system.unknowns.dtype, order="F")
        system.constraints.impose(own)
        if first is not None:
            found = first[:, part]
        elif not aims:
            found = system.solve(own, adjoint=adjoint)
        else:  # a relative goal needs the size of the answer, which a rough pass tells
            rough = system.loosened(_LOOSEST)
            with rough if callable(allowed) else system.loosened(_fall(allowed, error(own)), row_sizes):
                found = system.solve(own, adjoint=adjoint)
        residuals = own - system.apply(found, adjoint=adjoint)
        history: deque[NDArray] = deque(maxlen=_PATIENCE)
        while True:
            system.constraints.impose(residuals)
            errors[part] = error(residuals)
            limits = allowed(own, found) if callable(allowed) else np.array(allowed)
            if not (pending := ~(errors[part] <= limits)).any():
                break
            if len(history) == _PATIENCE and not np.all((errors[part] <= history[0] / 2)[pending]):
                raise SolverError(
                    f"the solver did not converge: {_PATIENCE} more passes do not halve a residual, so its error has "
                    "no bound. Choose a stronger solver in solver_parameters, and check that the form is not singular"
                )
            # The first pass often falls short by a few digits only.
            fall = _fall(limits, errors[part]) if aims or not history else 0.0
            with system.loosened(fall, row_sizes):
                corrections = system.solve(residuals[:, pending], adjoint=adjoint)
            history.append(errors[part].copy())
            found[:, pending] += corrections
            residuals[:, pending] -= system.apply(corrections, adjoint=adjoint)
        responses[:, part] = found
    return Solved(responses, errors)


def trial_solve(system: System, loads: Block, row_sizes: NDArray) -> Block:
    """For random loads, just so accurately that each mode's share of them is solved for, however bad that mode is."""
    with system.loosened(_TRIAL_SHARE / np.sqrt(system.stored.size) if system.block_solver else 0.0, row_sizes):
        return system.solve(loads)


def _fall(limits: NDArray | float, errors: NDArray) -> float:
    """The share of their residuals that a pass should leave, to bring these errors within their limits."""
    shares = np.where(errors > limits, ratio(np.asarray(limits), errors), 1.0)
    return min(_MARGIN * float(shares.min()), _LOOSEST)


class Amplification:
    """Bounds on how much B^-1 amplifies a residual d, whose size is the length of d / `row_sizes`.

    Let T map such a scaled residual to its error, and solve for Gaussian columns G. Whatever the solver did, its
    answers X and their scaled residuals D satisfy T G = X + T D. With v the leading right singular vector of T,
    |T| |v* G| <= |T G| <= |X| + |T| |D|. The length of v* G has the chi law, and is below a known t only with
    probability AMPLIFICATION_FAILURE. So once |D| <= t / 2, |T| <= 2 |X| / t, in any norm of the errors.
    """

    def __init__(self, system: System, row_sizes: NDArray) -> None:
        self._system, self.row_sizes = system, row_sizes
        self._least = chi_quantile(_DEGREES, AMPLIFICATION_FAILURE)
        self.samples = system.remember(self._sample, "amplification", row_sizes)  # X, which leans to the worst modes

    def sizes(self, residuals: Block) -> NDArray:
        return lengths(self._system.comm, residuals / self.row_sizes[:, None])

    def bound(self, weigh: Callable[[Block], Block]) -> float:
        """The most that a residual of unit size can cause, in the norm (x* weigh(x))^1/2."""
        comm = self._system.comm
        scale = column_scales(comm, self.samples).max()
        unit = self.samples / scale
        return float(2 * scale * np.sqrt(np.linalg.norm(inner(comm, unit, weigh(unit)), 2)) / self._least)

    def _sample(self) -> Block:
        system = self._system
        count = _DEGREES // 2 if system.unknowns.is_complex else _DEGREES
        white = DiagonalRoots(system.stored.rows, np.ones(system.stored.local_size))
        noise = system.circular(white.random_loads, count, seed_sequence(0, Stream.AMPLIFICATION))
        loads = self.row_sizes[:, None] * noise
        allowed = self._least / (2 * np.sqrt(count))
        return solve_until(system, loads, self.sizes, allowed, overwrite=True, row_sizes=self.row_sizes).responses

"""Plain modes against structured functions under one budget, in one geometry."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import Family, Modes, WindowedWaves

from ..harness.context import Context, require
from ..models.runs import composition, greedy, partial_solutions
from ..models.waves import Helmholtz2D, Model

BUDGET, DEFLATED, MODES = 40, 24, 8
DIRECTIONS, SCALES = 24, (0.8, 1.0, 1.2)
WAVENUMBERS, ANGLES = (16, 24, 32), (-0.55, 0.40)
CHOSEN = {
    "discretization": "five-point differences on 44 x 44 interior points, which the paper's norms and memory imply",
    "media": "n = 1.6 + 0.6 tanh(10 sin(3 pi y)), and n = 1 + 1.2 exp(-r^2 / 0.08) about (0.58, 0.47), "
    "each set by the error of the polynomials alone",
    "source": f"a Gaussian of width {Helmholtz2D.WIDTH} at {Helmholtz2D.SOURCE}, times the incident wave",
    "waves": f"{DIRECTIONS} directions at {SCALES} times the wavenumber, in one sine window",
    "deflation": "the residual's other modes are divided by the next singular value",
}


def helmholtz(context: Context, wavenumber: float, medium: str) -> Helmholtz2D:
    return (
        Helmholtz2D(16, wavenumber / 3, medium, context.comm)
        if context.quick
        else Helmholtz2D(45, wavenumber, medium, context.comm)
    )


def budget(context: Context) -> int:
    return 6 if context.quick else BUDGET


def modes() -> Modes:
    return Modes(MODES, name="polynomial")


def waves(model: Helmholtz2D) -> WindowedWaves:
    return WindowedWaves([scale * model.wavenumber for scale in SCALES], DIRECTIONS, name="structured")


@dataclass(frozen=True)
class Path:
    """A run's relative L2 errors from dimension 0 on, its last residual, and its directions by family."""

    errors: NDArray
    residual: float
    counts: Counter[str]
    seconds: float

    @property
    def error(self) -> float:
        return float(self.errors[-1])


def compete(model: Model, problem: sr.Problem, load: NDArray, candidates: Sequence[Family], dim: int) -> Path:
    """Select for one load, and then audit every step against the full solution."""
    started = time.perf_counter()
    result = greedy(problem, load, candidates, dim, guarantee="exact")
    seconds = time.perf_counter() - started
    gained = sum(cycle.predicted_gain for cycle in result.history)
    require(abs(1 - gained - result.residual**2) < 1e-8, "the predicted gains add up to the measured residual's fall")
    steps = partial_solutions(result.space, load, range(1, result.space.dim + 1))
    errors = np.append(1.0, model.reference.errors(model.reference.solve_many(load), steps))
    return Path(np.pad(errors, (0, dim + 1 - len(errors)), "edge"), result.residual, composition(result), seconds)

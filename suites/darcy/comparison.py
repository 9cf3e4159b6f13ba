"""Plain modes (p), harmonic modes (c), both (pc) and a mismatched control, each under one budget."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import HarmonicModes, Modes, harmonic_coordinates

from ..harness.context import require
from ..models.darcy import Darcy
from ..models.reference import Reference
from ..models.runs import answers

MODES = 10
CHOSEN = {
    "discretization": "Q1 on the permeability's own grid, zero pressure on the boundary",
    "p": f"{MODES} x {MODES} products of sines",
    "c": "the same modes in harmonic coordinates, which equal x and y on the whole boundary",
    "selection": "greedy, one direction at a time, from an empty space",
}


@dataclass(frozen=True)
class Path:
    """A policy's true relative energy errors from dimension 0 to the budget, and its last pressure."""

    errors: NDArray
    pressure: NDArray

    @property
    def error(self) -> float:
        return float(self.errors[-1])


@dataclass(frozen=True)
class Comparison:
    """Each policy's path for one load, with the pictures' data as grids."""

    paths: dict[str, Path]
    reference: NDArray
    coordinates: list[NDArray]

    def __getitem__(self, policy: str) -> float:
        return self.paths[policy].error

    def reduction(self) -> float:
        """From p to pc, in percent."""
        return 100 * (1 - self["pc"] / self["p"])


def compare(
    model: Darcy, load: NDArray, mismatched: Any, budget: int, seed: int, *, exchange: bool = False
) -> Comparison:
    """`mismatched` is the coefficient whose harmonic coordinates make the control."""
    plain, harmonic = Modes(MODES), HarmonicModes(MODES)
    policies: dict[str, dict[str, Any]] = {
        "p": {"candidates": [plain]},
        "c": {"candidates": [harmonic]},
        "pc": {"candidates": [plain, harmonic]},
        "mismatched c": {"candidates": [HarmonicModes(MODES, mismatched)]},
    }
    if exchange:
        policies |= {f"{name} with exchange": policies[name] | {"exchange": True} for name in ("p", "pc")}
    results = {
        name: sr.refine(model.problem, load, tol=0, max_dim=budget, seed=seed, selection=sr.Greedy(), **options)
        for name, options in policies.items()
    }
    reference = model.reference
    exact = reference.solve(load)
    paths = {name: _audit(model, reference, exact, load, result) for name, result in results.items()}
    coordinates = [model.on_grid(f) for f in harmonic_coordinates(model.space, model.permeability)]
    return Comparison(paths, model.on_grid(exact), coordinates)


def _audit(model: Darcy, reference: Reference, exact: Any, load: NDArray, result: sr.Result) -> Path:
    """Measure every step against the full solution, and hold the library to what it predicted."""
    steps = answers(result.space, load[:, None], range(1, result.space.dim + 1))
    errors = np.array([1.0] + [reference.error(exact, step[:, 0]) for step in steps])
    predicted = [cycle.predicted_gain for cycle in result.history]
    require(
        np.allclose(-np.diff(errors**2), predicted, rtol=1e-6, atol=1e-10), "predicted gain equals realised decrease"
    )
    require(np.all(errors[1:] <= result.envelope + 1e-9), "the errors stay under the finite-run envelope")
    solution = result.space.solve(load)
    answer: fd.Function = solution.u
    require(reference.error(exact, answer.dat.data_ro) <= solution.error, "the online bound is above the error")
    return Path(errors, model.on_grid(solution.u))

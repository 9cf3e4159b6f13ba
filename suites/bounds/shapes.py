"""The bounds of a model on a deformed domain, against a solve in extended precision on the moved plate."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .plate import PRECISION, Plate, norms
from .spaces import FAILURE, is_refusal
from .trials import Trial, one_of_each

# Each with about the size of its two parameters at which it first folds a cell.
MAPS = {"stretch": 1.0, "kink": 1.0, "smooth": 0.3, "travelling": 0.6}
_INSIDE, _CORNERS, _OUTSIDE, _FOLD_SAMPLES = 3, 3, 4, 21


def image(name: str, x: Any, y: Any, p: Any, library: Any) -> list:
    """In UFL or in NumPy."""
    if name == "stretch":
        return [(1 + p[0]) * x, (1 + p[1]) * y]
    if name == "kink":
        beyond = (abs(x - 0.5) + x - 0.5) / 2
        return [x + p[0] * beyond, y + 3 * p[1] * beyond]
    if name == "smooth":
        return [x + p[0] * library.sin(3 * x) * y, y + p[1] * library.sin(2 * y) * x]
    return [x + p[0] * library.exp(-4 * (x - y * p[1]) ** 2), y]


def moved(plate: Plate, name: str, p: NDArray) -> tuple[Plate, float]:
    """With the least share of its area that a cell keeps."""
    other = copy(plate)
    other.points, other.corners = (
        np.stack(image(name, points[..., 0], points[..., 1], p, np), axis=-1)
        for points in (plate.points.astype(np.longdouble), plate.corners.astype(np.longdouble))
    )
    sides = [(own.corners[:, 1:] - own.corners[:, :1]).astype(float) for own in (other, plate)]
    return other, float((np.linalg.det(sides[0]) / np.linalg.det(sides[1])).min())


@dataclass(frozen=True)
class Case:
    """-div(k grad u) + u = f on the plate under a map, times a `scale`, with the boundary values `slope` times x.

    The map's two parameters p lie within the share `reach` of where it folds. k is `contrast` times larger in a corner.
    The outputs are the load and a sensor's integral.
    """

    mapping: str = "kink"
    reach: float = 0.5
    cells: int = 6
    contrast: float = 1.0
    scale: float = 1.0
    slope: float = 0.0
    tol: float = 1e-2
    guarantee: str | None = None
    max_dim: int = 40
    falls_back: bool = False
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        options: dict[str, tuple[Any, ...]] = {
            "mapping": ("stretch", "kink", *MAPS),
            "reach": (1e-6, 0.3, 0.3, 0.9, 0.999, 1.2),
            "cells": (6, 10),
            "contrast": (1.0, 1e4),
            "scale": (1e-12, 1.0, 1e12),
            "slope": (0.0, 1.0, 1e6),
            "tol": (1e-1, 1e-3, 1e-6, 1e-12),
            "guarantee": (None, None, "exact"),
            "max_dim": (2, 40, 200),
            "falls_back": (False, False, True),
        }
        drawn = one_of_each(options, random)
        if drawn["mapping"] in ("smooth", "travelling"):  # hundreds of terms would take minutes
            drawn["tol"] = max(drawn["tol"], 1e-3)
        return cls(**drawn, seed=int(random.integers(2**31)))

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        return list(Experiment(self, comm).trials())


class Experiment:
    """A case's data, which the forms and the truth share."""

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.plate, self._random = case, Plate(case.cells, comm), np.random.default_rng(case.seed)
        is_stiff = (self.plate.corners.mean(axis=1) > 0.5).all(axis=1)
        self._conductivity = case.scale * np.where(is_stiff, case.contrast, 1)
        self._end = case.reach * MAPS[case.mapping]
        distances = ((self.plate.points - self._random.uniform(0.15, 0.85, (2, 1, 2))) ** 2).sum(axis=2)
        self._source, self._sensor = np.exp(-distances / 0.08) * [[case.scale], [1]]

    def problem(self) -> sr.ParametricProblem:
        case, plate, p = self.case, self.plate, fd.Constant([0.0, 0.0])
        u, v, (x, y) = fd.TrialFunction(plate.space), fd.TestFunction(plate.space), fd.SpatialCoordinate(plate.mesh)
        a = plate.on_cells(self._conductivity) * fd.inner(fd.grad(u), fd.grad(v)) + fd.Constant(case.scale) * u * v
        L, sensor = (plate.on_vertices(values) * v * fd.dx for values in (self._source, self._sensor))
        # Dirichlet data must be affine, and a travelling map's x is not.
        data = fd.Constant(case.slope) * (plate.on_vertices(plate.points[:, 0]) if case.mapping == "travelling" else x)
        return sr.ParametricProblem(
            a * fd.dx,
            L,
            fd.DirichletBC(plate.space, data, "on_boundary"),
            parameters={"p": sr.Range(p, -self._end, self._end)},
            outputs={"load": L, "sensor": sensor},
            deformation=fd.as_vector(image(case.mapping, x, y, p, fd)),
        )

    def trials(self) -> Iterator[Trial]:
        case, line = self.case, np.linspace(-self._end, self._end, _FOLD_SAMPLES)
        kind = "piecewise affine" if case.mapping in ("stretch", "kink") else "interpolated"
        try:
            problem = self.problem()
            least = min(moved(self.plate, case.mapping, np.array([a, b]))[1] for a in line for b in line)
            yield Trial("a deformation's loss of volume in the ranges", 1.0, 1 - least)
            options: dict[str, Any] = {"max_dim": case.max_dim, "guarantee": case.guarantee, "seed": case.seed}
            model = sr.reduce(problem, case.tol, training=40, **options).model
        except ValueError as failure:
            if not (is_refusal(failure) or "fold" in str(failure)):
                raise
            yield Trial("a deformation's loss of volume in the ranges")
            return
        failure_rate = FAILURE * (model.guarantee == "probabilistic")
        for number in range(_INSIDE + _CORNERS + _OUTSIDE):
            p, is_inside = self._random.uniform(-1, 1, 2), number < _INSIDE + _CORNERS
            p = self._end * (p if number < _INSIDE else np.sign(p)) if is_inside else 2 * MAPS[case.mapping] * p
            answer = model.solve({"p": p}, fallback=case.falls_back and is_inside)
            how = f"{kind} shape" if is_inside else "shape outside the ranges"
            if np.isinf([answer.error, *answer.output_bounds.values()]).all():
                yield Trial(f"parametric energy error, {how}")
                continue
            error, slack, misses = self._truth(p, answer)
            yield Trial(f"parametric energy error, {how}", answer.error, error, slack, failure_rate)
            for name, (miss, noise) in misses.items():
                yield Trial(f"parametric output, {how}", answer.output_bounds[name], miss, noise, 2 * failure_rate)

    def _truth(self, p: NDArray, answer: Any) -> tuple[float, float, dict[str, tuple[float, float]]]:
        """The field's relative error, how far that may be off, and the same for each output's absolute error."""
        case, (plate, least) = self.case, moved(self.plate, self.case.mapping, p)
        if least <= 0:  # no finite bound is true
            return np.inf, 0.0, dict.fromkeys(answer.outputs, (np.inf, 0.0))
        matrix, mass = plate.matrix(self._conductivity, case.scale), plate.matrix(0.0, 1.0)
        load, sensor = (mass @ values.astype(np.longdouble) for values in (self._source, self._sensor))
        exact = case.slope * (self.plate if case.mapping == "travelling" else plate).points[:, 0].astype(np.longdouble)
        exact += plate.solve(matrix, load - matrix @ exact)
        error, size = norms(matrix, np.column_stack([plate.gathered(answer.u.dat.data_ro) - exact, exact]))
        slack = 10 * PRECISION * np.linalg.cond(plate.inside(matrix))
        misses = {
            name: (float(abs(answer.outputs[name] - own @ exact)), float(slack * np.abs(own) @ np.abs(exact)))
            for name, own in {"load": load, "sensor": sensor}.items()
        }
        return float(error / size), float(slack), misses

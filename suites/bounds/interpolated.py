"""The bounds of a model whose coefficient, source and sensor are interpolated, against the forms as written."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

import srfire as sr

from .plate import PRECISION, Plate
from .spaces import FAILURE, is_refusal
from .trials import Trial, one_of_each

# Of the squared distance from the bump's centre, with NumPy's or Firedrake's functions.
PROFILES = {
    "gaussian": lambda square, using: using.exp(-square),
    "rational": lambda square, using: 1 / (1 + square),
    "kink": lambda square, using: 1 / (1 + abs(square - 1)),
    "sharp": lambda square, using: (fd.conditional if using is fd else np.where)(square < 1, 1.0, 0.0),
}
_INSIDE, _CORNERS, _OUTSIDE = 4, 3, 3
_RANGES = {"bump": (0.25, 0.75), "source": (0.2, 0.8), "rate": (-1.0, 1.0)}


@dataclass(frozen=True)
class Case:
    """-div(medium (1 + height profile) grad u) = rate exp(...), times a `scale`, with the boundary values level + x.

    The profile and the source each move along a line, and the sensor with the profile. They are functions of the cells'
    centres, counted from a far `origin`. The medium is 1 or `contrast` at random. With no level the data are zero.
    """

    profile: str = "gaussian"
    height: float = 9.0
    width: float = 0.3
    cells: int = 8
    contrast: float = 1.0
    scale: float = 1.0
    origin: float = 0.0
    level: float = 0.0
    has_norm: bool = False
    guarantee: str | None = None
    tol: float = 1e-3
    falls_back: bool = False
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        options: dict[str, tuple[Any, ...]] = {
            "profile": tuple(PROFILES),
            "height": (-0.9, 0.02, 9.0, 1e3),
            "width": (0.1, 0.3),
            "cells": (8, 8, 20),
            "contrast": (1.0, 1e5),
            "scale": (1e-12, 1.0, 1e9),
            "origin": (0.0, 0.0, 1e5),
            "level": (0.0, 0.0, 1.0, 3e7),
            "has_norm": (False, False, False, True),
            "guarantee": (None, None, "exact"),
            "tol": (0.3, 1e-2, 1e-5, 1e-11),
            "falls_back": (False, False, False, True),
        }
        drawn = one_of_each(options, random)
        if drawn["cells"] > 8:  # there only the loose tolerances are quick
            drawn |= {
                "tol": max(drawn["tol"], 1e-2),
                "height": min(drawn["height"], 9),
                "guarantee": None,
                "has_norm": False,
            }
        return cls(**drawn, seed=int(random.integers(2**31)))

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        return list(Experiment(self, comm).trials())


class Experiment:
    """A case's data, which the forms and the truth share."""

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.plate, self._random = case, Plate(case.cells, comm), np.random.default_rng(case.seed)
        self._centres = case.origin + self.plate.corners.mean(axis=1).T
        self._medium = case.scale * self._random.choice([1, case.contrast], len(self.plate.corners))

    def _coefficients(self, using: Any, x: Any, y: Any, values: dict[str, Any]) -> tuple[Any, Any, Any]:
        """The conductivity over the medium's, the source and the sensor. They are one formula for both sides."""
        number = fd.Constant if using is fd else np.longdouble
        origin, width, height, scale = map(
            number, (self.case.origin, self.case.width, self.case.height, self.case.scale)
        )

        def square(place: Any, slope: float) -> Any:
            return ((x - origin - place) ** 2 + (y - origin - 0.1 - slope * place) ** 2) / width**2

        bump, source = square(values["bump"], 0.7), square(values["source"], 0.3)
        profile = PROFILES[self.case.profile](bump, using)
        return 1 + height * profile, values["rate"] * scale * using.exp(-source), using.exp(-bump)

    def problem(self) -> sr.ParametricProblem:
        plate, constants = self.plate, {name: fd.Constant(1.0) for name in _RANGES}
        u, v, medium = fd.TrialFunction(plate.space), fd.TestFunction(plate.space), plate.on_cells(self._medium)
        x, y = map(plate.on_cells, self._centres)
        conductivity, source, sensor = self._coefficients(fd, x, y, constants)
        data = fd.Constant(self.case.level) + plate.on_vertices(plate.points[:, 0]) if self.case.level else 0
        return sr.ParametricProblem(
            medium * conductivity * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx,
            source * v * fd.dx,
            fd.DirichletBC(plate.space, data, "on_boundary"),
            parameters={name: sr.Range(constants[name], *ends) for name, ends in _RANGES.items()},
            outputs={"sensor": sensor * v * fd.dx},
            norm=medium * fd.inner(fd.grad(u), fd.grad(v)) * fd.dx if self.case.has_norm else None,
        )

    def trials(self) -> Iterator[Trial]:
        case = self.case
        try:
            model = sr.reduce(self.problem(), case.tol, training=50, guarantee=case.guarantee, seed=case.seed).model
            answers = [(values, model.solve(values, fallback=case.falls_back)) for values in self._queries()]
        except ValueError as failure:
            if not is_refusal(failure):
                raise
            yield Trial("interpolated error, enclosed offline")
            return
        failure_rate = FAILURE * (model.guarantee == "probabilistic")
        for values, answer in answers:
            how = (
                "after a full solve"
                if answer.fell_back
                else "read on the mesh"
                if answer.reads_mesh
                else "enclosed offline"
            )
            (error, slack), (miss, noise) = self._truth(values, answer)
            yield Trial(f"interpolated error, {how}", answer.error, error, slack, failure_rate)
            yield Trial(f"interpolated output, {how}", answer.output_bounds["sensor"], miss, noise, 2 * failure_rate)

    def _queries(self) -> Iterator[dict[str, float]]:
        """Values in the box, its corners, and values around it."""
        for number in range(_INSIDE + _CORNERS + _OUTSIDE):
            places = self._random.random(len(_RANGES))
            places = (
                places if number < _INSIDE else places.round() if number < _INSIDE + _CORNERS else 1.4 * places - 0.2
            )
            yield {
                name: low * (1 - t) + high * t for (name, (low, high)), t in zip(_RANGES.items(), places, strict=True)
            }

    def _truth(self, values: dict[str, float], answer: Any) -> tuple[tuple[float, float], tuple[float, float]]:
        """The field's relative error and the output's absolute one, each with how far it may itself be off."""
        plate, level, (x, y) = self.plate, self.case.level, self._centres.astype(np.longdouble)
        conductivity, source, sensor = self._coefficients(np, x, y, values)
        matrix, ones = plate.matrix(self._medium * conductivity, 0.0), np.ones(len(plate.points), np.longdouble)
        load, functional = (plate.matrix(0.0, density) @ ones for density in (source, sensor))
        # The level stays apart, or it would cost the truth its digits too.
        rest = bool(level) * plate.points[:, 0].astype(np.longdouble)
        rest[plate.free] = 0
        rest += plate.solve(matrix, load - matrix @ rest)
        miss = plate.gathered(answer.u.dat.data_ro) - level - rest
        norm = plate.matrix(self._medium, 0.0) if self.case.has_norm else matrix
        error = float(np.sqrt(abs(miss @ (norm @ miss)) / (rest @ (norm @ rest))))
        slack = 10 * PRECISION * np.linalg.cond(plate.inside(matrix))
        noise = np.abs(functional).sum() * (slack * np.abs(rest).max() + 100 * PRECISION * level)
        return (error, slack), (float(abs(answer.outputs["sensor"] - functional @ (rest + level))), float(noise))

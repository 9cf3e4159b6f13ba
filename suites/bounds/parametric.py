"""The bounds of a parametric model, on its field and its outputs, against a solve in extended precision."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .plate import PRECISION, Plate
from .spaces import FAILURE, SOLVERS, is_refusal
from .trials import Trial, one_of_each

TERMS = ("strips", "inclusions", "overlapping", "reaching zero", "indefinite", "negative reaction")
LOADS = ("plain", "vanishing", "cancelling", "narrow")
_INSIDE, _CORNERS, _OUTSIDE = 4, 4, 4
_SHAPES = {"k": (2,), "c": (), "s": (2,), "g": (2,)}
_MOST_SLACK = 1e-3  # past this the form is singular for all that the truth can tell


@dataclass(frozen=True)
class Case:
    """-div((w + k . parts) grad u) + c u = s . sources, times a `scale`, with the boundary values g0 + g1 x.

    The parameters are k, c, s and g. `terms` names the parts, and the ranges of k and c. The level g0 reaches `level`,
    and g1 reaches `slope`; with no level the boundary values are zero. Cancelling sources differ by the share `gap`.
    The outputs are the load, a sensor's mean, and that mean weighted by parameters. A case that `falls_back` solves the
    full problem for what it does not cover.
    """

    terms: str = "strips"
    loads: str = "plain"
    guarantee: str | None = None
    solver: str = "direct"
    rtol: float = 1e-3
    assembled: bool = True
    cells: int = 6
    contrast: float = 10.0
    scale: float = 1.0
    load_scale: float = 1.0
    gap: float = 1e-8
    level: float = 1.0
    slope: float = 1.0
    tol: float = 1e-2
    on_outputs: bool = False
    max_dim: int = 30
    falls_back: bool = False
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        options: dict[str, tuple[Any, ...]] = {
            "terms": TERMS,
            "loads": LOADS,
            "guarantee": (None, None, "exact"),
            "solver": ("direct", "direct", *SOLVERS),
            "rtol": (1e-2, 1e-3, 1e-6),
            "assembled": (True, True, False),
            "cells": (6, 12),
            "contrast": (10.0, 1e3, 1e6),
            "scale": (1e-12, 1.0, 1e12),
            "load_scale": (1e-9, 1.0, 1.0, 1e9),
            "gap": (0.0, 1e-12, 1e-6),
            "level": (0.0, 0.0, 1.0, 3e7),
            "slope": (1e-6, 1.0),
            "tol": (1e-1, 1e-4, 1e-8, 1e-12),
            "on_outputs": (False, False, True),
            "max_dim": (0, 2, 30, 200, 200),
            "falls_back": (False, False, False, True),
        }
        drawn = one_of_each(options, random)
        return cls(**drawn, seed=int(random.integers(2**31)))

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        return list(Experiment(self, comm).trials())


class Truth(NamedTuple):
    """The field's relative error and each output's absolute one, with how far each may itself be off."""

    error: float
    slack: float
    misses: dict[str, tuple[float, float]]


class Experiment:
    """A case's data, which the forms and the truth share."""

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.plate, self._random = case, Plate(case.cells, comm), np.random.default_rng(case.seed)
        plate, (fixed, parts, k_range) = self.plate, _conductivities(case, self.plate.corners.mean(axis=1))
        self._fixed, self._parts, self._mass = case.scale * fixed, case.scale * parts, plate.matrix(0.0, 1.0)
        c_range = (0.0, 10.0)
        if case.terms == "negative reaction":  # nearly as far as the form stays definite
            weakest = plate.inside(plate.matrix(fixed + k_range[0] * parts.sum(axis=0), 0.0))
            c_range = (-0.99 * scipy.linalg.eigvalsh(weakest, plate.inside(self._mass))[0], 1.0)
        s_range = {"vanishing": (0.0, 1.0), "cancelling": (-1.0, 1.0)}.get(case.loads, (0.5, 2.0))
        self._ranges: dict[str, tuple[Any, Any]] = {"k": k_range, "c": c_range, "s": s_range}
        if case.level:
            self._ranges["g"] = 0.0, np.array([case.level, case.slope])

        distances = ((plate.points - self._random.uniform(0.15, 0.85, (3, 1, 2))) ** 2).sum(axis=2)
        width = 0.01 if case.loads == "narrow" else 0.2
        *sources, self._sensor = np.exp((distances.min(axis=1, keepdims=True) - distances) / (2 * width**2))
        if case.loads == "cancelling":
            sources[1] = sources[0] + case.gap * sources[1]
        self._sources = case.scale * case.load_scale * np.array(sources)

    def problem(self) -> sr.ParametricProblem:
        case, plate = self.case, self.plate
        u, v = fd.TrialFunction(plate.space), fd.TestFunction(plate.space)
        k, c, s, g = constants = [fd.Constant(np.ones(shape)) for shape in _SHAPES.values()]
        conductivity = plate.on_cells(self._fixed) + fd.dot(k, fd.as_vector([*map(plate.on_cells, self._parts)]))
        a = (conductivity * fd.inner(fd.grad(u), fd.grad(v)) + c * fd.Constant(case.scale) * u * v) * fd.dx
        L = fd.dot(s, fd.as_vector([*map(plate.on_vertices, self._sources)])) * v * fd.dx
        sensor = plate.on_vertices(self._sensor)
        data = g[0] + g[1] * plate.on_vertices(plate.points[:, 0]) if case.level else 0
        solver = SOLVERS[case.solver]
        if solver.get("pc_type", "lu") != "lu":
            solver = solver | {"ksp_type": "cg", "ksp_rtol": case.rtol, "ksp_max_it": 600}
        return sr.ParametricProblem(
            a,
            L,
            fd.DirichletBC(plate.space, data, "on_boundary"),
            parameters={
                name: sr.Range(constant, low, high, log=name == "k" and low > 0)
                for constant, (name, (low, high)) in zip(constants, self._ranges.items(), strict=False)
            },
            outputs={"load": L, "sensor": sensor * v * fd.dx, "weighted": (k[0] - s[1]) * sensor * v * fd.dx},
            solver_parameters=solver,
            mat_type="aij" if case.assembled else None,
        )

    def trials(self) -> Iterator[Trial]:
        case = self.case
        demand: dict[str, Any] = {"output_tol" if case.on_outputs else "tol": case.tol}
        try:
            model = sr.reduce(
                self.problem(), **demand, max_dim=case.max_dim, training=50, guarantee=case.guarantee, seed=case.seed
            ).model
            answers = [
                (values, is_inside, model.solve(values, fallback=case.falls_back and is_inside))
                for values, is_inside in self._queries()
            ]
        except ValueError as failure:
            if not is_refusal(failure):
                raise
            yield Trial(f"parametric energy error, {case.guarantee or 'probabilistic'}")
            return
        failure_rate = FAILURE * (model.guarantee == "probabilistic")
        for values, is_inside, answer in answers:
            how = "after a full solve" if answer.fell_back else model.guarantee if is_inside else "outside the ranges"
            truth = self._truth(values, answer)
            yield Trial(f"parametric energy error, {how}", answer.error, truth.error, truth.slack, failure_rate)
            for name, (miss, slack) in truth.misses.items():
                yield Trial(f"parametric output, {how}", answer.output_bounds[name], miss, slack, 2 * failure_rate)

    def _queries(self) -> Iterator[tuple[dict[str, NDArray], bool]]:
        """Values in the box, its corners, and values around it, with whether each is in it."""
        random = self._random
        for number in range(_INSIDE + _CORNERS + _OUTSIDE):
            values, is_inside = {}, number < _INSIDE + _CORNERS
            for name, (low, high) in self._ranges.items():
                place = np.asarray(random.random(_SHAPES[name]))
                place = place if number < _INSIDE else place.round() if is_inside else 1.6 * place - 0.3
                is_log = name == "k" and low > 0
                values[name] = low ** (1 - place) * high**place if is_log else low * (1 - place) + high * place
            yield values, is_inside

    def _truth(self, values: dict[str, NDArray], answer: Any) -> Truth:
        k, c, s, (level, slope) = (np.asarray(values.get(name, (0, 0)), np.longdouble) for name in _SHAPES)
        plate, reaction = self.plate, c * self.case.scale
        stiffness = plate.matrix(self._fixed + k @ self._parts, 0.0)
        matrix = stiffness + reaction * self._mass
        inside = plate.inside(matrix)
        scales = np.sqrt(np.abs(inside).max(axis=1)).clip(1e-150)
        least, *_, largest = scipy.linalg.eigvalsh(inside / np.outer(scales, scales))
        if least * _MOST_SLACK <= PRECISION * largest:  # there is no energy norm, so no finite bound is true
            return Truth(np.inf, 0.0, dict.fromkeys(answer.outputs, (np.inf, 0.0)))

        # The level stays apart, or it would cost the truth its digits too.
        load, sensor = self._mass @ (s @ self._sources), self._mass @ self._sensor.astype(np.longdouble)
        rest = slope * plate.points[:, 0].astype(np.longdouble)
        rest[plate.free] = 0
        pull = matrix @ rest + level * reaction * (self._mass @ np.ones_like(rest))
        rest += plate.solve(matrix, load - pull)
        miss = plate.gathered(answer.u.dat.data_ro) - level - rest
        energy = rest @ (stiffness @ rest) + reaction * ((rest + level) @ (self._mass @ (rest + level)))
        squared_error = miss @ (matrix @ miss)
        error = float(np.sqrt(abs(squared_error) / energy)) if energy > 0 else np.inf if miss.any() else 0.0

        slack, misses = 10 * PRECISION * largest / least, {}
        for name, functional in {"load": load, "sensor": sensor, "weighted": (k[0] - s[1]) * sensor}.items():
            noise = np.abs(functional).sum() * (slack * np.abs(rest).max() + 100 * PRECISION * abs(level))
            misses[name] = float(abs(answer.outputs[name] - functional @ (rest + level))), float(noise)
        return Truth(error, slack, misses)


def _conductivities(case: Case, centres: NDArray) -> tuple[NDArray, NDArray, tuple[float, float]]:
    """On each cell the fixed part and the two that k multiplies, and the range of k."""
    (x, y), weak = centres.T, 1 / case.contrast
    if case.terms == "overlapping":
        return weak * np.ones_like(x), np.array([x * (1 + y), 1 - x * y]), (weak, 1.0)
    if case.terms == "indefinite":  # at some corners the conductivity falls to `weak`
        return np.ones_like(x), np.sign([x - 0.5, np.cos(3 * np.pi * y)]) * (1 - weak) / 2, (-1.0, 1.0)
    if case.terms == "inclusions":
        parts = np.array([(abs(x - at) < 1 / 12) & (abs(y - 0.5) < 1 / 6) for at in (0.25, 0.75)], float)
        return 1 - parts.sum(axis=0), parts, (1.0, case.contrast)
    parts = np.array([x < 1 / 3, x > 2 / 3], float)
    if case.terms == "reaching zero":
        return weak * np.ones_like(x), parts, (0.0, 1.0)
    return 1 - parts.sum(axis=0), parts, (weak, 1.0)

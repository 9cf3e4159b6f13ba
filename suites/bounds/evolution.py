"""The bounds of a parametric evolution at every step, against time stepping in extended precision."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .plate import PRECISION, Plate, norms
from .shapes import image, moved
from .spaces import FAILURE, is_refusal
from .trials import Trial, one_of_each

KINDS = ("heat", "wind", "stretched", "interpolated")
_INSIDE, _CORNERS, _OUTSIDE = 2, 2, 3


@dataclass(frozen=True)
class Case:
    """c u' - div(k grad u) = s(t) f on the plate, times a `scale`, with the boundary values `level` (1 + s(t) x).

    On the right half c is p0, and on the upper half k is p1, each between 1 and `contrast`. The signal s is a sine
    that is switched off half way. The run starts from p0 times a rough field of size `start`. Its `kind` adds a wind,
    with errors in H1; or lets q stretch the plate; or multiplies k by exp(q0 x). The output is a sensor's integral.
    """

    kind: str = "heat"
    theta: float = 1.0
    steps: int = 10
    length: float = 0.2
    cells: int = 6
    contrast: float = 10.0
    scale: float = 1.0
    load: float = 1.0
    level: float = 0.0
    start: float = 0.0
    tol: float = 1e-2
    on_outputs: bool = False
    guarantee: str | None = None
    max_dim: int = 100
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        options: dict[str, tuple[Any, ...]] = {
            "kind": ("heat", *KINDS),
            "theta": (1.0, 1.0, 0.5, 0.7),
            "steps": (1, 5, 20, 70),
            "length": (1e-5, 0.2, 0.2, 1e3),
            "cells": (6, 10),
            "contrast": (2.0, 1e2, 1e4),
            "scale": (1e-12, 1.0, 1e12),
            "load": (0.0, 1e-9, 1.0, 1e9),
            "level": (0.0, 0.0, 1.0, 3e7),
            "start": (0.0, 1.0),
            "tol": (1e-1, 1e-3, 1e-6, 1e-12),
            "on_outputs": (False, False, True),
            "guarantee": (None, None, "exact"),
            "max_dim": (0, 3, 100, 100),
        }
        drawn = one_of_each(options, random)
        return cls(**drawn, seed=int(random.integers(2**31)))

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        return list(Experiment(self, comm).trials())


class Experiment:
    """A case's data, which the forms and the truth share."""

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.plate, self._random = case, Plate(case.cells, comm), np.random.default_rng(case.seed)
        plate, self._centres = self.plate, self.plate.corners.mean(axis=1)
        self._right, self._upper = 1.0 * (self._centres > 0.5).T
        distances = ((plate.points - self._random.uniform(0.15, 0.85, (2, 1, 2))) ** 2).sum(axis=2)
        self._source, self._sensor = np.exp(-distances / 0.02) * [[case.scale * case.load], [1]]
        self._start = case.start * np.cos(40 * plate.points @ self._random.random(2))
        if case.kind == "interpolated":
            self._start *= np.isin(np.arange(len(plate.points)), plate.free)
        self._has_q = case.kind in ("stretched", "interpolated")

    def problem(self) -> sr.ParametricEvolution:
        case, plate, time = self.case, self.plate, fd.Constant(0.0)
        u, v, (x, y) = fd.TrialFunction(plate.space), fd.TestFunction(plate.space), fd.SpatialCoordinate(plate.mesh)
        p, q, scale = fd.Constant([1.0, 1.0]), fd.Constant([0.0, 0.0]), fd.Constant(case.scale)
        capacity, k = (
            plate.on_cells(case.scale * (1 - half)) + own * plate.on_cells(case.scale * half)
            for own, half in zip(p, (self._right, self._upper), strict=True)
        )
        if case.kind == "interpolated":
            k *= fd.exp(q[0] * plate.on_cells(self._centres[:, 0]))
        diffusion, phase = fd.inner(fd.grad(u), fd.grad(v)), time / fd.Constant(case.length)
        signal = fd.conditional(phase < 0.501, fd.sin(9 * phase), 0)
        data = fd.Constant(case.level) * (1 + signal * plate.on_vertices(plate.points[:, 0]))
        return sr.ParametricEvolution(
            capacity * u * v * fd.dx,
            (k * diffusion + (30 * scale * u.dx(0) * v if case.kind == "wind" else 0)) * fd.dx,
            signal * plate.on_vertices(self._source) * v * fd.dx,
            fd.DirichletBC(plate.space, data, "on_boundary"),
            parameters={"p": sr.Range(p, 1, case.contrast, log=True)}
            | ({"q": sr.Range(q, -0.5, 0.5)} if self._has_q else {}),
            step=case.length / case.steps,
            steps=case.steps,
            theta=case.theta,
            time=time,
            initial=p[0] * plate.on_vertices(self._start),
            outputs={"sensor": plate.on_vertices(self._sensor) * v * fd.dx},
            norm=diffusion * fd.dx if case.kind == "wind" else None,
            deformation=fd.as_vector(image("stretch", x, y, q, fd)) if case.kind == "stretched" else None,
        )

    def trials(self) -> Iterator[Trial]:
        case, name = self.case, "in a norm" if self.case.kind == "wind" else "in the mass"
        demand: dict[str, Any] = {"output_tol" if case.on_outputs else "tol": case.tol, "guarantee": case.guarantee}
        try:
            model = sr.reduce(self.problem(), **demand, max_dim=case.max_dim, training=20, seed=case.seed).model
        except ValueError as failure:
            if not is_refusal(failure):
                raise
            yield Trial(f"parametric evolution's error {name}")
            return
        failure_rate = FAILURE * (model.guarantee == "probabilistic")
        for number in range(_INSIDE + _CORNERS + _OUTSIDE):
            place, is_inside = self._random.random(4), number < _INSIDE + _CORNERS
            place = place if number < _INSIDE else place.round() if is_inside else 3 * place - 1
            p, q = case.contrast ** place[:2], (place[2:] - 0.5) * self._has_q
            if number == _INSIDE + _CORNERS:
                p[self._random.integers(2)] *= -1e-3  # a negative capacity or conductivity
            answer = model.solve({"p": p} | ({"q": q} if self._has_q else {}))
            how = "" if is_inside else ", outside the ranges"
            if np.isinf(answer.bounds).all():
                yield Trial(f"parametric evolution's error {name}{how}", np.inf, np.inf)
                continue
            errors, sizes, misses, noise = self._truth(p, q, answer)
            size, slack = np.sqrt(np.mean(sizes**2)), 1e3 * case.steps * PRECISION
            for step in range(len(errors)):
                relative = errors[step] / size if size else np.inf if errors[step] else 0.0
                yield Trial(
                    f"parametric evolution's error {name}{how}", answer.errors[step], relative, slack, failure_rate
                )
                bound = answer.output_bounds["sensor"][step]
                yield Trial(f"parametric evolution's output{how}", bound, misses[step], slack * noise, failure_rate)

    def _truth(self, p: NDArray, q: NDArray, answer: Any) -> tuple[NDArray, NDArray, NDArray, float]:
        """At each time, the norms of the error and of the state, and the output's error. With the output's scale."""
        case, fixed = self.case, self.plate
        plate, least = moved(fixed, "stretch", q) if case.kind == "stretched" else (fixed, 1.0)
        capacity, k = case.scale * (1 + (p.astype(np.longdouble)[:, None] - 1) * [self._right, self._upper])
        k *= np.exp(q[0] * self._centres[:, 0].astype(np.longdouble)) if case.kind == "interpolated" else 1
        mass, unit, form = plate.matrix(0.0, capacity), plate.matrix(0.0, 1.0), plate.matrix(k, 0.0)
        form += 30 * case.scale * plate.transport() * (case.kind == "wind")
        if least <= 0 or scipy.linalg.eigvalsh(plate.inside(mass))[0] < 0:  # no finite bound is true
            return (unbounded := np.full(case.steps + 1, np.inf)), np.ones(1), unbounded, 0.0

        def signal(number: float) -> float:
            return np.sin(9 * np.longdouble(number) / case.steps) * (number / case.steps < 0.501)

        step, load = np.longdouble(case.length / case.steps), unit @ self._source.astype(np.longdouble)
        left, states = mass / step + case.theta * form, [p[0] * self._start.astype(np.longdouble)]
        for number in range(case.steps):
            data = case.level * (1 + signal(number + 1) * fixed.points[:, 0].astype(np.longdouble))
            data[plate.free] = 0
            right = (
                signal(number + case.theta) * load + mass @ states[-1] / step - (1 - case.theta) * (form @ states[-1])
            )
            states.append(data + plate.solve(left, right - left @ data))
        exact, found = np.transpose(states), np.transpose([plate.gathered(state.dat.data_ro) for state in answer.u])
        metric = plate.matrix(1.0, 0.0) if case.kind == "wind" else mass
        sensor = unit @ self._sensor.astype(np.longdouble)
        misses = np.abs(answer.outputs["sensor"] - sensor @ exact).astype(float)
        return norms(metric, found - exact), norms(metric, exact), misses, float((sensor @ np.abs(exact)).max())

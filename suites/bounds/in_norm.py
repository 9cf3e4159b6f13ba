"""The bounds of a parametric model with a norm, on its field and its outputs, against a solve in extended precision."""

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
from .spaces import FAILURE, is_refusal
from .trials import Trial, one_of_each

KINDS = ("transport", "waves", "damped waves", "saddle", "coupled")
_INSIDE, _CORNERS, _OUTSIDE = 3, 3, 3
_DETUNINGS = (1e-2, -1e-4, 1e-7, -1e-11)  # from a resonance, relative
_MOST_SLACK = 1e-3  # past this the form is singular for all that the truth can tell


@dataclass(frozen=True)
class Case:
    """Two fields on a plate, coupled by diffusion, reaction and wind. Each is a 2 x 2 matrix, affine in p0 and p1.

    `kind` names those matrices and the ranges of p. The form is multiplied by `scale`, and the norm by `norm_scale`.
    The second field is in the `unit`, and the norm knows that only if it `is_balanced`. Its mass term has the weight
    `mass`. The first field has the boundary values g0 + g1 x, where g0 reaches `level`. The outputs are a sensor's mean
    of each field, the second weighted by a parameter.
    """

    kind: str = "transport"
    guarantee: str | None = None
    assembled: bool = True
    cells: int = 6
    contrast: float = 100.0
    scale: float = 1.0
    norm_scale: float = 1.0
    load_scale: float = 1.0
    unit: float = 1.0
    is_balanced: bool = True
    mass: float = 1.0
    level: float = 1.0
    tol: float = 1e-2
    on_outputs: bool = False
    max_dim: int = 30
    falls_back: bool = False
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        options: dict[str, tuple[Any, ...]] = {
            "kind": KINDS,
            "guarantee": (None, None, "exact"),
            "assembled": (True, True, False),
            "cells": (6, 9),
            "contrast": (10.0, 1e3, 1e6),
            "scale": (1e-12, 1.0, 1e12),
            "norm_scale": (1e-10, 1.0, 1e10),
            "load_scale": (1e-9, 1.0, 1.0, 1e9),
            "unit": (1e-6, 1.0, 1.0, 100.0),
            "is_balanced": (True, True, False),
            "mass": (0.0, 1.0, 1e4),
            "level": (0.0, 0.0, 1.0, 3e7),
            "tol": (1e-1, 1e-4, 1e-8, 1e-12),
            "on_outputs": (False, False, True),
            "max_dim": (0, 2, 30, 200, 200),
            "falls_back": (False, False, False, True),
        }
        drawn = one_of_each(options, random)
        return cls(**drawn, seed=int(random.integers(2**31)))

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        return list(Experiment(self, comm).trials())


class Couplings(NamedTuple):
    """Each is indexed [1, p0 or p1; equation; field]. The diffusion is the `strip`'s, or the whole plate's."""

    diffusion: NDArray
    strip: NDArray
    reaction: NDArray
    wind: NDArray


class Experiment:
    """A case's data, which the forms and the truth share."""

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.plate, self._random = case, Plate(case.cells, comm), np.random.default_rng(case.seed)
        plate, units = self.plate, np.array([1, case.unit])
        self._strip = 1.0 * (plate.corners.mean(axis=1)[:, 0] < 0.4)
        self._parts = plate.matrix(1.0, 0.0), plate.matrix(self._strip, 0.0), plate.matrix(0.0, 1.0), plate.transport()
        self._resonances = scipy.linalg.eigvalsh(plate.inside(self._parts[0]), plate.inside(self._parts[2]))[:3]
        couplings, p_range = _couplings(case, self._resonances, self._random)
        self._couplings = Couplings(*(case.scale * np.outer(units, units) * part for part in couplings))
        self._weights = case.norm_scale * units ** (2 * case.is_balanced)
        self._ranges: dict[str, tuple[Any, Any]] = {"p": p_range, "s": (-1.0, 2.0)}
        if case.level:
            self._ranges["g"] = 0.0, np.array([case.level, 1.0])
        distances = ((plate.points - self._random.uniform(0.15, 0.85, (3, 1, 2))) ** 2).sum(axis=2)
        *sources, self._sensor = np.exp(-distances / 0.05)
        self._sources = case.scale * case.load_scale * units[:, None] * np.array(sources)

    def problem(self) -> sr.ParametricProblem:
        case, plate, space = self.case, self.plate, self.plate.space * self.plate.space
        us, vs = fd.TrialFunctions(space), fd.TestFunctions(space)
        p, s, g = constants = [fd.Constant([1.0, 1.0]) for _ in range(3)]
        strip, tables = plate.on_cells(self._strip), [fd.Constant(part) for part in self._couplings]
        a = norm = L = 0
        for i, v in enumerate(vs):
            L += s[i] * plate.on_vertices(self._sources[i]) * v * fd.dx
            slopes = fd.inner(fd.grad(us[i]), fd.grad(v))
            norm += fd.Constant(self._weights[i]) * (slopes + fd.Constant(case.mass) * us[i] * v) * fd.dx
            for j, u in enumerate(us):
                whole, own, reaction, wind = (t[0, i, j] + p[0] * t[1, i, j] + p[1] * t[2, i, j] for t in tables)
                a += (
                    (whole + own * strip) * fd.inner(fd.grad(u), fd.grad(v)) + (reaction * u + wind * u.dx(0)) * v
                ) * fd.dx
        data, sensor = g[0] + g[1] * plate.on_vertices(plate.points[:, 0]), plate.on_vertices(self._sensor)
        return sr.ParametricProblem(
            a,
            L,
            [fd.DirichletBC(space.sub(i), own, "on_boundary") for i, own in enumerate([data if case.level else 0, 0])],
            parameters={
                name: sr.Range(constant, low, high, log=bool(np.all(low > 0)))
                for constant, (name, (low, high)) in zip(constants, self._ranges.items(), strict=False)
            },
            outputs={"first": sensor * vs[0] * fd.dx, "second": p[0] * sensor * vs[1] * fd.dx},
            norm=norm,
            mat_type="aij" if case.assembled else "matfree",
        )

    def trials(self) -> Iterator[Trial]:
        case = self.case
        demand: dict[str, Any] = {"output_tol" if case.on_outputs else "tol": case.tol}
        try:
            model = sr.reduce(
                self.problem(), **demand, max_dim=case.max_dim, training=30, guarantee=case.guarantee, seed=case.seed
            ).model
        except ValueError as failure:
            if not is_refusal(failure):
                raise
            yield Trial(f"parametric error in a norm, {case.guarantee or 'probabilistic'}")
            return
        failure_rate = FAILURE * (model.guarantee == "probabilistic")
        for values, where in self._queries():
            try:
                answer = model.solve(values, fallback=case.falls_back)
            except ValueError as failure:
                if not is_refusal(failure):
                    raise
                yield Trial("parametric error in a norm, after a full solve")
                continue
            how = "after a full solve" if answer.fell_back else where or model.guarantee
            (error, *misses), (slack, *slacks) = self._truth(values, answer)
            yield Trial(f"parametric error in a norm, {how}", answer.error, error, slack, failure_rate)
            for bound, miss, slack in zip(answer.output_bounds.values(), misses, slacks, strict=True):
                yield Trial(f"parametric output with a norm, {how}", bound, miss, slack, failure_rate)

    def _queries(self) -> Iterator[tuple[dict[str, NDArray], str | None]]:
        """Values in the box and its corners, and then values around it or near a resonance, with a name for those."""
        random = self._random
        for number in range(_INSIDE + _CORNERS + _OUTSIDE):
            values, is_inside = {}, number < _INSIDE + _CORNERS
            for name, (low, high) in self._ranges.items():
                place = random.random(2)
                place = place if number < _INSIDE else place.round() if is_inside else 1.6 * place - 0.3
                is_log = np.all(low > 0)
                values[name] = low ** (1 - place) * high**place if is_log else low * (1 - place) + high * place
            yield values, None if is_inside else "outside the ranges"
        for detuning in _DETUNINGS if "waves" in self.case.kind else ():
            p = np.array([random.choice(self._resonances) * (1 + detuning), self._ranges["p"][0][1]])
            yield values | {"p": p}, "near a resonance"

    def _truth(self, values: dict[str, NDArray], answer: Any) -> tuple[list[float], list[float]]:
        """The field's relative error and each output's absolute one, and how far each may itself be off."""
        p, s, (level, slope) = (np.asarray(values.get(name, (0, 0)), np.longdouble) for name in "psg")
        plate, (stiffness, _, mass, _) = self.plate, self._parts
        tables = [np.tensordot(np.append(1, p), table, 1) for table in self._couplings]
        matrix: Any = sum(np.kron(table, part.toarray()) for table, part in zip(tables, self._parts, strict=True))
        norm = np.kron(np.diag(self._weights), (stiffness + self.case.mass * mass).toarray())
        size = len(plate.points)
        free, scales = np.append(plate.free, size + plate.free), np.repeat([1.0, 1 / self.case.unit], len(plate.free))
        inside = (scales[:, None] * matrix[np.ix_(free, free)] * scales).astype(float)
        slack = 100 * PRECISION * np.linalg.cond(inside)
        if not slack < _MOST_SLACK * PRECISION / np.finfo(float).eps:  # the corrections would not converge
            return [0.0] * 3, [np.inf] * 3

        exact = np.append(level + slope * plate.points[:, 0], np.zeros(size))
        exact[free] = 0
        load, factors = (mass @ (s[:, None] * self._sources).T).T.ravel(), scipy.linalg.lu_factor(inside)
        for _ in range(8):
            exact[free] += scales * scipy.linalg.lu_solve(
                factors, (scales * (load - matrix @ exact)[free]).astype(float)
            )
        miss = np.concatenate([plate.gathered(part) for part in answer.u.dat.data_ro]) - exact
        squared, gross = exact @ norm @ exact, np.abs(exact) @ np.abs(norm) @ np.abs(exact)
        if not squared > 100 * PRECISION * gross:  # no solution, or one that the norm does not see
            found, slacks = [0.0], [np.inf]
        else:
            found = [float(np.sqrt(abs(miss @ norm @ miss) / squared))]
            slacks = [slack * float(np.sqrt(gross / squared))]
        sensor = mass @ self._sensor.astype(np.longdouble)
        largest = np.abs(exact * np.repeat([1, self.case.unit], size)).max()
        for output, weight, field, unit in zip(
            answer.outputs.values(), (1, p[0]), np.split(exact, 2), (1, self.case.unit), strict=True
        ):
            found.append(float(abs(output - weight * (sensor @ field))) if np.isfinite(output) else np.inf)
            slacks.append(float(slack * abs(weight) * sensor.sum() * largest / unit))
        return found, slacks


def _couplings(
    case: Case, resonances: NDArray, random: np.random.Generator
) -> tuple[Couplings, tuple[NDArray, NDArray]]:
    """With the lowest and the highest p."""
    (diffusion, strip, reaction, wind), weak = np.zeros((4, 3, 2, 2)), 1 / case.contrast
    one, turn, swap = np.eye(2), np.array([[0, -1], [1, 0]]), np.array([[0, 1], [1, 0]])
    ends: tuple[list[float], list[float]]
    if case.kind == "transport":  # the second equation has the other sign
        signs = np.diag([1, -1])
        diffusion[1], wind[2], reaction[0], ends = signs, signs, swap, ([weak, 0.1], [1, 10])
    elif case.kind == "waves":
        diffusion[0], reaction[1], ends = np.diag([1, 4]), -one, ([10, 0], [1.1 * resonances[2], 0.2])
        strip[2] = one
    elif case.kind == "damped waves":  # the real form of a complex problem
        diffusion[0], reaction[1], reaction[2], ends = one, -one, turn, ([10, 10 * weak], [1.1 * resonances[2], 10])
    elif case.kind == "saddle":  # the second field is a multiplier
        diffusion[0], strip[2], wind[0, 0, 0], ends = swap, swap, 1, ([weak, 0.1], [1, 10])
        diffusion[1, 0, 0] = reaction[0, 0, 0] = 1
    else:  # with no structure, and perhaps singular along curves
        diffusion[0], ends = one + 0.2 * random.normal(size=(2, 2)), ([-1, -1], [1, 1])
        strip[1], reaction[2], wind[0] = np.array([0.2, 10, 3])[:, None, None] * random.normal(size=(3, 2, 2))
    return Couplings(diffusion, strip, reaction, wind), (np.array(ends[0], float), np.array(ends[1], float))

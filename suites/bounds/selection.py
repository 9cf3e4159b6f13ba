"""The certificates of selection, of safe transfer and of the passage to the PDE, against dense algebra."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.linalg
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from .matrices import distributed, own_rows
from .trials import Trial

SIZE, POOL, POPULATION, ALPHA = 40, 8, 200, 0.05
_SLACK = 1e-9  # relative; the truth works in doubles, on a square root of the matrix


@dataclass(frozen=True)
class Case:
    """Diffusion on a line, with an inclusion of some `contrast`, times a `scale`.

    The candidates differ from one another by `spread`, and a computed block from its ideal one by `defect`.
    """

    contrast: float = 1.0
    scale: float = 1.0
    spread: float = 1.0
    defect: float = 1e-2
    loose: bool = False
    seed: int = 0

    @classmethod
    def draw(cls, random: np.random.Generator) -> "Case":
        return cls(
            contrast=float(10 ** random.uniform(0, 8)),
            scale=float(10.0 ** random.choice([-12, 0, 12])),
            spread=float(10 ** random.uniform(-3, 0)),
            defect=float(10 ** random.uniform(-4, -0.5)),
            loose=bool(random.random() < 0.5),
            seed=int(random.integers(2**31)),
        )

    def trials(self, comm: MPI.Intracomm) -> list[Trial]:
        try:
            line = _Line(self, comm)
            return [*line.of_blocks(), *line.of_a_run(), *line.of_a_transfer(), *_of_numbers(line.random)]
        except sr.SolverError:
            return [Trial("gain")]


class _Line:
    """With A = R* R, a function's image R u is as long as its energy norm. A load's image is its solution's."""

    def __init__(self, case: Case, comm: MPI.Intracomm) -> None:
        self.case, self.comm, self.random = case, comm, np.random.default_rng(case.seed)
        conductivity = case.scale * np.where(np.abs(np.linspace(0, 1, SIZE + 1) - 0.4) < 0.15, case.contrast, 1.0)
        self.root = np.sqrt(conductivity)[:, None] * (np.eye(SIZE + 1, SIZE) - np.eye(SIZE + 1, SIZE, -1))
        loose = {"ksp_type": "cg", "pc_type": "bjacobi", "ksp_rtol": 1e-3} if case.loose else None
        self.problem = sr.Problem.from_matrix(distributed(comm, self.root.T @ self.root), solver_parameters=loose)
        self.slack = _SLACK + 1e-13 * case.contrast  # the matrix itself is rounded
        self.loads = self.sources(6)
        self.start = self.smooth(3)
        self.space = sr.Space(self.problem, own_rows(comm, self.start))
        self.pool = self.smooth(1) + case.spread * self.smooth(POOL)

    def sources(self, count: int) -> NDArray:
        return np.exp(-(((np.linspace(0, 1, SIZE)[:, None] - self.random.random(count)) / 0.1) ** 2))

    def smooth(self, count: int) -> NDArray:
        """Functions of unit energy."""
        functions = np.linalg.lstsq(self.root, self.random.normal(size=(SIZE + 1, count)))[0]
        return functions / np.linalg.norm(self.root @ functions, axis=0)

    def images(self, loads: NDArray) -> NDArray:
        return np.linalg.lstsq(self.root.T, loads)[0]

    def left(self, images: NDArray, *functions: NDArray) -> NDArray:
        """What the span of some functions leaves of images."""
        span = scipy.linalg.orth(self.root @ np.hstack(functions))
        return images - span @ (span.T @ images)

    def gain(self, *functions: NDArray) -> NDArray:
        before = self.left(self.images(self.loads), self.start)
        return _squares(before - self.left(before, self.start, *functions))

    def gathered(self, space: sr.Space) -> NDArray:
        return np.vstack(self.comm.allgather(np.column_stack(space.functions())))

    def of_blocks(self) -> Iterator[Trial]:
        loads, pool, space = own_rows(self.comm, self.loads), own_rows(self.comm, self.pool), self.space
        slack = self.slack / self.case.spread
        found, sizes = space.assess(pool, loads), _squares(self.images(self.loads))
        for gain, margin, truth, size in zip(found.gain, found.margin, self.gain(self.pool), sizes, strict=True):
            yield Trial("gain", truth, gain - margin, slack * size)
            yield Trial("gain", gain + margin, truth, slack * size)

        riesz = space.riesz_bounds([pool[:, :4], pool[:, 4:]])
        widths = scipy.linalg.svdvals(self.left(self.root @ self.pool, self.start))
        yield Trial("Riesz bounds", riesz.upper, widths[0] ** 2, slack)
        yield Trial("Riesz bounds", widths[-1] ** 2, riesz.lower, slack * widths[-1] ** 2)

        oracle = space.near_oracle(list(pool.T), loads, 3)
        best = max(self.gain(self.pool[:, some]).mean() for some in combinations(range(POOL), 3))
        chosen = self.gain(self.pool[:, oracle.chosen]).mean()
        yield Trial("near-oracle, the paper's", (chosen + oracle.penalty) / oracle.factor, best, slack * best)
        yield Trial("near-oracle, by the pool", chosen / oracle.share, best, slack * best)

        ideal = self.pool[:, :3]
        computed = ideal + self.case.defect * self.case.spread * self.smooth(3)
        family = sr.candidates.StandIns(list(own_rows(self.comm, computed).T), list(own_rows(self.comm, ideal).T))
        forecast = sr.forecast(space, family, loads)
        added = np.vstack(self.comm.allgather(np.column_stack(forecast.functions)))
        images = self.images(self.loads) / np.sqrt(sizes)
        before, after = (np.linalg.norm(self.left(images, self.start, *more)) for more in ([], [added]))
        yield Trial("prospective contraction", forecast.prospect.contraction, float(after / before), slack)

    def of_a_run(self) -> Iterator[Trial]:
        candidates = self.smooth(3 * POOL)
        constants = 1 / np.linalg.norm(candidates, axis=0)
        gate = sr.certify.InfSupGate(float(np.median(constants)) / 2)
        loads, offered = own_rows(self.comm, self.loads), list(own_rows(self.comm, candidates).T)
        result = sr.refine(self.problem, loads, 0, 10, offered, selection=sr.Greedy(), gate=gate)
        basis, images = self.gathered(result.space), self.images(self.loads)
        for cycle, envelope in zip(result.history, result.envelope, strict=True):
            errors = _squares(self.left(images, basis[:, : cycle.dimension])) / _squares(images)
            yield Trial("envelope of a run", float(envelope), float(np.sqrt(errors.mean())), self.slack)
        least = scipy.linalg.svdvals(self.root @ scipy.linalg.orth(basis))[-1]
        yield Trial("inf-sup gate", least, gate.least, self.slack * least)

    def of_a_transfer(self) -> Iterator[Trial]:
        """The law is uniform on a population, so its mean is known."""
        population = self.sources(POPULATION)
        proposal = np.linalg.lstsq(self.root, self.images(self.sources(3)))[0]
        marking = population[:, self.random.integers(POPULATION, size=32)]
        images = self.images(population)
        falls = (_squares(self.left(images, self.start)) - _squares(self.left(images, proposal))) / _squares(images)
        for margin in ("betting", "hoeffding"):
            arguments = own_rows(self.comm, proposal), own_rows(self.comm, marking), ALPHA
            decision = sr.safe_transfer(self.space, *arguments, margin=margin)
            yield Trial(f"safe transfer, {margin}", decision.margin, decision.improvement - falls.mean(), failure=ALPHA)


def _of_numbers(random: np.random.Generator) -> Iterator[Trial]:
    """The certificates that take their constants from the user, given true ones."""
    norm, certify = np.linalg.norm, sr.certify
    exact, discrete, reduced = np.cumsum(random.normal(size=(3, 5)) * 10 ** random.uniform(-2, 0, (3, 1)), axis=0)
    operator, error = random.normal(size=(5, 5)), float(norm(exact - reduced))
    distance, residual = float(norm(discrete - reduced)), float(norm(operator @ (exact - reduced)))
    largest, *_, least = scipy.linalg.svdvals(operator)
    finer = exact + 0.5 * error * operator[0] / norm(operator[0])
    for enclosure in (
        certify.continuum_enclosure(distance, distance, discretization_error=float(norm(exact - discrete))),
        certify.residual_enclosure(residual, residual, inf_sup=least, continuity=largest),
        certify.two_level_enclosure(float(norm(finer - reduced)), saturation=0.5),
    ):
        yield Trial("enclosures from given constants", enclosure.upper, error, 1e-12 * error)
        yield Trial("enclosures from given constants", error, enclosure.lower, 1e-12 * error)
    gram, products = operator @ operator.T + np.eye(5), random.normal(size=5)
    moved = 0.05 * np.diag(random.choice([-1.0, 1.0], 5)), 0.05 * finer / norm(finer)
    ranked = certify.ranked_gain(gram + moved[0], products + moved[1], gram_error=0.05, product_error=0.05)
    yield Trial("ranked gain", ranked.margin, abs(ranked.gain - float(products @ np.linalg.solve(gram, products))))


def _squares(images: NDArray) -> NDArray:
    return (images**2).sum(axis=0)

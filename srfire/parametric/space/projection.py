"""Project a problem's terms on a space, a block of functions at a time: the offline half of `runtime.galerkin`."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ...geometry.energy import Energy
from ...linalg.blocks import CHUNK, Block, chunks, inner, lengths
from ...linalg.dense import ratio
from ...linalg.rounding import PRODUCT_ROUNDING
from ...runtime.galerkin import ReducedSystem
from ...runtime.inf_sup import Stable
from ..reading.affine import AffineProblem
from .sketches import Sketch


class Projection:
    """Makes the reduced systems of one problem under one sketch."""

    def __init__(self, problem: AffineProblem, sketch: Sketch) -> None:
        self._problem, self._sketch, self._comm = problem, sketch, problem.reference.comm
        self._noise = row_noise(problem)
        # By Cauchy-Schwarz in each row, so that terms on separate parts of the mesh add up in squares.
        shares = ratio(problem.row_sizes.T, problem.largest_shares * problem.diagonal[:, None])
        self._row_weights = shares * shares.sum(axis=1, keepdims=True) * (self._noise * problem.diagonal[:, None]) ** 2

    def of_lifts(self, stability: Stable) -> ReducedSystem:
        """On the empty space."""
        problem, comm, terms = self._problem, self._comm, len(self._problem.form_terms)
        sketches, missed = self._sketch(problem.loads)
        free = np.array(problem.loads)
        free[problem.reference.constraints.rows] = 0
        magnitudes = np.abs(problem.lifts) + np.abs(problem.levels)
        empty = ReducedSystem(
            formulas=problem.formulas,
            stability=stability,
            sides=problem.sides,
            grams=np.zeros((terms, 0, 0)),
            loads=np.zeros((problem.loads.shape[1], 0)),
            levels=inner(comm, problem.loads, problem.levels),
            load_sketches=sketches.T,
            term_sketches=np.zeros((terms, 0, len(sketches))),
            load_rounding=lengths(comm, self._noise * free) + missed,
            term_rounding=np.zeros((terms, 0)),
            lift_output_rounding=4 * PRODUCT_ROUNDING * inner(comm, np.abs(problem.loads), magnitudes),
            lift_energy_rounding=4 * PRODUCT_ROUNDING * inner(comm, problem.row_sizes.T, problem.lifts**2),
            level_rounding=PRODUCT_ROUNDING * np.sqrt(inner(comm, problem.row_sizes.T, problem.levels**2)),
        )
        return self._with(empty, [problem.lifts]) if problem.lifts.shape[1] else empty

    def extended(self, system: ReducedSystem, basis: Block) -> ReducedSystem:
        """On a basis whose first functions are the system's."""
        return reduce(self._with, additions(self._problem.lifts, basis, system.size), system)

    def _with(self, system: ReducedSystem, functions: list[Block]) -> ReducedSystem:
        """With the last of some blocks. The others are the system's own."""
        problem, comm, new, old = self._problem, self._comm, functions[-1], system.grams.shape[1]
        terms, count, by_rows = len(problem.form_terms), new.shape[1], []
        # Narrow blocks of several terms share one pass over the basis and the probes.
        for part in chunks(terms, max(CHUNK // count, 1)):
            images = np.vstack([term.operator.apply(new).T for term in problem.form_terms[part]]).T
            by_rows.append((np.vstack([inner(comm, block, images) for block in functions]), *self._sketch(images)))
        products, sketches, missed = zip(*by_rows, strict=True)

        grams = np.pad(system.grams, ((0, 0), (0, count), (0, count)))
        grams[:, old:] = np.hstack(products).T.reshape(terms, count, -1)
        grams[:, :old, old:] = grams[:, old:, :old].transpose(0, 2, 1)
        grams[:, old:, old:] = (grams[:, old:, old:] + grams[:, old:, old:].transpose(0, 2, 1)) / 2
        width = max(len(sketches[-1]), system.term_sketches.shape[2])
        sketched = np.vstack([widened(sketch.T, width) for sketch in sketches]).reshape(terms, count, width)
        rounding = problem.largest_shares[:, None] * np.sqrt(inner(comm, self._row_weights, new**2))
        rounding += np.sqrt(terms) * np.concatenate(missed).reshape(terms, count)
        return replace(
            system,
            grams=grams,
            loads=np.hstack([system.loads, inner(comm, problem.loads, new)]),
            load_sketches=widened(system.load_sketches, width),
            term_sketches=np.hstack([widened(system.term_sketches, width), sketched]),
            term_rounding=np.hstack([system.term_rounding, rounding]),
        )


def additions(lifts: Block, basis: Block, known: int) -> Iterator[list[Block]]:
    """Each block of the functions past the `known` ones, as the last in a list of all the functions so far."""
    for part in chunks(basis.shape[1] - known):
        start, stop = known + part.start, known + part.stop
        yield [lifts, basis[:, :start], basis[:, start:stop]]


def row_noise(problem: AffineProblem) -> Block:
    """Rounding acts as a small load in each row, whose dual norm is at most its length in the scale of this column.

    For the smoothest function that gives the floor of a fixed problem's bounds.
    """
    geometry = problem.reference.geometry
    assert isinstance(geometry, Energy)
    per_row = geometry.floor / np.sqrt(max(geometry.condition, 1))
    return ratio(np.full(len(problem.diagonal), per_row), np.sqrt(problem.diagonal))[:, None]


def widened(sketches: NDArray, width: int) -> NDArray:
    return np.pad(sketches, [(0, 0)] * (sketches.ndim - 1) + [(0, width - sketches.shape[-1])])

"""Randomized operator responses: the solutions for random mixtures of the residuals."""

from dataclasses import replace

import numpy as np

from ..linalg.blocks import Block, GrowingBlock, Matrix, combine
from ..linalg.dense import adjoint, squares
from ..linalg.noise import Stream
from ..problem import Problem
from ..schur.pools import DensePool
from .shared.family import Family, Proposal, Source
from .shared.stage import Stage

_FIRST_BLOCK = 32
_MOST_DIRECTIONS = 256  # in one proposal; a later cycle continues from what they leave
_OVERSAMPLING = 1.4  # leaves the error within about 5% of that of a POD of all the responses
_HELD_OUT = 8
_SPACING = 32


class Responses(Family):
    """The leading directions of the remaining error, from few solves. They reach any tolerance.

    A *response* is the solution for a load. The sample is Y = B^-1 R Omega for the residuals R and a random Omega,
    and the candidates are its combinations that gain most. The sample grows until its last few responses add little
    to the earlier ones, or until it exceeds the budget by two fifths. A direction's label is its rank, from 0.

    Args:
        name, cost: as in `Family`.
    """

    name = "responses"

    def bind(self, problem: Problem) -> Source:
        standing: Proposal | None = None
        made_at = 0

        def source(stage: Stage) -> list[Proposal]:
            nonlocal standing, made_at
            # A proposal stands until the space has grown by half its size, to save solves.
            if standing and 2 * (stage.dim - made_at) < standing.pool.size and not stage.last_resort:
                return [standing]
            directions, products = _leading_directions(stage)
            standing, made_at = self.offer(DensePool(problem.comm, directions), range(len(products))), stage.dim
            # Its rounding grows with the sample's condition, which a last resort cannot afford.
            return [standing if stage.last_resort else replace(standing, products=products)]

        return source


def _leading_directions(stage: Stage) -> tuple[Block, Matrix]:
    """Orthonormal directions by falling gain, and their products with the residuals."""
    wanted = min(max(stage.room, 1), _MOST_DIRECTIONS)
    random = stage.random(Stream.RESPONSES)
    responses, products, orthonormalizer = _sample(stage, random, int(_OVERSAMPLING * wanted) + _HELD_OUT)
    coefficients = adjoint(orthonormalizer) @ products
    # Symmetric loads have equal singular values. Without a nudge, rounding would choose among their vectors.
    nudged = coefficients * random.uniform(1, 1 + 1e-5, stage.residuals.count)
    rotation = np.linalg.svd(nudged, full_matrices=False)[0]
    rotation *= np.where((adjoint(rotation) @ coefficients @ random.normal(size=stage.residuals.count)).real < 0, -1, 1)
    coefficients = adjoint(rotation) @ coefficients
    tails = np.cumsum(np.abs(coefficients[::-1]) ** 2, axis=0)[::-1]
    useful = np.count_nonzero(np.any(tails > (stage.goals / 2) ** 2, axis=1))
    offered = min(max(useful, 1), wanted)
    return combine(responses, orthonormalizer @ rotation[:, :offered]), coefficients[:offered]


def _sample(stage: Stage, random: np.random.Generator, most: int) -> tuple[Block, Matrix, Matrix]:
    """Responses Y = B^-1 (residuals) mix, their products Y* R, and an X that makes Y X orthonormal."""
    residuals, geometry = stage.residuals, stage.problem.geometry
    count = residuals.count
    # The share of the error that the sample may miss: well under what the least advanced load may keep.
    share = np.min(stage.goals / np.maximum(stage.errors, 1e-300), where=stage.errors > 0, initial=1) / 4
    accuracy = share / 10 or 1e-6
    exhaustive = count <= min(most, _FIRST_BLOCK)
    mix = np.eye(count) if exhaustive else _random_mix(random, count, min(most, count))
    responses = GrowingBlock(geometry.local_size, geometry.dtype)
    products = np.zeros((0, count))
    while True:
        size = responses.width + max(responses.width // 2, _FIRST_BLOCK)
        if size > mix.shape[1] - _HELD_OUT or share == 0:
            size = mix.shape[1]
        mixtures = residuals.mixtures(mix[:, responses.width : size])
        if stage.last_resort:
            block = geometry.respond(mixtures, accuracy=accuracy, overwrite=True, remember=True)
        else:
            block = geometry.respond_roughly(mixtures, accuracy)
        responses.adopt(block)
        products = np.vstack([products, residuals.products(block)])
        gram = products @ mix[:, :size]  # Y* N Y, with no pass over the unknowns
        if size == mix.shape[1] or _missed(gram) <= share**2 * squares(stage.errors):
            return responses.array, products, _orthonormalizer(gram)


def _random_mix(random: np.random.Generator, loads: int, columns: int) -> Matrix:
    """Columns with identity covariance. Among many loads each mixes only some, which is as good and much cheaper."""
    mix = random.normal(size=(loads, columns))
    if columns < 4 * _SPACING or loads < 2 * columns:
        return mix
    # Every load enters once in each run of so many columns, so none is left out.
    phases = random.permuted(np.tile(np.arange(loads) % _SPACING, (columns // _SPACING + 1, 1)), axis=1)
    column = np.arange(columns)
    return np.sqrt(_SPACING) * np.sign(mix) * (column % _SPACING == phases[column // _SPACING].T)


def _missed(gram: Matrix) -> float:
    """An estimate of the squared error outside the sample: what its last responses add to the others."""
    orthonormalizer = _orthonormalizer(gram[:-_HELD_OUT, :-_HELD_OUT])
    if orthonormalizer.shape[1] < len(orthonormalizer):
        return 0.0  # the sample holds all that this precision can resolve
    explained = squares(adjoint(orthonormalizer) @ gram[:-_HELD_OUT, -_HELD_OUT:])
    return float(np.trace(gram[-_HELD_OUT:, -_HELD_OUT:]).real - explained) / _HELD_OUT


def _orthonormalizer(gram: Matrix) -> Matrix:
    """X with X* gram X = I, on the directions that stand clear of the noise. The asymmetry measures that noise."""
    values, vectors = np.linalg.eigh((gram + adjoint(gram)) / 2)
    noise = max(1e-13 * values[-1], 4 * np.linalg.norm(gram - adjoint(gram), 2))
    kept = values > max(min(noise, values[-1] / 2), 0)
    return vectors[:, kept] / np.sqrt(values[kept])

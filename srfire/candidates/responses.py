"""Randomized operator responses: the solutions for random mixtures of the residuals."""

import numpy as np

from ..linalg.blocks import Block, GrowingBlock, Matrix, combine
from ..linalg.dense import adjoint, squares
from ..linalg.noise import Stream
from ..problem import Problem
from ..schur.pools import DensePool
from .family import Family, Proposal, Source
from .stage import Stage

_FIRST_BLOCK = 32
_MOST_DIRECTIONS = 256  # in one proposal; a later cycle continues from what they leave
_OVERSAMPLING = 1.5
_HELD_OUT = 8


class Responses(Family):
    """The leading directions of the remaining error, from few solves. They reach any tolerance.

    The sample grows until its last few responses add little to the earlier ones, or until it
    is half as large again as the budget. A direction's label is its rank, from 0.
    """

    name = "responses"

    def bind(self, problem: Problem) -> Source:
        standing: list[Proposal] = []
        made_at = 0

        def source(stage: Stage) -> list[Proposal]:
            nonlocal standing, made_at
            # A proposal stands until the space has grown by half its size, to save solves.
            if not standing or stage.last_resort or 2 * (stage.dim - made_at) >= standing[0].pool.size:
                directions, made_at = _leading_directions(stage), stage.dim
                standing = [self.offer(DensePool(problem.comm, directions), range(directions.shape[1]))]
            return standing

        return source


def _leading_directions(stage: Stage) -> Block:
    wanted = min(max(stage.room, 1), _MOST_DIRECTIONS)
    random = stage.random(Stream.RESPONSES)
    responses, products, orthonormalizer = _sample(stage, random, int(_OVERSAMPLING * wanted) + _HELD_OUT)
    coefficients = adjoint(orthonormalizer) @ products
    # Symmetric loads have equal singular values. Without a nudge, rounding would choose among their vectors.
    nudged = coefficients * random.uniform(1, 1 + 1e-5, stage.residuals.count)
    rotation = np.linalg.svd(nudged, full_matrices=False)[0]
    coefficients = adjoint(rotation) @ coefficients
    rotation *= np.where((coefficients @ random.normal(size=stage.residuals.count)).real < 0, -1, 1)
    tails = np.cumsum(np.abs(coefficients[::-1]) ** 2, axis=0)[::-1]
    useful = np.count_nonzero(np.any(tails > (stage.goals / 2) ** 2, axis=1))
    return combine(responses, orthonormalizer @ rotation[:, : min(max(useful, 1), wanted)])


def _sample(stage: Stage, random: np.random.Generator, most: int) -> tuple[Block, Matrix, Matrix]:
    """Responses Y = N^-1 R mix, their products Y* R, and an X that makes Y X orthonormal."""
    residuals, geometry = stage.residuals, stage.problem.geometry
    count = residuals.count
    # What the sample may miss: a small part of the error that the least advanced load has yet to lose.
    allowance = squares(stage.errors) * np.min(stage.goals / np.maximum(stage.errors, 1e-300), initial=1) ** 2 / 16
    exhaustive = count <= min(most, _FIRST_BLOCK)
    mix = np.eye(count) if exhaustive else random.normal(size=(count, min(most, count)))
    responses = GrowingBlock(geometry.local_size, geometry.dtype, mix.shape[1])
    products = np.zeros((0, count))
    while True:
        size = responses.width + max(responses.width // 2, _FIRST_BLOCK)
        if size > mix.shape[1] - _HELD_OUT or allowance == 0:
            size = mix.shape[1]
        block = geometry.respond(residuals.mixtures(mix[:, responses.width : size]))
        responses.append(block)
        products = np.vstack([products, residuals.products(block)])
        gram = products @ mix[:, :size]  # Y* N Y, with no pass over the unknowns
        if size == mix.shape[1] or _missed(gram) <= allowance:
            return responses.array, products, _orthonormalizer(gram)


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

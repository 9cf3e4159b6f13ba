"""How near k chosen blocks come to the best k of their pool, which only an *oracle* that tried all sets could name.

The work is in the coordinates of the pool's joint innovation, so nothing here has the mesh's size.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import Matrix
from ..linalg.dense import TIE, adjoint, range_basis, squares
from ..schur.incumbent import REDUNDANT
from ..schur.selection import block_gains
from ..support.arguments import real_in, whole_at_least

MAX_SUBSETS = 100_000


@dataclass(frozen=True)
class NearOracle:
    """Two certificates for the gain of k chosen blocks, against the best gain G* of any k. Made by `Space.near_oracle`.

    The paper's is gain >= factor G* - penalty. Each block is made orthonormal, so its B_1 is 1 and its gamma is A_2k.
    The sharper one is gain >= share G*, because no k blocks gain more than the whole pool.

    Attributes:
        chosen: the blocks' indices in the pool, in the order of their choice.
        gain: the fall in the squared error that they bring together.
        riesz_lower: A_2k, the least nonzero eigenvalue of the Gram matrix of any set of up to 2k blocks. Past 100,000
            sets it is a lower bound on that, which may be 0.
        factor: 1 - (1 - riesz_lower / k)^k.
        penalty: the loss from errors in the gains that ranked the blocks, and from steps that did not take the best.
        pool_gain: the gain of all the blocks together.
        share: gain / pool_gain.
        oracle_gain: G* itself, or None if there are more than 100,000 sets to try.
    """

    chosen: tuple[int, ...]
    gain: float
    riesz_lower: float
    factor: float
    penalty: float
    pool_gain: float
    share: float
    oracle_gain: float | None


def near_oracle(
    columns: Matrix, residual: Matrix, blocks: Sequence[NDArray], chosen: int | Sequence[int], ranking_error: float
) -> NearOracle:
    """`ranking_error` is the relative error of the gains that ranked each step.

    The theorem needs each step's choice within delta of the best, so a larger shortfall counts in full.
    """
    ranking_error = real_in("ranking_error", ranking_error, 0, 1)
    given = [whole_at_least("a chosen index", i, 0) for i in chosen] if isinstance(chosen, Iterable) else None
    k = whole_at_least("the number chosen", chosen if given is None else len(given), 1)
    if k > len(blocks) or (given and (len(set(given)) < k or max(given) >= len(blocks))):
        raise ValueError(f"cannot choose {chosen} among {len(blocks)} members of the pool, each at most once")
    bases = [range_basis(columns[:, block], REDUNDANT) for block in blocks]

    def span(members: Sequence[int]) -> Matrix:
        return range_basis(np.hstack([columns[:, :0], *(bases[i] for i in members)]), REDUNDANT)

    def gain(members: Sequence[int]) -> float:
        return float(squares(adjoint(span(members)) @ residual))

    riesz_lower = _restricted_lower([basis for basis in bases if basis.size], 2 * k)
    contraction, penalty = 1 - riesz_lower / k, 0.0
    order: list[int] = []
    for step in range(k):
        held = span(order)
        gains = block_gains(columns - held @ (adjoint(held) @ columns), residual, blocks)[0]
        gains[order] = -1
        order.append(given[step] if given else int(np.argmax(gains >= gains.max() * (1 - TIE))))
        delta = max(2 * ranking_error * gains.max(), gains.max() - gains[order[-1]])
        penalty = contraction * penalty + delta
    subsets = combinations(range(len(blocks)), k)
    chosen_gain, pool_gain = gain(order), gain(range(len(blocks)))
    return NearOracle(
        chosen=tuple(order),
        gain=chosen_gain,
        riesz_lower=riesz_lower,
        factor=1 - contraction**k,
        penalty=float(penalty),
        pool_gain=pool_gain,
        share=min(chosen_gain / pool_gain, 1.0) if pool_gain else 1.0,
        oracle_gain=max(map(gain, subsets)) if math.comb(len(blocks), k) <= MAX_SUBSETS else None,
    )


def _restricted_lower(bases: list[Matrix], size: int) -> float:
    """The least positive eigenvalue over the sets of up to `size` blocks.

    If they are too many, the whole pool's least eigenvalue is still a lower bound, by interlacing, though it may be 0.
    """
    sizes = range(1, min(size, len(bases)) + 1)
    if sum(math.comb(len(bases), count) for count in sizes) > MAX_SUBSETS:
        pool = np.hstack(bases)
        return 0.0 if pool.shape[1] > len(pool) else float(np.linalg.svd(pool, compute_uv=False)[-1] ** 2)
    subsets = (np.hstack(some) for count in sizes for some in combinations(bases, count))
    widths = (np.linalg.svd(subset, compute_uv=False) for subset in subsets)
    return min([1.0] + [float(values[values > REDUNDANT][-1] ** 2) for values in widths])

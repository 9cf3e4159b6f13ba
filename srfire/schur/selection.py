"""Choose among audited candidates, in the orthonormal coordinates of their joint innovation.

There `columns` holds the unit candidates' innovations and `residual` the loads' residuals, both
as small matrices. A block is an array of the columns that stand or fall together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..linalg.blocks import Matrix
from ..linalg.dense import TIE, adjoint, compress_columns, consecutive, largest, range_basis, ratio, squares
from .incumbent import REDUNDANT


@dataclass(frozen=True)
class Selection:
    """Blocks in the order of their choice, and the orthonormal directions that each adds."""

    blocks: list[int]
    directions: list[Matrix]


def block_gains(columns: Matrix, residual: Matrix, blocks: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
    """The exact gain <b, D^+ b> of each block on its own, and its rank."""
    return _gains(columns, adjoint(columns) @ residual, residual, blocks)


def _gains(columns: Matrix, products: Matrix, residual: Matrix, blocks: Sequence[NDArray]) -> tuple[NDArray, NDArray]:
    lengths = squares(columns, axis=0)
    lengths[lengths <= REDUNDANT**2] = 0
    firsts = [block[0] for block in blocks]
    gains, ranks = ratio(squares(products, axis=1), lengths)[firsts], (lengths[firsts] > 0).astype(int)
    for i, block in enumerate(blocks):
        if len(block) > 1:
            basis = range_basis(columns[:, block], REDUNDANT)
            gains[i], ranks[i] = squares(adjoint(basis) @ residual), basis.shape[1]
    return gains, ranks


def reliable_shares(columns: Matrix, residual: Matrix, blocks: Sequence[NDArray], caution: float) -> NDArray:
    """The share of each block's gain that is left after `caution` standard errors, with the loads as samples."""
    gains = np.array([squares(adjoint(range_basis(columns[:, b], REDUNDANT)) @ residual, axis=0) for b in blocks])
    count = residual.shape[1]
    errors = gains.std(axis=1) * count / np.sqrt(max(count - 1, 1))
    return np.maximum(1 - caution * ratio(errors, gains.sum(axis=1)), TIE)


def select(
    columns: Matrix,
    residual: Matrix,
    blocks: Sequence[NDArray],
    costs: NDArray,
    *,
    target: float,
    room: int,
) -> Selection:
    """Blocks whose joint gain reaches `target` at low cost, in at most `room` dimensions.

    The least cost is NP-hard to find. This takes the best gain per cost at each step, keeps the
    cheapest way seen to finish in one step, and then drops what the others have made needless.
    A target of zero asks for one greedy step.
    """
    residual = compress_columns(residual)
    chosen = _cheapest_cover(columns, residual, blocks, costs, target, room)
    chosen = _prune(columns, residual, blocks, costs, target, chosen)
    basis, selection = columns[:, :0], Selection([], [])
    for i in chosen:
        selection.blocks.append(i)
        selection.directions.append(_new_directions(basis, columns[:, blocks[i]]))
        basis = np.hstack([basis, selection.directions[-1]])
    return selection


def _new_directions(basis: Matrix, block: Matrix) -> Matrix:
    """An orthonormal basis of what the block adds, by Gram-Schmidt with reorthogonalization."""
    known = basis.shape[1]
    for column in block.T:
        for _ in range(2):
            column = column - basis @ (adjoint(basis) @ column)
        if (length := np.linalg.norm(column)) > REDUNDANT:
            basis = np.column_stack([basis, column / length])
    return basis[:, known:]


def _cheapest_cover(
    columns: Matrix, residual: Matrix, blocks: Sequence[NDArray], costs: NDArray, target: float, room: int
) -> list[int]:
    columns, residual = columns.copy(), residual.copy()
    products = adjoint(columns) @ residual
    chosen: list[int] = []
    best, best_cost = None, np.inf
    while True:
        gains, ranks = _gains(columns, products, residual, blocks)
        gains[ranks > room] = 0
        gains[chosen] = 0
        if not gains.any() or costs[chosen].sum() >= best_cost:
            return best or chosen
        choice = int(largest(gains / costs)[0])
        if target <= 0 and not chosen:
            return [choice]
        finishing = np.flatnonzero((gains >= target) & (gains > 0))
        if finishing.size and (cost := costs[chosen].sum() + costs[finishing].min()) < best_cost * (1 - TIE):
            cheapest = finishing[costs[finishing] == costs[finishing].min()]
            best, best_cost = [*chosen, int(cheapest[largest(gains[cheapest])[0]])], cost
        if best and gains[choice] >= target:
            return best
        directions = range_basis(columns[:, blocks[choice]], REDUNDANT)
        overlaps, captured = adjoint(directions) @ columns, adjoint(directions) @ residual
        columns -= directions @ overlaps
        residual -= directions @ captured
        products -= adjoint(overlaps) @ captured
        chosen.append(choice)
        target, room = target - gains[choice], room - ranks[choice]


def _prune(
    columns: Matrix, residual: Matrix, blocks: Sequence[NDArray], costs: NDArray, target: float, chosen: list[int]
) -> list[int]:
    while len(chosen) > 1:
        members = columns[:, np.concatenate([blocks[i] for i in chosen])]
        basis, triangle = np.linalg.qr(members)
        if len(triangle) < members.shape[1] or np.abs(triangle.diagonal()).min() <= REDUNDANT:
            break
        captured = adjoint(basis) @ residual
        losses, _ = block_gains(lost_directions(triangle), captured, consecutive([len(blocks[i]) for i in chosen]))
        needless = largest(np.where(squares(captured) - losses >= target, costs[chosen], 0))
        if not needless.size:
            break
        chosen = [i for i in chosen if i != chosen[needless[0]]]
    return chosen


def lost_directions(coordinates: Matrix) -> Matrix:
    """For each of some independent columns, the unit direction that their span loses without it."""
    dual = adjoint(np.linalg.inv(coordinates))
    return dual / np.linalg.norm(dual, axis=0)

"""Pools whose functions are products of a few factors, so that small tables stand for very many candidates."""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ...linalg.blocks import Block, Matrix, chunks
from ...linalg.parallel import all_reduce
from ...schur.pools import FormulaPool
from .frame import Frame

_ENTRIES_AT_ONCE = 2**16  # so that the row products stay in the cache


class TensorPool(FormulaPool):
    """Every product of one real column from each table. A table has a row for each of the frame's nodes."""

    def __init__(self, frame: Frame, tables: list[Block]) -> None:
        self._embedding, self._tables = frame.embedding, tables
        self._counts = [table.shape[1] for table in tables]
        super().__init__(frame.nodes.comm, math.prod(self._counts))

    def columns(self, indices: NDArray) -> Block:
        factors = zip(self._tables, np.unravel_index(indices, self._counts), strict=True)
        return self._embedding @ math.prod(table[:, picked] for table, picked in factors)

    def products(self, duals: Block) -> Matrix:
        # The last table joins whichever side of the product stays the narrower.
        split = len(self._tables) - (self._counts[-1] * duals.shape[1] < self.size)
        last = self._tables[split:]
        return self._sum_over_nodes(duals, split, lambda rows: [table[rows] for table in last], _ENTRIES_AT_ONCE)

    def _sum_over_nodes(
        self, duals: Block, split: int, rest: Callable[[slice], list[Block]], entries: int, least_rows: int = 256
    ) -> Matrix:
        """C* duals, as a matrix product of the first `split` tables with the other factors and the duals.

        `rest` gives those, conjugated, at some nodes. Each side holds about so many `entries` at a time.
        """
        at_nodes = self._embedding.T.conj() @ duals
        left_width, right_width = math.prod(self._counts[:split]), math.prod(self._counts[split:])
        total = np.zeros((left_width, right_width * duals.shape[1]), at_nodes.dtype)
        for rows in chunks(len(at_nodes), max(entries // max(total.shape), least_rows)):
            ones = np.ones((rows.stop - rows.start, 1))
            left = reduce(_row_products, [table[rows] for table in self._tables[:split]], ones)
            total += left.T @ reduce(_row_products, [*rest(rows), at_nodes[rows]], ones)
        return all_reduce(self._comm, total.reshape(self.size, duals.shape[1]))


def _row_products(left: Block, right: Block) -> Block:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)

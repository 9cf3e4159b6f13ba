"""The joint innovation of many candidates from their Gram matrix, with only a few of them in memory at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..linalg.blocks import Block, Matrix, chunks, column_scales, inner
from ..linalg.dense import adjoint, ratio, squares
from .pools import STREAM_WIDTH
from .residuals import Residuals


@dataclass(frozen=True)
class JointGram:
    """D = Q* Q and b = Q* R for unit candidates. D has half the digits of Q, so it serves only to shortlist."""

    gram: Matrix
    products: Matrix

    @classmethod
    def of(
        cls,
        residuals: Residuals,
        columns: Callable[[slice], Block],
        against: Callable[[slice, Block], Matrix],
        count: int,
    ) -> "JointGram":
        """`columns` gives some of the candidates, and `against` their products with some duals."""
        incumbent, geometry = residuals.incumbent, residuals.incumbent.geometry
        gram: Matrix = np.zeros((count, count), geometry.dtype)
        products: Matrix = np.zeros((count, residuals.count), geometry.dtype)
        scales, norms = np.ones(count), np.zeros(count)
        for part in chunks(count, STREAM_WIDTH):
            block: Block = np.array(columns(part), geometry.dtype, order="F")
            scales[part] = column_scales(geometry.comm, block)
            block /= scales[part]
            geometry.admit(block)
            represented = incumbent.project_out(block)
            duals = geometry.dual(block)
            gram[part, part], products[part] = inner(geometry.comm, block, duals), residuals.products(block)
            norms[part] = np.sqrt(np.maximum(gram.diagonal()[part].real + squares(represented, axis=0), 0))
            del block
            # The duals are orthogonal to the space, so the earlier candidates need no projection.
            if part.start:
                earlier = slice(0, part.start)
                gram[earlier, part] = against(earlier, duals) / scales[earlier, None]
                gram[part, earlier] = adjoint(gram[earlier, part])
            del duals
        return cls(ratio(gram, np.outer(norms, norms)), ratio(products, norms[:, None]))

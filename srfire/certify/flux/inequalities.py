"""How much of a function's energy on a cell controls its values there. Every constant is explicit.

Below, |v| is the energy norm on the cell, rms a root mean square, and v_K the mean of v on the cell.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ...linalg.dense import ratio
from .diffusion import Diffusion, Sizes

# A term helps the flux once it is this strong beside the diffusion, across a cell. Any choice gives a true bound.
_ABSORBS, _HAS_LAYERS = 0.1, 100.0
_LARGEST_CONTRAST = 1e10  # beyond which a patch with so weak an outlet could not be factorized


@dataclass(frozen=True)
class Defect:
    """A functional that is known only in size: at most the sum over cells of local |v| + masses |v_K|.

    The `masses` act on the cells' means, which no cell's own energy controls, so their dual norm takes a global solve.
    """

    local: NDArray
    masses: NDArray

    def __add__(self, other: "Defect") -> "Defect":
        return Defect(self.local + other.local, self.masses + other.masses)


class Inequalities:
    """On each cell:

    rms(v - v_K) <= poincare |v|, on any convex cell (Payne and Weinberger);
    rms_F(v - v_K) <= trace |v|, from the divergence theorem for v^2 (x - the corner that faces F);
    the sum over facets of layers rms_F(v)^2 <= |v|^2, likewise on the cones from the incentre, if there is a reaction.

    `absorbing` and `leaking` are the weights of the cells and facets on which a flux need not balance.
    """

    def __init__(self, diffusion: Diffusion) -> None:
        is_free = ~diffusion.dirichlet
        self.poincare = diffusion.diameters / np.pi / np.sqrt(diffusion.volumes)
        self.trace = self.poincare[:, None] * np.sqrt(1 + 2 * np.pi / diffusion.reference.dimension) * is_free
        self.reaction, self.robin = diffusion.reaction, diffusion.robin * is_free
        strength = self.reaction / diffusion.volumes * diffusion.diameters**2
        self.layers = _layers(diffusion) * is_free * (strength > _HAS_LAYERS)[:, None]
        # A good conductor's weak reaction may be all that relieves a poor conductor beside it.
        contrasts = np.minimum(diffusion.contrasts, _LARGEST_CONTRAST)
        self.absorbing = self.reaction * (strength * contrasts > _ABSORBS)
        self.leaking = self.robin * (self.robin * self.trace**2 * contrasts[:, None] > _ABSORBS) + self.layers

    def bound(self, polynomial: Sizes, oscillation: Sizes) -> NDArray:
        """An eta on each cell with |F(v)| <= the sum of eta |v|, for an F in two parts that are orthogonal.

        The polynomial part has sources only where there is a reaction, and fluxes only where a facet has weight.
        The oscillation has no mean, so any share of it may go to the gradient instead.
        """
        weights, gradient = self.robin + self.layers, np.hypot(polynomial.field, oscillation.field)
        gradient, source = _shared(gradient, oscillation.source, self.poincare, self.reaction)
        fluxes = np.zeros_like(weights)
        for i in range(weights.shape[1]):
            gradient, fluxes[:, i] = _shared(gradient, oscillation.flux[:, i], self.trace[:, i], weights[:, i])
        values = ratio(np.hypot(polynomial.flux, fluxes), weights)
        squares = gradient**2 + ratio(polynomial.source**2 + source**2, self.reaction)
        return np.sqrt(squares + (self.robin * values**2).sum(axis=1)) + np.sqrt((self.layers * values**2).sum(axis=1))

    def defect(self, sizes: Sizes, means: Sizes | None = None) -> Defect:
        """Of a functional of unknown sign. `means` are its sizes in L^1, if they are known to be less.

        A term (r, v) is (r, v - v_K) + (r, v_K), unless the norm's own weight on v does better.
        """
        means, local, masses = means or sizes, sizes.field.copy(), np.zeros(len(sizes.field))
        parts = [(sizes.source, means.source, self.poincare, self.reaction)]
        parts += zip(sizes.flux.T, means.flux.T, self.trace.T, np.maximum(self.robin, self.layers).T, strict=True)
        for size, mean, constant, weight in parts:
            is_weighed = weight * constant**2 > 1
            local += size * np.where(is_weighed, ratio(np.ones_like(weight), np.sqrt(weight)), constant)
            masses += mean * (~is_weighed & (constant > 0))
        return Defect(local, masses)


def _shared(gradient: NDArray, size: NDArray, constant: NDArray, weight: NDArray) -> tuple[NDArray, NDArray]:
    """Both terms at the least (gradient + constant t)^2 + (size - t)^2 / weight."""
    moved = np.clip((size - gradient * constant * weight) / (1 + constant**2 * weight), 0, size)
    return gradient + constant * moved, size - moved


def _layers(diffusion: Diffusion) -> NDArray:
    """On a cone C with base F, height measured by K^-1, and slant at most R, and with c the reaction,

    |C| rms_F(v)^2 <= |v|_0^2 + (2 R / d) |v|_0 |K^(1/2) grad v|_0 <= (1 + sqrt(1 + 4 c R^2 / d^2)) / (2 c) |v|^2.
    """
    tables = diffusion.reference
    shares = np.sqrt(((tables.slopes @ diffusion.stiffness) * tables.slopes).sum(axis=2))
    shares /= shares.sum(axis=1, keepdims=True)  # the incentre's barycentric coordinates, and so the cones' volumes
    spokes = np.eye(tables.dimension + 1)[:, 1:] - shares[:, None, 1:]
    squares = ((spokes @ diffusion.metric) * spokes).sum(axis=2)[:, tables.facet_vertices].max(axis=2)
    reaction = diffusion.reaction[:, None]
    return 2 * shares * reaction / (1 + np.sqrt(1 + 4 * reaction * squares / tables.dimension**2))

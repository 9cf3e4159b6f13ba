"""Overlapping boxes of cells: their unknowns, a partition of unity, and colours that keep them apart."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..fem.cells import Ghosts, cell_slots
from ..fem.meshes.box import bounding_box
from ..fem.spaces import FunctionSpace
from ..fem.values import on_cells
from ..linalg.parallel import all_reduce
from ..support.arguments import finite_array, whole_at_least

MAX_PATCHES = 4096


@dataclass(frozen=True)
class Colour:
    """Patches that share no unknown. For each owned cell and unknown, its patch's number or -1.

    `inner` flags the unknowns with no cell outside their patch. `weights` fall to zero towards the patches' sides.
    """

    cells: NDArray
    unknowns: NDArray
    inner: NDArray
    weights: NDArray


def read_boxes(patches: int | ArrayLike, mesh: fd.MeshGeometry) -> NDArray:
    """Indexed [patch, low or high corner, axis]. A number asks for so many to a side, which overlap by half."""
    low, sides = bounding_box(mesh)
    per_side = whole_at_least("patches", patches, 1) if np.ndim(patches) == 0 else None
    count = per_side ** len(low) if per_side else np.shape(patches)[0]
    if count > MAX_PATCHES:
        raise ValueError(f"there would be {count:,} patches, and the limit is {MAX_PATCHES:,}")
    if per_side:
        corners = np.array(list(itertools.product(range(per_side), repeat=len(low))))
        return low + sides * np.stack([corners, corners + 2], axis=1) / (per_side + 1)
    boxes = finite_array("patches", patches)
    boxes = boxes[:, :, None] if boxes.ndim == 2 else boxes
    if boxes.shape[1:] != (2, len(low)) or np.any(boxes[:, 0] > boxes[:, 1]):
        raise ValueError(f"each patch must be (low corner, high corner), with {len(low)} coordinates in each")
    return boxes


def colours(space: FunctionSpace, boxes: NDArray) -> Iterator[Colour]:
    """A cell belongs to the boxes that hold its centre."""
    mesh, ghosts, slots = space[0].mesh(), Ghosts(space), cell_slots(space)
    (low, sides), corners = bounding_box(mesh), on_cells(mesh.coordinates).real
    corners = corners.reshape(*corners.shape[:2], len(low))
    reach = all_reduce(mesh.comm, np.ptp(corners, axis=1).max(axis=0, initial=0), MPI.MAX)
    # The nudge settles a centre on a box's side, whatever its rounding.
    centres, slack = corners.mean(axis=1) + 1e-10 * sides, 1e-8 * sides
    is_outer = np.stack([boxes[:, 0] <= low + slack, boxes[:, 1] >= low + sides - slack], axis=1)
    limits = np.where(is_outer, np.array([[-np.inf], [np.inf]]), boxes)

    def at_unknowns(*by_cell: NDArray) -> NDArray:
        sums = [np.bincount(slots.ravel(), np.repeat(v, slots.shape[1]), ghosts.local_size) for v in by_cell]
        return ghosts.sum_into_owners(np.column_stack(sums).astype(float)).T

    (around,) = at_unknowns(np.ones(len(centres)))
    shades = _shades(boxes, 2 * reach)
    for shade in range(shades.max() + 1):
        cells, heights = np.full(len(centres), -1), np.zeros(len(centres))
        for patch in np.flatnonzero(shades == shade):
            depths = np.minimum(centres - limits[patch, 0], limits[patch, 1] - centres)
            inside, widths = (depths > 0).all(axis=1), np.ptp(boxes[patch], axis=0) + reach
            cells[inside] = patch
            heights[inside] = np.prod(np.minimum(depths[inside][:, sides > 0] / widths[sides > 0], 0.5), axis=1)
        counts, numbers, sums = at_unknowns(cells >= 0, cells + 1, heights)
        unknowns = np.rint(numbers / np.maximum(counts, 1)).astype(int) - 1
        yield Colour(cells, unknowns, counts == around, np.where(counts == around, sums / around, 0))


def _shades(boxes: NDArray, gap: NDArray) -> NDArray:
    """A greedy colouring in which boxes of one colour are more than `gap` apart."""
    shades = np.zeros(len(boxes), dtype=int)
    for patch, (low, high) in enumerate(boxes):
        near = ((boxes[:patch, 0] <= high + gap) & (boxes[:patch, 1] >= low - gap)).all(axis=1)
        shades[patch] = np.setdiff1d(np.arange(patch + 1), shades[:patch][near])[0]
    return shades

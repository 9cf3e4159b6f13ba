"""Read a permeability field, whichever of the two formats the file has."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .eclipse import ARRAYS, Deck, Shape, check_shape
from .text import MAX_CELLS, is_numeric, parse_values, read_lines


@dataclass(frozen=True)
class Permeability:
    """The diagonal of the permeability tensor in each cell, in the file's units. Made by `read_permeability`.

    Attributes:
        kx, ky, kz: each indexed [z, y, x], or flat with x fastest if the grid's shape is unknown.
    """

    kx: NDArray
    ky: NDArray
    kz: NDArray


def read_permeability(path: str | os.PathLike, shape: tuple[int, ...] | None = None) -> Permeability:
    """Read a permeability field from Eclipse keywords or plain numbers, gzipped or not.

    Plain numbers are either one isotropic value for each cell, or all of kx, then ky, then kz, with x fastest.

    Args:
        path: a file of at most 2 GiB once it is decompressed. A deck's INCLUDE files are read too.
        shape: (nx, ny, nz) as in DIMENS, or (nx, ny), of at most 50,000,000 cells. Plain numbers need it.

    Returns:
        The three components. One that the file lacks equals kx.

    Raises:
        ValueError: if the file is malformed or past a limit, disagrees with `shape`, or leaves a cell without a
            finite value that is at least zero. The message names the line where it can.
        OSError: if the file cannot be read.
    """
    path = Path(path)
    grid = None if shape is None else check_shape(shape)
    first = next(read_lines(path), None)
    if first is None:
        raise ValueError(f"{path} holds no permeability values")
    if first.words and is_numeric(first.words[0]):
        arrays = _read_plain(path, grid)
    else:
        deck = Deck(path, grid)
        arrays, grid = deck.arrays, deck.shape
    if "PERMX" not in arrays:
        raise ValueError(f"{path} has no PERMX keyword, and is not plain numbers: line {first.number} holds text")
    for name, values in arrays.items():
        _check(path, name, values, math.prod(grid) if grid else arrays["PERMX"].size)
    components = (arrays.get(name, arrays["PERMX"]) for name in ARRAYS)
    return Permeability(*(values.reshape(grid[::-1] if grid else -1).copy() for values in components))


def _read_plain(path: Path, grid: Shape | None) -> dict[str, NDArray]:
    if grid is None:
        raise ValueError(f"{path} holds plain numbers, which do not give the grid: pass shape=(nx, ny, nz)")
    values, cells = parse_values(read_lines(path), 3 * MAX_CELLS), math.prod(grid)
    if values.size not in (cells, 3 * cells):
        raise ValueError(f"{path} has {values.size:,} values, but a grid of {grid} needs {cells:,} or {3 * cells:,}")
    return dict(zip(ARRAYS, values.reshape(-1, cells), strict=False))


def _check(path: Path, name: str, values: NDArray, cells: int) -> None:
    if values.size != cells or cells == 0:
        raise ValueError(f"{path}: {name} has {values.size:,} values, but the grid needs {cells or 'some'}")
    if unset := np.count_nonzero(np.isnan(values)):
        raise ValueError(f"{path}: {name} leaves {unset:,} of {cells:,} cells without a value")
    if (bad := np.flatnonzero((values < 0) | np.isinf(values))).size:
        raise ValueError(f"{path}: value {bad[0] + 1} of {name} is {values[bad[0]]}, which is negative or not finite")

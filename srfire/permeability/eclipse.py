"""The keywords of an Eclipse deck that determine PERMX, PERMY and PERMZ."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .text import MAX_CELLS, Line, parse_number, parse_repeat, parse_values, read_lines

ARRAYS = ("PERMX", "PERMY", "PERMZ")
Shape = tuple[int, int, int]

_EDITS: dict[str, Callable] = {"EQUALS": lambda _, value: value, "ADD": np.add, "MULTIPLY": np.multiply}
_EDITS |= {"MINVALUE": np.maximum, "MAXVALUE": np.minimum}
_UNSUPPORTED_EDITS = ("OPERATE", "OPERATER", "COPYBOX", "COPYREG", "EQUALREG", "ADDREG", "MULTIREG")
_SKIPPED_UNTIL = {"SKIP": "ENDSKIP", "CARFIN": "ENDFIN", "RADFIN": "ENDFIN", "REFINE": "ENDFIN"}
_SECTIONS_AFTER_GRID = ("EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE", "END")


def check_shape(shape: object) -> Shape:
    """(nx, ny, nz) from two or three positive whole numbers."""
    sizes = np.asarray(shape, dtype=object).ravel()
    if len(sizes) not in (2, 3) or not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
        raise ValueError(f"a grid's shape is (nx, ny) or (nx, ny, nz) in positive whole numbers, got {shape}")
    nx, ny, nz = [int(size) for size in (*sizes, 1)][:3]
    if nx * ny * nz > MAX_CELLS:
        raise ValueError(f"a grid of {nx} x {ny} x {nz} is past the limit of {MAX_CELLS:,} cells")
    return nx, ny, nz


class Deck:
    """Reads keywords in order. `arrays` are flat, with NaN where no keyword has set a cell."""

    def __init__(self, path: Path, shape: Shape | None) -> None:
        self.shape = shape
        self.arrays: dict[str, NDArray] = {}
        self._root = path.parent
        self._box: list[str] = []
        self._finished = False
        self._read(path, parents=())

    def _read(self, path: Path, parents: tuple[Path, ...]) -> None:
        lines = read_lines(path)
        for line in lines:
            keyword = line.words[0].upper() if line.words else ""
            alone = len(line.words) == 1 and not line.ends_record
            if keyword in ARRAYS:
                self._assign(keyword, parse_values(_record_lines(line, lines), MAX_CELLS), line)
            elif keyword in ("DIMENS", "SPECGRID"):
                self._set_shape(_record(line, lines)[:3], line)
            elif keyword == "BOX":
                self._box = _record(line, lines)
            elif keyword == "ENDBOX":
                self._box = []
            elif keyword == "INCLUDE":
                self._include(line, _record(line, lines), (*parents, path.resolve()))
            elif keyword == "COPY" or keyword in _EDITS or keyword in _UNSUPPORTED_EDITS:
                self._edit(keyword, line, lines)
            elif keyword == "TITLE" and alone:
                next(lines, None)
            elif keyword in _SKIPPED_UNTIL:
                next((end for end in lines if end.words and end.words[0].upper() == _SKIPPED_UNTIL[keyword]), None)
            elif keyword in _SECTIONS_AFTER_GRID and alone:
                self._finished = True
            if self._finished:
                return

    def _set_shape(self, items: list[str], line: Line) -> None:
        if len(items) < 3:
            raise line.error("the grid needs three sizes")
        shape = check_shape([_whole(item, line) for item in items])
        if self.shape not in (None, shape):
            raise line.error(f"the file's grid is {shape}, but {self.shape} was expected")
        self.shape = shape

    def _include(self, line: Line, items: list[str], parents: tuple[Path, ...]) -> None:
        name = items[0].replace("\\", "/") if items else ""
        path = next((p for p in (self._root / name, line.path.parent / name) if p.is_file()), None)
        if path is None:
            raise line.error(f"the included file {name!r} is missing (a name with a slash needs quotes)")
        if path.resolve() in parents:
            raise line.error(f"{name!r} includes itself")
        self._read(path, parents)

    def _assign(self, name: str, values: NDArray, line: Line) -> None:
        if self.shape is None and not self._box and not self.arrays:
            self.arrays[name] = values
            return
        cells = self._cells(name, self._box, line)
        if cells.size != values.size:
            raise line.error(f"{name} has {values.size:,} values, but there are {cells.size:,} cells to fill")
        cells[...] = values.reshape(cells.shape)

    def _edit(self, keyword: str, start: Line, lines: Iterator[Line]) -> None:
        box, line = self._box, start
        while items := _record(line, lines, skip=int(line is start)):
            names = [item.upper() for item in items]
            if keyword in _UNSUPPORTED_EDITS:
                if names[keyword == "COPYREG" and len(names) > 1] in ARRAYS:
                    raise line.error(f"{keyword} changes the permeability, and is not supported")
            elif len(items) < 2:
                raise line.error(f"{keyword} needs two items in each record, got {items}")
            else:
                # A record without a box of its own keeps that of the record before it.
                box = items[2:] if any(items[2:]) else box
                self._apply(keyword, names[0], names[1], box, line)
            following = next(lines, None)
            if following is None:
                raise start.error(f"{keyword} has no closing slash: the file may be truncated")
            line = following

    def _apply(self, keyword: str, first: str, second: str, box: list[str], line: Line) -> None:
        if (second if keyword == "COPY" else first) not in ARRAYS:
            return
        if keyword != "EQUALS" and first not in self.arrays:
            raise line.error(f"{keyword} needs {first}, which is not a permeability that the file has set")
        cells = self._cells(first, box, line)
        if keyword == "COPY":
            self._cells(second, box, line)[...] = cells
        else:
            cells[...] = _EDITS[keyword](cells, parse_number(second, line))

    def _cells(self, name: str, box: list[str], line: Line) -> NDArray:
        """A writable view of an array inside a box, whose limits count from 1 and include their ends."""
        if self.shape is None and (any(box) or not self.arrays):
            raise line.error("this keyword needs the grid's size: pass shape=(nx, ny, nz)")
        if name not in self.arrays:
            size = math.prod(self.shape) if self.shape else next(iter(self.arrays.values())).size
            self.arrays[name] = np.full(size, np.nan)
        if self.shape is None or not any(box):
            return self.arrays[name]
        limits, window = (box + [""] * 6)[:6], []
        for low, high, size in zip(limits[0::2], limits[1::2], self.shape, strict=True):
            first, last = _whole(low or "1", line), _whole(high or str(size), line)
            if not 1 <= first <= last <= size:
                raise line.error(f"the box {' '.join(box)} is not inside the grid {self.shape}")
            window.append(slice(first - 1, last))
        return self.arrays[name].reshape(self.shape[::-1])[tuple(window[::-1])]


def _whole(word: str, line: Line) -> int:
    if not (number := parse_number(word, line)).is_integer():
        raise line.error(f"{word!r} is not a whole number")
    return int(number)


def _record_lines(start: Line, lines: Iterator[Line], skip: int = 1) -> Iterator[Line]:
    """The lines from `start`, less its first `skip` words, to the slash that ends the record."""
    line: Line | None = start._replace(words=start.words[skip:])
    while line is not None:
        yield line
        if line.ends_record:
            return
        line = next(lines, None)
    raise start.error(f"{start.words[0]} has no closing slash: the file may be truncated")


def _record(start: Line, lines: Iterator[Line], skip: int = 1) -> list[str]:
    """A short record's items, with an empty string for each default."""
    items: list[str] = []
    for line in _record_lines(start, lines, skip):
        for word in line.words:
            count, value = parse_repeat(word, line)
            items += [value] * min(count, 20)
    return items

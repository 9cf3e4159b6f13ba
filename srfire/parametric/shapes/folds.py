"""Prove that a map folds no cell anywhere in the box, or find a value at which it does, by branch and bound.

A cell is *folded* if the map's Jacobian determinant is not positive all over it. That determinant is enclosed for a
group of neighbouring cells and a part of the box at once. Where that proves nothing the part is halved, and at last the
group is taken cell by cell.
"""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ...fem.moving import CellGeometry
from ...intervals.formulas import enclose_formulas
from ...intervals.interval import Interval
from ...linalg.blocks import chunks
from ...linalg.dense import EPSILON
from ...runtime.parameters import Box
from .maps import NodalMap
from .pullback import determinant

_FLAT = 1e-12  # a cell that keeps no more of its volume has collapsed
_GROUP, _PARTS_FOR_A_GROUP = 64, 512
_CELLS_AT_ONCE, _ENTRIES_AT_ONCE = 2**14, 2**15
_MOST_ENCLOSURES, _MOST_HALVINGS = 4_000_000, 200  # for each batch of cells


class Doubt(NamedTuple):
    """A value at which a cell keeps only this `share` of its volume, and where that cell lies on the fixed mesh."""

    share: float
    row: NDArray
    place: NDArray

    @property
    def is_fold(self) -> bool:
        return not self.share > _FLAT


class _Groups(NamedTuple):
    """What the fields are on each group of cells.

    `values` are indexed [group, field], and `gradients` [group, point, field, axis]. `spreads` are the gradients' sums
    of magnitudes, node by node.
    """

    values: Interval
    gradients: Interval
    spreads: NDArray


class _Parts(NamedTuple):
    """Parts of the box between two rows, each for one group."""

    groups: NDArray
    low: NDArray
    high: NDArray

    def only(self, chosen: NDArray | slice) -> "_Parts":
        return _Parts(*(array[chosen] for array in self))


class FoldSearch:
    """All of its results are the same on every rank."""

    def __init__(self, nodal_map: NodalMap, geometry: CellGeometry, box: Box) -> None:
        self._map, self._geometry, self._fields = nodal_map, geometry, geometry.nodal(nodal_map.fields)
        self._ends = box.from_unit(np.array([np.zeros(box.size), np.ones(box.size)]))
        used = {step[1] for step in nodal_map.formulas.steps if step[0] == "parameter"}
        self.columns = sorted(used.intersection(range(box.size)))

    def at(self, row: NDArray) -> Doubt:
        """The cell that shrinks most."""
        cells = np.arange(self._geometry.owned)
        found = [self._least(cells[part], row[None]) for part in chunks(len(cells), _CELLS_AT_ONCE)]
        worst = self._worst(found)
        assert worst is not None
        return worst

    @np.errstate(all="ignore")
    def in_box(self, cells: NDArray) -> Doubt | None:
        """None is a proof. A doubt that is no fold is the worst value that was met where the proof gave up."""
        found = []
        if len(cells):
            cells = cells[scipy.spatial.KDTree(self._geometry.nodes[cells].mean(axis=1)).indices]
        for part in chunks(len(cells), _CELLS_AT_ONCE):
            if doubt := self._in_batch(cells[part]):
                found.append(doubt)
                if doubt.is_fold:
                    break
        return self._worst(found)

    def _worst(self, found: list[Doubt]) -> Doubt | None:
        everywhere = [doubt for own in self._geometry.mesh.comm.allgather(found) for doubt in own]
        return min(everywhere, key=lambda doubt: np.nan_to_num(doubt.share, nan=-np.inf), default=None)

    def _in_batch(self, cells: NDArray) -> Doubt | None:
        size = _GROUP if len(cells) > _GROUP else 1
        members = np.pad(cells, (0, -len(cells) % size), mode="edge").reshape(-1, size)
        whole = _Parts(np.arange(len(members)), *(np.tile(end, (len(members), 1)) for end in self._ends))
        if size == 1:
            return self._halved(members, whole, _MOST_ENCLOSURES)[0]
        doubt, left = self._halved(members, whole, _PARTS_FOR_A_GROUP * len(members))
        if doubt is None or doubt.is_fold:
            return doubt
        cells = np.unique(members[np.unique(left.groups)])
        whole = _Parts(np.arange(len(cells)), *(np.tile(end, (len(cells), 1)) for end in self._ends))
        return self._halved(cells[:, None], whole, _MOST_ENCLOSURES)[0]

    def _halved(self, members: NDArray, parts: _Parts, budget: int) -> tuple[Doubt | None, _Parts]:
        """Until all is proven, a fold is found or the budget of enclosures is spent. With the parts that are left."""
        groups = self._groups(members)
        budget //= groups.spreads.shape[1]
        for _ in range(_MOST_HALVINGS):
            lows = self._least_shares(groups, members, parts)
            budget -= len(lows)
            parts, lows = parts.only(~(lows > 0)), lows[~(lows > 0)]
            if not len(lows):
                return None, parts
            doubt = self._least(members[parts.groups, members.shape[1] // 2], self._outermost(parts))
            budget -= len(lows) * len(self.columns)
            if doubt.is_fold or budget < 2 * len(lows) or not self.columns:
                break
            parts = self._halves(parts, self._best_columns(groups, members, parts, lows))
        return doubt, parts

    def _outermost(self, parts: _Parts) -> NDArray:
        """Their centres, but on any face of the box that only one of their sides lies on."""
        on_low, on_high = parts.low == self._ends[0], parts.high == self._ends[1]
        return np.where(on_low == on_high, (parts.low + parts.high) / 2, np.where(on_low, parts.low, parts.high))

    def _best_columns(self, groups: _Groups, members: NDArray, parts: _Parts, lows: NDArray) -> NDArray:
        """For each part, the parameter whose width costs the enclosure most, or else the widest."""
        widths = ((parts.high - parts.low) / (self._ends[1] - self._ends[0]))[:, self.columns]
        gains = np.zeros(widths.shape)
        for number, column in enumerate(self.columns if len(self.columns) > 1 else ()):
            low, high = parts.low.copy(), parts.high.copy()
            low[:, column] = high[:, column] = (low[:, column] + high[:, column]) / 2
            gains[:, number] = self._least_shares(groups, members, _Parts(parts.groups, low, high)) - lows
        gains = np.nan_to_num(gains, posinf=1e100).clip(0)
        scores = gains + 0.01 * widths * (gains.max(axis=1, keepdims=True) + 1e-9)
        return np.array(self.columns)[scores.argmax(axis=1)]

    @staticmethod
    def _halves(parts: _Parts, columns: NDArray) -> _Parts:
        is_cut, middle = np.arange(parts.low.shape[1]) == columns[:, None], (parts.low + parts.high) / 2
        lows = [parts.low, np.where(is_cut, middle, parts.low)]
        highs = [np.where(is_cut, middle, parts.high), parts.high]
        return _Parts(np.tile(parts.groups, 2), np.vstack(lows), np.vstack(highs))

    @np.errstate(all="ignore")
    def _least(self, cells: NDArray, rows: NDArray) -> Doubt:
        """Among some cells, each at its own row or all at one."""
        geometry, rows = self._geometry, np.broadcast_to(rows, (len(cells), rows.shape[1]))
        shares = np.empty(len(cells))
        for part in chunks(len(cells), _CELLS_AT_ONCE):
            both = self._map.at(rows[part, None], self._fields[cells[part]]), geometry.nodes[cells[part]]
            moved, fixed = (np.linalg.det(geometry.jacobians(nodes, geometry.points)) for nodes in both)
            shares[part] = (moved / fixed).min(axis=1)
        worst = np.argmin(shares)  # which prefers a NaN
        return Doubt(float(shares[worst]), rows[worst], geometry.nodes[cells[worst]].mean(axis=0))

    def _groups(self, members: NDArray) -> _Groups:
        geometry, cells = self._geometry, members.ravel()
        fields, basis = self._fields[cells], geometry.tangent_gradients(cells)
        rises = (fields - fields[:, :1]).transpose(0, 2, 1)[:, None]

        def hull(values: NDArray, count: int = 1) -> Interval:
            by_group = values.reshape(len(members), members.shape[1] * count, *values.shape[1:])
            return Interval(by_group.min(axis=1), by_group.max(axis=1))

        spreads = hull(np.abs(rises) @ np.abs(basis)).upper
        gradients = hull(rises @ basis).widened(64 * EPSILON * spreads)
        if members.shape[1] > 1 and geometry.has_plain_jacobian:  # one enclosure then serves for all the points
            gradients = Interval(gradients.lower.min(axis=1)[:, None], gradients.upper.max(axis=1)[:, None])
            spreads = spreads.max(axis=1)[:, None]
        return _Groups(hull(np.concatenate(fields), fields.shape[1]), gradients, spreads)

    def _least_shares(self, groups: _Groups, members: NDArray, parts: _Parts) -> NDArray:
        """For each part, a lower bound on the Bernstein coefficients of its cells' moved determinants."""
        found = np.empty(len(parts.groups))
        to_bernstein = self._geometry.to_bernstein if groups.spreads.shape[1] > 1 else np.ones((1, 1))
        for chunk in chunks(len(found), max(_ENTRIES_AT_ONCE // len(to_bernstein), 1)):
            some = parts.only(chunk)
            enclosures = [self._by_slopes(groups, some)]
            if self._map.factors is None and members.shape[1] == 1:
                enclosures.append(self._by_nodes(members[some.groups, 0], some))
            shares = list(map(determinant, enclosures))
            lower, upper = np.fmax.reduce([s.lower for s in shares]), np.fmin.reduce([s.upper for s in shares])
            least = np.where(to_bernstein > 0, lower[:, None], upper[:, None]) * to_bernstein
            found[chunk] = np.where(to_bernstein == 0, 0, least).sum(axis=2).min(axis=1) - _FLAT
        return found

    def _by_slopes(self, groups: _Groups, parts: _Parts) -> list[list[Interval]]:
        """The Jacobian by the chain rule. Unless the map is separable, each node of a cell has slopes of its own."""
        count, size, own = self._fields.shape[2], parts.low.shape[1], parts.groups
        columns = [Interval(parts.low[:, [c]], parts.high[:, [c]]) for c in range(size)]
        columns += [groups.values[own][:, [field]] for field in range(count)]
        gradients, spreads, rows = groups.gradients[own], groups.spreads[own], []
        for entry in enclose_formulas(self._map.formulas, columns, range(size, size + count)):
            row = Interval.of(np.zeros(spreads[:, :, 0].shape))
            slopes = entry.slopes or Interval.of(np.zeros((count, 1, 1)))
            for field in range(count):
                slope, gradient = slopes[field][..., None], gradients[:, :, field]
                if self._map.factors is not None:
                    row += slope * gradient
                else:
                    row += gradient * slope.middle + (slope - slope.middle) * _about_zero(spreads[:, :, field])
            rows.append([row[:, :, axis] for axis in range(self._geometry.dimension)])
        return rows

    def _by_nodes(self, cells: NDArray, parts: _Parts) -> list[list[Interval]]:
        """From the nodes' own enclosures, which holds across a conditional too, but needs parts as small as a cell."""
        columns = [Interval(parts.low[:, [c]], parts.high[:, [c]]) for c in range(parts.low.shape[1])]
        columns += map(Interval.of, self._fields[cells].transpose(2, 0, 1))
        basis, rows = self._geometry.tangent_gradients(cells), []
        for entry in enclose_formulas(self._map.formulas, columns):
            nodes = entry.value + np.zeros(self._fields[cells].shape[:2])
            rises = [(nodes[:, [n]] - nodes[:, [0]])[..., None] * basis[:, :, n] for n in range(1, basis.shape[2])]
            row = sum(rises[1:], rises[0])
            rows.append([row[:, :, axis] for axis in range(self._geometry.dimension)])
        return rows


def _about_zero(radius: NDArray) -> Interval:
    return Interval(-radius, radius)

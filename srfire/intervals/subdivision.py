"""Enclose an expression on a mesh, and split the pieces on which too little is known of it."""

from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from ..fem.forms import Expression
from ..linalg.dense import ratio
from ..linalg.parallel import all_reduce, shared_failure
from ..support.arguments import real_in, whole_at_least
from .degree import is_affine
from .enclosure import EnclosedExpression, EnclosedPieces
from .evaluation import Evaluation
from .fields import NotEnclosed
from .interval import Interval
from .lowering import ConstantRanges, Program
from .monomials import monomials
from .pieces import Pieces, Regions
from .singular import singular_means
from .values import best_cut

MAX_PIECES = 200_000
_CHUNK = 4096  # pieces at a time, so that their models stay in the cache
_FEW = 768  # so few pieces cost no more than one, and are bisected several times in a round
_ROUNDS = 200
_NORMS = (1, 2, np.inf)


def enclose(
    expression: Expression | complex,
    mesh: fd.MeshGeometry,
    where: NDArray | None = None,
    *,
    order: int = 4,
    norm: float = 2,
    rtol: float = 1e-3,
    atol: float = 0.0,
    constants: ConstantRanges | None = None,
    max_pieces: int = MAX_PIECES,
) -> EnclosedExpression:
    """Enclose a UFL expression of any shape on a rank's cells, or on facets of them. All ranks must call.

    The result holds almost everywhere, whether or not the tolerance was met, if the expression is defined there.

    Args:
        expression: one without test or trial functions, or a number.
        mesh: the one that it lives on, which is not extruded.
        where: flags on the owned cells, or on their facets as [cell, facet]. The default is every cell.
        order: the degree of the polynomial on each piece.
        norm, rtol, atol: pieces are split until the L^norm size of the remainders, over all ranks, is within
            atol + rtol times the expression's. The norm is 1, 2 or infinity.
        constants: a pair (lower, upper) for some Constants. The result then holds for all values between.
        max_pieces: the limit on the work. About so many pieces are tried, over all ranks, beyond the cells.

    Returns:
        What gives ranges, norms and projections on each chosen cell or facet.

    Raises:
        NotEnclosed: with the name of the part of the expression that has no enclosure.
        ValueError: if `where` has another shape, or a number is out of its range.
    """
    if norm not in _NORMS:
        raise ValueError(f"norm must be 1, 2 or infinity, got {norm!r}")
    rtol, atol = real_in("rtol", rtol, 0), real_in("atol", atol, 0)
    left = whole_at_least("max_pieces", max_pieces, 0)
    if mesh.extruded:
        raise NotEnclosed("there is no enclosure on an extruded mesh")
    with shared_failure(mesh.comm):
        regions = Regions(mesh, where)
    program = Program(ufl.as_ufl(expression), mesh, constants or {}, on_facets=regions.facets is not None)
    with np.errstate(all="ignore"):
        partition = _Partition(mesh, program, regions, whole_at_least("order", order, 1), norm)
        for _ in range(_ROUNDS):
            threshold = partition.threshold(rtol, atol)
            if threshold is None or not (tried := partition.split(threshold, left)):
                break
            left -= tried
        return partition.finished(converged=threshold is None)


@dataclass
class _Splittable:
    """A batch, with what steers the splitting. `errors` and `sizes` add up to the norms' powers."""

    batch: EnclosedPieces
    errors: NDArray
    sizes: NDArray
    planes: NDArray
    is_live: NDArray

    @cached_property
    def has_cut(self) -> NDArray:
        return np.count_nonzero(self.planes, axis=(1, 2)) > 0


class _Partition:
    """The pieces so far, in batches. A piece that has been split stays in its batch, and is no longer live."""

    def __init__(self, mesh: fd.MeshGeometry, program: Program, regions: Regions, order: int, norm: float) -> None:
        self._comm, self._program, self._regions, self._norm = mesh.comm, program, regions, norm
        self._basis = monomials(regions.dimension, order)
        is_flat = mesh.topological_dimension == mesh.geometric_dimension
        self._is_polyhedral = is_affine(mesh) and is_flat and regions.dimension > 0
        whole = regions.whole()
        self._measures = _measures(mesh, regions, whole)
        self._open: list[_Splittable] = []
        self._accuracy = np.inf
        self._add(whole)

    def threshold(self, rtol: float, atol: float) -> float | None:
        """The error above which to split a piece, or None if the tolerance is met."""
        errors, sizes = (self._live(name) for name in ("errors", "sizes"))
        finite = errors[(errors > 0) & (errors < np.inf)]
        is_unbounded, count = all_reduce(self._comm, [int(np.isinf(errors).sum()), len(finite)])
        if self._norm == np.inf:
            error, size = all_reduce(self._comm, [finite.max(initial=0), sizes.max(initial=0)], MPI.MAX)
            target, share = atol + rtol * size, 1
        else:
            error, size = all_reduce(self._comm, [finite.sum(), sizes.sum()])
            size = size ** (1 / self._norm)
            target, share = (atol + rtol * size) ** self._norm, count
        self._accuracy = float(ratio(error if self._norm == np.inf else error ** (1 / self._norm), size))
        if error <= target:
            return np.finfo(float).max if is_unbounded else None
        return max(target, error / 2) / share  # the pieces below it hold at most half of the error

    def split(self, threshold: float, room: int) -> int:
        """Split the pieces above the threshold, or as many of the worst as fit. Returns the number of new pieces."""
        errors = self._live("errors")
        parts = np.where(self._live("has_cut"), (self._regions.dimension + 1) ** 2, 2)
        while (count := int(all_reduce(self._comm, parts[errors > threshold].sum()))) > room:
            if threshold >= np.finfo(float).max or room <= 0:
                return 0
            threshold = min(2 * threshold, np.finfo(float).max)
        marks = [entry.is_live & (entry.errors > threshold) for entry in self._open]
        pieces = Pieces.joined([entry.batch.pieces[mark] for entry, mark in zip(self._open, marks, strict=True)])
        planes = np.concatenate([entry.planes[mark] for entry, mark in zip(self._open, marks, strict=True)])
        for entry, mark in zip(self._open, marks, strict=True):
            entry.is_live &= ~mark
        has_cut = np.asarray(planes.any(axis=(1, 2)))
        halves = pieces[~has_cut].bisected()
        for times in range(1, 2 * self._regions.dimension):
            halves = halves.bisected() if count << times <= min(_FEW, room) else halves
        new = Pieces.joined([halves, pieces[has_cut].cut(planes[has_cut])])
        self._add(new)
        return int(all_reduce(self._comm, len(new)))

    def finished(self, *, converged: bool) -> EnclosedExpression:
        batches = [entry.batch[entry.is_live] for entry in self._open]
        measures, accuracy = self._measures.upper, self._accuracy
        return EnclosedExpression(self._program, self._regions, self._basis, batches, measures, accuracy, converged)

    def _live(self, name: str) -> NDArray:
        return np.concatenate([getattr(entry, name)[entry.is_live] for entry in self._open])

    def _add(self, pieces: Pieces) -> None:
        self._open += [self._evaluate(chunk) for chunk in _chunks(pieces) if len(chunk) or not self._open]

    def _evaluate(self, pieces: Pieces) -> _Splittable:
        values = Evaluation(self._program, self._regions, pieces, self._basis).outputs()
        count, measures = max(len(v.model.coefficients) for v in values), self._measures[pieces.owners]
        coefficients = np.array([value.model.padded(count) for value in values])
        ranges = Interval(np.array([v.range.lower for v in values]), np.array([v.range.upper for v in values]))
        remainders = np.array([[value.model.remainder for value in values]] * len(_NORMS))
        largest = remainders[0].sum(axis=0)
        if self._is_polyhedral and (is_singular := largest == np.inf).any():
            singular = Evaluation(self._program, self._regions, pieces[is_singular], self._basis)
            means = singular_means(singular, (measures.lower * pieces.fractions)[is_singular])
            known = remainders[:, :, is_singular]
            remainders[:, :, is_singular] = np.where(known == np.inf, means, known)
        batch = EnclosedPieces(pieces, coefficients, remainders, ranges)

        errors = np.hypot.reduce(remainders[_NORMS.index(self._norm)], axis=0, initial=0)
        errors[remainders[1].sum(axis=0) == np.inf] = np.inf
        errors[~(largest > 4 * sum(value.floor for value in values)) | ~pieces.can_split] = 0
        sizes = np.nan_to_num(np.hypot.reduce(batch.polynomial_means(self._basis), axis=0, initial=0))
        if self._norm < np.inf:
            errors, sizes = (part**self._norm * measures.upper * pieces.fractions for part in (errors, sizes))
        planes = np.zeros((len(pieces), self._regions.dimension + 1, 2))
        if cut := best_cut(*((value.cut, 1) for value in values)):
            planes = np.where((cut.gain >= largest / 8) & (cut.gain > 0), cut.planes, 0).T
        return _Splittable(batch, errors, sizes, planes, np.ones(len(pieces), bool))


def _chunks(pieces: Pieces) -> list[Pieces]:
    """At least one."""
    return [pieces[start : start + _CHUNK] for start in range(0, max(len(pieces), 1), _CHUNK)]


def _measures(mesh: fd.MeshGeometry, regions: Regions, whole: Pieces) -> Interval:
    """A part of a region measures this much times its share of the reference cell. Facets use Nanson's formula."""
    jacobian = ufl.Jacobian(mesh)
    is_flat = mesh.topological_dimension == mesh.geometric_dimension
    density = abs(ufl.det(jacobian)) if is_flat else ufl.sqrt(ufl.det(jacobian.T * jacobian))
    if regions.facets is not None:
        normal = ufl.JacobianInverse(mesh).T * ufl.classes.ReferenceNormal(mesh)
        density *= ufl.sqrt(ufl.dot(normal, normal))
    program, basis = Program(density, mesh, {}, on_facets=True), monomials(regions.dimension, 2)
    ranges = [Evaluation(program, regions, chunk, basis).outputs()[0].range for chunk in _chunks(whole)]
    lower, upper = (np.concatenate([getattr(part, end) for part in ranges]) for end in ("lower", "upper"))
    shape = len(regions.cells), len(regions.simplices())
    densities = Interval(lower.reshape(shape).min(axis=1), upper.reshape(shape).max(axis=1))
    return densities * Interval.rounded(regions.reference_measures, regions.reference_measures, 4)

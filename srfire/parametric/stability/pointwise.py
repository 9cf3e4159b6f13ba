"""Prove the bound of `runtime.pointwise`, which suits interpolated coefficients and pulled-back forms.

Integrals with one quadrature rule share their points. There the slots fall into *blocks* that no term couples, and
blocks with the same coefficients, as the components of a gradient often have, are proven once.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse.csgraph
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from ...fem.quadrature import lowered, with_fixed_quadrature
from ...fem.quadrature_points import QuadraturePoints
from ...geometry.energy import Energy
from ...linalg.clusters import Clusters
from ...linalg.dense import EPSILON, ratio
from ...linalg.parallel import all_reduce, anywhere
from ...runtime.interpolants import Coefficient
from ...runtime.pointwise import ClusteredTerms, PointwiseStability
from ..reading.affine import AffineProblem
from ..reading.integrands import Expander, Slot
from .multiples import ritz_values

_CLUSTERS = (512, 2048, 16384)
_KEPT = 2**26  # entries of the terms' matrices. Any more are sampled anew for each pass.
_SHARP = 0.2  # of the least ratio in the middle of any cluster
_POOR = 0.02  # of the true constant
_FEATURES, _KRYLOV_STEPS = 16, 6
_KERNEL = 1e-10  # an eigenvalue of X's matrix at a unit diagonal that counts as zero
_LEAK = 100  # a matrix's diagonal is at most about this many times the integral of its slots' own parts


class Piece(NamedTuple):
    """One integral of one term. X is the last term. `places` has a recorded coefficient for each pair of slots."""

    term: int
    quadrature: QuadraturePoints
    expander: Expander
    places: dict[tuple[Slot, Slot], int]

    def matrices(self, slots: list[Slot]) -> NDArray:
        """Their symmetric parts, indexed [slot, slot, point]."""
        own = {pair: place for pair, place in self.places.items() if pair[0] in slots}
        found, expander = np.zeros((len(slots), len(slots), self.quadrature.count)), self.expander
        coefficient = Coefficient(expander.recorder.formulas(own.values()), self.quadrature.values(list(expander.data)))
        for (test, trial), values in zip(own, coefficient(np.zeros((1, 0)))[0], strict=True):
            found[slots.index(test), slots.index(trial)] = values
        signs = np.sign(self.quadrature.weights)
        return np.where(signs != 0, signs * (found + found.transpose(1, 0, 2)) / 2, 0)


def pointwise_stability(problem: AffineProblem, rows: NDArray) -> PointwiseStability | None:
    """None unless it is of use at the rows. It is not where coercivity takes Korn's or Poincare's inequality."""
    given, thetas = problem.given, problem.thetas(rows)
    reference = with_fixed_quadrature(problem.reference.system.forms.form, given.compiler_parameters)  # type: ignore[union-attr]
    by_rule = defaultdict(list)
    try:
        for term, form in enumerate([*(own.form for own in problem.form_terms), reference]):
            for integral in lowered(form).integrals():
                piece = _piece(term, integral, problem)
                by_rule[piece.quadrature.rule].append(piece)
    except ValueError:  # an integral has no points to be sampled at, or holds an operator that is not pointwise
        return None
    blocks, slack = [], np.zeros(thetas.shape[1])
    for slots, pieces in (block for group in by_rule.values() for block in _blocks(group)):
        if (found := _Block(problem, slots, pieces).proven(thetas)) is None:
            return None
        blocks += [found[0]] * bool(found[0].radii.size)
        slack = np.maximum(slack, found[1])
    bound = PointwiseStability(blocks, slack)
    return bound if blocks and _is_sharp(problem, rows, bound(thetas)) else None


def _is_sharp(problem: AffineProblem, rows: NDArray, bounds: NDArray) -> bool:
    """A Robin or a reaction term may all but vanish at a point, and yet leave the form stable."""
    least, reference = bounds.min(), problem.reference
    if not 0 < least < _POOR or reference.constraints.nullspace.shape[1]:  # with one, no other proof is at hand
        return bool(least > 0)
    at_worst = problem.given.problem_at(rows[bounds.argmin()], homogeneous=True)
    return bool(least * ritz_values(at_worst, reference.system.apply, _KRYLOV_STEPS)[1] >= _POOR)


def _piece(term: int, integral: ufl.Integral, problem: AffineProblem) -> Piece:
    expander = Expander(0)
    places = {
        (test, trial): expander.place(own)
        for ((_, test), (_, trial)), own in expander.expand(integral.integrand()).items()
    }
    return Piece(term, QuadraturePoints(integral, problem.given.compiler_parameters), expander, places)


def _blocks(pieces: list[Piece]) -> Iterator[tuple[list[Slot], list[Piece]]]:
    """Each with the pieces that act on it."""
    slots = sorted({slot for piece in pieces for pair in piece.places for slot in pair})
    coupled, seen = np.zeros((len(slots), len(slots))), []
    for test, trial in (pair for piece in pieces for pair in piece.places):
        coupled[slots.index(test), slots.index(trial)] = 1
    count, labels = scipy.sparse.csgraph.connected_components(coupled, directed=False)
    for label in range(count):
        own = [slot for slot, mine in zip(slots, labels, strict=True) if mine == label]
        places = [[piece.places.get((test, trial)) for test in own for trial in own] for piece in pieces]
        if places not in seen:
            seen.append(places)
            yield own, [piece for piece, mine in zip(pieces, places, strict=True) if set(mine) != {None}]


class _Block:
    """Its matrices are taken at the points where X's is not zero, in the coordinates that make that a projector."""

    def __init__(self, problem: AffineProblem, slots: list[Slot], pieces: list[Piece]) -> None:
        self._comm = problem.reference.comm
        self._slots = slots
        self._pieces = pieces
        self._terms = len(problem.form_terms)
        assert isinstance(problem.reference.geometry, Energy)
        self._condition = problem.reference.geometry.condition
        self._dimension = problem.reference.function_space[0].mesh().topological_dimension
        self._kept: dict[int, NDArray] = {}
        reference = self._raw(self._terms)
        self._is_used = reference.any(axis=(0, 1))
        matrices = reference[:, :, self._is_used].transpose(2, 0, 1)
        diagonals = np.abs(np.einsum("pii->pi", matrices))
        # A slot that X does not see at a point is in its kernel there, in any unit.
        self._units = (
            np.where(diagonals > 0, diagonals, EPSILON * np.abs(matrices).max(axis=(1, 2), initial=0)[:, None]) ** -0.5
        )
        values, vectors = _eigh(matrices * self._units[:, :, None] * self._units[:, None, :])
        self._is_semidefinite = not anywhere(self._comm, np.any(values < -_KERNEL))
        is_seen = values > _KERNEL
        self._kernel, self._ranks = _function_of(vectors, 1.0 * ~is_seen), is_seen.sum(axis=1)
        self._has_kernel = not is_seen.all()
        self._whitener = _function_of(vectors, is_seen / np.sqrt(np.where(is_seen, values, 1)))

    def proven(self, thetas: NDArray) -> tuple[ClusteredTerms, NDArray] | None:
        """The clusters and the terms' slack."""
        if not self._is_semidefinite:
            return None
        order, slack = len(self._slots), np.zeros(self._terms)
        # Points are alike if random sums of the terms are, each term at its usual size.
        mixes = np.random.default_rng(0).normal(size=(self._terms, _FEATURES, order, order))
        features = np.zeros((_FEATURES, len(self._ranks)))
        for term, size in enumerate(np.abs(thetas).mean(axis=0)):
            matrices, slack[term] = self._whitened(term)
            if (term + 1) * matrices.size <= _KEPT:
                self._kept[term] = matrices
            features += np.tensordot(size * mixes[term], matrices)
        slack = all_reduce(self._comm, slack, MPI.MAX)
        if not (np.isfinite(slack).all() and np.all(np.abs(thetas) @ slack < 1)):
            return None
        finest = Clusters.of(features, _CLUSTERS[-1])
        for most in _CLUSTERS:
            found = self._modelled(finest.merged(most), features)
            if not found.radii.size or not anywhere(self._comm, len(finest.cuts) > most):
                break
            at_middles = ClusteredTerms(found.middles, found.slopes[:, :, :0], 0 * found.radii)(thetas)
            if at_middles.min() <= 0 or np.all(found(thetas) >= _SHARP * at_middles):
                break
        return found, slack

    def _modelled(self, clusters: Clusters, features: NDArray) -> ClusteredTerms:
        """With the clusters of all ranks."""
        coordinates = clusters.coordinates(features, self._dimension)
        terms = (self._kept[term] if term in self._kept else self._whitened(term)[0] for term in range(self._terms))
        models = (clusters.linear_models(matrices, coordinates) for matrices in terms)
        middles, slopes, radii = (
            np.ascontiguousarray(np.moveaxis(np.concatenate(self._comm.allgather(np.array(own)), axis=-1), -1, 1))
            for own in zip(*models, strict=True)
        )
        slopes = slopes[:, :, : self._dimension * slopes.any()]  # clusters of one point have none
        return ClusteredTerms(middles, slopes, np.linalg.norm(radii, axis=(2, 3)))

    def _raw(self, term: int) -> NDArray:
        zero = np.zeros((len(self._slots), len(self._slots), self._pieces[0].quadrature.count))
        return sum((piece.matrices(self._slots) for piece in self._pieces if piece.term == term), zero)

    def _whitened(self, term: int) -> tuple[NDArray, float]:
        """Indexed [slot, slot, point], with the term's slack: for rounding, and for what it has on X's kernel."""
        raw = self._raw(term)
        matrices = raw[:, :, self._is_used].transpose(2, 0, 1) * self._units[:, :, None] * self._units[:, None, :]
        leak = np.abs(self._kernel @ matrices).max(initial=0) if self._has_kernel else 0.0
        if raw[:, :, ~self._is_used].any():
            leak = np.inf
        whitened = matrices if len(self._slots) == 1 else self._whitener @ matrices @ self._whitener
        # On the kernel it gets its mean eigenvalue, which is linear in theta too and is not below the least.
        if self._has_kernel:
            whitened = whitened + ratio(np.einsum("pii->p", whitened), self._ranks)[:, None, None] * self._kernel
        rounding = 8 * EPSILON * np.abs(whitened).max(initial=0)
        return whitened.transpose(1, 2, 0), self._condition * (_LEAK * leak + rounding)


def _eigh(matrices: NDArray) -> tuple[NDArray, NDArray]:
    return (matrices[:, 0], np.ones(matrices.shape)) if matrices.shape[1] == 1 else np.linalg.eigh(matrices)


def _function_of(vectors: NDArray, values: NDArray) -> NDArray:
    return (vectors * values[:, None, :]) @ vectors.transpose(0, 2, 1)

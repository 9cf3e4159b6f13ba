"""A family that finds its own parameters: those at which its block gains most."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeGuard

import firedrake as fd
import numpy as np
import scipy
from numpy.typing import NDArray
from petsc4py import PETSc

from ..fem.forms import Expression
from ..fem.unknowns import Field, Fields, is_single
from ..linalg.dense import TIE
from ..linalg.noise import Stream
from ..linalg.solvers import Options
from ..problem import Problem
from ..schur.quotient import Quotient
from ..support.arguments import real_in, whole_at_least
from .shared.expressions import ParametricBlock
from .shared.family import Cost, Discovery, Family, Proposal, Source
from .shared.frame import require_mesh
from .shared.search import METHODS, DiscoveryError, OptimizerFailed, Search, SearchPoint
from .shared.stage import Stage

MAX_FUNCTIONS = 256  # they are compiled into one kernel
_CHECKS = 32  # at most so many corners of the box, and so many points inside, are tried in advance


class Discovered(Family):
    """UFL expressions in some Constants theta, offered as one block at the best values that a search finds.

    With Q the block's innovation and r the residual, the gain is G(theta) = b* D^+ b for b = Q* r and D = Q* Q. The
    search maximizes G / |r|^2 - penalty within the bounds, with the exact gradient. It keeps A_C, the least
    eigenvalue of D on the directions that are kept, at or above `riesz_floor`. The maximum is a local one.

    Args:
        functions: at most 256 expressions, or a function that makes them from the coordinate.
        bounds: (low, high) for each scalar Constant. Equal ends fix it. The Constants themselves are not changed.
        maps: functions of the coordinate. At depth d it goes through the first d of them, and the best depth is kept.
        rank: how many leading directions of the innovation to keep. By default all that are stable at some start.
        starts: of the optimizer: the Constants' present values, and then points spread over the bounds.
        riesz_floor: the least A_C, for functions of unit norm, in (0, 1].
        penalty: a number or an expression in the Constants, or a function that makes one from the depth.
        method, options: those of `scipy.optimize.minimize`. The method must take bounds.
        name, cost: as in `Family`.

    Raises:
        TypeError: if `bounds` has other keys than scalar Constants, or with `maps`, if they or `functions` are not
            Python functions.
        ValueError: if a pair of bounds is out of order, the method takes no bounds, or a number is out of its range.
    """

    name = "discovered"

    def __init__(
        self,
        functions: Fields | Callable[[Expression], Fields],
        bounds: Mapping[fd.Constant, tuple[float, float]] | None = None,
        *,
        maps: Sequence[Callable[[Expression], Expression]] = (),
        rank: int | None = None,
        starts: int = 4,
        riesz_floor: float = 1e-8,
        penalty: Expression | float | Callable[[int], Expression | float] = 0.0,
        method: str = "SLSQP",
        options: Options | None = None,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(name=name, cost=cost)
        self._maps, self._penalty = list(maps), penalty
        if not all(map(_is_recipe, self._maps)) or (self._maps and not _is_recipe(functions)):
            raise TypeError("with maps, each map and the functions must be Python functions of the coordinate")
        self._functions: Callable | list[Field] = functions if _is_recipe(functions) else _listed(functions)
        self._rank = None if rank is None else whole_at_least("rank", rank, 1)
        self._starts = whole_at_least("starts", starts, 1)
        if str(method).lower() not in METHODS:
            raise ValueError(f"method must be one of SciPy's that take bounds, {', '.join(METHODS)}; got {method!r}")
        self._constants, low, high = _read_bounds({} if bounds is None else bounds)
        floor = real_in("riesz_floor", riesz_floor, 0, 1, open_below=True)
        self._search = Search(low, high, floor, method.lower(), dict(options or {}))

    def bind(self, problem: Problem) -> Source:
        find = self.finder(problem)
        standing: list[Proposal] = []
        renewed_at = 0.0

        def source(stage: Stage) -> list[Proposal]:
            nonlocal standing, renewed_at
            # A search is dear, so its block stands until the space has grown by half its size.
            if stage.dim >= renewed_at or any(proposal.pool.size > stage.room > 0 for proposal in standing):
                try:
                    found = find(stage)
                except DiscoveryError as error:
                    if isinstance(error, OptimizerFailed):
                        warnings.warn(f"{error}, so it offers nothing", RuntimeWarning, stacklevel=2)
                    standing, renewed_at = [], 2 * stage.dim + 1
                else:
                    standing = [replace(self.propose(problem, found.functions), together=True, discovery=found)]
                    renewed_at = stage.dim + len(found.functions) / 2
            return standing

        return source

    def finder(self, problem: Problem) -> Callable[[Stage], Discovery]:
        """Compile the family, and try it at corners and inner points of its bounds.

        Args:
            problem: one on a function space with no symmetric tensor in it.

        Returns:
            The search, as a function of a `Stage`. It raises `DiscoveryError` if no start succeeds.

        Raises:
            ValueError: if the problem does not suit, `rank` exceeds the number of functions, or a function or the
                penalty is not finite at one of those points.
        """
        families = dict(self._by_depth(problem))
        low, high = self._search.low, self._search.high
        corners = itertools.islice(itertools.product(*zip(low, high, strict=True)), _CHECKS)
        trials = np.unique([*corners, (low + high) / 2, *self._spread(_CHECKS, np.random.default_rng(0))], axis=0)
        for family, parameters in itertools.product(families.values(), trials):
            family.values(parameters)
            family.penalty(parameters)
        return lambda stage: self._find(stage, families)

    def _by_depth(self, problem: Problem) -> Iterator[tuple[int, ParametricBlock]]:
        position = fd.SpatialCoordinate(require_mesh(problem)[0].mesh())
        coordinates = list(enumerate(itertools.accumulate(self._maps, lambda h, step: step(h), initial=position)))
        for depth, coordinate in coordinates[1:] or coordinates:
            expressions = _listed(self._functions(coordinate)) if callable(self._functions) else self._functions
            if self._rank and self._rank > len(expressions):
                raise ValueError(f"rank is {self._rank}, but the family {self.name!r} has {len(expressions)} functions")
            penalty = self._penalty(depth) if _is_recipe(self._penalty) else self._penalty
            yield depth, ParametricBlock(problem, expressions, self._constants, penalty, self.name)

    def _spread(self, count: int, random: np.random.Generator) -> NDArray:
        low, high = self._search.low, self._search.high
        return low + (high - low) * scipy.stats.qmc.LatinHypercube(len(low), seed=random).random(count)

    @PETSc.Log.EventDecorator("srfire.discover")
    def _find(self, stage: Stage, families: dict[int, ParametricBlock]) -> Discovery:
        search = self._search
        present = np.clip([constant.values()[0].real for constant in self._constants], search.low, search.high)
        more = self._starts - 1 if any(search.high > search.low) else 0
        starts = [present, *self._spread(more, stage.random(Stream.STARTS))]
        best: tuple[int, SearchPoint] | None = None
        reason = DiscoveryError("no direction of it is new and gains anything")
        for depth, family in families.items():
            widths = (Quotient(stage.residuals, family.values(start)).widths for start in starts)
            stable_ranks = (int(np.sum(each**2 >= search.riesz_floor)) for each in widths)
            rank = min(self._rank or max(stable_ranks), max(stage.room, 1))
            for start in starts if rank else []:
                point = search.climb(stage, family, start, rank)
                if isinstance(point, DiscoveryError):
                    reason = point
                elif point.objective > (best[1].objective * (1 + TIE) if best else 0):
                    best = depth, point
        if best is None:
            raise type(reason)(f"nothing was discovered in the family {self.name!r}: {reason}")
        depth, point = best
        parameters = dict(zip(self._constants, map(float, point.parameters), strict=True))
        gradient = dict(zip(self._constants, map(float, point.gain_gradient), strict=True))
        functions = list(map(stage.problem.unknowns.wrap, point.functions().T))
        return Discovery(parameters, depth, point.gain.gain, gradient, point.riesz_lower, functions)


def _is_recipe(item: object) -> TypeGuard[Callable]:
    """Whether this is a Python function. A UFL expression is callable too."""
    return callable(item) and not hasattr(item, "ufl_shape")


def _listed(functions: Fields) -> list[Field]:
    found = [functions] if is_single(functions) else list(itertools.islice(functions, MAX_FUNCTIONS + 1))
    if len(found) > MAX_FUNCTIONS:
        raise ValueError(f"a family to discover is limited to {MAX_FUNCTIONS} functions")
    return found


def _read_bounds(bounds: object) -> tuple[list[fd.Constant], NDArray, NDArray]:
    if not isinstance(bounds, Mapping) or not all(isinstance(c, fd.Constant) and not c.ufl_shape for c in bounds):
        raise TypeError("bounds must be a dict from scalar Constants to (low, high)")
    ends = []
    for constant, pair in bounds.items():
        if np.shape(pair) != (2,):
            raise ValueError(f"the bounds of {constant.name!r} must be (low, high), got {pair!r}")
        low, high = (real_in(f"a bound of {constant.name!r}", end, -math.inf) for end in pair)
        if low > high:
            raise ValueError(f"the bounds of {constant.name!r} are in the wrong order: {low:g} is above {high:g}")
        ends.append((low, high))
    return list(bounds), *np.reshape(ends, (-1, 2)).T

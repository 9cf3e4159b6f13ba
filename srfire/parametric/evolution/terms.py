"""An evolution as sums of terms, and their projection on a space: the offline half of `runtime.stepping`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ...fem.quadrature import lowered
from ...linalg.blocks import Block, combine, inner
from ...linalg.parallel import anywhere, global_max
from ...linalg.rounding import PRODUCT_ROUNDING
from ...runtime.contents import Demands
from ...runtime.defects import FORM, LOAD
from ...runtime.formulas import Formulas
from ...runtime.stepping import Stepping, TimeStability
from ..interpolation.accuracy import interpolated
from ..reading.affine import AffineProblem
from ..reading.separation import Separator
from ..reading.terms import FormPart
from ..space.projection import Projection
from ..space.sketches import Sketch
from ..space.training import Training
from .given import GivenEvolution

MASS, INITIAL = "the mass", "the initial state"
_TIGHTER = 0.02  # the interpolation's tolerance, beside a steady problem's: a run sums its errors over the steps


@dataclass(frozen=True)
class EvolutionTerms:
    """`steady` has the shifted form and the data. `masses` weigh the `mass_terms`, and `starts` those of `initial`."""

    given: GivenEvolution
    steady: AffineProblem
    masses: Formulas
    mass_terms: list[FormPart]
    mass_sizes: NDArray
    starts: Formulas
    initial: Block

    @classmethod
    def of(cls, given: GivenEvolution) -> "EvolutionTerms":
        steady = AffineProblem.of(given)
        reader, recorder = steady.reader, steady.reader.recorder
        mass = reader.bilinear(given.mass, MASS)
        where = " on the moved mesh" if given.deformation else ""
        if any(part.name == MASS for part in reader.sampled):
            raise ValueError(
                f"the mass is not affine{where}: it must be a sum of functions of the parameters times fixed forms"
            )
        if given.norm is not None and any(steady.side_of(part) == FORM for part in steady.sampled):
            raise ValueError(f"the form is not affine{where}, which an evolution with a norm needs it to be")

        separator = Separator(recorder, INITIAL)
        split = [separator.terms(lowered(given.symbolic(piece))) for piece in given.initial]
        monomials = list(dict.fromkeys(monomial for parts in split for monomial in parts))
        columns = [given.state_of([parts.get(monomial, 0) for parts in split]) for monomial in monomials]
        terms = cls(
            given,
            steady,
            recorder.formulas(term.coefficient for term in mass),
            [term.part for term in mass],
            np.reshape(list(map(reader.row_sizes, mass)), (len(mass), len(steady.diagonal))),
            recorder.formulas(map(recorder.product, monomials)),
            np.reshape(columns, (len(columns), len(steady.diagonal))).T,
        )
        terms._require_true_start()
        return terms

    @cached_property
    def fixed(self) -> Block:
        """The functions whose coefficients the data give."""
        return np.asfortranarray(np.hstack([self.steady.lifts + self.steady.levels, self.initial]))

    def interpolated(self, demands: Demands, training: Training, seed: int) -> "EvolutionTerms":
        """With terms for what is not affine. `training` has the time too."""
        steady, count = self.steady, len(self.steady.form_terms)
        if not steady.sampled:
            return self
        # The accuracy is judged by steady solutions, so meanwhile the initial state acts as a load.
        assert isinstance(steady.formulas, Formulas)
        start = self.initial @ self.starts(self.given.centre[None]).T
        pull = self.given.schedule.shift * _applied(self.mass_terms, self.masses(self.given.centre[None])[0], start)
        steps, results = steady.formulas.steps, steady.formulas.results
        loaded = replace(
            steady,
            formulas=Formulas([*steps, ("number", 1.0)], [*results[:count], len(steps), *results[count:]]),
            loads=np.hstack([pull, steady.loads]),
            sides=np.hstack([np.eye(len(steady.sides), 1, dtype=bool), steady.sides]),
        )
        tol = _TIGHTER * min(tol for tol in (demands.tol, *demands.output_tols) if tol is not None)
        found = interpolated(loaded, Demands(tol, [None] * len(demands.floors), demands.floors), training, seed)
        return replace(self, steady=replace(found, loads=found.loads * (np.arange(found.loads.shape[1]) > 0)))

    def residuals(self, system: Stepping, basis: Block, row: NDArray) -> Callable[[slice], Block]:
        """Of the reduced run at a row, for a window of steps."""
        given, schedule = system.amplitudes(row[None]), system.schedule
        (coefficients,), functions = np.nan_to_num(system.solve(row[None]).coefficients), np.hstack([self.fixed, basis])
        weighed, rates = schedule.weighed(coefficients), schedule.rates(coefficients)

        def of(window: slice) -> Block:
            found = combine(self.steady.loads, given.loads[0, window].T)
            found -= _applied(self.steady.form_terms, given.thetas[0], combine(functions, weighed[window].T))
            return found - _applied(self.mass_terms, given.masses[0], combine(functions, rates[window].T))

        return of

    def _require_true_start(self) -> None:
        given, steady, comm = self.given, self.steady, self.steady.reference.comm
        row = given.box.from_unit(np.append(np.random.default_rng(0).random(given.ranges.size), 0))
        whole, weights = given.state_of([given.at(piece, row) for piece in given.initial]), self.starts(row[None])[0]
        slack = 1e-11 * global_max(comm, np.abs(self.initial) @ np.abs(weights))
        if anywhere(comm, not np.all(np.abs(whole - self.initial @ weights) <= slack)):
            raise ValueError(f"the initial state, or one of its terms, is not finite at {given.box.in_words(row)}")
        sides = (
            {steady.side_of(part) for part in steady.sampled}
            - {LOAD}
            - ({FORM} if given.schedule.theta == 1 else set())
        )
        if sides and anywhere(comm, self.initial[steady.reference.constraints.rows].any()):
            raise ValueError(
                "the initial state must be zero on the Dirichlet boundary if an output is not affine, or if the form "
                "is not and theta is below 1"
            )


class TimeProjection:
    """Makes the reduced systems of a growing space under one sketch. Without a `test_map` they are Galerkin's."""

    def __init__(self, terms: EvolutionTerms, sketch: Sketch, test_map: Callable[[Block], Block] | None) -> None:
        steady, self._terms, self._test_map = terms.steady, terms, test_map
        self._parts, self._comm = [*steady.form_terms, *terms.mass_terms], steady.reference.comm
        sizes = np.vstack([steady.row_sizes, terms.mass_sizes])
        # The lifts count as functions here, and so are projected like any other.
        whole = replace(steady, form_terms=self._parts, row_sizes=sizes, data=steady.data[:, :0])
        self._projection, self._tests = Projection(whole, sketch), terms.fixed[:, :0]
        self._projected = self._projection.of_lifts(np.sum)

    def system(self, basis: Block, stability: TimeStability) -> Stepping:
        """On a basis whose first functions are those of the last call."""
        terms, steady, comm, fixed = self._terms, self._terms.steady, self._comm, self._terms.fixed.shape[1]
        functions = np.asfortranarray(np.hstack([terms.fixed, basis]))
        self._projected = found = self._projection.extended(self._projected, functions)
        matrices, loads = found.grams[:, fixed:], found.loads[:, fixed:]
        metrics, sizes = found.grams[len(steady.form_terms) :], terms.mass_sizes
        if self._test_map:
            self._tests = tests = np.hstack([self._tests, self._test_map(basis[:, self._tests.shape[1] :])])
            matrices = np.array([inner(comm, tests, part.operator.apply(functions)) for part in self._parts])
            loads, sizes = inner(comm, steady.loads, tests), steady.diagonal[None]
            metrics = inner(comm, functions, steady.reference.system.unconstrained().apply(functions))[None]
        return Stepping(
            schedule=terms.given.schedule,
            weights=steady.formulas,
            masses=terms.masses,
            starts=terms.starts,
            stability=stability,
            defects=steady.defects,
            sides=steady.sides,
            matrices=matrices,
            loads=loads,
            functionals=found.loads,
            metrics=metrics,
            start_norms=steady.reference.geometry.norms(terms.initial),
            load_sketches=found.load_sketches,
            term_sketches=found.term_sketches,
            load_rounding=found.load_rounding,
            term_rounding=found.term_rounding,
            output_rounding=8 * PRODUCT_ROUNDING * inner(comm, np.abs(steady.loads), np.abs(functions)),
            metric_rounding=16 * PRODUCT_ROUNDING * inner(comm, sizes.T, functions**2),
        )


def _applied(parts: list[FormPart], weights: NDArray, functions: Block) -> Block:
    return sum(weight * part.operator.apply(functions) for part, weight in zip(parts, weights, strict=True))

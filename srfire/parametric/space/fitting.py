"""Project the terms of a problem with a norm on a space: the offline half of `runtime.least_squares`."""

from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from ...linalg.blocks import CHUNK, Block, GrowingBlock, inner, lengths
from ...linalg.noise import Stream, seed_sequence
from ...linalg.operators import multiply
from ...linalg.rounding import PRODUCT_ROUNDING
from ...runtime.inf_sup import Stable
from ...runtime.least_squares import Images, LeastSquaresSystem, tests_for
from ..stability.matrices import TermMatrices
from .projection import additions, row_noise, widened
from .sketches import Sketch

_SPARE = 1.4  # times the tests that are needed, since each addition to them is a pass over the whole space


class RandomTests:
    """Gaussian functions whose covariance is the inverse of X. Asking for more leaves the first ones as they are."""

    def __init__(self, matrices: TermMatrices, seed: int) -> None:
        self._geometry, self._seed = matrices.geometry, seed
        self._drawn = GrowingBlock(self._geometry.local_size, float)

    def first(self, count: int) -> Block:
        while self._drawn.width < count:
            seed = seed_sequence(self._seed, Stream.SKETCH, self._drawn.width)
            self._drawn.adopt(self._geometry.probes(CHUNK, seed)[0])
        return self._drawn.array[:, :count]


class Fitting:
    """Makes the reduced systems of one problem under one sketch. Without `tests`, the sketch itself serves as those.

    If the space `will_grow`, its systems have more tests than they need.
    """

    def __init__(
        self, matrices: TermMatrices, sketch: Sketch, tests: RandomTests | None, *, will_grow: bool = False
    ) -> None:
        self._matrices, self._problem, self._comm = matrices, matrices.problem, matrices.comm
        self._sketch, self._tests, self._spare = sketch, tests, _SPARE if will_grow else 1
        self._noise = matrices.free[:, None] * row_noise(self._problem)
        self._roots = np.sqrt(self._problem.diagonal)[:, None]

    def of_lifts(self, stability: Stable) -> LeastSquaresSystem:
        """On the empty space."""
        return self._of_lifts(stability, tests_for(0))

    def extended(self, system: LeastSquaresSystem, basis: Block) -> LeastSquaresSystem:
        """On a basis whose first functions are the system's."""
        if self._tests and system.load_tests.shape[1] < (needed := tests_for(basis.shape[1])):
            system = self._of_lifts(system.stability, int(self._spare * needed))
        return reduce(self._with, additions(self._problem.lifts, basis, system.size), system)

    def _of_lifts(self, stability: Stable, tests: int) -> LeastSquaresSystem:
        problem, comm, terms = self._problem, self._comm, len(self._problem.form_terms)
        tested, sketches, missed = self._measured(problem.loads, tests)
        none = Images(*(np.zeros((terms, 0, *part.shape[1:])) for part in (tested, sketches, missed)))
        empty = LeastSquaresSystem(
            formulas=problem.formulas,
            stability=stability,
            sides=problem.sides,
            grams=np.zeros((terms, 0, 0)),
            loads=np.zeros((problem.loads.shape[1], 0)),
            images=[none] * min(len(problem.sides), 2),
            are_random=self._tests is not None,
            load_tests=tested,
            load_sketches=sketches,
            load_rounding=lengths(comm, self._noise * problem.loads) + missed,
            lift_grams=np.zeros((problem.lifts.shape[1], 0)),
            lift_output_rounding=4 * PRODUCT_ROUNDING * inner(comm, np.abs(problem.loads), np.abs(problem.lifts)),
            lift_norm_rounding=np.sqrt(8 * PRODUCT_ROUNDING) * lengths(comm, self._roots * problem.lifts),
            last_digits=np.zeros(0),
        )
        return self._with(empty, [problem.lifts]) if problem.lifts.shape[1] else empty

    def _measured(self, loads: Block, tests: int) -> tuple[NDArray, NDArray, NDArray]:
        """A row for each load: its products with the tests, its sketch, and what that may miss."""
        loads = self._matrices.admitted(loads)
        sketches, missed = self._sketch(loads)
        return inner(self._comm, loads, self._tests.first(tests)) if self._tests else sketches.T, sketches.T, missed

    def _with(self, system: LeastSquaresSystem, functions: list[Block]) -> LeastSquaresSystem:
        """With the last of some blocks. The others are the system's own."""
        problem, comm, new, old = self._problem, self._comm, functions[-1], system.grams.shape[1]
        count, tests = new.shape[1], system.load_tests.shape[1]
        grams, added = np.pad(system.grams, ((0, 0), (0, count), (0, count))), []
        for is_adjoint in (False, True)[: len(system.images)]:
            by_term = []
            for number, (whole, sizes) in enumerate(zip(self._matrices.wholes, self._matrices.magnitudes, strict=True)):
                images = multiply(whole, new, transpose=is_adjoint)
                if len(system.images) > 1:  # only outputs need the grams
                    products = np.vstack([inner(comm, block, images) for block in functions])
                    (grams.transpose(0, 2, 1) if is_adjoint else grams)[number, :, old:] = products
                tested, sketches, missed = self._measured(images, tests)
                noise = lengths(comm, self._noise * multiply(sizes, np.abs(new), transpose=is_adjoint))
                by_term.append((tested, sketches, noise + missed))
            added.append(by_term)

        # An exact sketch has gained rows meanwhile.
        tests, width = (
            max(last.shape[1], own.shape[1])
            for last, own in zip(added[-1][-1], (system.load_tests, system.load_sketches), strict=False)
        )
        lift_grams = inner(comm, self._lift_duals, new)
        return replace(
            system,
            grams=grams,
            loads=np.hstack([system.loads, inner(comm, problem.loads, new)]),
            images=[_joined(*pair, tests, width) for pair in zip(system.images, added, strict=True)],
            load_tests=widened(system.load_tests, tests),
            load_sketches=widened(system.load_sketches, width),
            lift_grams=np.hstack([system.lift_grams, lift_grams]),
            last_digits=np.append(system.last_digits, PRODUCT_ROUNDING * lengths(comm, self._roots * new)),
        )

    @cached_property
    def _lift_duals(self) -> Block:
        lifts = self._problem.lifts
        return self._problem.reference.system.unconstrained().apply(lifts) if lifts.shape[1] else lifts


def _joined(images: Images, by_term: list[tuple[NDArray, NDArray, NDArray]], tests: int, width: int) -> Images:
    tested, sketches, rounding = zip(*by_term, strict=True)
    return Images(
        np.hstack([widened(images.tested, tests), [widened(part, tests) for part in tested]]),
        np.hstack([widened(images.sketches, width), [widened(part, width) for part in sketches]]),
        np.hstack([images.rounding, rounding]),
    )

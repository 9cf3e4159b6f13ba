"""The online solve: everything that a space needs once its form is gone."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..certify.certificate import Certificate
from ..certify.error import Errors, ExactBound, ProbeBound, Probes, Scale
from ..certify.independence import Fingerprints
from ..fem.constraints import Constraints
from ..fem.unknowns import LoadBlock, Unknowns
from ..linalg.blocks import Block, Matrix, combine
from ..linalg.noise import Stream, seed_sequence
from ..linalg.parallel import anywhere
from ..problem import Problem
from ..schur.incumbent import Incumbent
from ..support.guarantee import Guarantee
from .solution import Bounds


@dataclass(frozen=True)
class ReducedModel:
    """u = lift + W T* F for an orthonormal basis W, with a bound on the error of each u.

    The geometry is folded into the tests T, so a solve costs the same in each. In the energy geometry T is W.
    Loads and T have the rows of the `equations`. `physical` bounds the relative error of u itself, if anything does.
    It may share the `certificate`'s bound, or be that certificate.
    """

    unknowns: Unknowns
    equations: Unknowns
    constraints: Constraints
    basis: Block
    tests: Block
    lift: NDArray
    certificate: Certificate
    physical: Certificate | None
    fingerprints: Fingerprints | None
    seed: int = 0

    @classmethod
    def of(
        cls,
        problem: Problem,
        incumbent: Incumbent,
        guarantee: Guarantee,
        fingerprints: Fingerprints | None,
        seed: int,
        attempt: int = 0,
    ) -> "ReducedModel":
        geometry, judge = problem.geometry, problem.geometry.judge
        basis, tests = geometry.fit(incumbent.basis)
        bound: ProbeBound | ExactBound
        if guarantee == Guarantee.PROBABILISTIC:
            stream = seed_sequence(seed, Stream.BOUND, incumbent.dim, attempt)
            probes = Probes.draw(judge, stream, attempt, two_sided=judge is not geometry)
            floor = judge.floor_on(basis, probes.estimates)
            bound = ProbeBound.of(probes, geometry.images(basis, incumbent.duals), tests)
        else:
            floor = judge.floor_on(basis, judge.residual_norms)
            bound = ExactBound(judge, basis, is_projection=judge is geometry)
        certificate = Certificate(bound, Scale(judge.name, floor, problem.lift_norm, problem.lift_error))
        physical = None
        if judge.is_physical and not problem.physical_obstacle:
            physical = _physical(problem, certificate, basis, np.eye(basis.shape[1]))
        return cls(
            unknowns=problem.unknowns,
            equations=problem.system.equations,
            constraints=problem.constraints,
            basis=basis,
            tests=tests,
            lift=problem.lift,
            certificate=certificate,
            physical=physical,
            fingerprints=fingerprints,
            seed=seed,
        )

    def with_physical(self, problem: Problem, attempt: int = 0) -> "ReducedModel":
        """With a bound on the solution's own error, by adjoint probes where the guarantee and the norm allow them.

        A residual over a stability constant would bound it too, but too high by up to the operator's condition.
        """
        if self.physical:
            return self
        problem.require_physical()
        judge = problem.physical
        split = Incumbent(judge).innovate(self.basis)
        orthonormal, frame = split.take_directions()[0], split.coordinates * split.norms
        bound: ProbeBound | ExactBound
        if self.certificate.bound.guarantee == Guarantee.PROBABILISTIC and judge.has_probes:
            stream = seed_sequence(self.seed, Stream.PHYSICAL, self.basis.shape[1], attempt)
            probes = Probes.draw(judge, stream, attempt, two_sided=True)
            floor = judge.floor_on(orthonormal, probes.estimates)
            bound = ProbeBound.of(probes, problem.system.apply(self.basis), self.tests)
            bound = replace(bound, frame=frame, floor=floor)
        else:
            floor = judge.floor_on(orthonormal, judge.residual_norms)
            bound = ExactBound(judge, self.basis, is_projection=False)
        scale = Scale(judge.name, floor, lift_error=problem.boundary.error(judge))
        return replace(self, physical=_physical(problem, Certificate(bound, scale), orthonormal, frame))

    def bounds(
        self, loads: LoadBlock, coefficients: Matrix, errors: Errors | None = None
    ) -> tuple[Bounds, Bounds | None]:
        """The relative errors in the problem's norm, and the physical ones. The first's `errors` may be known."""
        errors = self.certificate.bound(loads, coefficients) if errors is None else errors
        own = Bounds(self.certificate.relative(errors, coefficients), self.certificate.scale.norm)
        if self.physical is None:
            return own, None
        if self.physical is self.certificate:
            return own, own
        if self.physical.bound is not self.certificate.bound:
            errors = self.physical.bound(loads, coefficients)
        return own, Bounds(self.physical.relative(errors, coefficients), self.physical.scale.norm)

    def fields(self, coefficients: Matrix, spare: Block | None = None) -> Block:
        fields = combine(self.basis, coefficients, spare)
        if self.lift.any():
            fields += self.lift[:, None]
        return fields


def _physical(problem: Problem, certificate: Certificate, orthonormal: Block, frame: Matrix) -> Certificate:
    """Relative to the whole solution. It is so already in energy, and without Dirichlet data."""
    norm = problem.physical.norm
    if norm is None or not anywhere(problem.comm, problem.lift.any()):
        return certificate
    return certificate.of_whole_solutions(norm, orthonormal, frame, problem.lift)

"""The online solve: everything that a space needs once its form is gone."""

from dataclasses import dataclass, replace

from numpy.typing import NDArray

from .certify.error import ExactBound, Guarantee, ProbeBound, Probes, Scale
from .certify.independence import Fingerprints
from .constraints import Constraints
from .linalg.blocks import Block, Matrix, combine
from .linalg.noise import Stream, seed_sequence
from .problem import Problem
from .schur.incumbent import Incumbent
from .solution import Bounds
from .unknowns import LoadBlock, Unknowns


@dataclass(frozen=True)
class Certificate:
    """A bound on absolute errors in one norm, and the scale that makes them relative."""

    bound: ProbeBound | ExactBound
    scale: Scale

    def __call__(self, loads: LoadBlock, coefficients: Matrix) -> Bounds:
        return Bounds(self.scale.relative(self.bound(loads, coefficients)), self.scale.norm)


@dataclass(frozen=True)
class ReducedModel:
    """u = lift + W T* F for an orthonormal basis W, with a bound on the error of each u.

    The geometry is folded into the tests T, so a solve costs the same in each. In the energy geometry T is W.
    Loads and T have the rows of the `equations`. `physical` is the `certificate` itself if that is in a norm of the
    solution, and otherwise a second one, or None.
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
        return cls(
            unknowns=problem.unknowns,
            equations=problem.system.equations,
            constraints=problem.constraints,
            basis=basis,
            tests=tests,
            lift=problem.lift,
            certificate=certificate,
            physical=certificate if judge.is_physical else None,
            fingerprints=fingerprints,
            seed=seed,
        )

    def with_physical(self, problem: Problem, attempt: int = 0) -> "ReducedModel":
        """With a bound on the solution's own error, by adjoint probes where the guarantee and the norm allow them.

        A residual over a stability constant would bound it too, but too high by up to the operator's condition.
        """
        if self.physical:
            return self
        judge = problem.physical
        split = Incumbent(judge).innovate(self.basis)
        orthonormal = split.take_directions()[0]
        bound: ProbeBound | ExactBound
        if self.certificate.bound.guarantee == Guarantee.PROBABILISTIC and judge.has_probes:
            stream = seed_sequence(self.seed, Stream.PHYSICAL, self.basis.shape[1], attempt)
            probes = Probes.draw(judge, stream, attempt, two_sided=True)
            floor = judge.floor_on(orthonormal, probes.estimates)
            bound = ProbeBound.of(probes, problem.system.apply(self.basis), self.tests)
            bound = replace(bound, frame=split.coordinates * split.norms, floor=floor)
        else:
            floor = judge.floor_on(orthonormal, judge.residual_norms)
            bound = ExactBound(judge, self.basis, is_projection=False)
        scale = Scale(judge.name, floor, lift_error=problem.boundary.error(judge))
        return replace(self, physical=Certificate(bound, scale))

    def bounds(self, loads: LoadBlock, coefficients: Matrix) -> tuple[Bounds, Bounds | None]:
        """The relative errors in the problem's norm, and the physical ones."""
        own = self.certificate(loads, coefficients)
        if self.physical is None:
            return own, None
        return own, own if self.physical is self.certificate else self.physical(loads, coefficients)

    def fields(self, coefficients: Matrix, spare: Block | None = None) -> Block:
        fields = combine(self.basis, coefficients, spare)
        if self.lift.any():
            fields += self.lift[:, None]
        return fields

"""The factorized residual majorant of a diffusion problem: a bound on the distance to the PDE's own solution."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike, NDArray
from petsc4py import PETSc

from ..linalg.blocks import Block, GrowingBlock, largest_entries
from ..linalg.dense import ratio
from ..meshes.nesting import carry
from ..meshes.simplices import is_cellwise_polynomial
from ..problem import Problem
from ..unknowns import Load, Loads
from .continuum import factorized_enclosure
from .error import ROUNDING_SAFETY
from .flux.data import Data, Projector, read_forms
from .flux.diffusion import Diffusion
from .flux.patches import Patches, bottleneck

_HARMLESS_BOTTLENECK = 4.0


@dataclass(frozen=True)
class ErrorBound:
    """lower <= |u - v| <= upper in the energy norm, for the PDE's solution u, and |u - v| <= relative |u|.

    `discretization` is the part that no function on this mesh can remove, and includes the data's `oscillation`.
    `quadrature` widens both ends. It is zero for polynomial data, and otherwise an estimate from two rules.
    `indicators` is a DG 0 Function, whose squares sum to the square of the rest of `upper`.
    """

    lower: float
    upper: float
    relative: float
    discretization: float
    oscillation: float
    quadrature: float
    indicators: fd.Function = field(repr=False)


@dataclass(frozen=True)
class Resolution:
    """How well a mesh resolves some loads. All but the two blocks and `indicators` have an entry for each load.

    `sizes` are the norms of the full discrete solutions, and `scales` what makes a bound relative to the PDE's.
    `margins` are the relative allowances for quadrature and rounding.
    `indicators` are each cell's squared flux bounds, as shares of the scales, summed over the loads not yet resolved.
    """

    loads: Block
    responses: Block
    sizes: NDArray
    scales: NDArray
    fluxes: NDArray
    margins: NDArray
    indicators: NDArray

    def total(self, errors: NDArray | float) -> NDArray:
        """Relative errors against the PDE's solutions, from those against the discrete ones."""
        return _relative(np.hypot(errors * self.sizes, self.fluxes), self.scales) + self.margins

    def allowed(self, tol: float) -> NDArray:
        """The inverse of `total`. Where the mesh alone is past `tol`, errors that add 3% to its share."""
        room = np.maximum(tol - self.margins, 0) * self.scales
        left = room * np.sqrt(np.maximum(1 - ratio(self.fluxes, room) ** 2, 0))
        return ratio(np.where(left > 0, left, self.fluxes / 4), self.sizes)


@dataclass(frozen=True)
class _Solved:
    load: NDArray
    response: NDArray
    indicators: NDArray
    flux: float
    oscillation: float
    quadrature: float
    size: float
    least: float
    scale: float


class Majorant:
    """|u - v|^2 <= |u_h - v|^2 + |g|^2, where the field g represents the residual of the discrete solution u_h.

    The form must be -div(K grad u) + c u with Dirichlet, Neumann or Robin conditions, in Lagrange elements on
    triangles or tetrahedra, and with coefficients that are constant on each cell. Any other is refused.

    With `local`, g comes from the patches around the vertices, at a cost linear in the mesh. Otherwise it is the least
    Raviart-Thomas field, which costs a factorization. The default is local, unless the problem has a direct solver and
    conductive cells meet only at a vertex, where the local bound is loose by the root of their contrast.
    """

    def __init__(self, problem: Problem, *, local: bool | None = None) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"expected a srfire.Problem, got {type(problem).__name__}")
        problem.require_unchanged()
        self.problem, self._diffusion = problem, Diffusion(problem)
        if local is None:
            local = not problem.system.direct or bottleneck(self._diffusion) <= _HARMLESS_BOTTLENECK
        self.local = bool(local)
        self._project, self._patches = Projector(self._diffusion), Patches(self._diffusion, local=self.local)
        self._floor = ROUNDING_SAFETY * problem.geometry.rounding

    def bound(self, load: Load, approximation: fd.Function | None = None) -> ErrorBound:
        """Of a Function in the problem's space or a coarser one, or else of the full discrete solution."""
        forms = read_forms(load)
        if len(forms) != 1:
            raise ValueError(f"bound takes one load, got {len(forms)}")
        solved, problem = self._solve(forms[0], "the load"), self.problem
        error = np.zeros_like(solved.response)
        if approximation is not None:
            error = solved.response + problem.lift - self._admissible(approximation)
            error[problem.constraints.rows] = 0
        reducible = np.sqrt(self._diffusion.energies(error))
        enclosure = factorized_enclosure(self._norm(reducible), solved.flux)
        margin = solved.quadrature + self._floor * solved.size
        ends = _relative(np.array([enclosure.lower, enclosure.upper]), np.array([solved.least, solved.scale]))
        indicators = fd.Function(self._diffusion.cells, name="indicators")
        indicators.dat.data_wo[indicators.cell_node_map().values[:, 0]] = np.hypot(reducible, solved.indicators)
        return ErrorBound(
            lower=max(enclosure.lower - margin, 0.0),
            upper=enclosure.upper + margin,
            relative=float(ends.max() + _relative(margin, solved.least)),
            discretization=solved.flux,
            oscillation=solved.oscillation,
            quadrature=solved.quadrature,
            indicators=indicators,
        )

    def resolve(self, loads: Loads, tol: float = 0.0) -> Resolution:
        """Solve and bound each load. One counts as resolved if its bound is within `tol`, or is rounding."""
        unknowns, forms = self.problem.unknowns, read_forms(loads)
        vectors, responses = (GrowingBlock(unknowns.local_size, unknowns.dtype, len(forms)) for _ in range(2))
        numbers, indicators = np.zeros((4, len(forms))), np.zeros(len(self._diffusion.volumes))
        for i, form in enumerate(forms):
            solved = self._solve(form, f"load {i}")
            vectors.append(solved.load[:, None])
            responses.append(solved.response[:, None])
            margin = _relative(solved.quadrature + self._floor * solved.size, solved.least)
            numbers[:, i] = solved.size, solved.scale, solved.flux, margin
            if _relative(solved.flux, solved.scale) + margin > max(tol, 2 * self._floor):
                indicators += (solved.indicators / max(solved.scale, solved.flux, solved.quadrature)) ** 2
        sizes, scales, fluxes, margins = numbers
        return Resolution(vectors.array, responses.array, sizes, scales, fluxes, margins, indicators)

    def nodal_energies(self, functions: Iterable[NDArray]) -> NDArray:
        """The functions' summed energy in each cell, shared equally among its unknowns."""
        energies = sum((self._diffusion.energies(values) for values in functions), 0 * self._diffusion.volumes)
        return self._diffusion.sum_into_nodes(energies[:, None] / self._diffusion.reference.source_size).real

    @PETSc.Log.EventDecorator("srfire.majorant")
    def _solve(self, load: ufl.Form, name: str) -> _Solved:
        problem, diffusion = self.problem, self._diffusion
        load, rule = carry(load, diffusion.mesh), 2 * diffusion.reference.degree + 4
        data = self._project(load, name, 2 * rule)
        vector = diffusion.assemble(data.polynomial)
        if not np.isfinite(
            problem.comm.allreduce(vector.sum() + data.oscillation.sum() + data.field_oscillation.sum())
        ):
            raise ValueError(f"{name} is not finite: it holds a NaN or an infinity")
        response = problem.geometry.respond(problem.read_loads(vector), accuracy=0)[:, 0]
        solution = response + problem.lift
        terms = max(diffusion.term_size(solution), largest_entries(problem.comm, vector[:, None])[0])
        represented = self._patches.represent(data.polynomial - diffusion.action(solution), terms)
        indicators = np.hypot(np.sqrt(diffusion.squared_norms(represented)), data.field_oscillation) + data.oscillation
        flux, size = self._norm(indicators), float(problem.geometry.norms(response[:, None])[0])
        quadrature = 0.0 if data.is_exact else self._difference(data, self._project(load, name, rule))
        # The error is orthogonal to the response, so it can shorten only the lift's part of the solution.
        least = np.hypot(max(size - quadrature, 0), max(problem.lift_norm - flux - quadrature, 0))
        # With no lift |u|^2 = |u_h|^2 + t^2, and (e^2 + t^2) / |u|^2 rises with t up to the flux, for e <= |u_h|.
        scale = least if problem.lift_norm else np.hypot(least, flux)
        oscillation = self._norm(data.oscillation + data.field_oscillation)
        size = np.hypot(size, problem.lift_norm)
        return _Solved(
            vector, response, indicators, flux, oscillation, quadrature, float(size), float(least), float(scale)
        )

    def _difference(self, fine: Data, coarse: Data) -> float:
        """How far the bound moves with the quadrature rule."""
        moved = self._diffusion.assemble(fine.polynomial - coarse.polynomial)
        change = fine.oscillation + fine.field_oscillation - coarse.oscillation - coarse.field_oscillation
        return float(self.problem.geometry.residual_norms(moved[:, None])[0]) + self._norm(change)

    def _admissible(self, function: fd.Function) -> NDArray:
        problem, degree = self.problem, self._diffusion.reference.degree
        if not (
            isinstance(function, fd.Function)
            and function.ufl_element().family() == "Lagrange"
            and function.ufl_element().degree() <= degree
            and is_cellwise_polynomial(function)
        ):
            raise ValueError(f"the approximation must be a Lagrange Function of degree at most {degree}")
        values = problem.unknowns.functions(function)
        rows = problem.constraints.rows
        defect = largest_entries(problem.comm, values[rows] - problem.lift[rows, None])[0]
        if defect > 1e-12 * largest_entries(problem.comm, values)[0]:
            raise ValueError("the approximation does not take the Dirichlet values, so no majorant applies to it")
        return values[:, 0]

    def _norm(self, by_cell: NDArray) -> float:
        return float(np.sqrt(self.problem.comm.allreduce(by_cell @ by_cell)))


def _relative(errors: ArrayLike, scales: ArrayLike) -> NDArray:
    errors, scales = np.asarray(errors), np.asarray(scales)
    return np.where((scales > 0) | (errors == 0), ratio(errors, scales), np.inf)

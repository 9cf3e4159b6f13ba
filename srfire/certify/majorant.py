"""The factorized residual majorant of a diffusion problem: a bound on the distance to the PDE's own solution."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..fem.meshes.simplices import is_cellwise_polynomial
from ..fem.unknowns import Load, Loads
from ..fem.values import cell_constants
from ..linalg.blocks import Block, GrowingBlock, largest_entries
from ..linalg.dense import EPSILON, ratio
from ..problem import Problem
from .continuum import factorized_enclosure
from .flux.data import read_forms
from .flux.diffusion import Diffusion
from .flux.patches import bottleneck
from .flux.solution import BoundingSolver, relative

_HARMLESS_BOTTLENECK = 4.0


@dataclass(frozen=True)
class ErrorBound:
    """lower <= |u - v| <= upper in the energy norm, for the PDE's solution u, and |u - v| <= relative |u|.

    `discretization` is the part that no function on this mesh can remove, and includes the data's `oscillation`.
    `quadrature` widens both ends. It is zero for polynomial data, and otherwise bounds what an enclosure leaves open.
    The bound on the algebraic error and the allowance for rounding widen them too, but are seldom visible.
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
    `margins` are the relative allowances for the data's enclosure, the algebraic error and rounding.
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
        return relative(np.hypot(errors * self.sizes, self.fluxes), self.scales) + self.margins

    def allowed(self, tol: float) -> NDArray:
        """The inverse of `total`. Where the mesh alone is past `tol`, errors that add 3% to its share."""
        room = np.maximum(tol - self.margins, 0) * self.scales
        left = room * np.sqrt(np.maximum(1 - ratio(self.fluxes, room) ** 2, 0))
        return ratio(np.where(left > 0, left, self.fluxes / 4), self.sizes)


class Majorant:
    """|u - v|^2 <= |u_h - v|^2 + |g|^2, where g represents the residual of the discrete solution u_h.

    It is a field against grad v, and also a source and a boundary flux where the norm has a reaction or a Robin term.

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
        self._solver = BoundingSolver(problem, self._diffusion, local=self.local)

    def bound(self, load: Load, approximation: fd.Function | None = None) -> ErrorBound:
        """Of a Function in the problem's space or a coarser one, or else of the full discrete solution."""
        forms = read_forms(load)
        if len(forms) != 1:
            raise ValueError(f"bound takes one load, got {len(forms)}")
        solved, norm = self._solver.solve(forms[0], "the load"), self._solver.norms.norm
        error, misfit = solved.correction, 0.0
        if approximation is not None:
            values, misfit = self._admissible(approximation)
            error = (solved.response + self.problem.lift - values) + solved.correction
        reducible = np.sqrt(self._diffusion.energies(error))
        enclosure = factorized_enclosure(norm(reducible), solved.flux)
        margin = solved.quadrature + solved.algebra + misfit
        ends = relative([enclosure.lower, enclosure.upper], [solved.least, solved.scale])
        indicators = cell_constants(self._diffusion.cells, np.hypot(reducible, solved.indicators), "indicators")
        return ErrorBound(
            lower=max(enclosure.lower - margin, 0.0),
            upper=enclosure.upper + margin,
            relative=float(ends.max() + relative(margin, solved.least)),
            discretization=solved.flux,
            oscillation=solved.oscillation,
            quadrature=solved.quadrature,
            indicators=indicators,
        )

    def resolve(self, loads: Loads, tol: float = 0.0) -> Resolution:
        """Solve and bound each load. One counts as resolved if its bound is within `tol`, or is rounding."""
        unknowns, forms = self.problem.unknowns, read_forms(loads)
        vectors, responses = (GrowingBlock(unknowns.local_size, unknowns.dtype, len(forms)) for _ in range(2))
        sizes, scales, fluxes, margins = np.zeros((4, len(forms)))
        indicators = np.zeros(len(self._diffusion.volumes))
        for i, form in enumerate(forms):
            solved = self._solver.solve(form, f"load {i}")
            vectors.append(solved.load[:, None])
            responses.append(solved.response[:, None])
            fixed = relative(solved.algebra + solved.drift, solved.least)  # which no finer mesh would lessen
            margin = fixed + relative(solved.quadrature, solved.least)
            sizes[i], scales[i], fluxes[i], margins[i] = solved.size, solved.scale, solved.flux, margin
            reachable = max(tol, 2 * fixed if solved.least else 0)
            if relative(solved.flux, solved.scale) + margin > reachable:
                scale = max(solved.scale, solved.flux, solved.quadrature, solved.algebra)
                indicators += (np.hypot(solved.indicators, solved.open_shares) / scale) ** 2
        return Resolution(vectors.array, responses.array, sizes, scales, fluxes, margins, indicators)

    def nodal_energies(self, functions: Iterable[NDArray]) -> NDArray:
        """The functions' summed energy in each cell, shared equally among its unknowns."""
        energies = sum((self._diffusion.energies(values) for values in functions), 0 * self._diffusion.volumes)
        return self._diffusion.sum_into_nodes(energies[:, None] / self._diffusion.reference.source_size).real

    def _admissible(self, function: fd.Function) -> tuple[NDArray, float]:
        """Its unknowns with exactly the Dirichlet values, and a bound on the energy of that change."""
        problem, degree = self.problem, self._diffusion.reference.degree
        is_lagrange = isinstance(function, fd.Function) and function.ufl_element().family() == "Lagrange"
        if not (is_lagrange and function.ufl_element().degree() <= degree and is_cellwise_polynomial(function)):
            raise ValueError(f"the approximation must be a Lagrange Function of degree at most {degree}")
        values, rows = problem.unknowns.functions(function)[:, 0].copy(), problem.constraints.rows
        change = np.zeros_like(values)
        change[rows], values[rows] = values[rows] - problem.lift[rows], problem.lift[rows]
        defect, size = largest_entries(problem.comm, np.column_stack([change, values]))
        if defect > 1e-12 * size:
            raise ValueError("the approximation does not take the Dirichlet values, so no majorant applies to it")
        misfits = np.sqrt(self._diffusion.energies(change))
        if function.function_space() != problem.function_space:  # it was interpolated
            misfits += self._diffusion.nodal_norms(4 * EPSILON * np.abs(self._diffusion.on_cells(values)).max(axis=1))
        return values, self._solver.norms.norm(misfits)

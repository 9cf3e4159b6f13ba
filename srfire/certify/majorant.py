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
from ..problem import Problem, require_problem
from .continuum import factorized_enclosure
from .flux.data import read_forms
from .flux.diffusion import Diffusion
from .flux.patches import bottleneck
from .flux.solution import BoundingSolver, relative

_HARMLESS_BOTTLENECK = 4.0


@dataclass(frozen=True)
class ErrorBound:
    """How far an approximation v is from the PDE's solution u, in the energy norm. Made by `Majorant.bound`.

    Attributes:
        lower, upper: lower <= |u - v| <= upper. Both allow for the algebraic error and rounding, which seldom show.
        relative: |u - v| <= relative |u|.
        discretization: the part of `upper` that no function on this mesh can remove.
        oscillation: the part of `discretization` that comes from data beyond the elements' polynomials.
        quadrature: what an enclosure of the data leaves open. It widens both ends, and is zero for polynomial data.
        indicators: a DG 0 Function, whose squares sum to the square of `upper` without those allowances.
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
    """How well a mesh resolves some loads. Made by `Majorant.resolve`.

    With u the PDE's solution and u_h the discrete one, an approximation with |u_h - v| <= e size has
    |u - v| / |u| <= sqrt((e size)^2 + flux^2) / scale + margin.

    Attributes:
        loads: this rank's rows of the assembled loads, a column for each.
        responses: the same of their full discrete solutions, less the lift of the Dirichlet data.
        sizes: for each load, an upper bound on |u_h|.
        scales: for each load, what makes a bound relative to |u|.
        fluxes: for each load, the bound on |u - u_h|.
        margins: for each load, the relative allowance for the data's enclosure, the algebraic error and rounding.
        indicators: for each owned cell, its squared part in the relative bounds, summed over the unresolved loads.
    """

    loads: Block
    responses: Block
    sizes: NDArray
    scales: NDArray
    fluxes: NDArray
    margins: NDArray
    indicators: NDArray

    def total(self, errors: NDArray | float) -> NDArray:
        """Turn errors against the discrete solutions into errors against the PDE's.

        Args:
            errors: bounds on |u_h - v| / size, for each load or one for all.

        Returns:
            For each load, a bound on |u - v| / |u|.
        """
        return relative(np.hypot(errors * self.sizes, self.fluxes), self.scales) + self.margins

    def allowed(self, tol: float) -> NDArray:
        """The inverse of `total`.

        Args:
            tol: the relative error to reach, against the PDE's solutions.

        Returns:
            For each load, the largest error against the discrete solution that meets `tol`. Where the mesh alone is
            past `tol`, it is the error that adds 3% to the mesh's share.
        """
        room = np.maximum(tol - self.margins, 0) * self.scales
        left = room * np.sqrt(np.maximum(1 - ratio(self.fluxes, room) ** 2, 0))
        return ratio(np.where(left > 0, left, self.fluxes / 4), self.sizes)


class Majorant:
    """A guaranteed bound on the energy distance from an approximation v to a diffusion problem's exact solution u.

    |u - v|^2 <= |u_h - v|^2 + |g|^2, where g represents the residual of the discrete solution u_h. It is a field
    against a test function's gradient, and also a source and a boundary flux where the norm has a reaction or a Robin
    term.

    Args:
        problem: -div(K grad u) + c u in the energy geometry, with Dirichlet, Neumann or Robin conditions, in Lagrange
            elements on triangles or tetrahedra. The coefficients must be constant on each cell, and the space must hold
            the Dirichlet data exactly.
        local: whether g comes from the patches around the vertices, at a cost linear in the mesh. Otherwise it is the
            least Raviart-Thomas field, which costs a factorization. The default is local, unless the problem has a
            direct solver and conductive cells meet only at a vertex, where the local bound is loose by the root of
            their contrast.

    Raises:
        TypeError: if `problem` is not a `Problem`.
        ValueError: if it is of any other kind than the above, or its coefficients have changed since it was built.
    """

    def __init__(self, problem: Problem, *, local: bool | None = None) -> None:
        require_problem(problem)
        self.problem, self._diffusion = problem, Diffusion(problem)
        if local is None:
            local = not problem.system.direct or bottleneck(self._diffusion) <= _HARMLESS_BOTTLENECK
        self.local = bool(local)
        self._solver = BoundingSolver(problem, self._diffusion, local=self.local)

    def bound(self, load: Load, approximation: fd.Function | None = None) -> ErrorBound:
        """Bound one approximation's error. It costs a full solve and a flux, or a few of each.

        Args:
            load: a linear UFL form. An assembled load has lost the PDE's data.
            approximation: a Lagrange Function in the problem's space or a coarser one, with the Dirichlet values. The
                default is the full discrete solution.

        Returns:
            Both ends of the error, its parts, and an indicator for each cell.

        Raises:
            TypeError: if the load is not a UFL form.
            ValueError: if there is not exactly one load, its data are not provably square integrable, it has a term
                that no diffusion problem has, or the approximation is not as above.
        """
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
        """Solve for each of some loads, and bound the error of each discrete solution.

        Args:
            loads: linear UFL forms.
            tol: a load counts as resolved, and adds nothing to the indicators, if its relative bound is within this or
                is mere rounding.

        Returns:
            The solutions and their bounds, with indicators of where to refine the mesh.

        Raises:
            TypeError, ValueError: for a load that `bound` refuses.
        """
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
        """Find where some functions have their energy.

        Args:
            functions: each as an array of this rank's unknowns.

        Returns:
            For each owned unknown, its share of the functions' summed a(v, v). A cell's unknowns share equally.
        """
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

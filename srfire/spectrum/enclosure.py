"""An interval that holds the lowest eigenvalue, from an approximate eigenvector."""

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ..fem.conditions import Conditions
from ..fem.unknowns import Field
from ..linalg.solvers import Options
from ..support.arguments import real_in
from ..systems.building import Bilinear
from ..systems.options import SolverOptions
from .complement import Complement, Correction
from .gap import Gap
from .pencil import BoundedPencil, read_pencil
from .shells import Shells
from .shifts import Shifts


@dataclass(frozen=True)
class EigenvalueEnclosure:
    """An interval that holds the lowest eigenvalue. Made by `enclose_eigenvalue`.

    The inertia that proves the gap allows for its factors' rounding, as two solves with them estimate it.

    Attributes:
        lower, upper: its ends. lower = rayleigh - correction - floor.
        rayleigh: the vector's Rayleigh quotient.
        correction: a bound on how far that lies above the eigenvalue.
        floor: the rounding, which is added at both ends.
        gap, gap_upper: the operator's least eigenvalue on the vector's complement exceeds `rayleigh` by between these.
        iterations: of CG, for the correction.
        factorizations: how many the proof took.
        factor_entries: the size of one of them.
        is_conditional: whether the interval and the gap rest on the caller's `second_at_least`.
    """

    lower: float
    upper: float
    rayleigh: float
    correction: float
    floor: float
    gap: float
    gap_upper: float
    iterations: int
    factorizations: int = 0
    factor_entries: int = 0
    is_conditional: bool = False


@PETSc.Log.EventDecorator("srfire.enclose_eigenvalue")
def enclose_eigenvalue(
    operator: Bilinear,
    vector: Field,
    mass: Bilinear | None = None,
    bcs: Conditions = None,
    *,
    method: str = "lanczos",
    gap_tol: float = 1e-8,
    shift: float | None = None,
    second_at_least: float | None = None,
    solver_parameters: Options | None = None,
    options_prefix: str = "srfire_eigenvalue_",
) -> EigenvalueEnclosure:
    """Enclose the lowest eigenvalue of H x = lambda M x, far more tightly than the vector's Rayleigh quotient gives it.

    For a unit vector y with Rayleigh quotient rho and residual r, let C be H on the complement of y, let C - rho be at
    least g > 0, and let s = r* (C - rho)^-1 r. Then 2 s / (1 + sqrt(1 + 4 s / g)) <= rho - lambda <= s.

    Args:
        operator: H, as a SciPy or PETSc matrix or a bilinear form. It is Hermitian, or has a diagonal symmetrizer.
        vector: an approximate lowest eigenvector of the operator as given: an array, a Function or an expression.
        mass: M, positive definite. The default is the identity for a matrix, and the L2 product for a form.
        bcs: a form's Dirichlet conditions. Only their places count, and the vector's values there are ignored.
        method: how to bracket g. "lanczos" estimates it by SLEPc and then proves it; "bisection" is the paper's.
        gap_tol: the relative width of that bracket to aim for, in (0, 0.01].
        shift: precondition CG by H - (rho - shift) M. The default reuses the factors that proved the gap positive.
        second_at_least: a known lower bound on the second eigenvalue, for forms. It replaces the proof of the gap, so
            multigrid on H preconditions CG. On a MeshHierarchy that assembles only the coarsest level.
        solver_parameters: those that start with "ksp_" go to CG, and the others to the factorization or preconditioner.
        options_prefix: of those solvers, in PETSc's options database.

    Returns:
        The interval, with the quantities that prove it.

    Raises:
        ValueError: if no positive gap can be proved, as when the vector is near a higher mode or the lowest
            eigenvalue is repeated. Also if H has no symmetrizer, M is not positive definite, an argument is out of
            its range, `second_at_least` is seen to be wrong, or PETSc is a complex build.
        TypeError: if the operator is neither a matrix nor a form, or is a matrix and `second_at_least` is given.
    """
    if method not in ("lanczos", "bisection"):
        raise ValueError(f"method must be 'lanczos' or 'bisection', got {method!r}")
    gap_tol = real_in("gap_tol", gap_tol, 0, 0.01, open_below=True)
    shift = None if shift is None else real_in("shift", shift, 0, open_below=True)
    options = SolverOptions.read(solver_parameters, options_prefix)
    if second_at_least is not None:
        second = real_in("second_at_least", second_at_least, -np.inf)
        return _conditional(Shells(operator, vector, mass, bcs, options), second, shift, options)
    pencil = read_pencil(operator, vector, mass, bcs)
    complement, shifts = Complement(pencil), Shifts(pencil, options)
    rho = complement.rayleigh
    if pencil.operator.size == pencil.vectors.shape[1]:  # the complement is empty
        none = Correction(value=0.0, residual=0.0, length=0.0, iterations=0, solution=complement.residual)
        return _enclosure(rho, none, gap=np.inf, gap_upper=np.inf, bounded=shifts)

    gap = Gap(complement, shifts, gap_tol)
    if method == "lanczos":
        gap.estimate()
    if shift is not None:
        gap.precondition_with(rho - shift / pencil.unit)
    correction = complement.correction(gap.inverse, (gap.upper - rho) * shifts.least_mass, options)
    gap.narrow()
    found = _enclosure(rho, correction, gap.lower - rho, gap.upper - rho, shifts)
    return replace(found, factorizations=shifts.factorizations, factor_entries=shifts.factors.entries)


def _conditional(shells: Shells, second: float, shift: float | None, options: SolverOptions) -> EigenvalueEnclosure:
    """By Ky Fan, rho and the least eigenvalue of C add up to at least the two lowest eigenvalues."""
    complement, unit = Complement(shells.pencil), shells.pencil.unit
    rho, second = complement.rayleigh, second / unit
    too_low = f"second_at_least proves no gap: it must lie further above the Rayleigh quotient {unit * rho:.10g}"
    if second <= rho:
        raise ValueError(too_low)
    precondition = complement.preconditioner(shells.inverse(0.0 if shift is None else unit * rho - shift))
    options = replace(options, parameters={"ksp_max_it": 500} | options.parameters)
    correction = complement.correction(precondition, (second - rho) * shells.least_mass, options)
    gap = shells.temple(complement, complement.vectors - correction.solution, second) + second - 2 * rho
    if not gap > 0:
        raise ValueError(f"{too_low}, or else CG did not converge in its {correction.iterations} iterations")
    gap_upper = complement.quotient(correction.solution) - rho if correction.length else np.inf
    if gap > gap_upper + 4 * shells.floor(rho + gap_upper):
        raise ValueError(f"second_at_least is wrong: the second eigenvalue is below {unit * second:.10g}")
    return replace(_enclosure(rho, correction, gap, gap_upper, shells), is_conditional=True)


def _enclosure(
    rho: float, correction: Correction, gap: float, gap_upper: float, bounded: BoundedPencil
) -> EigenvalueEnclosure:
    """The computed rho and r are exact for an operator within the floor of H, so the theorem is applied to that."""
    floor, unit = bounded.floor(rho), bounded.pencil.unit
    gap, gap_upper = gap - 2 * floor, gap_upper + 2 * floor
    if gap <= 0:
        raise ValueError(f"the vector has no positive gap above the rounding floor of {unit * floor:.2g}")
    residual = correction.residual / np.sqrt(bounded.least_mass) + floor * correction.length
    least, most = max(correction.value, 0), max(correction.value + residual**2 / gap, 0)
    floor *= 1 + correction.length**2  # the product with x is rounded too
    return EigenvalueEnclosure(
        lower=float(unit * (rho - most - floor)),
        upper=float(unit * (rho - 2 * least / (1 + np.sqrt(1 + 4 * least / gap)) + floor)),
        rayleigh=unit * rho,
        correction=float(unit * most),
        floor=float(unit * floor),
        gap=float(unit * gap),
        gap_upper=float(unit * gap_upper),
        iterations=correction.iterations,
    )

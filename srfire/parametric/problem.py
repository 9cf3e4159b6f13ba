"""A linear problem some of whose Constants vary, with the affine terms that were found in its forms."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING

import firedrake as fd
import ufl
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from ..fem.conditions import Conditions, conditions_on
from ..fem.constraints import Nullspace
from ..fem.forms import Expression
from ..fem.unknowns import Load
from ..linalg.pairs import NATIVE_COMPLEX
from ..linalg.solvers import Options
from ..problem import Problem
from ..runtime.parameters import Box, Parameter, Values
from .reading.affine import AffineProblem
from .reading.given import LOAD, GivenForms

if TYPE_CHECKING:
    from .for_pymor import PymorModel

MAX_PARAMETERS = 1000


@dataclass(frozen=True)
class Range:
    """The values that a Constant may take. `ParametricProblem` checks it, so that an error can name the parameter.

    Args:
        constant: a scalar, vector or tensor, each of whose components varies on its own.
        low, high: numbers, or arrays of the Constant's shape.
        log: spread the training values evenly in the logarithm, as suits a range of several decades.
    """

    constant: fd.Constant
    low: ArrayLike
    high: ArrayLike
    _: KW_ONLY
    log: bool = False


class ParametricProblem:
    """Find u with a(u, v; mu) = L(v; mu) for all v, for any values mu of some Constants.

    The form must be symmetric and coercive throughout the ranges, or else have a `norm`. Construction finds the affine
    terms of the forms in their UFL: functions of the parameters times parts that hold none. What is left is sampled at
    the quadrature points, for `reduce` to interpolate. It checks both against the forms at random values, and sets up a
    solver at the centre of the ranges. It never writes to the Constants. The full problem is the one whose matrix and
    vectors `firedrake.assemble` gives.

    Args:
        a: a bilinear form.
        L: a linear form or a Cofunction, one column of `point_loads`, or 0.
        bcs: Dirichlet conditions, whose data must be affine.
        parameters: the `Range` of each Constant that varies, by a name of your choice.
        outputs: linear functionals of the solution, by name, each given as `L` is, or in the trial function.
        norm: an inner product on the solutions, for a form that has no energy. Errors are then relative in it. If it
            holds parameters, it is taken at the centre of the ranges.
        deformation: the physical point, as a vector in the mesh's SpatialCoordinate and the parameters. The full
            problem is then that of the forms on the mesh with its nodes moved there. It must fold no cell.
        cache, ensemble, solver_parameters, options_prefix, nullspace, mat_type, form_compiler_parameters: as for
            `Problem`. The terms are matrix-free, unless the solver is direct or `mat_type` is "aij". With "matfree"
            they always are.

    Attributes:
        function_space: of the solutions.
        terms: how many affine ones the form has.

    Raises:
        TypeError, ValueError: for a bad range, a Constant that nothing uses, a term that can be neither split nor
            sampled, a form without a norm that is not symmetric or not coercive at the centre, a deformation that
            folds a cell, or a complex PETSc build.
    """

    @no_annotations
    def __init__(
        self,
        a: ufl.Form,
        L: Load | int,
        bcs: Conditions = None,
        *,
        parameters: Mapping[str, Range],
        outputs: Mapping[str, Load] | None = None,
        norm: ufl.Form | None = None,
        deformation: Expression | None = None,
        cache: str | os.PathLike | None = None,
        ensemble: fd.Ensemble | None = None,
        solver_parameters: Options | None = None,
        options_prefix: str | None = None,
        nullspace: Nullspace = None,
        mat_type: str | None = None,
        form_compiler_parameters: Options | None = None,
    ) -> None:
        check_forms(a, norm)
        self.function_space = a.arguments()[1].function_space()
        problem_of = partial(
            Problem,
            cache=cache,
            ensemble=ensemble,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            nullspace=nullspace,
            mat_type=mat_type,
            form_compiler_parameters=form_compiler_parameters,
        )
        self._given = GivenForms(
            *read_ranges(parameters),
            form=a,
            norm=norm,
            deformation=deformation,
            nullspace=nullspace,
            load=L,
            bcs=conditions_on(self.function_space, bcs),
            outputs=read_outputs(outputs),
            compiler_parameters=form_compiler_parameters,
            mat_type=mat_type,
            problem_of=problem_of,
        )
        self._affine = AffineProblem.of(self._given)
        self._reference, self.terms = self._affine.reference, len(self._affine.form_terms)

    def __repr__(self) -> str:
        return f"<ParametricProblem with {self.terms} terms in {', '.join(p.name for p in self._given.box.parameters)}>"

    @no_annotations
    def solve(self, values: Values) -> fd.Function:
        """Assemble and solve the full problem.

        Args:
            values: for each parameter's name, a number or an array of its Constant's shape.

        Returns:
            The full discrete solution.

        Raises:
            TypeError, ValueError: for a bad value, or a form that is not coercive there, or with a norm singular.
        """
        row = self._given.box.row(values)
        return self._given.problem_at(row, homogeneous=False).solve(self._given.at(self._given.sides[LOAD], row))

    def to_pymor(self) -> "PymorModel":
        """The problem as pyMOR's `StationaryModel`, over our distributed blocks and operators. It needs pyMOR.

        Its solutions lack the Dirichlet data, which its `as_function(solution, mu)` adds. Its product `reference` is
        the `norm`, or else the energy at the centre of the ranges. What is not affine is exact, and not interpolated.
        """
        from .for_pymor import full_model

        self._given.require_unchanged()
        return full_model(self._affine)


def check_forms(a: ufl.Form, norm: ufl.Form | None) -> None:
    if NATIVE_COMPLEX:
        raise ValueError("a ParametricProblem needs a real PETSc build")
    if not isinstance(a, ufl.Form) or len(a.arguments()) != 2:
        raise TypeError("a ParametricProblem needs a bilinear UFL form, and then its load")
    if norm is not None and not (isinstance(norm, ufl.Form) and norm.arguments() == a.arguments()):
        raise TypeError("norm must be a bilinear UFL form in the same test and trial functions as the form")


def read_ranges(parameters: Mapping[str, Range]) -> tuple[Box, list[fd.Constant]]:
    if not isinstance(parameters, Mapping):
        raise TypeError(f"parameters must be a dict of Ranges, got {type(parameters).__name__}")
    if not parameters:
        raise ValueError("there are no parameters: for a fixed form, use Problem and refine")
    owners: dict[fd.Constant, str] = {}
    for name, given in parameters.items():
        if not (isinstance(name, str) and isinstance(given, Range) and isinstance(given.constant, fd.Constant)):
            raise TypeError(f"the parameter {name!r} must be a name with a srfire.Range of a firedrake.Constant")
        if owners.setdefault(given.constant, name) != name:
            raise ValueError(f"the parameters {owners[given.constant]!r} and {name!r} have the same Constant")
    if (count := sum(constant.values().size for constant in owners)) > MAX_PARAMETERS:
        raise ValueError(f"the parameters have {count:,} components, which is past the limit of {MAX_PARAMETERS:,}")
    ranges = [Parameter.checked(name, r.constant.ufl_shape, r.low, r.high, r.log) for name, r in parameters.items()]
    return Box(ranges), list(owners)


def read_outputs(outputs: Mapping[str, Load] | None) -> Mapping[str, Load]:
    if not isinstance(outputs, Mapping | None) or not all(isinstance(name, str) for name in outputs or {}):
        raise TypeError("outputs must be a dict of linear forms, by name")
    return outputs or {}

"""A parametric problem as the user wrote it, and the same at some values. The user's Constants are never written to."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TypeVar

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import NDArray
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from ...fem.conditions import prescribed
from ...fem.constraints import Nullspace
from ...fem.forms import Expression
from ...fem.quadrature import with_fixed_quadrature
from ...fem.unknowns import Load
from ...fem.watch import FormWatch
from ...geometry import TestNorm
from ...linalg.solvers import NotDefinite, Options
from ...problem import Problem
from ...runtime.parameters import Box
from ..shapes.deformation import Deformation
from .recording import Symbol

Piece = TypeVar("Piece")

LOAD, DATA = "the load", "the Dirichlet data"


class GivenForms:
    """`constants` are in the order of the box. `sides` has the load and the outputs, by what messages call them.

    With a `deformation`, the forms and the conditions are those that it pulls back to the fixed mesh. A parameter
    counts as used if it is `also_in` something else.
    """

    def __init__(
        self,
        box: Box,
        constants: list[fd.Constant],
        *,
        form: ufl.Form,
        norm: ufl.Form | None,
        deformation: Expression | None,
        nullspace: Nullspace,
        load: Load | int,
        bcs: list[fd.DirichletBC],
        outputs: Mapping[str, Load],
        compiler_parameters: Options | None,
        mat_type: str | None,
        problem_of: Callable[..., Problem],
        also_in: Iterable[object] = (),
    ) -> None:
        self.box, self.form, self.bcs, self.outputs = box, form, bcs, list(outputs)
        self.compiler_parameters, self.mat_type, self.nullspace = compiler_parameters, mat_type, nullspace
        self._constants, self._problem_of = constants, problem_of
        sides = {LOAD: load} | {f"the output {name!r}": output for name, output in outputs.items()}
        self.sides = {name: _as_load(side) for name, side in sides.items()}
        pieces = [form, deformation, *self.sides.values(), *map(prescribed, bcs), *also_in]
        used = set().union(*map(_constants_in, pieces))
        for constant, (name, *_) in zip(constants, box.parameters, strict=True):
            if constant not in used:
                raise ValueError(f"the Constant of the parameter {name!r} is in no form, output or boundary condition")

        self.centre = box.from_unit(np.full(box.size, 0.5))
        forms = [piece for piece in (form, norm, *self.sides.values()) if isinstance(piece, ufl.Form)]
        self.deformation = None
        if deformation is not None:
            mesh = form.arguments()[1].function_space()[0].mesh()
            self.deformation = moving = Deformation(deformation, mesh, self)
            forms.append(ufl.inner(deformation, deformation) * ufl.dx(mesh))  # so that its data are watched too
            self.form, norm = moving.pulled_back(form), None if norm is None else moving.pulled_back(norm)
            self.sides = {name: moving.pulled_back(side) for name, side in self.sides.items()}
            self.bcs = list(map(moving.condition, bcs))
        self._fixed_form = with_fixed_quadrature(self.form, compiler_parameters)
        self.norm = None if norm is None else self.at(norm, self.centre)
        self._watch = FormWatch([self.at(piece, self.centre) for piece in forms], self.conditions_at(self.centre))

    def require_unchanged(self) -> None:
        """The parameters' own Constants may change: nothing reads them."""
        self._watch.require_unchanged()

    @property
    def components(self) -> list[Expression]:
        """Of the parameters' Constants, in the order of a row."""
        return [c[index] if index else c for c in self._constants for index in np.ndindex(c.ufl_shape)]

    def varies(self, piece: object) -> bool:
        return not _constants_in(piece).isdisjoint(self._constants)

    def at(self, piece: Piece, row: NDArray) -> Piece:
        """A form or an expression, with new Constants that hold the row's values."""
        return self._with(piece, map(fd.Constant, self.box.named(row).values()))

    def symbolic(self, piece: ufl.Form | Expression) -> ufl.Form | Expression:
        """With a `Symbol` for each component of each parameter."""
        return self._with(map_integrand_dags(_shield_erf, piece), self._symbols)

    def problem_at(self, row: NDArray, *, homogeneous: bool) -> Problem:
        self.require_unchanged()
        if self.deformation:
            self.deformation.require_unfolded(row)
        bcs = fd.homogenize(self.bcs) if homogeneous else self.conditions_at(row)
        geometry = None if self.norm is None else TestNorm(self.norm)
        try:
            return self._problem_of(self.at(self._fixed_form, row), bcs, geometry=geometry)
        except NotDefinite as error:
            raise error.renamed(f"at {self.box.in_words(row)} the form") from error

    def reference_at(self, row: NDArray) -> Problem:
        """The problem of X, with no Dirichlet data: the form at the row, or else the norm, which has its own solver."""
        reference = self.problem_at(row, homogeneous=True) if self.norm is None else self._norm_problem(row)
        if self.deformation:  # far from the origin, the moved nodes' last digits outweigh all other rounding
            reference.geometry.rounding = max(reference.geometry.rounding, self.deformation.rounding)
        return reference

    def _norm_problem(self, row: NDArray) -> Problem:
        if self.deformation:
            self.deformation.require_unfolded(row)
        try:
            own = {"solver_parameters": None, "options_prefix": None, "nullspace": None}
            return self._problem_of(self.norm, fd.homogenize(self.bcs), **own)
        except NotDefinite as error:
            raise error.renamed("the norm") from error

    def conditions_at(self, row: NDArray) -> list[fd.DirichletBC]:
        return [bc.reconstruct(g=self.at(prescribed(bc), row)) for bc in self.bcs]

    def _with(self, piece: Piece, stand_ins: Iterable[Expression]) -> Piece:
        if not self.varies(piece):
            return piece
        if isinstance(piece, ufl.FormSum):
            kept, pairs = list(stand_ins), zip(piece.components(), piece.weights(), strict=True)
            return ufl.FormSum(*((self._with(part, kept), self._with(weight, kept)) for part, weight in pairs))
        return ufl.replace(piece, dict(zip(self._constants, stand_ins, strict=True)))

    @cached_property
    def _symbols(self) -> list[Expression]:
        found = []
        for name, columns in self.box.named(np.arange(self.box.size)).items():
            entries = np.empty(columns.shape, object)
            for index in np.ndindex(columns.shape):
                entries[index] = Symbol(f"{name}{list(index) if index else ''}", int(columns[index]))
            found.append(ufl.as_tensor(entries.tolist()) if columns.shape else entries[()])
        return found


def _shield_erf(node: Expression, *operands: Expression) -> Expression:
    """UFL takes a bare Constant in an erf for a number, and a component becomes one when a `Symbol` stands in."""
    if isinstance(node, ufl.classes.Erf):
        return ufl.erf(ufl.real(*operands))
    return MultiFunction.reuse_if_untouched(None, node, *operands)


def _as_load(side: Load | int) -> Load:
    """Zero is an empty form. An output is a functional of the solution, so it may be written in the trial function."""
    if isinstance(side, ufl.ZeroBaseForm) or (isinstance(side, int) and side == 0):
        return ufl.Form([])
    if isinstance(side, ufl.Form) and [argument.number() for argument in side.arguments()] == [1]:
        (trial,) = side.arguments()
        return ufl.replace(side, {trial: fd.TestFunction(trial.function_space())})
    return side


def _constants_in(piece: object) -> set[fd.Constant]:
    if isinstance(piece, ufl.FormSum):
        return set().union(*map(_constants_in, (*piece.components(), *piece.weights())))
    if isinstance(piece, ufl.Form | ufl.classes.Expr):
        return ufl.algorithms.analysis.extract_type(piece, fd.Constant)
    return set()

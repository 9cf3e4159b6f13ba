"""The fixed parts of a problem's terms, as operators and vectors. Parts that are multiples of each other become one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from ...fem.conditions import prescribed
from ...fem.form_operator import Action, FormOperator
from ...fem.forms import Expression, field_blocks
from ...fem.quadrature import lowered, with_fixed_quadrature
from ...fem.spaces import field_rows
from ...fem.unknowns import Load, dense
from ...fem.values import values_of
from ...linalg.blocks import Block, column_scales, inner
from ...linalg.dense import EPSILON, adjoint
from ...linalg.noise import check_normals
from ...linalg.operators import MatrixOperator, Operator, from_local_rows, local_rows
from ...linalg.parallel import anywhere
from ...problem import Problem
from .given import DATA, GivenForms
from .recording import Recorder
from .sampled import Sampled, sample
from .separation import Monomial, Separator

Part = TypeVar("Part")

THE_FORM = "the form"
_SAMPLES = 3
_EQUAL = 16 * EPSILON  # of a row's size. A larger difference than rounding would have to enter the bounds.
_ASYMMETRY = 1e-11


@dataclass(frozen=True)
class Term(Generic[Part]):
    """`coefficient` is a place in the recorder, and `print` a block that is linear in the part and identifies it."""

    coefficient: int
    part: Part
    print: Block


@dataclass(frozen=True)
class FormPart:
    """The operator has no boundary conditions, so that it also acts on the lifts."""

    form: ufl.Form
    operator: Operator


class TermReader:
    """Splits a problem's pieces.

    An operator's print is its product with `samples`, in the scale in which the reference has a unit diagonal. What
    is not affine goes to `sampled`.
    """

    def __init__(self, given: GivenForms, reference: Problem) -> None:
        self.recorder, self._given, self._reference = Recorder(), given, reference
        self.sampled: list[Sampled] = []
        system = reference.system
        # Beside a factorization the terms' entries cost little, and a term on a few cells then touches only those.
        self._assembles = isinstance(system.stored, MatrixOperator) or (system.direct and given.mat_type is None)
        self.diagonal = whole_diagonal(reference)
        self._roots = np.sqrt(np.where(self.diagonal > 0, self.diagonal, 1))[:, None]
        self.samples = check_normals(reference.operator.rows, _SAMPLES)

    def print_of(self, form: ufl.Form) -> Block:
        """Its first column. The form acts block by block, since that is how Firedrake would integrate its matrix."""
        rows, sample = field_rows(self._reference.function_space), self.samples[:, :1] / self._roots
        image: Block = np.zeros(sample.shape)
        for (test, trial), block in field_blocks(form).items():
            image[rows[test]] += Action(block, self._given.compiler_parameters)(sample[rows[trial]])
        return image / self._roots

    def bilinear(self, form: ufl.Form, name: str = THE_FORM) -> list[Term[FormPart]]:
        parts = self._split(form, name).items()
        return self._merged((self.form_term(self.recorder.product(key), part) for key, part in parts), name)

    def form_term(self, coefficient: int, part: ufl.Form) -> Term[FormPart]:
        operator: Operator = FormOperator(part, (), self._given.compiler_parameters)
        if self._assembles:
            operator = _without_zeros(operator)
        return Term(coefficient, FormPart(part, operator), operator.apply(self.samples / self._roots) / self._roots)

    def row_sizes(self, term: Term[FormPart]) -> NDArray:
        """Of its entries, in the units of `diagonal`."""
        return np.abs(term.print).mean(axis=1) * self.diagonal

    def is_symmetric(self, image: Block) -> bool:
        """Of the operator that has this print."""
        comm = self._reference.comm
        gram = inner(comm, self.samples, image) / column_scales(comm, image).max()
        return bool(np.abs(gram - adjoint(gram)).max() <= _ASYMMETRY * np.sqrt(self._reference.operator.size))

    def linear(self, load: Load, name: str) -> list[Term[NDArray]]:
        """Of a load or an output."""
        vectors = ((coefficient, self.vector_of(part, name)) for coefficient, part in self._linear_parts(load, name))
        return self._merged((Term(coefficient, vector[:, 0], vector) for coefficient, vector in vectors), name)

    def vector_of(self, load: Load, name: str) -> Block:
        try:
            block = np.array(dense(self._reference.unknowns.loads(load)))
        except (TypeError, ValueError) as error:
            raise type(error)(str(error).replace("load 0", name)) from error
        if block.shape[1] != 1:
            raise ValueError(f"{name} must be one linear form, but has {block.shape[1]}")
        return block

    def boundary(self, bcs: list[fd.DirichletBC]) -> list[Term[NDArray]]:
        separator, terms = Separator(self.recorder, DATA), []
        split = [separator.terms(self._symbolic(prescribed(bc))) for bc in bcs]
        for monomial in dict.fromkeys(monomial for parts in split for monomial in parts):
            data = self.data_of(bc.reconstruct(g=parts.get(monomial, 0)) for bc, parts in zip(bcs, split, strict=True))
            terms.append(Term(self.recorder.product(monomial), data[:, 0], data))
        return self._merged(terms, DATA)

    def data_of(self, bcs: Iterable[fd.DirichletBC]) -> Block:
        """One column, which is zero but on the Dirichlet rows. Where two conditions meet, the later one holds."""
        data = fd.Function(self._reference.function_space)
        for bc in bcs:
            bc.apply(data)
        return values_of(data)[:, None].copy()

    def _symbolic(self, item: ufl.Form | Expression) -> ufl.Form | Expression:
        return lowered(self._given.symbolic(item))

    def _split(self, form: ufl.Form, name: str, weight: Expression | None = None) -> dict[Monomial, ufl.Form]:
        """Only what is sampled takes the `weight`."""
        parameters = self._given.compiler_parameters
        terms, rests = Separator(self.recorder, name).forms(self._symbolic(with_fixed_quadrature(form, parameters)))
        for rest in rests:
            if weight is not None:
                rest = rest._replace(integral=rest.integral.reconstruct(weight * rest.integral.integrand()))
            self.sampled += sample(name, rest, self._given.box, parameters)
        return terms

    def _linear_parts(self, load: Load, name: str, outer: Expression | None = None) -> Iterable[tuple[int, Load]]:
        if isinstance(load, ufl.Form):
            yield from ((self.recorder.product(key), part) for key, part in self._split(load, name, outer).items())
        elif isinstance(load, ufl.FormSum):
            for component, given in zip(load.components(), load.weights(), strict=True):
                factor = self.recorder.expression(weight := self._symbolic(ufl.as_ufl(given)))
                for coefficient, part in self._linear_parts(component, name, weight):
                    yield self.recorder.step("product", factor, coefficient), part
        else:
            yield self.recorder.number(1), load

    def _merged(self, terms: Iterable[Term[Part]], name: str) -> list[Term[Part]]:
        comm, kept = self._reference.comm, list[Term[Part]]()
        for term in terms:
            if anywhere(comm, not np.isfinite(term.print).all()):
                raise ValueError(f"a term of {name} is not finite: a coefficient holds a NaN or an infinity")
            if not anywhere(comm, term.print.any()):
                continue
            for number, known in enumerate(kept):
                if factor := _multiple(comm, term.print, known.print):
                    total = self.recorder.step("sum", known.coefficient, self.recorder.scaled(term.coefficient, factor))
                    kept[number] = Term(total, known.part, known.print)
                    break
            else:
                kept.append(term)
        return kept


def whole_diagonal(problem: Problem) -> NDArray:
    """Of the form without its boundary conditions."""
    forms = problem.system.forms
    assert forms is not None
    return np.abs(FormOperator(forms.form, (), forms.compiler_parameters).diagonal())


def _multiple(comm: MPI.Intracomm, block: Block, other: Block) -> float:
    """The c with block = c other in every row, to rounding; or 0 if there is none."""
    largest = np.argmax(np.abs(other).ravel()) if other.size else None
    pairs = comm.allgather((0.0, 0.0) if largest is None else (other.flat[largest], block.flat[largest]))
    known, new = max(pairs, key=lambda pair: abs(pair[0]))
    factor = float(new / known)
    if not factor:
        return 0.0
    defects = np.abs(block - factor * other)
    return 0.0 if anywhere(comm, np.any(defects > _EQUAL * np.abs(block).max(axis=1, keepdims=True))) else factor


def _without_zeros(operator: Operator) -> MatrixOperator:
    rows = local_rows(operator.assembled())
    rows.eliminate_zeros()
    return MatrixOperator(from_local_rows(operator.comm, rows, operator.local_size))

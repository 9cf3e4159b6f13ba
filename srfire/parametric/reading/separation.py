"""Split a UFL expression into terms: a function of the parameters alone, times a part that holds none.

An expression is *fixed* if it holds no parameter, and *uniform* if it holds nothing that lives on a mesh. A uniform sum
or function is kept whole, as an *atom*, so that 1.1 + sin(mu) stays one positive coefficient. A term's coefficient is a
*monomial* in the atoms. Terms with equal monomials are one term, which is an identity at any values, in range or not.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from itertools import product
from typing import NamedTuple, TypeAlias

import ufl
from ufl import classes

from ...fem.forms import Expression
from .recording import Recorder, Symbol
from .regions import regions_in

Monomial: TypeAlias = tuple[tuple[int, int], ...]  # the atoms' places in the recorder, in order, with their powers
Terms: TypeAlias = dict[Monomial, Expression]

MAX_TERMS = 256
_SHOWN = 200  # characters of an expression in a message
# Linear in their first operand. Any other operand is an index.
_LINEAR = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Conj,
    classes.Real,
    classes.CellAvg,
    classes.FacetAvg,
)


class NotAffine(ValueError):
    """An expression is no short sum of terms."""


class Rest(NamedTuple):
    """What is left of an integral without its affine terms, and why."""

    integral: ufl.Integral
    reason: str


class Separator:
    """`name` is what a message calls the thing that is split. Expressions must be lowered, with `Symbol`s in them."""

    def __init__(self, recorder: Recorder, name: str) -> None:
        self._recorder, self._name = recorder, name
        self.terms: Callable[[Expression], Terms] = cache(self._terms)
        self._is_fixed = holds_no(lambda terminal: isinstance(terminal, Symbol))
        self._is_uniform = holds_no(is_on_mesh)

    def forms(self, form: ufl.Form) -> tuple[dict[Monomial, ufl.Form], list[Rest]]:
        """Each term keeps the measures of the integrals that it comes from."""
        integrals, rests = defaultdict(list), []
        for integral in form.integrals():
            terms, left = list[tuple[Monomial, Expression]](), list[tuple[Expression, NotAffine]]()
            for summand in summands(integral.integrand()):
                try:
                    terms += self.terms(summand).items()
                except NotAffine as error:
                    left.append((summand, error))
            if left:
                rests.append(Rest(integral.reconstruct(sum(summand for summand, _ in left)), str(left[0][1])))
            # Where nothing is left, the parts keep the shape that the user gave them.
            for monomial, part in (self._summed(terms) if left else self.terms(integral.integrand())).items():
                integrals[monomial].append(integral.reconstruct(part))
        self._require_few(len(integrals))
        return {monomial: ufl.Form(parts) for monomial, parts in integrals.items()}, rests

    def _terms(self, node: Expression) -> Terms:
        if self._is_fixed(node):
            return self._summed([((), node)])
        operands = node.ufl_operands
        if isinstance(node, classes.Product):
            return self._product(*map(self.terms, operands))
        if isinstance(node, classes.Division):
            return self._product(self.terms(operands[0]), self._reciprocal(operands[1]))
        if isinstance(node, classes.Power) and (exponent := _whole_number(operands[1])) is not None:
            return self._power(operands[0], exponent)
        if self._is_uniform(node) and not (node.ufl_shape or node.ufl_free_indices):
            return self._atom(node)
        if isinstance(node, classes.Sum):
            return self._summed(term for operand in operands for term in self.terms(operand).items())
        if isinstance(node, _LINEAR):
            return self._summed((key, type(node)(part, *operands[1:])) for key, part in self.terms(operands[0]).items())
        if isinstance(node, classes.ListTensor):
            return self._side_by_side(classes.ListTensor, operands)
        if isinstance(node, classes.Conditional) and self._is_fixed(condition := operands[0]):
            return self._side_by_side(lambda *branches: ufl.conditional(condition, *branches), operands[1:])
        if isinstance(node, classes.Conditional) and self._is_uniform(condition := operands[0]):
            return self._summed([*self._where(condition, operands[1]), *self._where(ufl.Not(condition), operands[2])])
        return self.terms(self._rewritten(node))

    def _atom(self, node: Expression) -> Terms:
        return {((self._recorder.expression(node), 1),): ufl.as_ufl(1.0)}

    def _where(self, condition: Expression, branch: Expression) -> Iterable[tuple[Monomial, Expression]]:
        """A branch's terms, with coefficients that are zero elsewhere, even if they are undefined there."""
        recorder = self._recorder
        holds = recorder.expression(ufl.conditional(condition, 1, 0))
        for monomial, part in self.terms(branch).items():
            yield ((recorder.step("conditional", holds, recorder.product(monomial), recorder.number(0)), 1),), part

    def _summed(self, terms: Iterable[tuple[Monomial, Expression]]) -> Terms:
        found: Terms = {}
        for monomial, part in terms:
            found[monomial] = classes.Sum(found[monomial], part) if monomial in found else part
            self._require_few(len(found))
        return {monomial: part for monomial, part in found.items() if not isinstance(part, classes.Zero)}

    def _product(self, left: Terms, right: Terms) -> Terms:
        pairs = product(left.items(), right.items())
        return self._summed((_times(first, second), classes.Product(a, b)) for (first, a), (second, b) in pairs)

    def _power(self, base: Expression, exponent: int) -> Terms:
        factor = self.terms(base) if exponent > 0 else self._reciprocal(base)
        if len(factor) == 1:
            ((monomial, part),) = factor.items()
            return {tuple((atom, power * abs(exponent)) for atom, power in monomial): part ** abs(exponent)}
        self._require_few(abs(exponent))
        found: Terms = {(): ufl.as_ufl(1.0)}
        for _ in range(abs(exponent)):
            found = self._product(found, factor)
        return found

    def _reciprocal(self, node: Expression) -> Terms:
        if self._conditional_in(node) is not None or len(terms := self.terms(node)) != 1:
            return self.terms(self._rewritten(1 / node))
        return {tuple((atom, -power) for atom, power in monomial): 1 / part for monomial, part in terms.items()}

    def _side_by_side(self, build: Callable[..., Expression], operands: tuple[Expression, ...]) -> Terms:
        """Of something that is linear in all its operands together. One without a term has a zero in that term."""
        split = list(map(self.terms, operands))
        zeros = [classes.Zero(o.ufl_shape, o.ufl_free_indices, o.ufl_index_dimensions) for o in operands]
        monomials = dict.fromkeys(monomial for terms in split for monomial in terms)
        return self._summed(
            (m, build(*(t.get(m, zero) for t, zero in zip(split, zeros, strict=True)))) for m in monomials
        )

    def _rewritten(self, node: Expression) -> Expression:
        """A nonlinear function of position and parameters, by an identity that brings it nearer to a sum of terms."""
        if (choice := self._conditional_in(node)) is not None:
            return _by_cases(node, choice)
        kind, (first, *others) = type(node), node.ufl_operands
        is_number = list(map(self._is_number, node.ufl_operands))
        if kind is classes.Power and is_number[0] and (pair := self._as_sum(others[0])):
            return first ** pair[0] * first ** pair[1]
        if kind in (classes.Exp, classes.Sin, classes.Cos) and (pair := self._as_sum(first)):
            a, b = pair
            if kind is classes.Exp:
                return ufl.exp(a) * ufl.exp(b)
            return kind(a) * ufl.cos(b) + (ufl.cos(a) if kind is classes.Sin else -ufl.sin(a)) * ufl.sin(b)
        takes_products = kind in (classes.Sqrt, classes.Abs, classes.Ln) or (kind is classes.Power and is_number[1])
        if takes_products and (pair := self._as_product(first)):
            a, b = (kind(factor, *others) for factor in pair)
            return a + b if kind is classes.Ln else a * b
        if regions := regions_in(node, MAX_TERMS):
            return sum(indicator * _given(node, values) for indicator, values in regions)
        if (choice := self._conditional_in(node, may_be_fixed=True)) is not None:
            return _by_cases(node, choice)
        raise self._refusal(node)

    def _as_sum(self, node: Expression) -> tuple[Expression, Expression] | None:
        """As a uniform expression plus a fixed one, if it is that."""
        return self._as_pair(node, classes.Sum, sum)

    def _as_product(self, node: Expression) -> tuple[Expression, Expression] | None:
        return self._as_pair(node, classes.Product, math.prod)

    def _as_pair(
        self, node: Expression, kind: type[Expression], join: Callable
    ) -> tuple[Expression, Expression] | None:
        uniform, fixed, pending = [], [], [node]
        for operand in pending:
            if self._is_uniform(operand):
                uniform.append(operand)
            elif self._is_fixed(operand):
                fixed.append(operand)
            elif isinstance(operand, kind):
                pending += operand.ufl_operands
            elif (factors := self._factors(operand)) is None:
                return None
            elif kind is classes.Product:
                pending += factors
            elif self._is_number(factors[0]) and (pair := self._as_sum(factors[1])):
                pending += [factors[0] * summand for summand in pair]
            else:
                return None
        return join(uniform), join(fixed)

    def _factors(self, node: Expression) -> list[Expression] | None:
        """Of a product, or of a quotient by something pure. A number comes first."""
        if isinstance(node, classes.Division) and self._is_pure(node.ufl_operands[1]):
            return [1 / node.ufl_operands[1], node.ufl_operands[0]]
        return sorted(node.ufl_operands, key=self._is_number, reverse=True) if type(node) is classes.Product else None

    def _is_number(self, node: Expression) -> bool:
        return self._is_fixed(node) and self._is_uniform(node)

    def _is_pure(self, node: Expression) -> bool:
        return self._is_fixed(node) or self._is_uniform(node)

    def _conditional_in(self, node: Expression, *, may_be_fixed: bool = False) -> Expression | None:
        """One on position, by default with a parameter in a branch. A restriction to a facet's side is not entered."""
        if (
            self._is_uniform(node)
            or isinstance(node, classes.Restricted)
            or (self._is_fixed(node) and not may_be_fixed)
        ):
            return None
        if isinstance(node, classes.Conditional) and self._is_fixed(node.ufl_operands[0]):
            return node
        inside = (self._conditional_in(operand, may_be_fixed=may_be_fixed) for operand in node.ufl_operands)
        return next((found for found in inside if found is not None), None)

    def _refusal(self, node: Expression) -> NotAffine:
        text = str(node) if len(str(node)) <= _SHOWN else f"{str(node)[:_SHOWN]}..."
        names = sorted(symbol.name for symbol in ufl.algorithms.analysis.extract_type(node, Symbol))
        return NotAffine(
            f"{self._name} is not affine in {', '.join(names)}: the term {text} is no sum of functions of the "
            "parameters times functions of position"
        )

    def _require_few(self, count: int) -> None:
        if count > MAX_TERMS:
            raise NotAffine(
                f"{self._name} is past the limit of {MAX_TERMS} terms, once its products are multiplied out"
            )


def _by_cases(node: Expression, choice: Expression) -> Expression:
    """With one of its conditionals brought to the outside."""
    condition, *branches = choice.ufl_operands
    return ufl.conditional(condition, *(_given(node, {choice: branch}) for branch in branches))


def _given(node: Expression, case: Mapping) -> Expression:
    try:
        return ufl.replace(node, case)
    except (ValueError, ZeroDivisionError):
        # As in 1 / 0 outside all the regions of a sum. If that case does occur, the terms fail their check.
        return classes.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def summands(node: Expression) -> list[Expression]:
    """Of its outermost sums."""
    found, pending = [], [node]
    for part in pending:
        if isinstance(part, classes.Sum):
            pending += part.ufl_operands
        else:
            found.append(part)
    return found


def is_on_mesh(terminal: Expression) -> bool:
    return isinstance(terminal, classes.FormArgument | classes.GeometricQuantity)


def holds_no(is_kind: Callable[[Expression], bool]) -> Callable[[Expression], bool]:
    @cache
    def holds_none(node: Expression) -> bool:
        return all(map(holds_none, node.ufl_operands)) if node.ufl_operands else not is_kind(node)

    return holds_none


def _whole_number(node: Expression) -> int | None:
    return int(node) if isinstance(node, classes.RealValue) and float(node).is_integer() else None


def _times(first: Monomial, second: Monomial) -> Monomial:
    powers = Counter(dict(first))
    powers.update(dict(second))
    return tuple(sorted((atom, power) for atom, power in powers.items() if power))

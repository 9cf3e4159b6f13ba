"""Write an integrand as a sum of scalar coefficients, each times a product of derivatives of the arguments.

Such a derivative is a *slot*, and the product a *carrier*. A coefficient is recorded as arithmetic on the parameters
and on *data*: the largest scalar parts of it that hold no parameter, which Firedrake evaluates.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, reduce
from itertools import product
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
from ufl import classes

from ...fem.forms import Expression, node_kind
from ...runtime.formulas import OPERATIONS
from .recording import Recorder, Symbol
from .separation import holds_no, is_on_mesh


class Slot(NamedTuple):
    """A `component` of an argument's gradient of some `order`, on one `side` of a facet or on none."""

    order: int
    component: tuple[int, ...]
    side: str

    def of(self, argument: fd.Argument) -> Expression:
        for _ in range(self.order):
            argument = classes.Grad(argument)
        return _picked(argument, self.component, self.side)


class Scaled(NamedTuple):
    """A number, times `factors` that hold only parameters, times a `core` that holds data. They are recorded places."""

    number: float
    factors: tuple[int, ...] = ()
    core: int | None = None


Carrier: TypeAlias = tuple[tuple[int, Slot], ...]  # by the arguments' numbers, the test function first
Expansion: TypeAlias = dict[Carrier, Scaled]
Binding: TypeAlias = tuple[tuple[int, int], ...]  # the free indices, with their values


class Expander:
    """Integrands must be lowered. The `recorder` reads a row of `size` numbers, and then the `data`."""

    def __init__(self, size: int) -> None:
        self.recorder, self.data, self._size = Recorder(), dict[Expression, int](), size
        self._entry: Callable[..., Expansion] = cache(self._expanded)
        self._is_fixed = holds_no(lambda terminal: isinstance(terminal, Symbol | classes.Argument))
        self._is_uniform = holds_no(is_on_mesh)

    def expand(self, integrand: Expression) -> Expansion:
        return self._entry(integrand, (), (), "")

    def place(self, scaled: Scaled) -> int:
        """Of the whole product."""
        parts = [*scaled.factors, *([] if scaled.core is None else [scaled.core])]
        if not parts:
            return self.recorder.number(scaled.number)
        return self.recorder.scaled(self.recorder.product((part, 1) for part in parts), scaled.number)

    def _expanded(self, node: Expression, component: tuple[int, ...], binding: Binding, side: str) -> Expansion:
        operands, bound = node.ufl_operands, dict(binding)

        def at(operand: Expression, own: Iterable[int] = component, side: str = side) -> Expansion:
            free = tuple((index, bound[index]) for index in operand.ufl_free_indices)
            return self._entry(operand, tuple(own), free, side)

        if (found := self._leaf(node, component, side)) is not None:
            return found
        if isinstance(node, classes.Indexed):
            return at(
                operands[0], (int(i) if isinstance(i, classes.FixedIndex) else bound[i.count()] for i in operands[1])
            )
        if isinstance(node, classes.ComponentTensor):
            bound |= {index.count(): value for index, value in zip(operands[1], component, strict=True)}
            return at(operands[0], ())
        if isinstance(node, classes.ListTensor):
            return at(operands[component[0]], component[1:])
        if isinstance(node, classes.IndexSum):
            parts = []
            for value in range(node.dimension()):
                bound[node.index().count()] = value
                parts.append(at(operands[0]))
            return self._sum(parts)
        if isinstance(node, classes.Restricted):
            return at(operands[0], side=node.side())
        if isinstance(node, classes.Conj | classes.Real):
            return at(operands[0])
        parts = [at(operand, component if operand.ufl_shape else ()) for operand in operands]
        return self._combined(node, parts)

    def _leaf(self, node: Expression, component: tuple[int, ...], side: str) -> Expansion | None:
        terminal, order = node, 0
        while isinstance(terminal, classes.Grad):
            terminal, order = terminal.ufl_operands[0], order + 1
        if isinstance(node, classes.Zero):
            return {}
        if isinstance(terminal, classes.Argument):
            return {((terminal.number(), Slot(order, component, side)),): Scaled(1.0)}
        if isinstance(node, Symbol):
            return {(): Scaled(1.0, (self.recorder.step("parameter", node.column),))}
        if isinstance(node, classes.Terminal) and self._is_uniform(node):
            number = float(np.real(node.evaluate(None, None, component, None)))
            return {(): Scaled(number)}
        is_scalar = not (isinstance(node, classes.Condition) or node.ufl_shape or node.ufl_free_indices)
        if isinstance(terminal, classes.Terminal) or (
            is_scalar and self._is_fixed(node) and not self._is_uniform(node)
        ):
            column = self.data.setdefault(_picked(node, component, side), self._size + len(self.data))
            return {(): Scaled(1.0, (), self.recorder.step("parameter", column))}
        return None

    def _combined(self, node: Expression, parts: list[Expansion]) -> Expansion:
        if isinstance(node, classes.Sum):
            return self._sum(parts)
        if isinstance(node, classes.Product):
            return self._product(*parts)
        if isinstance(node, classes.Division):
            return self._product(parts[0], {(): self._reciprocal(parts[1].get((), Scaled(0.0)))})
        if isinstance(node, classes.Conditional):
            (test,), (_, yes, no) = parts[0].values(), parts
            branches = {carrier: [part.get(carrier, Scaled(0.0)) for part in (yes, no)] for carrier in yes | no}
            return {carrier: self._applied("conditional", test, *pair) for carrier, pair in branches.items()}
        if node_kind(node) not in OPERATIONS:
            raise ValueError(f"a term that is not affine in the parameters cannot hold {type(node).__name__}")
        return {(): self._applied(node_kind(node), *(part.get((), Scaled(0.0)) for part in parts))}

    def _applied(self, name: str, *operands: Scaled) -> Scaled:
        if all(operand[1:] == ((), None) for operand in operands):
            with np.errstate(all="ignore"):
                return Scaled(float(OPERATIONS[name].value(*(operand.number for operand in operands))))
        places = list(map(self.place, operands))
        place = self.recorder.step(name, *(sorted(places) if name in ("sum", "product") else places))
        return Scaled(1.0, (place,)) if all(operand.core is None for operand in operands) else Scaled(1.0, (), place)

    def _reciprocal(self, scaled: Scaled) -> Scaled:
        parts = [
            Scaled(scaled.number),
            *(Scaled(1.0, (factor,)) for factor in scaled.factors),
            Scaled(1.0, (), scaled.core),
        ]
        return reduce(self._times, (self._applied("division", Scaled(1.0), part) for part in parts))

    def _product(self, left: Expansion, right: Expansion) -> Expansion:
        pairs = product(left.items(), right.items())
        return self._sum({tuple(sorted(first + second)): self._times(a, b)} for (first, a), (second, b) in pairs)

    def _times(self, a: Scaled, b: Scaled) -> Scaled:
        cores = sorted(core for core in (a.core, b.core) if core is not None)
        core = self.recorder.step("product", *cores) if len(cores) == 2 else next(iter(cores), None)
        return Scaled(a.number * b.number, tuple(sorted(a.factors + b.factors)), core)

    def _sum(self, parts: Iterable[Expansion]) -> Expansion:
        found: Expansion = {}
        for carrier, scaled in (item for part in parts for item in part.items()):
            found[carrier] = self._plus(found[carrier], scaled) if carrier in found else scaled
        return found

    def _plus(self, a: Scaled, b: Scaled) -> Scaled:
        if a[1:] == b[1:]:
            return a._replace(number=a.number + b.number)
        common, rests = factored([a, b])
        return self._times(Scaled(1.0, common), self._applied("sum", *rests))


def factored(products: Iterable[Scaled]) -> tuple[tuple[int, ...], list[Scaled]]:
    """The factors that they all have, and each without those."""
    products = list(products)
    common = reduce(Counter.__and__, (Counter(scaled.factors) for scaled in products))
    rests = [scaled._replace(factors=tuple((Counter(scaled.factors) - common).elements())) for scaled in products]
    return tuple(common.elements()), rests


def _picked(tensor: Expression, component: tuple[int, ...], side: str) -> Expression:
    scalar = tensor[component] if component else tensor
    return scalar(side) if side else scalar

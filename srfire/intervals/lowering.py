"""From a UFL expression to a tape of real operations on numbers, reference derivatives of fields, and the normal."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from itertools import product
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..fem.forms import Expression, node_kind
from .branches import choose
from .fields import NodalField, NotEnclosed
from .pairs import Pair
from .pullback import in_reference_terms
from .tape import Tape

_FAMILIES = [
    (fd.Constant, "constant"),
    (classes.ConstantValue, "literal"),
    ((classes.SpatialCoordinate, classes.ReferenceValue, classes.ReferenceGrad), "field"),
    (classes.Exp, "exp"),
    (classes.MathFunction, "function"),
    (classes.BesselFunction, "bessel"),
]
_ARITHMETIC: dict[str, Callable[..., Pair]] = {
    "sum": operator.add,
    "product": operator.mul,
    "division": operator.truediv,
    "abs": abs,
    "exp": Pair.exp,
    "conj": Pair.conjugate,
    "real": lambda a: a.of_real(a.real),
    "imag": lambda a: a.of_real(a.imag),
}

ConstantRanges = Mapping[fd.Constant, tuple[ArrayLike, ArrayLike]]  # (lower, upper) for each
Binding = dict[int, int]  # the values of the free indices


@dataclass(frozen=True, eq=False)
class Between:
    """A leaf: any number between two."""

    lower: float
    upper: float


@dataclass(frozen=True)
class Normal:
    """A leaf: a component of the reference cell's unit normal."""

    axis: int


@dataclass(frozen=True)
class Derivative:
    """A leaf: the real or imaginary part of a reference derivative of one component of a field."""

    field: NodalField
    component: int
    part: str
    derivative: tuple[int, ...]


class _Entry(NamedTuple):
    node: Expression
    component: tuple[int, ...]
    binding: Binding


class Program:
    """`outputs` are the real parts of an expression's components, and then the imaginary parts if it `is_complex`."""

    def __init__(
        self, expression: Expression, mesh: fd.MeshGeometry, constants: ConstantRanges, *, on_facets: bool
    ) -> None:
        expression, fields = in_reference_terms(expression, mesh)
        self.tape, self.shape, self.coordinates = Tape(), expression.ufl_shape, fields[ufl.SpatialCoordinate(mesh)]
        pairs = _Lowering(self.tape, fields, constants, on_facets).components(expression)
        self.is_complex = not all(pair.is_real for pair in pairs)
        self.outputs = [pair.real for pair in pairs] + [pair.imag for pair in pairs] * self.is_complex

    def position(self, axis: int) -> Derivative:
        """The leaf of one physical coordinate."""
        return Derivative(self.coordinates, axis, "real", (0,) * len(self.coordinates.centre))


class _Lowering:
    """A rule for each kind of node gives one entry of it: one component, for one binding of its free indices."""

    def __init__(
        self, tape: Tape, fields: dict[Expression, NodalField], constants: ConstantRanges, on_facets: bool
    ) -> None:
        self._tape, self._fields, self._constants, self._on_facets = tape, fields, constants, on_facets
        self._entries: dict[Expression, dict[tuple, Pair]] = {}
        self._choices: dict[Expression, Callable[[int, int], int]] = {}

    def components(self, expression: Expression) -> list[Pair]:
        for node in unique_post_traversal(expression):
            if isinstance(node, classes.Condition):
                self._choices[node] = self._choice(node)
            elif not isinstance(node, classes.MultiIndex | classes.Label | fd.Function):
                rule, self._entries[node] = self._rule(node), {}
                for component, values in product(np.ndindex(node.ufl_shape), np.ndindex(node.ufl_index_dimensions)):
                    binding = dict(zip(node.ufl_free_indices, values, strict=True))
                    self._entries[node][component, values] = rule(_Entry(node, component, binding))
        return list(self._entries[expression].values())

    def _rule(self, node: Expression) -> Callable[[_Entry], Pair]:
        name = next((name for kinds, name in _FAMILIES if isinstance(node, kinds)), node_kind(node))
        if name in _ARITHMETIC:
            return lambda entry: _ARITHMETIC[name](*self._operands(entry))
        if not hasattr(self, f"_of_{name}"):
            raise NotEnclosed(f"there is no enclosure of {type(node).__name__}")
        return getattr(self, f"_of_{name}")

    def _at(self, node: Expression, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._entries[node][component, tuple(binding[index] for index in node.ufl_free_indices)]

    def _operands(self, entry: _Entry) -> list[Pair]:
        node, component, binding = entry
        return [self._at(operand, component if operand.ufl_shape else (), binding) for operand in node.ufl_operands]

    def _reals(self, entry: _Entry) -> list[int]:
        pairs = self._operands(entry)
        if not all(pair.is_real for pair in pairs):
            raise NotEnclosed(f"there is no enclosure of {type(entry.node).__name__} of a complex value")
        return [pair.real for pair in pairs]

    def _real(self, value: int) -> Pair:
        return Pair(self._tape, value, self._tape.zero)

    def _number(self, value: complex) -> Pair:
        tape, parts = self._tape, (float(value.real), float(value.imag))
        return Pair(tape, *(tape.number(x) if np.isfinite(x) else tape.leaf(Between(np.nan, np.nan)) for x in parts))

    def _of_literal(self, entry: _Entry) -> Pair:
        return self._number(entry.node.evaluate(None, None, entry.component, None))

    def _of_constant(self, entry: _Entry) -> Pair:
        node, component, _ = entry
        if node not in self._constants:
            return self._number(node.values().reshape(node.ufl_shape)[component])
        lower, upper = (float(np.broadcast_to(end, node.ufl_shape)[component]) for end in self._constants[node])
        if not -np.inf < lower <= upper < np.inf:
            raise ValueError(f"a Constant's interval must be finite and in order, got ({lower}, {upper})")
        return self._real(self._tape.leaf(Between(lower, upper)))

    def _of_reference_normal(self, entry: _Entry) -> Pair:
        if not self._on_facets:
            raise NotEnclosed("there is no enclosure of FacetNormal inside a cell")
        return self._real(self._tape.leaf(Normal(*entry.component)))

    def _of_field(self, entry: _Entry) -> Pair:
        (node, component, _), axes = entry, []
        while isinstance(node, classes.ReferenceGrad):
            axes.append(component[-1])
            node, component = node.ufl_operands[0], component[:-1]
        field = self._fields[node.ufl_operands[0] if isinstance(node, classes.ReferenceValue) else node]
        derivative = tuple(axes.count(axis) for axis in range(len(field.centre)))
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        if field.is_trace and (axes or not self._on_facets):
            raise NotEnclosed("there is no enclosure of a trace inside a cell, nor of its derivatives")
        if not field.has(derivative):
            return self._number(0)
        real, imag = (self._tape.leaf(Derivative(field, flat, part, derivative)) for part in ("real", "imag"))
        return Pair(self._tape, real, imag) if field.is_complex else self._real(real)

    def _of_indexed(self, entry: _Entry) -> Pair:
        (tensor, indices), binding = entry.node.ufl_operands, entry.binding
        picked = tuple(int(i) if isinstance(i, classes.FixedIndex) else binding[i.count()] for i in indices)
        return self._at(tensor, picked, binding)

    def _of_component_tensor(self, entry: _Entry) -> Pair:
        scalar, indices = entry.node.ufl_operands
        bound = {index.count(): i for index, i in zip(indices, entry.component, strict=True)}
        return self._at(scalar, (), entry.binding | bound)

    def _of_list_tensor(self, entry: _Entry) -> Pair:
        node, component, binding = entry
        return self._at(node.ufl_operands[component[0]], component[1:], binding)

    def _of_index_sum(self, entry: _Entry) -> Pair:
        node, component, binding = entry
        bindings = (binding | {node.index().count(): i} for i in range(node.dimension()))
        return reduce(operator.add, (self._at(node.ufl_operands[0], component, each) for each in bindings))

    def _of_variable(self, entry: _Entry) -> Pair:
        return self._at(entry.node.ufl_operands[0], entry.component, entry.binding)

    def _of_power(self, entry: _Entry) -> Pair:
        tape, (base, exponent) = self._tape, self._operands(entry)
        exact = tape.exact(exponent.real) if exponent.is_real else None
        if not base.is_real and exact is not None and exact.denominator == 1:
            return reduce(operator.mul if exact > 0 else operator.truediv, [base] * abs(int(exact)), self._number(1))
        real, power = self._reals(entry)
        if exact is None:
            return self._real(tape.apply("exp", tape.multiply(power, tape.apply("ln", real))))
        return self._real(tape.power(real, exact))

    def _of_function(self, entry: _Entry) -> Pair:
        name, (real,) = node_kind(entry.node), self._reals(entry)
        return self._real(self._tape.apply("power", real, 0.5) if name == "sqrt" else self._tape.apply(name, real))

    def _of_bessel(self, entry: _Entry) -> Pair:
        order, argument = self._reals(entry)
        if (exact := self._tape.exact(order)) is None or exact.denominator > 1:
            raise NotEnclosed(f"there is no enclosure of {type(entry.node).__name__} of an order that is not whole")
        return self._real(self._tape.apply(node_kind(entry.node), argument, float(exact)))

    def _of_atan2(self, entry: _Entry) -> Pair:
        return self._real(self._tape.record("angle", *self._reals(entry)))

    def _of_max_value(self, entry: _Entry) -> Pair:
        return self._real(self._tape.maximum(*self._reals(entry)))

    def _of_min_value(self, entry: _Entry) -> Pair:
        return self._real(self._tape.minimum(*self._reals(entry)))

    def _of_conditional(self, entry: _Entry) -> Pair:
        condition, *branches = entry.node.ufl_operands
        choice, (yes, no) = self._choices[condition], (self._at(b, entry.component, entry.binding) for b in branches)
        return Pair(self._tape, choice(yes.real, no.real), choice(yes.imag, no.imag))

    def _choice(self, node: Expression) -> Callable[[int, int], int]:
        """A condition, as a function that chooses between the values for true and for false."""
        select, name = partial(choose, self._tape), node_kind(node)
        if name in ("and_condition", "or_condition", "not_condition"):
            first, second = (self._choices[node.ufl_operands[i]] for i in (0, -1))
            return {
                "and_condition": lambda yes, no: first(second(yes, no), no),
                "or_condition": lambda yes, no: first(yes, second(yes, no)),
                "not_condition": lambda yes, no: first(no, yes),
            }[name]
        left, right = self._reals(_Entry(node, (), {}))
        more, less = self._tape.subtract(left, right), self._tape.subtract(right, left)
        return {
            "gt": lambda yes, no: select(more, yes, no),
            "lt": lambda yes, no: select(less, yes, no),
            "le": lambda yes, no: select(more, no, yes),
            "ge": lambda yes, no: select(less, no, yes),
            "eq": lambda yes, no: select(more, no, select(less, no, yes)),
            "ne": lambda yes, no: select(more, yes, select(less, yes, no)),
        }[name]

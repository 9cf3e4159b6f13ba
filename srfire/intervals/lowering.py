"""From a UFL expression to a tape of real operations on numbers, reference derivatives of fields, and the normal."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from .fields import Field, NotEnclosed, as_nodal, is_nodal
from .tape import Tape

_CELL_SIZES = (classes.CellVolume, classes.CellDiameter, classes.Circumradius)
_CELL_SIZES += (classes.MinCellEdgeLength, classes.MaxCellEdgeLength)
_FIELDS = (classes.SpatialCoordinate, classes.ReferenceValue, classes.ReferenceGrad)

Pair = tuple[int, int]  # the real and the imaginary part, on the tape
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

    field: Field
    component: int
    part: str
    derivative: tuple[int, ...]


class Program:
    """`outputs` are the real parts of an expression's components, and then the imaginary parts if it `is_complex`."""

    def __init__(
        self, expression: Any, mesh: fd.MeshGeometry, constants: Mapping[fd.Constant, Any], *, on_facets: bool
    ) -> None:
        self.tape, self._mesh, self._constants, self._on_facets = Tape(), mesh, constants, on_facets
        self.coordinates, self.shape = Field(mesh.coordinates), expression.ufl_shape
        self._fields = {ufl.SpatialCoordinate(mesh): self.coordinates}
        self._entries: dict[Any, dict[tuple, Any]] = {}
        expression = self._in_reference_terms(expression)
        for node in unique_post_traversal(expression):
            if not (node._ufl_is_terminal_ and isinstance(node, classes.MultiIndex | classes.Label | fd.Function)):
                self._entries[node] = self._lower(node)
        reals, imaginaries = zip(*(self._at(expression, c, {}) for c in np.ndindex(self.shape)), strict=True)
        self.is_complex = any(part != self.tape.zero for part in imaginaries)
        self.outputs = reals + imaginaries if self.is_complex else reals

    def _in_reference_terms(self, expression: Any) -> Any:
        if operators := ufl.algorithms.extract_base_form_operators(expression):
            raise NotEnclosed(f"there is no enclosure of {type(operators[0]).__name__}: assemble it into a Function")
        if expression.ufl_free_indices or ufl.algorithms.extract_arguments(expression):
            raise NotEnclosed("there is no enclosure of an expression with a free index, or a test or trial function")
        if any(domain is not self._mesh for domain in ufl.domain.extract_domains(expression)):
            raise NotEnclosed("there is no enclosure of an expression that lives on another mesh")
        expression = expand_derivatives(expression)
        terminals = [t for t in traverse_unique_terminals(expression) if isinstance(t, (fd.Function, *_CELL_SIZES))]
        expression = expand_derivatives(ufl.replace(expression, {t: self._nodal(t) for t in terminals}))
        expression = apply_function_pullbacks(expression)
        for _ in range(2):  # the derivatives bring in the Jacobian's inverse, which is lowered in its turn
            expression = expand_derivatives(apply_geometry_lowering(expression))
        return expression

    def _nodal(self, terminal: Any) -> Any:
        if isinstance(terminal, fd.Function) and len(terminal.function_space()) > 1:
            parts = [self._nodal(part) for part in terminal.subfunctions]
            return ufl.as_vector([part[c] if c else part for part in parts for c in np.ndindex(part.ufl_shape)])
        if isinstance(terminal, fd.Function) and terminal.ufl_element().family() == "Real":
            return fd.Constant(np.reshape(terminal.dat.data_ro, terminal.ufl_shape))
        function = terminal if is_nodal(terminal) else as_nodal(terminal, self._mesh)
        self._fields[function] = Field(function, is_interpolant=function is not terminal)
        return function

    def _lower(self, node: Any) -> dict[tuple, Any]:
        """An entry for each component, and each value of the free indices."""
        name = "constant" if isinstance(node, fd.Constant) else node._ufl_handler_name_
        kinds = [(_FIELDS, "field"), (classes.MathFunction, "function"), (classes.BesselFunction, "bessel")]
        kinds += [(classes.Condition, "condition"), (classes.ScalarValue, "literal")]
        rule = getattr(self, "_rule_" + next((kind for types, kind in kinds if isinstance(node, types)), name), None)
        if rule is None:
            raise NotEnclosed(f"there is no enclosure of {type(node).__name__}")
        if isinstance(node, classes.Condition):
            return {(): rule(node)}
        places = product(np.ndindex(node.ufl_shape), np.ndindex(node.ufl_index_dimensions))
        return {(c, i): rule(node, c, dict(zip(node.ufl_free_indices, i, strict=True))) for c, i in places}

    def _at(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._entries[node][component, tuple(binding[index] for index in node.ufl_free_indices)]

    def _operands(self, node: Any, component: tuple[int, ...], binding: Binding) -> list[Pair]:
        return [self._at(operand, component if operand.ufl_shape else (), binding) for operand in node.ufl_operands]

    def _reals(self, node: Any, binding: Binding) -> list[int]:
        reals, imaginaries = zip(*self._operands(node, (), binding), strict=True)
        if any(part != self.tape.zero for part in imaginaries):
            raise NotEnclosed(f"there is no enclosure of {type(node).__name__} of a complex value")
        return list(reals)

    # Leaves.

    def _number(self, value: complex) -> Pair:
        tape, parts = self.tape, (float(value.real), float(value.imag))
        real, imaginary = (tape.number(x) if np.isfinite(x) else tape.leaf(Between(np.nan, np.nan)) for x in parts)
        return real, imaginary

    def _rule_zero(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._number(0)

    def _rule_literal(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._number(node.value())

    def _rule_identity(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._number(node.evaluate(None, None, component, None))

    _rule_permutation_symbol = _rule_identity

    def _rule_constant(self, node: fd.Constant, component: tuple[int, ...], binding: Binding) -> Pair:
        if node not in self._constants:
            return self._number(node.values().reshape(node.ufl_shape)[component])
        lower, upper = (float(np.broadcast_to(end, node.ufl_shape)[component]) for end in self._constants[node])
        if not -np.inf < lower <= upper < np.inf:
            raise ValueError(f"a Constant's interval must be finite and in order, got ({lower}, {upper})")
        return self.tape.leaf(Between(lower, upper)), self.tape.zero

    def _rule_reference_normal(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        if not self._on_facets:
            raise NotEnclosed("there is no enclosure of FacetNormal inside a cell")
        return self.tape.leaf(Normal(*component)), self.tape.zero

    def _rule_field(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        derivative = [0] * self._mesh.topological_dimension
        while isinstance(node, classes.ReferenceGrad):
            derivative[component[-1]] += 1
            node, component = node.ufl_operands[0], component[:-1]
        field = self._fields[node.ufl_operands[0] if isinstance(node, classes.ReferenceValue) else node]
        flat = int(np.ravel_multi_index(component, node.ufl_shape)) if component else 0
        if not field.has(tuple(derivative)):
            return self._number(0)
        real, imaginary = (
            self.tape.leaf(Derivative(field, flat, part, tuple(derivative))) for part in ("real", "imag")
        )
        return real, imaginary if field.is_complex else self.tape.zero

    # Tensors and indices.

    def _rule_indexed(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        tensor, indices = node.ufl_operands
        picked = tuple(int(i) if isinstance(i, classes.FixedIndex) else binding[i.count()] for i in indices)
        return self._at(tensor, picked, binding)

    def _rule_component_tensor(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        scalar, indices = node.ufl_operands
        return self._at(scalar, (), binding | {index.count(): i for index, i in zip(indices, component, strict=True)})

    def _rule_list_tensor(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._at(node.ufl_operands[component[0]], component[1:], binding)

    def _rule_index_sum(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        summand, index = node.ufl_operands[0], node.index().count()
        return reduce(self._add, (self._at(summand, component, binding | {index: i}) for i in range(node.dimension())))

    def _rule_variable(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._at(node.ufl_operands[0], component, binding)

    # Complex arithmetic.

    def _add(self, a: Pair, b: Pair) -> Pair:
        return self.tape.add(a[0], b[0]), self.tape.add(a[1], b[1])

    def _multiply(self, a: Pair, b: Pair) -> Pair:
        tape, times = self.tape, self.tape.multiply
        return tape.subtract(times(a[0], b[0]), times(a[1], b[1])), tape.add(times(a[0], b[1]), times(a[1], b[0]))

    def _invert(self, a: Pair) -> Pair:
        tape = self.tape
        if a[1] == tape.zero:
            return tape.power(a[0], -1), tape.zero
        return self._multiply((a[0], tape.negate(a[1])), (tape.power(self._squared_modulus(a), -1), tape.zero))

    def _squared_modulus(self, a: Pair) -> int:
        return self.tape.add(self.tape.power(a[0], 2), self.tape.power(a[1], 2))

    def _rule_sum(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._add(*self._operands(node, component, binding))

    def _rule_product(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._multiply(*self._operands(node, component, binding))

    def _rule_division(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        numerator, denominator = self._operands(node, component, binding)
        return self._multiply(numerator, self._invert(denominator))

    def _rule_real(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._operands(node, component, binding)[0][0], self.tape.zero

    def _rule_imag(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self._operands(node, component, binding)[0][1], self.tape.zero

    def _rule_conj(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        ((real, imaginary),) = self._operands(node, component, binding)
        return real, self.tape.negate(imaginary)

    def _rule_abs(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        tape, (a,) = self.tape, self._operands(node, component, binding)
        modulus = tape.record("abs", a[0]) if a[1] == tape.zero else tape.apply("power", self._squared_modulus(a), 0.5)
        return modulus, tape.zero

    def _rule_power(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        tape, (base, exponent) = self.tape, self._operands(node, component, binding)
        exact = tape.exact(exponent[0]) if exponent[1] == tape.zero else None
        if base[1] != tape.zero and exact is not None and exact.denominator == 1:
            return reduce(
                self._multiply, [base if exact > 0 else self._invert(base)] * abs(int(exact)), self._number(1)
            )
        real, power = self._reals(node, binding)
        if exact is None:
            return tape.apply("exp", tape.multiply(power, tape.apply("ln", real))), tape.zero
        return tape.power(real, exact), tape.zero

    # Functions and switches.

    def _rule_function(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        tape, name, ((real, imaginary),) = self.tape, node._ufl_handler_name_, self._operands(node, (), binding)
        if name == "exp" and imaginary != tape.zero:
            turn = tape.apply("cos", imaginary), tape.apply("sin", imaginary)
            return self._multiply((tape.apply("exp", real), tape.zero), turn)
        (real,) = self._reals(node, binding)
        return tape.apply("power", real, 0.5) if name == "sqrt" else tape.apply(name, real), tape.zero

    def _rule_bessel(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        order, argument = self._reals(node, binding)
        if (exact := self.tape.exact(order)) is None or exact.denominator > 1:
            raise NotEnclosed(f"there is no enclosure of {type(node).__name__} of an order that is not whole")
        return self.tape.apply(node._ufl_handler_name_, argument, float(exact)), self.tape.zero

    def _rule_atan2(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self.tape.record("angle", *self._reals(node, binding)), self.tape.zero

    def _rule_max_value(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        return self.tape.record("maximum", *self._reals(node, binding)), self.tape.zero

    def _rule_min_value(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        tape = self.tape
        return tape.negate(tape.record("maximum", *map(tape.negate, self._reals(node, binding)))), tape.zero

    def _rule_conditional(self, node: Any, component: tuple[int, ...], binding: Binding) -> Pair:
        condition, *branches = node.ufl_operands
        real, imaginary = map(self._entries[condition][()], *(self._at(b, component, binding) for b in branches))
        return real, imaginary

    def _rule_condition(self, node: Any) -> Callable[[int, int], int]:
        """A function that chooses between its values for true and for false."""
        select, name = self.tape.select, node._ufl_handler_name_
        if name in ("and_condition", "or_condition", "not_condition"):
            first, second = (self._entries[node.ufl_operands[i]][()] for i in (0, -1))
            return {
                "and_condition": lambda yes, no: first(second(yes, no), no),
                "or_condition": lambda yes, no: first(yes, second(yes, no)),
                "not_condition": lambda yes, no: first(no, yes),
            }[name]
        left, right = self._reals(node, {})
        more, less = self.tape.subtract(left, right), self.tape.subtract(right, left)
        return {
            "gt": lambda yes, no: select(more, yes, no),
            "lt": lambda yes, no: select(less, yes, no),
            "le": lambda yes, no: select(more, no, yes),
            "ge": lambda yes, no: select(less, no, yes),
            "eq": lambda yes, no: select(more, no, select(less, no, yes)),
            "ne": lambda yes, no: select(more, yes, select(less, yes, no)),
        }[name]

"""The terms that are found in an expression add up to it, by UFL's own evaluation at points. No kernel is compiled."""

import firedrake as fd
import numpy as np
import pytest
import ufl

from srfire.fem.quadrature import lowered
from srfire.parametric.reading.recording import Recorder, Symbol
from srfire.parametric.reading.separation import Separator

pytestmark = pytest.mark.real_build

x, y = ufl.SpatialCoordinate(fd.UnitSquareMesh(1, 1, comm=fd.COMM_SELF))
X, (a, b, c) = ufl.as_vector([x, y]), (Symbol(name, column) for column, name in enumerate("abc"))
K, FIXED = ufl.as_vector([a, b]), fd.Constant([2.0, 3.0])
LEFT, INDICATOR = ufl.conditional(x < 0.5, a, b), ufl.conditional(x < 0.5, 1, 0)

AFFINE = {
    "a sum stays one coefficient": ((1.1 + ufl.sin(a) * b) * x, 1),
    "equal monomials merge": (a * b * x + b * y * a + a**2 / a * b, 1),
    "quotients": (x / (a * (1 + y)) + y / (1 + b), 2),
    "a whole power of a sum": ((a + x) ** 3, 4),
    "a negative power": ((a * (1 + x)) ** -2, 1),
    "a root of a product": (ufl.sqrt(a * (1 + x) / b) + (c * (2 + y)) ** 1.5 + abs(a * (x - 0.5)), 3),
    "exponentials": (ufl.exp(a + x - b) + 10 ** (c + y), 2),
    "a multiple of a sum in an exponential": (ufl.exp(-(a + x)) + ufl.exp((b + y) / FIXED[0]), 2),
    "a logarithm": (ufl.ln(a * (1 + x)), 2),
    "a phase": (ufl.sin(x + a) + ufl.cos(b - y), 4),
    "vectors": (ufl.dot(K, X) + ufl.inner(K, K) * x + ufl.dot(K, FIXED), 4),
    "a matrix": (ufl.dot(X, ufl.as_matrix([[a, c], [c, 1]]) * X), 3),
    "an inverse": (ufl.dot(X, ufl.inv(ufl.as_matrix([[2 + a, c / 9], [c / 9, 2 + b]])) * X), 3),
    "a derivative": (ufl.grad(a * x**2 + b * y)[0], 2),
    "a conditional on position": (ufl.conditional(y < 0.5, LEFT, 1), 3),
    "a function of one": (ufl.exp(LEFT) + 1 / LEFT + 1 / (1 + LEFT), 6),
    "a function of an indicator": (1 / (1 + a * INDICATOR) + ufl.exp(b * INDICATOR), 3),
    "a quotient by a sum over regions": (1 / (a * INDICATOR + ufl.conditional(x >= 0.5, b, 0)), 3),
    "a branch that is undefined elsewhere": (ufl.conditional(a > 1, ufl.ln(a - 1) * x, y), 2),
    "a conditional on parameters": (ufl.conditional(ufl.And(a < 1, ufl.Not(b > 1)), x, c * y), 2),
    "special functions": (x * (ufl.erf(2 * a) + ufl.bessel_J(1, b) + ufl.atan2(a, c) + ufl.max_value(a, b) ** c), 1),
    "a variable": (ufl.variable(a * x) * FIXED[1] * ufl.tanh(b * FIXED[0]), 1),
}


@pytest.mark.parametrize("name", AFFINE)
def test_the_terms_add_up_and_their_derivatives_are_exact(name):
    (expression, count), recorder, random = AFFINE[name], Recorder(), np.random.default_rng(0)
    terms = Separator(recorder, "the form").terms(lowered(expression))
    formulas = recorder.formulas(map(recorder.product, terms))
    assert len(terms) == count
    rows, points = random.uniform(0.3, 1.7, (8, 3)), random.random((8, 2))
    for row, point, weights in zip(rows, points.tolist(), formulas(rows), strict=True):
        numbers = ufl.replace(expression, dict(zip((a, b, c), map(fd.Constant, row), strict=True)))
        assert weights @ [lowered(part)(point) for part in terms.values()] == pytest.approx(lowered(numbers)(point))
    differences = [(formulas(rows + step) - formulas(rows - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert formulas.derivatives(rows) == pytest.approx(np.stack(differences, axis=2), abs=1e-6)


def test_a_function_of_the_parameters_is_the_same_on_both_sides_of_a_facet():
    recorder = Recorder()
    (monomial,) = Separator(recorder, "the form").terms(lowered((a * b)("-") * x("+")))
    assert recorder.formulas([recorder.product(monomial)])(np.array([[2.0, 3.0]])) == 6


@pytest.mark.parametrize(
    ("expression", "shown"),
    [
        (y + ufl.exp(a * x), r"in a: the term exp\(x\[0\] \* a\)"),
        (1 / (a + x), "in a: the term 1 / "),
        (ufl.conditional(x < b, 1, 2), "in b: the term .*<"),
        ((1 + x) ** c, "in c"),
        (ufl.exp(-((x - a) ** 2) - (y - b) ** 2), "in a, b"),
        (ufl.max_value(a, x), "in a"),
        ((a + b * x + c * y + 1) ** 40, "limit of 256 terms"),
    ],
)
def test_a_term_that_is_not_affine_is_shown(expression, shown):
    with pytest.raises(ValueError, match=f"the load .*{shown}"):
        Separator(Recorder(), "the load").terms(lowered(expression))

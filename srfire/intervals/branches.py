"""Tell a branch of a conditional what its condition implies.

The bump exp(-1 / (1 - r^2)) is bounded only where r < 1. A piece that the circle crosses has points beyond it, however
small the piece is, so the branch is rewritten with max(1 - r^2, 0). That changes nothing where the branch is taken.
The reasoning is in exact fractions, since rounding would lose the sign that is at stake.
"""

from fractions import Fraction
from math import inf

from .elementary import Elementary
from .tape import Tape

Limits = tuple[Fraction | float, Fraction | float]  # only an infinite end is a float
_ANYTHING: Limits = (-inf, inf)
_ROOT = Elementary("power", 0.5)


def choose(tape: Tape, switch: int, above: int, otherwise: int) -> int:
    """`above` where the switch is positive."""
    above = _guarded(tape, above, _implied(tape, switch, (Fraction(0), inf)))
    return tape.select(switch, above, _guarded(tape, otherwise, _implied(tape, switch, (-inf, Fraction(0)))))


def _implied(tape: Tape, value: int, limits: Limits) -> dict[int, Limits]:
    """Limits on a value, and on the chain of those from which it was made."""
    (operation, operands, detail), (lower, upper), known = tape.steps[value], limits, {value: limits}
    numbers = [x for x in map(tape.exact, operands) if x is not None]
    unknown = [operand for operand in operands if tape.exact(operand) is None]
    if len(unknown) != 1:
        return known
    if operation == "neg":
        inner = -upper, -lower
    elif operation == "add":
        inner = lower - numbers[0], upper - numbers[0]
    elif operation == "mul":
        inner = _times(limits, (1 / numbers[0], 1 / numbers[0]))
    elif operation == "abs":
        inner = -upper, upper
    elif detail == _ROOT:
        inner = max(lower, Fraction(0)) ** 2, upper**2
    else:
        return known
    return known | _implied(tape, unknown[0], inner)


def _guarded(tape: Tape, branch: int, known: dict[int, Limits]) -> int:
    """The branch, with the argument of each power or logarithm held to the sign that it is known to have."""
    limits: dict[int, Limits] = {}
    rewritten: dict[int, int] = {}
    for place in tape.needed([branch]):
        operation, operands, detail = tape.steps[place]
        derived, given = _forward(tape, place, [limits[i] for i in operands]), known.get(place, _ANYTHING)
        limits[place] = max(derived[0], given[0]), min(derived[1], given[1])
        arguments = [rewritten[i] for i in operands]
        has_domain = isinstance(detail, Elementary) and detail.name in ("power", "ln")
        if has_domain and tape.steps[operands[0]].operation != "maximum":
            if limits[operands[0]][0] == 0:
                arguments = [tape.maximum(arguments[0], tape.zero)]
            elif limits[operands[0]][1] == 0:
                arguments = [tape.minimum(arguments[0], tape.zero)]
        is_choice = operation == "select"
        rewritten[place] = tape.select(*arguments) if is_choice else tape.record(operation, *arguments, detail=detail)
    return rewritten[branch]


def _forward(tape: Tape, place: int, operands: list[Limits]) -> Limits:
    operation, number = tape.steps[place].operation, tape.exact(place)
    if number is not None:
        return number, number
    if operation == "neg":
        return -operands[0][1], -operands[0][0]
    if operation == "add":
        return operands[0][0] + operands[1][0], operands[0][1] + operands[1][1]
    if operation == "mul":
        return _times(*operands)
    if operation == "square" and operands[0] != _ANYTHING:
        lower, upper = _times(operands[0], operands[0])
        return max(lower, Fraction(0)), upper
    if tape.steps[place].detail == _ROOT and operands[0] != _ANYTHING:
        return Fraction(0), inf
    return _ANYTHING


def _times(a: Limits, b: Limits) -> Limits:
    products = [x * y if x and y else Fraction(0) for x in a for y in b]
    return min(products), max(products)

"""Our rows and weights as pyMOR's parameter values and functionals. A tensor parameter is flat there."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from pymor.operators.interface import Operator
from pymor.parameters.base import Mu, Parameters
from pymor.parameters.functionals import ParameterFunctional
from pymor.vectorarrays.interface import VectorArray

from ...runtime.formulas import Weights
from ...runtime.parameters import Box


class Values:
    """Of the parameters in a box."""

    def __init__(self, box: Box) -> None:
        self.box, self.parameters = box, Parameters({p.name: p.low.size for p in box.parameters})

    def row(self, mu: Mu) -> NDArray:
        given = mu if isinstance(mu, Mu) else self.parameters.parse(mu)
        return np.concatenate([given[parameter.name] for parameter in self.box.parameters])

    def functionals(self, weights: Weights) -> list["Weight"]:
        """pyMOR asks for them one by one, so all are kept for the last row."""
        found, slopes = (lru_cache(1)(lambda row, f=f: f(np.array([row]))[0]) for f in (weights, weights.derivatives))
        return [Weight(self, found, slopes, place) for place in range(weights.width)]


class Weight(ParameterFunctional):
    """The entry at a `place` of what is `found` for a row. Their derivatives are the `slopes`, if those are known."""

    def __init__(self, values: Values, found: Callable, slopes: Callable | None, place: int | tuple[int, int]) -> None:
        self.values, self.found, self.slopes, self.place = values, found, slopes, place
        self.parameters_own = values.parameters

    def evaluate(self, mu: Mu) -> float:
        return float(self.found(tuple(self.values.row(mu)))[self.place])

    def d_mu(self, parameter: str, index: int = 0) -> "Weight":
        if self.slopes is None or not isinstance(self.place, int):
            raise NotImplementedError("the weights have first derivatives only")
        columns = self.values.box.named(np.arange(self.values.box.size))[parameter]
        return Weight(self.values, self.slopes, None, (self.place, int(columns.flat[index])))


class Reassembled(Operator):
    """What is not affine: an operator that is made anew for each row. pyMOR cannot project it offline."""

    def __init__(self, values: Values, made_at: Callable[[NDArray], Operator], name: str | None = None) -> None:
        self.values, self.made_at, self.name, self.parameters_own = values, made_at, name, values.parameters
        example = made_at(values.box.from_unit(np.full(values.box.size, 0.5)))
        self.source, self.range, self.linear = example.source, example.range, example.linear

    def assemble(self, mu: Mu) -> Operator:
        return self.made_at(self.values.row(mu))

    def apply(self, U: VectorArray, mu: Mu) -> VectorArray:
        return self.assemble(mu).apply(U)

    def apply_adjoint(self, V: VectorArray, mu: Mu) -> VectorArray:
        return self.assemble(mu).apply_adjoint(V)

    def jacobian(self, U: VectorArray, mu: Mu) -> Operator:
        return self.assemble(mu).jacobian(U)

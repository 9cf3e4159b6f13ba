"""All that a model is made of, and the same as plain data: a header that JSON can hold, and named arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..support.guarantee import Guarantee
from .formulas import Formulas
from .galerkin import ReducedSystem
from .parameters import Box, Parameter
from .stability import Stability

# The axes of each array: Q terms, P terms of the sides, J sides, R lifts, F functions, K for a sketch, and A anchors.
_SYSTEM = {
    "sides": "JP",
    "grams": "QFF",
    "loads": "PF",
    "levels": "PR",
    "load_sketches": "PK",
    "term_sketches": "QFK",
    "load_rounding": "P",
    "term_rounding": "QF",
    "lift_output_rounding": "PR",
    "lift_energy_rounding": "QR",
    "level_rounding": "QR",
}
_STABILITY = {"lower": "Q", "upper": "Q", "slack": "Q", "anchors": "AQ", "constants": "A"}
ARRAYS = _SYSTEM | _STABILITY


class Demands(NamedTuple):
    """The tolerances, each of which may be None. An output's is relative to its size, or to its `floor` if larger."""

    tol: float | None
    output_tols: list[float | None]
    floors: list[float]

    def allowed(self, outputs: NDArray) -> NDArray:
        """The absolute bounds that the outputs may have. Without a tolerance there is no limit."""
        tols = np.array(self.output_tols, float)
        return np.where(np.isnan(tols), np.inf, tols * np.maximum(np.abs(outputs), self.floors))

    @np.errstate(all="ignore")
    def excess(self, errors: NDArray, outputs: NDArray, bounds: NDArray) -> NDArray:
        """For each query, its largest bound as a multiple of what is allowed. Up to 1 it is covered."""
        found = np.where(errors == 0, 0, errors / (np.inf if self.tol is None else self.tol))
        if any(self.output_tols):
            found = np.maximum(found, np.where(bounds == 0, 0, bounds / self.allowed(outputs)).max(axis=1))
        return np.where(np.isnan(found), np.inf, found)


@dataclass(frozen=True)
class Contents:
    """The answers take the first `dim` of the system's functions. `outputs` names its sides after the load."""

    box: Box
    system: ReducedSystem
    dim: int
    outputs: list[str]
    demands: Demands
    guarantee: Guarantee

    def as_data(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        header = {
            "parameters": [[name, low.tolist(), high.tolist(), log] for name, low, high, log in self.box.parameters],
            "steps": self.system.formulas.steps,
            "results": self.system.formulas.results,
            "dim": self.dim,
            "outputs": self.outputs,
            "guarantee": self.guarantee,
            **self.demands._asdict(),
        }
        owners = dict.fromkeys(_SYSTEM, self.system) | dict.fromkeys(_STABILITY, self.system.stability)
        return header, {name: np.ascontiguousarray(getattr(owner, name), float) for name, owner in owners.items()}

    @classmethod
    def of_data(cls, header: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> "Contents":
        """Raises a ValueError, a TypeError or a KeyError if the parts do not fit together."""
        box = Box([Parameter.checked(name, np.shape(low), low, *rest) for name, low, *rest in header["parameters"]])
        formulas = Formulas(list(map(tuple, header["steps"])), header["results"])
        demands = Demands(*(header[key] for key in Demands._fields))
        axes = {"J": 1 + len(header["outputs"])}
        for name, letters in ARRAYS.items():
            expected = tuple(axes.setdefault(*pair) for pair in zip(letters, arrays[name].shape, strict=True))
            if arrays[name].shape != expected or arrays[name].dtype != float:
                raise ValueError(f"{name} has the wrong shape or type")
        if not (
            formulas.is_sound(box.size)
            and len(formulas.results) == axes["Q"] + axes["P"] + axes["R"]
            and header["dim"] in range(axes["F"] - axes["R"] + 1)
            and len(demands.output_tols) == len(demands.floors) == axes["J"] - 1
        ):
            raise ValueError("the header does not fit the arrays")
        parts = {name: arrays[name] for name in _SYSTEM} | {"sides": arrays["sides"] != 0}
        system = ReducedSystem(formulas, Stability(**{name: arrays[name] for name in _STABILITY}), **parts)
        return cls(box, system, header["dim"], header["outputs"], demands, Guarantee(header["guarantee"]))

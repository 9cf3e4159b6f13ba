"""Read version 1 of a model's files, which had a flat header and a fixed list of arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .contents import Contents, Demands
from .formulas import Formulas
from .galerkin import ReducedSystem
from .packing import built
from .parameters import Box, Parameter
from .stability import Stability

_SYSTEM = (
    *("sides", "grams", "loads", "levels", "load_sketches", "term_sketches"),
    *("load_rounding", "term_rounding", "lift_output_rounding", "lift_energy_rounding", "level_rounding"),
)
_STABILITY = ("lower", "upper", "slack", "anchors", "constants")
FIRST_ARRAYS = _SYSTEM + _STABILITY  # in the order of its checksum


def of_version_1(header: Mapping[str, Any], arrays: Mapping[str, NDArray]) -> Contents:
    """Raises a ValueError, a TypeError or a LookupError if the parts do not fit together."""
    box = Box([Parameter.checked(name, np.shape(low), low, *rest) for name, low, *rest in header["parameters"]])
    parts: dict[str, Any] = {name: arrays[name] for name in _SYSTEM}
    parts["sides"] = arrays["sides"] != 0
    parts["formulas"] = Formulas(header["steps"], header["results"])
    parts["stability"] = built(Stability, {name: arrays[name] for name in _STABILITY})
    demands = Demands(*(header[key] for key in Demands._fields))
    return Contents(box, built(ReducedSystem, parts), header["dim"], header["outputs"], demands, header["guarantee"])

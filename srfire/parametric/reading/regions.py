"""The regions into which the indicators in an expression cut the mesh. On each, all of them are plain numbers."""

from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl

from ...fem.forms import Expression
from ...fem.values import function_of, values_of
from ...linalg.parallel import anywhere


class Region(NamedTuple):
    indicator: fd.Function
    values: dict[fd.Function, int]


def regions_in(node: Expression, most: int) -> list[Region]:
    """Those that have cells, or none if they are too many. An *indicator* is a Function that is 0 or 1 on each cell."""
    if ufl.algorithms.analysis.extract_type(node, ufl.classes.Restricted):
        return []  # a facet lies between two regions
    indicators = list(filter(_is_indicator, ufl.algorithms.extract_coefficients(node)))
    if len({indicator.function_space() for indicator in indicators}) != 1:
        return []
    space, cells = indicators[0].function_space(), np.column_stack(list(map(values_of, indicators))).astype(int)
    patterns = np.unique(np.vstack(space.comm.allgather(np.unique(cells, axis=0))), axis=0)
    return [
        Region(function_of(space, 1.0 * (cells == pattern).all(axis=1)), dict(zip(indicators, pattern, strict=True)))
        for pattern in (patterns.tolist() if len(patterns) <= most else [])
    ]


def _is_indicator(function: ufl.Coefficient) -> bool:
    if not isinstance(function, fd.Function) or function.ufl_shape or not function.is_cellwise_constant():
        return False
    return not anywhere(function.comm, not np.isin(values_of(function), (0, 1)).all())

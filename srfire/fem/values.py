"""Read and write the numbers in a Function: as one vector, by node, or by cell."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.interpolation import get_interpolator
from numpy.typing import ArrayLike, NDArray

from .cells import cell_nodes
from .spaces import FunctionSpace

Data: TypeAlias = fd.Function | fd.Cofunction


def values_of(function: Data) -> NDArray:
    """The values that this rank owns, field after field. It may be a read-only view."""
    parts = [dat.data_ro.reshape(-1) for dat in function.dat]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def set_values(function: Data, values: NDArray) -> None:
    start = 0
    for dat in function.dat:
        data = dat.data_wo.reshape(-1)
        data[:] = values[start : start + data.size]
        start += data.size


def function_of(space: FunctionSpace, values: NDArray) -> fd.Function:
    """A new Function with these owned values."""
    function = fd.Function(space)
    set_values(function, values)
    return function


def on_nodes(function: Data, *, ghosts: bool = False) -> NDArray:
    """A read-only view of one field's values, indexed [node, ...]."""
    return function.dat.data_ro_with_halos if ghosts else function.dat.data_ro


def set_on_nodes(function: Data, values: ArrayLike, nodes: NDArray | None = None) -> None:
    """Write one field's values at all the owned nodes, or at some `nodes`, of which every rank must set its ghosts."""
    if nodes is None:
        function.dat.data_wo[:] = values
    else:
        function.dat.data_wo_with_halos[nodes] = values


def on_cells(function: Data) -> NDArray:
    """A copy of the owned cells' unknowns, indexed [cell, node, ...]."""
    return function.dat.data_ro_with_halos[cell_nodes(function.function_space())]


def set_on_cells(function: Data, values: ArrayLike) -> None:
    """The reverse of `on_cells`, for a field whose nodes each lie in one cell."""
    function.dat.data_wo[cell_nodes(function.function_space())] = values


def cell_constants(space: FunctionSpace, values: NDArray, name: str | None = None) -> fd.Function:
    """The Function in a piecewise constant space that has these values on the owned cells."""
    function = fd.Function(space, name=name)
    set_on_cells(function, values[:, None])
    return function


def interpolation_into(target: fd.Function, expression: ufl.classes.Expr) -> Callable[[], object]:
    """What interpolates the expression again, with its Constants' present values and no new set-up."""
    return partial(get_interpolator(fd.interpolate(expression, target.function_space())).assemble, tensor=target)

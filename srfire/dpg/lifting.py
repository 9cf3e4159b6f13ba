"""Polynomial liftings l in the cells, and the two norms that the bounds of transport need: |f - A l| and |l - u|.

A l = beta . grad l + gamma l is the transport operator. A *bubble* vanishes on the boundary of its cell.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

from ..fem.broken_forms import CellLayout, assemble_cells
from ..fem.spaces import nodes_of, reference_element
from ..fem.values import function_of, on_nodes
from ..linalg.blocks import Block, chunks, column_scales
from ..linalg.dense import EPSILON
from ..linalg.operators import multiply
from ..linalg.parallel import all_reduce, anywhere
from ..linalg.solvers import KrylovSolver, SolverError, cholesky
from .cell_data import CellData
from .polynomials import Basis

_SPARE_OPERATIONS = 64  # for the data's interpolation, the tables and the products between the sums
_CELLS_AT_ONCE = 512
_SHIFT = 1e-12  # of the diagonal, so that a badly scaled flow cannot break the factorization
_CG = {"ksp_type": "cg", "pc_type": "sor", "ksp_rtol": 1e-8, "ksp_max_it": 2000}


class Rounded(NamedTuple):
    """A norm, and a bound on its rounding in the standard model."""

    value: float
    rounding: float

    @property
    def upper(self) -> float:
        return math.nextafter(self.value + self.rounding, math.inf)


class Misfits(NamedTuple):
    """|f - A l| and |l - u| in L2, and the root of the sum of their squares."""

    equation: Rounded
    distance: Rounded
    both: Rounded


class Equations:
    """(A l, l) = (f, u) at the points of an exact quadrature, for l in the span of some bases up to this degree."""

    def __init__(self, data: CellData, bases: list[Basis], degree: int) -> None:
        self._cells, self._fields = data.cells, [data.source, data.u, data.reaction, data.velocity]
        highest = max(degree + max(data.velocity.degree, data.reaction.degree), data.source.degree, data.u.degree)
        points, self._weights = data.cells.quadrature(2 * highest)
        self._shapes = np.vstack([basis.at(points) for basis in bases])
        self._slopes = np.hstack([basis.slopes(points) for basis in bases])
        self._tables = [field.basis.at(points) for field in self._fields]

    def parts(self) -> list[slice]:
        return list(chunks(len(self._cells.volumes), _CELLS_AT_ONCE))

    def rows(self, part: slice, size: Callable = np.asarray) -> tuple[NDArray, NDArray]:
        """Weighted, and indexed [cell, function, equation] and [cell, 1, equation]."""
        cells, shapes = self._cells, size(self._shapes)
        pairs = zip(self._fields, self._tables, strict=True)
        source, u, reaction, velocity = (size(field.values[part]) @ size(table) for field, table in pairs)
        drift = np.einsum("cjq,jfq->cfq", size(cells.inverses[part]) @ velocity, size(self._slopes))
        matrix = np.concatenate([reaction * shapes + drift, np.broadcast_to(shapes, drift.shape)], axis=2)
        roots = np.sqrt(cells.volumes[part, None, None] * np.tile(self._weights, 2))
        return roots * matrix, roots * np.concatenate([source, u], axis=2)

    def misfits(self, lifting: NDArray) -> Misfits:
        """Of coefficients indexed [cell, 1, function]. The same sums of magnitudes bound every partial sum."""
        cells, sums = self._cells, np.zeros((2, 2))
        for part in self.parts():
            (matrix, target), (largest_matrix, largest_target) = self.rows(part), self.rows(part, _magnitude)
            both = np.array([target - lifting[part] @ matrix, largest_target + abs(lifting[part]) @ largest_matrix])
            sums += np.sum(both.reshape(2, -1, 2, len(self._weights)) ** 2, axis=(1, 3))
        sums = all_reduce(cells.comm, sums)
        norms, magnitudes = np.sqrt(np.column_stack([sums, sums.sum(axis=1)]))
        per_point = _gamma(len(self._shapes) + sum(map(len, self._tables)) + _SPARE_OPERATIONS) + cells.distortion
        summation = _gamma(2 * len(self._weights) * cells.comm.allreduce(len(cells.volumes)) + _SPARE_OPERATIONS)
        roundings = per_point * magnitudes * (1 + summation) + summation * norms
        return Misfits(*map(Rounded, norms.tolist(), roundings.tolist()))


def lift_trace(data: CellData, degree: int) -> Misfits:
    """The lifting has the approximation's trace, and bubbles up to `degree` that minimise the misfits in each cell."""
    element = reference_element(fd.FunctionSpace(data.cells.mesh, "CG", degree))
    inside = list(element.entity_dofs()[element.get_reference_element().get_dimension()][0])
    equations, trace = Equations(data, [data.trace.basis, Basis(element, inside)], degree), data.trace.values
    bubbles = np.zeros((len(trace), 1, len(inside)))
    for part in equations.parts() if inside else []:
        matrix, target = equations.rows(part)
        on_facets, in_cells = np.split(matrix, [trace.shape[2]], axis=1)
        bubbles[part] = (target - trace[part] @ on_facets) @ np.linalg.pinv(in_cells)
    return equations.misfits(np.concatenate([trace, bubbles], axis=2))


def lift_inflow(
    data: CellData, inflow: fd.Function, facets: NDArray, weight: float, *, direct: bool
) -> tuple[fd.Function, Misfits]:
    """The continuous lifting that equals `inflow` on some facets, and minimises weight^2 |f - A l|^2 + |l - u|^2.

    It starts from the approximation's trace. Any lifting gives a true bound, so the solve need not be accurate.
    """
    space = inflow.function_space()
    layout, element, degree = CellLayout(space), reference_element(space), space.ufl_element().degree()
    equations = Equations(data, [Basis(element)], degree)
    closures = element.entity_closure_dofs()[space.mesh().topological_dimension - 1]
    on_facet = np.array([np.isin(np.arange(element.space_dimension()), closures[i]) for i in range(len(closures))])
    fixed = np.flatnonzero(layout.touched(facets @ on_facet))
    nodal = data.trace.at(nodes_of(element)).swapaxes(1, 2)
    values = layout.scatter(nodal) / layout.valences
    given = on_nodes(inflow).real[fixed, None]
    values[fixed] = np.where(np.isfinite(given), given, values[fixed])

    start, free = layout.gather(values), ~layout.flags(fixed)[:, :, None]
    matrices, loads = np.empty((*start.shape[:2], start.shape[1])), np.empty(start.shape)
    for part in equations.parts():
        matrix, target = equations.rows(part)
        scales = np.repeat([weight, 1.0], matrix.shape[2] // 2) / math.hypot(weight, 1.0)
        tests = free[part] * matrix * scales
        matrices[part] = tests @ tests.swapaxes(1, 2)
        loads[part] = tests @ (scales * (target - start[part].swapaxes(1, 2) @ matrix)).swapaxes(1, 2)
    values += _solve(layout, matrices, layout.scatter(loads), fixed, direct=direct)
    return function_of(space, values[:, 0]), equations.misfits(layout.gather(values).swapaxes(1, 2))


def _solve(layout: CellLayout, matrices: NDArray, load: Block, fixed: NDArray, *, direct: bool) -> Block:
    matrix, scale = assemble_cells(layout, matrices, fixed), column_scales(layout.comm, load)
    solution: Block = np.zeros(load.shape, matrix.getDiagonal().array_r.dtype, order="F")
    if direct:
        shifted = matrix.copy()
        shifted.setDiagonal(matrix.getDiagonal() * (1 + _SHIFT))
        solver = cholesky(shifted)
        for _ in range(2):
            solution += solver.solve(load / scale - multiply(matrix, solution))
    else:
        with suppress(SolverError):
            KrylovSolver(matrix, _CG, "srfire_lifting_").solve(load / scale, solution)
    solution[fixed] = 0
    return 0 * load if anywhere(layout.comm, not np.isfinite(solution).all()) else scale * solution.real


def _magnitude(array: NDArray) -> NDArray:
    """An entry that is zero in exact arithmetic is as uncertain as the largest beside it."""
    return np.broadcast_to(np.abs(array).max(axis=(-2, -1), keepdims=True), array.shape)


def _gamma(operations: int) -> float:
    return operations * EPSILON / (2 - operations * EPSILON)

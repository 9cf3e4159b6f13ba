"""Random loads whose covariance is a form's matrix, from square roots of its element matrices."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Literal, NamedTuple

import finat.ufl
import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from ..linalg.blocks import TALL, Block, chunks
from ..linalg.definite import random_vectors
from ..linalg.dense import EPSILON, ratio
from ..linalg.noise import keyed_normals
from ..linalg.operators import Operator
from ..linalg.parallel import anywhere
from .broken_forms import CellLayout
from .cells import Ghosts, cell_keys, cell_slots
from .form_operator import WIDTH, FormOperator
from .forms import has_interior_facets
from .meshes.box import unit_box_position
from .spaces import FunctionSpace, is_on_one_mesh, scalar_element, shaped_space

_SLOTS_AT_ONCE = 4096  # so that their noise stays in the cache
# Added to each element's unit diagonal so that a singular one has a Cholesky factor. A larger covariance
# can only raise the bound.
_SHIFT = 1e-13


class _Patch(NamedTuple):
    """Some cells' keys, the local unknowns that they touch, and their roots side by side on those rows."""

    keys: NDArray
    rows: NDArray
    root: scipy.sparse.csc_array

    @classmethod
    def of(cls, keys: NDArray, slots: NDArray, roots: NDArray) -> "_Patch":
        rows, places = np.unique(slots, return_inverse=True)
        size = slots.shape[1]
        columns, entries = np.triu_indices(size)  # the lower triangle, column by column
        pointers = np.concatenate([[0], np.cumsum(np.tile(np.arange(size, 0, -1), len(slots)))])
        data = roots[:, entries, columns].ravel(), places.reshape(slots.shape)[:, entries].ravel(), pointers
        return cls(keys, rows, scipy.sparse.csc_array(data, shape=(len(rows), slots.size)))


class ElementRoots:
    """A = sum over cells of P_K* L_K L_K* P_K, so sum P_K* L_K noise_K has covariance A.

    A cell's noise is keyed by its coordinates, and its unknowns are ordered and signed by their
    values on a fixed generic function. The loads are then the same on any number of ranks.
    """

    def __init__(self, space: FunctionSpace, slots: NDArray, roots: NDArray) -> None:
        self._ghosts, self._size, self._is_tall = Ghosts(space), slots.shape[1], space.dim() >= TALL
        keys = cell_keys(space[0].mesh())
        self._patches = [
            _Patch.of(keys[part], slots[part], roots[part])
            for part in chunks(len(slots), _SLOTS_AT_ONCE // self._size + 1)
        ]

    @classmethod
    @PETSc.Log.EventDecorator("srfire.element_roots")
    def of(
        cls, form: ufl.Form, operator: Operator, constrained: NDArray, compiler_parameters: Mapping | None
    ) -> "ElementRoots | None":
        """None if the form is not a sum of positive semidefinite cell terms that reproduces `operator`."""
        space = form.arguments()[0].function_space()
        if not is_sum_over_cells(form):
            return None
        found = cls.factorizing(space, element_matrices(form, space, compiler_parameters))
        return found if found and found._reproduces(operator, constrained) else None

    @classmethod
    def identity(cls, space: FunctionSpace) -> "ElementRoots | None":
        """Of the identity matrix, in which each unknown is shared equally among its cells."""
        if not is_on_one_mesh(space):
            return None
        layout = CellLayout(space)
        return cls.factorizing(space, np.eye(layout.slots.shape[1]) / layout.gather(layout.valences))

    @classmethod
    def factorizing(cls, space: FunctionSpace, matrices: NDArray) -> "ElementRoots | None":
        """Of given element matrices. None if one is not positive semidefinite."""
        slots = cell_slots(space)
        values = _generic_values(space)[slots]
        order = np.argsort(np.abs(values), axis=1, kind="stable")
        cells = np.arange(len(slots))[:, None]
        slots, signs = slots[cells, order], np.where(values[cells, order] < 0, -1, 1)
        roots, is_indefinite = np.empty_like(matrices), False
        for part in chunks(len(slots), _SLOTS_AT_ONCE):
            root = semidefinite_roots(matrices[cells[part, :, None], order[part, :, None], order[part, None, :]])
            if is_indefinite := root is None:
                break
            roots[part] = root * signs[part, None, :]
        return None if anywhere(space.comm, is_indefinite) else cls(space, slots, roots)

    @PETSc.Log.EventDecorator("srfire.random_loads")
    def random_loads(self, count: int, seed: np.random.SeedSequence) -> Block:
        # Rows are quicker to fill, but a solver can overwrite columns.
        order: Literal["C", "F"] = "F" if self._is_tall else "C"
        loads = np.zeros((self._ghosts.local_size, count), PETSc.ScalarType, order)
        for keys, rows, root in self._patches:
            loads[rows] += root @ keyed_normals(keys, self._size * count, seed).reshape(-1, count)
        return self._ghosts.sum_into_owners(loads)

    def _reproduces(self, operator: Operator, constrained: NDArray) -> bool:
        """At a unit diagonal, so that a stiff region hides no defect in a soft one."""
        diagonal = np.zeros((self._ghosts.local_size, 1), PETSc.ScalarType)
        for _, rows, root in self._patches:
            diagonal[rows, 0] += np.bincount(root.indices, np.abs(root.data) ** 2, len(rows))
        scales = np.sqrt(self._ghosts.sum_into_owners(diagonal).real)
        vector = ratio(random_vectors(operator, 1), scales)
        vector[constrained] = 0
        expected, local = operator.apply(vector), self._ghosts.fill(vector)
        product = np.zeros_like(local)
        for _, rows, root in self._patches:
            product[rows] += root @ (root.T @ local[rows].conj()).conj()
        defect = self._ghosts.sum_into_owners(product) - expected
        defect[constrained] = 0
        return not anywhere(operator.comm, np.any(np.abs(defect) > 1e-9 * scales))


def is_sum_over_cells(form: ufl.Form) -> bool:
    """Whether the form has `element_matrices`."""
    space = form.arguments()[0].function_space()
    if has_interior_facets(form) or form.base_form_operators() or not is_on_one_mesh(space):
        return False
    return space[0].mesh().ufl_cell() != ufl.hexahedron  # Firedrake breaks no element on hexahedra, unless extruded


def element_matrices(form: ufl.Form, space: FunctionSpace, compiler_parameters: Mapping | None) -> NDArray:
    """On the broken space the form's product with one unknown of every cell is one column of every element matrix."""
    fields = [shaped_space(f.mesh(), finat.ufl.BrokenElement(scalar_element(f)), f.shape) for f in space]
    broken = fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields)
    arguments = dict(zip(form.arguments(), (fd.TestFunction(broken), fd.TrialFunction(broken)), strict=True))
    operator = FormOperator(ufl.replace(form, arguments), (), compiler_parameters)
    slots = cell_slots(broken, ghosts=False)
    size = slots.shape[1]
    matrices = np.empty((len(slots), size, size), PETSc.ScalarType)
    for part in chunks(size, WIDTH if broken.dim() < TALL else 1):
        units = np.zeros((operator.local_size, part.stop - part.start))
        units[slots[:, part], np.arange(units.shape[1])] = 1
        matrices[:, :, part] = operator.apply(units)[slots]
    return matrices


def semidefinite_slack(matrices: NDArray) -> float:
    """The share of its diagonal by which a matrix that has `semidefinite_roots` may fall short of being so."""
    return _SHIFT * matrices.shape[1]


def semidefinite_roots(matrices: NDArray, shift: float | None = None) -> NDArray | None:
    """Cholesky factors, after each matrix's diagonal has grown by the share `shift`. None if one has no factor."""
    diagonals = np.einsum("cii->ci", matrices).real
    if np.any(diagonals < 0):
        return None
    scales = np.sqrt(diagonals)
    unit = ratio(matrices, scales[:, :, None] * scales[:, None, :])
    if (is_empty := diagonals == 0).any():  # such a row must be zero, which the unit matrix would hide
        largest = np.broadcast_to(diagonals.max(axis=1, keepdims=True), is_empty.shape)[is_empty]
        if np.any(np.abs(matrices[is_empty]) > EPSILON * largest[:, None]):
            return None
    shift = semidefinite_slack(matrices) if shift is None else shift
    try:
        return scales[:, :, None] * np.linalg.cholesky(unit + shift * np.eye(matrices.shape[1]))
    except np.linalg.LinAlgError:
        return None


def _generic_values(space: FunctionSpace) -> NDArray:
    """The unknowns, ghosts included, of a smooth function that has no symmetry."""
    values = []
    for number, field in enumerate(space):
        position = unit_box_position(field.mesh())
        waves = np.random.default_rng(number).uniform(0.3, 1, (int(np.prod(field.value_shape)), len(position) + 1))
        entries = [
            ufl.exp(wave[0] + sum(float(k) * x for k, x in zip(wave[1:], position, strict=True))) for wave in waves
        ]
        expression = ufl.as_tensor(np.reshape(entries, field.value_shape).tolist()) if field.value_shape else entries[0]
        function = fd.Function(field.collapse())
        with suppress(NotImplementedError):  # any order gives valid loads; they then depend on the partition
            function.interpolate(expression)
        values.append(function.dat.data_ro_with_halos.real.reshape(-1))
    return np.concatenate(values)

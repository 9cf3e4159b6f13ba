"""Random loads whose covariance is a form's matrix, from square roots of its element matrices."""

from collections.abc import Mapping

import finat.ufl
import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from .box import unit_box_position
from .forms import WIDTH, FormOperator
from .kfold import FunctionSpace, can_fold, scalar_element
from .linalg.blocks import Block, chunks, column_scales
from .linalg.definite import random_vectors
from .linalg.dense import ratio
from .linalg.noise import keyed_normals, scramble
from .linalg.operators import Operator, from_local_rows, multiply
from .linalg.parallel import anywhere
from .unknowns import field_rows

_CELLS_AT_ONCE = 2048
# Added to each element's unit diagonal so that a singular one has a Cholesky factor. A larger covariance
# can only raise the bound.
_SHIFT = 1e-13


class ElementRoots:
    """A = sum over cells of P_K* L_K L_K* P_K, so sum P_K* L_K noise_K has covariance A.

    A cell's noise is keyed by its coordinates, and its unknowns are ordered and signed by their
    values on a fixed generic function. The loads are then the same on any number of ranks.
    """

    def __init__(self, space: FunctionSpace, slots: NDArray, roots: NDArray) -> None:
        self._slots, self._roots = slots, roots
        self._to_owners = _ghost_matrix(space)
        self._cell_keys = _cell_keys(space[0].mesh())

    @classmethod
    @PETSc.Log.EventDecorator("srfire.element_roots")
    def of(
        cls, form: ufl.Form, operator: Operator, constrained: NDArray, compiler_parameters: Mapping | None
    ) -> "ElementRoots | None":
        """None if the form is not a sum of positive semidefinite cell terms that reproduces `operator`."""
        space = form.arguments()[0].function_space()
        if not _is_cellwise(form, space):
            return None
        slots = _cell_slots(space)
        matrices = _element_matrices(form, space, compiler_parameters)
        values = _generic_values(space)[slots]
        order = np.argsort(np.abs(values), axis=1, kind="stable")
        cells = np.arange(len(slots))[:, None]
        slots, signs = slots[cells, order], np.where(values[cells, order] < 0, -1, 1)
        roots = _cholesky(matrices[cells[:, :, None], order[:, :, None], order[:, None, :]])
        if anywhere(space.comm, roots is None) or roots is None:
            return None
        found = cls(space, slots, roots * signs[:, None, :])
        return found if found._reproduces(operator, constrained) else None

    @PETSc.Log.EventDecorator("srfire.random_loads")
    def random_loads(self, count: int, seed: np.random.SeedSequence) -> Block:
        cells, size = self._slots.shape
        loads = np.zeros((self._to_owners.getLocalSize()[0], count), self._roots.dtype)
        for part in chunks(cells, _CELLS_AT_ONCE):
            noise = keyed_normals(self._cell_keys[part], size * count, seed).reshape(-1, size, count)
            _add_rows(loads, self._slots[part], self._roots[part] @ noise)
        return multiply(self._to_owners, loads, transpose=True)

    def _reproduces(self, operator: Operator, constrained: NDArray) -> bool:
        vector = random_vectors(operator, 1)
        vector[constrained] = 0
        expected = operator.apply(vector)
        gathered = multiply(self._to_owners, vector)[:, 0]
        halfway = np.einsum("cij,ci->cj", self._roots.conj(), gathered[self._slots])
        summed = np.zeros((len(gathered), 1), gathered.dtype)
        _add_rows(summed, self._slots, np.einsum("cij,cj->ci", self._roots, halfway))
        defect = multiply(self._to_owners, summed, transpose=True) - expected
        defect[constrained] = 0
        return not anywhere(operator.comm, np.any(np.abs(defect) > 1e-9 * column_scales(operator.comm, expected)))


def _is_cellwise(form: ufl.Form, space: FunctionSpace) -> bool:
    mesh = space[0].mesh()
    return (
        not any(integral.integral_type().startswith("interior") for integral in form.integrals())
        and not form.base_form_operators()
        and all(field.mesh() is mesh and can_fold(field) for field in space)
        and not mesh.variable_layers
    )


def _cell_nodes(field: FunctionSpace) -> NDArray:
    """The nodes of each cell that this rank owns."""
    nodes, mesh = field.cell_node_map().values, field.mesh()
    if not mesh.extruded:
        return nodes
    layers = np.arange(mesh.layers - 1)[None, :, None]
    if mesh.extruded_periodic:
        wraps = field.offset_quotient if field.offset_quotient is not None else np.zeros_like(field.offset)
        layers = (layers + wraps) % layers.size - wraps % layers.size
    return (nodes[:, None, :] + layers * field.offset).reshape(-1, nodes.shape[1])


def _cell_slots(space: FunctionSpace, *, ghosts: bool = True) -> NDArray:
    """The unknowns of each owned cell, counted field after field, with or without each field's ghosts."""
    slots, start = [], 0
    for field in space:
        nodes, size = _cell_nodes(field), field.block_size
        slots.append(start + (size * nodes[:, :, None] + np.arange(size)).reshape(len(nodes), nodes.shape[1] * size))
        start += size * (field.dof_dset.total_size if ghosts else field.dof_dset.size)
    return np.hstack(slots)


def _ghost_matrix(space: FunctionSpace) -> PETSc.Mat:
    """Copies owned unknowns to their owned and ghost places. Its transpose sums ghosts into their owners."""
    numbers = space.dof_dset.lgmap.indices
    shape = (len(numbers), space.dim())
    rows = scipy.sparse.csr_array((np.ones(len(numbers)), numbers, np.arange(len(numbers) + 1)), shape=shape)
    return from_local_rows(space.comm, rows, field_rows(space)[-1].stop)


def _element_matrices(form: ufl.Form, space: FunctionSpace, compiler_parameters: Mapping | None) -> NDArray:
    """On the broken space the form's product with one unknown of every cell is one column of every element matrix."""
    fields = []
    for field in space:
        element = finat.ufl.BrokenElement(scalar_element(field))
        fields.append(fd.FunctionSpace(field.mesh(), finat.ufl.TensorElement(element, shape=field.shape) if field.shape else element))
    broken = fields[0] if len(fields) == 1 else fd.MixedFunctionSpace(fields)
    arguments = dict(zip(form.arguments(), (fd.TestFunction(broken), fd.TrialFunction(broken)), strict=True))
    operator = FormOperator(ufl.replace(form, arguments), (), compiler_parameters)
    slots = _cell_slots(broken, ghosts=False)
    size = slots.shape[1]
    matrices = np.empty((len(slots), size, size), PETSc.ScalarType)
    for part in chunks(size, WIDTH):
        units = np.zeros((operator.local_size, part.stop - part.start))
        units[slots[:, part], np.arange(units.shape[1])] = 1
        matrices[:, :, part] = operator.apply(units)[slots]
    return matrices


def _cholesky(matrices: NDArray) -> NDArray | None:
    diagonals = np.einsum("cii->ci", matrices).real
    if np.any(diagonals < 0):
        return None
    scales = np.sqrt(diagonals)
    unit = ratio(matrices, scales[:, :, None] * scales[:, None, :])
    size = matrices.shape[1]
    try:
        return scales[:, :, None] * np.linalg.cholesky(unit + _SHIFT * size * np.eye(size))
    except np.linalg.LinAlgError:
        return None


def _generic_values(space: FunctionSpace) -> NDArray:
    """The unknowns, ghosts included, of a smooth function that has no symmetry."""
    values = []
    for number, field in enumerate(space):
        position = unit_box_position(field.mesh())
        waves = np.random.default_rng(number).uniform(0.3, 1, (int(np.prod(field.value_shape)), len(position) + 1))
        entries = [ufl.exp(wave[0] + sum(float(k) * x for k, x in zip(wave[1:], position, strict=True))) for wave in waves]
        expression = ufl.as_tensor(np.reshape(entries, field.value_shape).tolist()) if field.value_shape else entries[0]
        function = fd.Function(field.collapse())
        try:
            function.interpolate(expression)
        except NotImplementedError:
            pass  # any order gives valid loads; they then depend on the partition
        values.append(function.dat.data_ro_with_halos.real.reshape(-1))
    return np.concatenate(values)


def _cell_keys(mesh: fd.MeshGeometry) -> NDArray:
    """A hash of each owned cell's coordinates that ignores the order of its vertices."""
    coordinates = mesh.coordinates.dat.data_ro_with_halos.real.reshape(-1, mesh.geometric_dimension)
    keys = np.zeros(len(coordinates), np.uint64)
    for axis in coordinates.T:
        keys = scramble(keys + (axis + 0.0).view(np.uint64) + np.uint64(1))  # adding 0.0 turns -0.0 into 0.0
    return keys[_cell_nodes(mesh.coordinates.function_space())].sum(axis=1, dtype=np.uint64)


def _add_rows(target: Block, slots: NDArray, values: NDArray) -> None:
    """target[slots] += values, where slots may repeat."""
    rows, places = np.unique(slots, return_inverse=True)
    count = slots.size
    gather = scipy.sparse.csc_array((np.ones(count), places.ravel(), np.arange(count + 1)), shape=(len(rows), count))
    target[rows] += gather @ values.reshape(count, target.shape[1])

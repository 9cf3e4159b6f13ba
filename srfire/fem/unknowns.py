"""Translate between what users hold (forms, Functions, arrays) and each rank's rows of a block."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sized
from typing import TypeAlias

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from ..linalg.blocks import Block, GrowingBlock
from ..linalg.pairs import NATIVE_COMPLEX
from ..linalg.parallel import all_reduce, owned_range, shared_failure
from .forms import Expression
from .meshes.nesting import carry
from .spaces import FunctionSpace, can_fold, local_size
from .values import function_of, values_of

Sparse: TypeAlias = scipy.sparse.sparray | scipy.sparse.spmatrix

# What users pass. A problem that is given as a matrix has arrays for its loads and its functions.
Load: TypeAlias = ufl.BaseForm | NDArray | PETSc.Vec  # a linear form, a Cofunction, or a sum of them
Loads: TypeAlias = Load | Iterable[Load] | Sparse | PETSc.Mat  # a 2-D block has a column for each
Field: TypeAlias = Expression | NDArray
Fields: TypeAlias = Field | Iterable[Field]
LoadBlock: TypeAlias = Block | scipy.sparse.csc_array


def dense(block: LoadBlock) -> Block:
    return block if isinstance(block, np.ndarray) else block.toarray(order="F")


class Unknowns(ABC):
    """The unknowns of a problem, as the ranks share them. They are `paired` if complex on a real PETSc build."""

    function_space: FunctionSpace = None

    def __init__(self, comm: MPI.Intracomm, local_size: int, is_complex: bool) -> None:
        self.comm, self.local_size = comm, local_size
        self.is_complex, self.paired = is_complex or NATIVE_COMPLEX, is_complex and not NATIVE_COMPLEX
        self.dtype: type = complex if self.is_complex else float
        self.rows = owned_range(comm, local_size)

    @abstractmethod
    def wrap(self, values: NDArray) -> Field:
        """A copy of a vector, as users expect a solution."""

    def loads(self, loads: Loads) -> LoadBlock:
        """Finite loads as columns. A block is not copied, and a sparse one stays sparse."""
        return self._block(loads, self._load_values, "load")

    def functions(self, functions: Fields, noun: str = "function") -> Block:
        """Finite functions as the columns of a new block."""
        return np.array(dense(self._block(functions, self._function_values, noun)), order="F")

    def _load_values(self, load: Load, name: str) -> NDArray:
        return self._array(load, name, ndim=1)

    def _function_values(self, function: Field, name: str) -> NDArray:
        return self._array(function, name, ndim=1)

    def _block(self, items: Loads | Fields, values: Callable[[Load | Field, str], NDArray], noun: str) -> LoadBlock:
        if isinstance(items, PETSc.Mat):
            items = items.getDenseArray(readonly=True)
        if isinstance(items, np.ndarray | Sparse) and items.ndim == 2:
            block = self._array(items, f"the block of {noun}s", ndim=2)
        else:
            items = [items] if is_single(items) else items
            columns = GrowingBlock(self.local_size, self.dtype, len(items) if isinstance(items, Sized) else 0)
            # Each item is read as it comes: a generator may reuse one Constant or one Cofunction for all.
            for i, item in enumerate(items):
                columns.append(values(item, f"{noun} {i}")[:, None])
            block = columns.array
        with np.errstate(all="ignore"):
            sums = block.sum(axis=0) if scipy.sparse.issparse(block) else np.ones(len(block)) @ block
        if (bad := np.flatnonzero(~np.isfinite(all_reduce(self.comm, sums)))).size:
            raise ValueError(f"{noun} {bad[0]} is not finite: it holds a NaN or an infinity")
        return block

    def _array(self, given: Load | Sparse, name: str, ndim: int) -> LoadBlock:
        with shared_failure(self.comm):
            if isinstance(given, Sparse):
                array = scipy.sparse.csc_array(given) if ndim == 2 else given.toarray().ravel()
            else:
                array = given.array_r if isinstance(given, PETSc.Vec) else np.asarray(given)
            if array.dtype.kind not in "biufc":
                raise TypeError(f"{name} must be an array of numbers, got {type(given).__name__}")
            if array.dtype.kind == "c" and not self.is_complex:
                raise TypeError(f"{name} is complex, and the problem is real: build it with is_complex=True")
            if array.ndim == ndim:
                array = self._local_rows(array)
            if array.ndim != ndim or array.shape[0] != self.local_size:
                raise ValueError(f"{name} has shape {array.shape}, but needs {self.local_size} rows on this rank")
        if ndim == 2 and len(set(self.comm.allgather(array.shape[1]))) > 1:
            raise ValueError(f"{name} must have the same number of columns on every rank")
        return array.astype(self.dtype, copy=False)

    def _local_rows(self, array: LoadBlock) -> LoadBlock:
        return array


def is_single(item: object) -> bool:
    """Whether this is one load or function, and no collection of them."""
    if isinstance(item, list | tuple):
        return bool(item) and all(np.isscalar(entry) for entry in item)
    if isinstance(item, np.ndarray):
        return item.dtype != object and item.ndim != 2
    return isinstance(item, ufl.BaseForm | ufl.classes.Expr | PETSc.Vec | str | Mapping) or not hasattr(
        item, "__iter__"
    )


class ArrayUnknowns(Unknowns):
    """The rows of a matrix. An array may hold this rank's rows or all of them; answers hold this rank's."""

    def __init__(self, comm: MPI.Intracomm, local_size: int, *, is_complex: bool = False) -> None:
        super().__init__(comm, local_size, is_complex)
        self._size = comm.allreduce(local_size)

    def wrap(self, values: NDArray) -> NDArray:
        return np.array(values)

    def _local_rows(self, array: LoadBlock) -> LoadBlock:
        return array[self.rows.start : self.rows.stop] if array.shape[0] == self._size != self.local_size else array


class FunctionSpaceUnknowns(Unknowns):
    """The degrees of freedom of a Firedrake space. If they are paired, each two are one complex unknown."""

    def __init__(
        self, space: FunctionSpace, form_compiler_parameters: Mapping | None = None, *, is_complex: bool = False
    ) -> None:
        paired = is_complex and not NATIVE_COMPLEX
        if paired and any(field.shape[-1:] != (2,) or not can_fold(field) for field in space):
            raise ValueError("on a real PETSc build a complex problem needs a space from srfire.complex_space")
        super().__init__(space.comm, local_size(space) // (2 if paired else 1), is_complex)
        self.function_space = space
        self._compiler_parameters = form_compiler_parameters

    def wrap(self, values: NDArray) -> fd.Function:
        return function_of(self.function_space, np.ascontiguousarray(values, self.dtype).view(PETSc.ScalarType))

    def _local_rows(self, array: LoadBlock) -> LoadBlock:
        """A real array may also hold the pairs, as `point_loads` gives them."""
        if self.paired and array.shape[0] == 2 * self.local_size and array.dtype.kind != "c":
            return array[0::2] + 1j * array[1::2]
        return array

    def _load_values(self, load: Load, name: str) -> NDArray:
        if isinstance(load, np.ndarray | PETSc.Vec) or scipy.sparse.issparse(load):
            return super()._load_values(load, name)
        if not isinstance(load, ufl.BaseForm):
            raise TypeError(f"{name} must be a linear form or a Cofunction, got {type(load).__name__}")
        if isinstance(load, ufl.Form) and all(isinstance(i.integrand(), ufl.classes.Zero) for i in load.integrals()):
            return np.zeros(self.local_size)  # UFL drops the test function from 0*v*dx
        load = carry(load, self.function_space.mesh())
        terms = load.components() if isinstance(load, ufl.FormSum) else [load]
        for arguments in (term.arguments() for term in terms):
            if len(arguments) != 1:
                raise ValueError(f"{name} must be a linear form, but has {len(arguments)} arguments")
            if arguments[0].function_space() != self.function_space:
                raise ValueError(f"{name} lives on another function space or mesh than the problem's")
        if not isinstance(load, fd.Cofunction):
            load = fd.assemble(load, form_compiler_parameters=self._compiler_parameters)
        return values_of(load).view(self.dtype)

    def _function_values(self, function: Field, name: str) -> NDArray:
        space = self.function_space
        if isinstance(function, np.ndarray | PETSc.Vec):
            return super()._function_values(function, name)
        if isinstance(function, fd.Function) and function.function_space() == space:
            return values_of(function).view(self.dtype)
        return values_of(fd.Function(space).interpolate(self.expression(function, name))).view(self.dtype)

    def expression(self, function: Field, name: str) -> ufl.classes.Expr:
        """A checked expression that can be interpolated into the space."""
        space = self.function_space
        if not isinstance(function, ufl.classes.Expr):
            raise TypeError(f"{name} must be a Function or a UFL expression, got {type(function).__name__}")
        function = carry(function, space.mesh())
        if ufl.algorithms.extract_arguments(function):
            raise ValueError(f"{name} must not hold a test or trial function")
        if self.paired and function.ufl_shape == () and space.value_shape == (2,):
            function = ufl.as_vector([function, 0])
        if function.ufl_shape != space.value_shape:
            raise ValueError(f"{name} has shape {function.ufl_shape}, but the space has {space.value_shape}")
        if not set(ufl.domain.extract_domains(function)) <= {field.mesh() for field in space}:
            raise ValueError(f"{name} lives on another mesh than the problem's: interpolate it first")
        return function

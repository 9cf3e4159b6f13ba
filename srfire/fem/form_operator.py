"""A Firedrake bilinear form as a shell operator, with its adjoint and block products."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from numpy.typing import NDArray
from petsc4py import PETSc

from ..linalg.blocks import TALL, Block, chunks, copy_into, largest_entries
from ..linalg.operators import MatrixOperator, Operator
from ..linalg.parallel import anywhere
from .compiler import vectorized_gathers
from .conditions import constrained_rows
from .forms import field_blocks, has_interior_facets
from .kfold import as_block, kfold_action, kfold_space
from .spaces import can_fold, field_rows, local_size
from .values import set_values, values_of

# Each width is a kernel to compile, so blocks are padded to this one.
WIDTH = 32
_TALL_WIDTHS = (8, 20)  # on a large space, to save memory; the second in 3D, where columns share more work
_NARROW = 5  # up to this many columns, one at a time is cheaper than the padded product
_SOUND_KERNELS: set[tuple] = set()  # those that this process has checked


class FormOperator(Operator):
    """The matrix of a form, never assembled, with identity rows and columns on Dirichlet unknowns.

    One loop over the mesh takes `width` columns.
    """

    def __init__(
        self,
        form: ufl.Form,
        bcs: Sequence[fd.DirichletBC] = (),
        form_compiler_parameters: Mapping | None = None,
        *,
        width: int | None = None,
    ) -> None:
        space = form.arguments()[0].function_space()
        super().__init__(space.comm, local_size(space))
        self._form, self._bcs, self._compiler_parameters = form, list(bcs), form_compiler_parameters
        self.constrained = constrained_rows(space, bcs)
        is_solid = form.ufl_domains()[0].topological_dimension == 3
        self.width = width or (WIDTH if self.size < TALL else _TALL_WIDTHS[is_solid])
        self._action = _BlockAction(form, self.width, self.constrained, form_compiler_parameters)

    @PETSc.Log.EventDecorator("srfire.apply")
    def apply(self, block: Block) -> Block:
        return self._action(block)

    def apply_into(self, block: Block, out: Block) -> None:
        self._action(block, out)

    @PETSc.Log.EventDecorator("srfire.apply_adjoint")
    def apply_adjoint(self, block: Block) -> Block:
        return self._adjoint_action(block)

    @cached_property
    def _adjoint_action(self) -> "_BlockAction":
        return _BlockAction(fd.adjoint(self._form), self.width, self.constrained, self._compiler_parameters)

    def diagonal(self) -> NDArray:
        if has_interior_facets(self._form):  # Firedrake gives no diagonal of those without the matrix
            return MatrixOperator(self.assembled()).diagonal()
        assembled = fd.assemble(self._form, diagonal=True, form_compiler_parameters=self._compiler_parameters)
        diagonal = values_of(assembled).copy()
        diagonal[self.constrained] = 1
        return diagonal

    def assembled(self) -> PETSc.Mat:
        options = {"bcs": self._bcs, "mat_type": "aij", "form_compiler_parameters": self._compiler_parameters}
        return fd.assemble(self._form, **options).petscmat


class Action:
    """Applies a form to columns in turn. Its test and trial spaces may differ."""

    def __init__(self, form: ufl.Form, compiler_parameters: Mapping | None) -> None:
        tests, trials = (argument.function_space() for argument in form.arguments())
        self._source, self._target = fd.Function(trials), fd.Cofunction(tests.dual())
        self._assembler = get_assembler(fd.action(form, self._source), form_compiler_parameters=compiler_parameters)
        self._size = local_size(tests)

    def __call__(self, block: Block) -> Block:
        result = np.empty((self._size, block.shape[1]), PETSc.ScalarType, order="F")
        for column, values in zip(result.T, block.T, strict=True):
            column[:] = self.of_vector(values)
        return result

    def of_vector(self, values: NDArray) -> NDArray:
        """The next call overwrites the result."""
        set_values(self._source, values)
        return values_of(self._assembler.assemble(tensor=self._target))


class _BlockAction:
    """Applies a square form to columns: a few in turn, or many in one loop over the mesh."""

    def __init__(self, form: ufl.Form, width: int, constrained: NDArray, compiler_parameters: Mapping | None) -> None:
        self._form, self._constrained, self._compiler_parameters = form, constrained, compiler_parameters
        self._space, self._width = form.arguments()[0].function_space(), width

    def __call__(self, block: Block, result: Block | None = None) -> Block:
        if result is None:  # rows are contiguous in a k-fold function, and keeping them so saves a transposition
            result = np.empty(block.shape, PETSc.ScalarType, order="C" if block.shape[1] > _NARROW else "F")
        folded = self._folded if block.shape[1] > _NARROW else None
        for part in chunks(block.shape[1], folded.width if folded else 1):
            if folded and part.stop - part.start > _NARROW:
                folded.apply(block[:, part], result[:, part])
            else:
                for column in range(part.start, part.stop):
                    result[:, column] = self._apply_single(block[:, column])
        result[self._constrained] = block[self._constrained]
        return result

    @cached_property
    def _single(self) -> Action:
        return Action(self._form, self._compiler_parameters)

    def _apply_single(self, column: NDArray) -> NDArray:
        free = column.copy()
        free[self._constrained] = 0
        return self._single.of_vector(free)

    @cached_property
    def _folded(self) -> "_Folded | None":
        """At the first width whose kernel is sound. GCC 12 at -O3 miscompiles some, such as 16 on hexahedra."""
        if not all(map(can_fold, self._space)) or self._form.base_form_operators():
            return None
        for width in dict.fromkeys([self._width, WIDTH, *_TALL_WIDTHS]):
            folded = _Folded(self._form, width, self._constrained, self._compiler_parameters)
            kernel = self._form.signature(), width, str(self._compiler_parameters)
            if not anywhere(self._space.comm, kernel not in _SOUND_KERNELS) or self._agrees(folded):
                _SOUND_KERNELS.add(kernel)
                return folded
        return None

    def _agrees(self, folded: "_Folded") -> bool:
        """With the product of a single column, on a random mix of random columns."""
        comm, fields, random = self._space.comm, field_rows(self._space), np.random.default_rng(0)
        mix, block = random.uniform(1, 2, folded.width), random.uniform(-1, 1, (fields[-1].stop, folded.width))
        images = np.empty(block.shape, PETSc.ScalarType)
        folded.apply(block, images)
        with np.errstate(invalid="ignore"):  # a form that is not finite is refused elsewhere
            expected = self._apply_single(block @ mix)
            both = np.column_stack([images @ mix - expected, expected])
        sizes = [largest_entries(comm, both[rows]) for rows in fields]
        return not any(defect > 1e-9 * size for defect, size in sizes)


class _Folded:
    """The form on `width` columns at once: a k-fold source for each field, and a target for each row of blocks."""

    def __init__(self, form: ufl.Form, width: int, constrained: NDArray, compiler_parameters: Mapping | None) -> None:
        self.width, self._constrained, self._space = width, constrained, form.arguments()[0].function_space()
        self._sources = sources = [fd.Function(kfold_space(field, width)) for field in self._space]
        rows: dict[int, list[ufl.Form]] = {}
        for (test, trial), block in field_blocks(form).items():
            tests = fd.TestFunction(sources[test].function_space())
            rows.setdefault(test, []).append(kfold_action(block, sources[trial], tests))
        self._targets = []
        for i, source in enumerate(sources):
            action = sum(rows.get(i, []), ufl.Form([]))
            assembler = None if action.empty() else get_assembler(action, form_compiler_parameters=compiler_parameters)
            self._targets.append((fd.Cofunction(source.function_space().dual()), assembler))

    def apply(self, block: Block, result: Block) -> None:
        width, constrained = block.shape[1], self._constrained
        for source, rows in zip(self._sources, field_rows(self._space), strict=True):
            # Columns are independent, so whatever an earlier call left in the padding does no harm.
            data = as_block(source.dat.data_wo)
            copy_into(data[:, :width], block[rows])
            data[constrained[(constrained >= rows.start) & (constrained < rows.stop)] - rows.start] = 0
        for (target, assembler), rows in zip(self._targets, field_rows(self._space), strict=True):
            if assembler is not None:
                with vectorized_gathers():
                    assembler.assemble(tensor=target)
            result[rows] = as_block(target.dat.data_ro)[:, :width]

"""What geometric multigrid needs of Firedrake: a hierarchy of meshes, and the context of a running solver."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

import firedrake as fd
import ufl
from firedrake import dmhooks
from firedrake.mg.interface import assemble_prolongation_aij
from firedrake.mg.ufl_utils import coarsen
from firedrake.mg.utils import fine_node_to_coarse_node_map, get_level
from petsc4py import PETSc

from .conditions import constrained_rows
from .spaces import FunctionSpace, is_nodal

Constrained = tuple[ufl.Form, Sequence[fd.DirichletBC]]


def multigrid_for(mesh: fd.MeshGeometry | None) -> str:
    """The `pc_type`: geometric if the mesh has coarser ones below it, and otherwise algebraic."""
    return "mg" if mesh and get_level(mesh)[1] else "gamg"


def has_block_levels(form: ufl.Form) -> bool:
    """Whether the form has coarser levels, each one refinement from the next, whose transfers are plain matrices."""
    space, meshes = form.arguments()[0].function_space(), form.ufl_domains()
    if len(space) > 1 or len(meshes) > 1 or not is_nodal(space) or form.base_form_operators():
        return False
    hierarchy, level = get_level(meshes[0])
    return bool(level) and hierarchy.refinements_per_level == 1


def coarser_problem(form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> Constrained | None:
    """On the next coarser mesh, if there is one, with the coefficients injected into it."""
    if not get_level(form.ufl_domains()[0])[1]:
        return None
    with warnings.catch_warnings():  # each coefficient is injected once, so a kept transfer would save nothing
        warnings.filterwarnings("ignore", "Creating new TransferManager")
        return coarsen(form, coarsen), [coarsen(fd.homogenize(bc), coarsen) for bc in bcs]


def prolongation(coarse: Constrained, fine: Constrained) -> PETSc.Mat:
    """The interpolation from one's free unknowns to the other's."""
    spaces = [form.arguments()[0].function_space() for form, _ in (coarse, fine)]
    with _as_if_layers_matched(*spaces):
        matrix = assemble_prolongation_aij(*spaces).petscmat
    masks = matrix.createVecs()
    for mask, space, (_, bcs) in zip(masks, spaces, (coarse, fine), strict=True):
        mask.set(1)
        mask.array[constrained_rows(space, bcs)] = 0
    matrix.diagonalScale(L=masks[1], R=masks[0])
    return matrix


@contextmanager
def _as_if_layers_matched(coarse: FunctionSpace, fine: FunctionSpace) -> Iterator[None]:
    """Firedrake's kernel for a prolongation matrix seeks a node in as many cells as coarse // fine layers: in none."""
    mesh = coarse.mesh()
    if not mesh.extruded:
        yield
        return
    for space in (coarse, mesh.coordinates.function_space()):
        fine_node_to_coarse_node_map(fine, space)  # Firedrake keeps these, made with the true layers
    mesh.layers = fine.mesh().layers  # which hides the topology's own
    try:
        yield
    finally:
        del mesh.layers


class SolverContext:
    """The `space` and the `bcs` of the problem for which Firedrake calls a Python preconditioner."""

    def __init__(self, pc: PETSc.PC) -> None:
        self._context, self.space = dmhooks.get_appctx(pc.getDM()), dmhooks.get_function_space(pc.getDM())
        self.bcs = self._context._problem.bcs

    def for_inner_solver(self, pc: PETSc.PC, owner: fd.PCBase, *, is_set_up: bool) -> AbstractContextManager:
        """Within this, a multigrid inside the `owner` finds the problem on the coarser meshes."""
        return dmhooks.add_hooks(pc.getDM(), owner, appctx=self._context, save=is_set_up)

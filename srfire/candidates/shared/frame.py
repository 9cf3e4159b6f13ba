"""Turn scalar functions of position into functions of any space, on any mesh.

The *unit bounding box* is the mesh's bounding box, scaled to [0, 1] on each axis. A *component* is one scalar entry
of one field, numbered through all the fields. A family builds its functions once for each component's `Frame`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import NDArray

from ...fem.forms import Expression
from ...fem.meshes.box import bounding_box
from ...fem.meshes.nesting import carry
from ...fem.meshes.triangulation import Location, Triangulation, point_tree
from ...fem.sampling import node_coordinates
from ...fem.spaces import FunctionSpace, can_fold, field_rows, global_numbers, node_count, scalar_element
from ...fem.values import on_nodes
from ...linalg.operators import local_rows
from ...linalg.parallel import all_reduce, anywhere
from ...problem import Problem

_ON_FACE = 1e-9
_CUTOFF_WIDTH = 0.2


@dataclass(frozen=True)
class Frame:
    """One component of a space: `embedding @ f(points)` interpolates f into that component.

    `points` are the nodes of the Lagrange space `nodes`, ghosts included, in the unit bounding box.
    `fixed[axis]` tells if Dirichlet conditions hold on the low and the high face, where f should
    vanish. Towards any other Dirichlet boundary the embedding itself fades f out. `plain` neither fades nor fixes.
    """

    nodes: FunctionSpace
    points: NDArray
    embedding: scipy.sparse.csr_array
    fixed: NDArray
    plain: scipy.sparse.csr_array

    def values(self, expressions: Sequence[Expression | float], name: str) -> NDArray:
        """Of real scalar expressions at the nodes, a column for each."""
        mesh, columns = self.nodes.mesh(), []
        for given in expressions:
            expression = carry(fd.Constant(given) if np.isscalar(given) else given, mesh)
            if not isinstance(expression, ufl.classes.Expr) or expression.ufl_shape:
                raise TypeError(f"{name} must be a scalar Function or UFL expression, got {type(given).__name__}")
            if not set(ufl.domain.extract_domains(expression)) <= {mesh}:
                raise ValueError(f"{name} lives on another mesh than the problem's: interpolate it first")
            columns.append(on_nodes(fd.Function(self.nodes).interpolate(expression), ghosts=True).copy())
        table = np.column_stack(columns)
        if anywhere(mesh.comm, not np.isfinite(table).all() or table.imag.any()):
            raise ValueError(f"{name} is not finite and real")
        return table.real


def require_mesh(problem: Problem) -> FunctionSpace:
    if problem.function_space is None:
        raise ValueError("this family needs a mesh, and the problem is a matrix: pass arrays as candidates")
    return problem.function_space


def frames(problem: Problem, *, fade: bool = True) -> list[Frame]:
    """One for each component. With `fade`, functions fall smoothly to zero at a Dirichlet boundary that is no face."""
    space = require_mesh(problem)
    constrained = np.isin(np.arange(problem.unknowns.local_size), problem.constraints.rows)
    found = []
    for field, rows in zip(space, field_rows(space), strict=True):
        nodes = fd.FunctionSpace(field.mesh(), "CG", max(1, int(np.max(field.ufl_element().degree()))))
        points, embeddings = node_positions(nodes), _embeddings(field, nodes)
        if problem.unknowns.paired:  # the real parts' embeddings take complex values as well
            real_parts = np.arange(len(embeddings)).reshape(field.value_shape).take(0, axis=len(field.shape) - 1)
            embeddings = [embeddings[component][::2] for component in np.ravel(real_parts)]
            rows = slice(rows.start // 2, rows.stop // 2)
        placement = scipy.sparse.eye_array(len(constrained), rows.stop - rows.start, k=-rows.start)
        for embedding in embeddings:
            found.append(_frame(nodes, points, (placement @ embedding).tocsr(), constrained, fades=fade))
    return found


def node_positions(nodes: FunctionSpace) -> NDArray:
    """The same in the unit bounding box. A side without length has no coordinate."""
    low, sides = bounding_box(nodes.mesh())
    return (node_coordinates(nodes) - low)[:, sides > 0] / sides[sides > 0]


def locate(nodes: FunctionSpace, triangulation: Triangulation) -> Location:
    """The nodes in a coarse mesh, which must hold them all."""
    points, dimension = node_coordinates(nodes), triangulation.points.shape[1]
    if points.shape[1] != dimension:
        raise ValueError(f"the coarse mesh has dimension {dimension}, and the problem's has {points.shape[1]}")
    location = triangulation.locate(points)
    if anywhere(nodes.comm, not location.covered):
        raise ValueError("the coarse mesh does not cover the problem's: it may be larger, but not smaller")
    return location


def _embeddings(field: FunctionSpace, nodes: FunctionSpace) -> list[scipy.sparse.csr_array]:
    """For each component, the field's owned unknowns in terms of the values at the local nodes."""
    count, size = node_count(nodes, ghosts=True), field.block_size
    if scalar_element(field) == nodes.ufl_element() and can_fold(field):
        owned = scipy.sparse.eye_array(node_count(nodes), count)
        return [scipy.sparse.kron(owned, np.eye(size)[:, [component]], format="csr") for component in range(size)]
    embeddings = []
    for direction in np.eye(int(np.prod(field.value_shape))):
        expression = fd.TrialFunction(nodes) * fd.Constant(direction.reshape(field.value_shape))
        try:
            interpolation = fd.assemble(fd.interpolate(expression, field.collapse()), mat_type="aij").petscmat
        except NotImplementedError as error:
            raise ValueError(f"Firedrake cannot interpolate into {field.ufl_element()}: pass Functions") from error
        embeddings.append(local_rows(interpolation)[:, global_numbers(nodes)])
    row_sizes = sum(abs(embedding).sum(axis=1) for embedding in embeddings)
    for embedding in embeddings:
        embedding.data[np.abs(embedding.data) < 1e-12 * np.repeat(row_sizes, np.diff(embedding.indptr))] = 0
        embedding.eliminate_zeros()
    return embeddings


def _frame(
    nodes: FunctionSpace, points: NDArray, embedding: scipy.sparse.csr_array, constrained: NDArray, *, fades: bool
) -> Frame:
    comm, weights = nodes.comm, abs(embedding)
    involved = weights.sum(axis=1) > 0
    places = (weights @ points)[involved] / weights.sum(axis=1)[involved, None]
    is_fixed = constrained[involved]
    on_faces = np.abs(places[:, :, None] - np.array([0, 1])) < _ON_FACE
    fixed_count, free_count = (all_reduce(comm, on_faces[flags].sum(axis=0)) for flags in (is_fixed, ~is_fixed))
    fixed = (fixed_count > 0) & (free_count == 0)
    elsewhere = is_fixed & ~(on_faces & fixed).any(axis=(1, 2))
    fade = np.ones(len(points))
    if fades and anywhere(comm, elsewhere.any()):
        boundary = point_tree(np.vstack(comm.allgather(places[elsewhere])))
        distances = boundary.query(points)[0]
        fade = np.tanh(np.where(distances < _ON_FACE, 0, distances) / _CUTOFF_WIDTH)
    faded = scipy.sparse.diags_array((~constrained).astype(float)) @ embedding @ scipy.sparse.diags_array(fade)
    return Frame(nodes, points, embedding=faded.tocsr(), fixed=fixed, plain=embedding)

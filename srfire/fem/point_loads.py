"""Point evaluations as a sparse block: point sources when used as loads, sensors when used as outputs."""

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import ArrayLike
from petsc4py import PETSc

from ..linalg.operators import local_rows
from .spaces import FunctionSpace


def point_loads(space: FunctionSpace, points: ArrayLike, direction: ArrayLike | None = None) -> scipy.sparse.csc_array:
    """The loads v -> direction . v(x), for some points x.

    Args:
        space: of the test function v.
        points: indexed [point, axis]. Every rank passes them all.
        direction: of the shape of the space's values, so it also picks the field of a mixed space. A scalar needs none.

    Returns:
        This rank's rows of a sparse block, with a column for each point.

    Raises:
        ValueError: for a point outside the mesh, or points or a direction of the wrong shape or not finite.
    """
    mesh = space[0].mesh()
    places = np.asarray(points, dtype=float)
    if places.ndim == 1:
        places = places[:, None] if mesh.geometric_dimension == 1 else places[None, :]
    if places.ndim != 2 or places.shape[1] != mesh.geometric_dimension or not places.size:
        raise ValueError(f"points must have shape (count, {mesh.geometric_dimension}), got {np.shape(points)}")
    weights = np.asarray(1.0 if direction is None else direction, dtype=float)
    if weights.shape != space.value_shape:
        raise ValueError(f"this space needs a direction of shape {space.value_shape}, got {direction!r}")
    if not (np.isfinite(places).all() and np.isfinite(weights).all()):
        raise ValueError("the points and the direction must be finite")

    cloud = fd.VertexOnlyMesh(mesh, places, missing_points_behaviour="ignore", tolerance=1e-8, redundant=True)
    samples = fd.FunctionSpace(cloud, "DG", 0)
    given = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
    given.dat.data_wo[:] = np.arange(len(given.dat.data_ro))
    numbers = fd.Function(samples).interpolate(given).dat.data_ro.real.round().astype(int)
    numbers = np.concatenate(mesh.comm.allgather(numbers))
    if (missing := np.setdiff1d(np.arange(len(places)), numbers)).size:
        raise ValueError(f"point {missing[0]}, {places[missing[0]].tolist()}, is outside the mesh")

    blocks = []
    sizes = [int(np.prod(field.value_shape)) for field in space]
    for field, part in zip(space, np.split(weights.ravel(), np.cumsum(sizes)[:-1]), strict=True):
        value = ufl.inner(fd.TrialFunction(field.collapse()), fd.Constant(part.reshape(field.value_shape)))
        evaluation = fd.assemble(fd.interpolate(value, samples), mat_type="aij").petscmat
        blocks.append(local_rows(evaluation.transpose(PETSc.Mat())))
    return scipy.sparse.vstack(blocks, format="csc")[:, np.argsort(numbers)]

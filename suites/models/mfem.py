"""Real MFEM, through its Python wheel: Helmholtz operators, their direct solves, and adaptive refinement."""

import importlib.util
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import NDArray

from ..harness.context import SetupError

MARKED = 0.5  # cells with at least this share of the largest indicator are refined


def library() -> Any:
    if importlib.util.find_spec("mfem") is None:
        raise SetupError("this table runs MFEM: pip install mfem")
    import mfem.ser

    return mfem.ser


class Factorization:
    """A sparse direct solver, with what it took and what it holds."""

    def __init__(self, matrix: scipy.sparse.sparray) -> None:
        started = time.perf_counter()
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01, "options": {"SymmetricMode": True}}
        factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix), **options)
        self.seconds, self.solve, self.size = time.perf_counter() - started, factors.solve, matrix.shape[0]
        self.mebibytes = 12 * (matrix.nnz + factors.nnz) / 2**20  # a value and an index for each entry


def _helmholtz_form(space: Any, reaction: Any) -> Any:
    mfem = library()
    form = mfem.BilinearForm(space)
    form.AddDomainIntegrator(mfem.DiffusionIntegrator())
    form.AddDomainIntegrator(mfem.MassIntegrator(reaction))
    form.Assemble()
    return form


def boundary(space: Any) -> Any:
    held = library().intArray()
    space.GetBoundaryTrueDofs(held)
    return held


def to_scipy(matrix: Any) -> scipy.sparse.csr_array:
    parts = (matrix.GetDataArray(), matrix.GetJArray(), matrix.GetIArray())
    return scipy.sparse.csr_array(parts, shape=(matrix.Height(), matrix.Width()), copy=True)


def on_tetrahedra(
    vertices: NDArray, cells: NDArray, reaction: NDArray, degree: int, points: NDArray, owners: NDArray
) -> tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]:
    """The matrix of -laplace u + reaction u on the interior unknowns, and their functions' values at the points.

    `reaction` has a value for each cell, and `owners` a cell for each point.
    """
    mfem = library()
    mesh = mfem.Mesh(3, len(vertices), len(cells))
    for vertex in vertices.tolist():
        mesh.AddVertex(*vertex)
    inverted = np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]]) < 0
    for number, cell in enumerate(np.where(inverted[:, None], cells[:, [1, 0, 2, 3]], cells).tolist(), start=1):
        mesh.AddTet(*cell, number)
    mesh.FinalizeTetMesh(1, 0, True)
    collection = mfem.H1_FECollection(degree, 3)
    space = mfem.FiniteElementSpace(mesh, collection)
    coefficient = mfem.PWConstCoefficient(mfem.Vector(reaction.tolist()))
    form = _helmholtz_form(space, coefficient)
    form.Finalize()

    corners = vertices[[mesh.GetElementVertices(cell) for cell in range(len(cells))]][owners]
    places = np.linalg.solve((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1), (points - corners[:, 0])[..., None])
    element, point = space.GetFE(0), mfem.IntegrationPoint()
    shapes, values = mfem.Vector(element.GetDof()), np.empty((len(points), element.GetDof()))
    for row, place in zip(values, places[..., 0].tolist(), strict=True):
        point.Set3(*place)
        element.CalcShape(point, shapes)
        row[:] = shapes.GetDataArray()
    unknowns = np.array([space.GetElementDofs(cell) for cell in range(len(cells))])[owners]
    sampling = scipy.sparse.csr_array((values.ravel(), unknowns.ravel(), element.GetDof() * np.arange(len(points) + 1)))
    interior = np.setdiff1d(np.arange(space.GetNDofs()), boundary(space).ToList())
    return to_scipy(form.SpMat())[interior][:, interior], sampling[:, interior]


def coefficient(function: Callable, centre: NDArray) -> Any:
    """function(*point, *centre), compiled so that MFEM never calls Python."""
    import numba

    compiled, (a, b, c) = numba.njit(function), centre
    return library().jit.scalar(lambda x: compiled(x[0], x[1], x[2], a, b, c))


class AdaptiveCube:
    """-laplace u + reaction u = source on a nonconforming mesh of hexahedra, whose cells have their own degrees."""

    def __init__(self, cells: int, reaction: Any, source: Any) -> None:
        self._mfem = mfem = library()
        self._reaction, self._source = reaction, source
        self._mesh = mfem.Mesh.MakeCartesian3D(cells, cells, cells, mfem.Element.HEXAHEDRON)
        self._mesh.EnsureNCMesh()
        self._collection = mfem.H1_FECollection(1, 3)
        self._space = mfem.FiniteElementSpace(self._mesh, self._collection)

    def solve(self) -> None:
        mfem, space = self._mfem, self._space
        form, load, held = _helmholtz_form(space, self._reaction), mfem.LinearForm(space), boundary(space)
        load.AddDomainIntegrator(mfem.DomainLFIntegrator(self._source, 2, 4))
        load.Assemble()
        self._solution = mfem.GridFunction(space)
        self._solution.Assign(0.0)
        matrix, unknowns, rhs = mfem.SparseMatrix(), mfem.Vector(), mfem.Vector()
        form.FormLinearSystem(held, self._solution, load, matrix, unknowns, rhs)
        interior = np.setdiff1d(np.arange(matrix.Height()), held.ToList())
        self.factorization = Factorization(to_scipy(matrix)[interior][:, interior])
        self.load = rhs.GetDataArray()[interior]
        unknowns.GetDataArray()[interior] = self.factorization.solve(self.load)
        form.RecoverFEMSolution(unknowns, load, self._solution)

    def refine(self, *, degree: bool) -> None:
        """Split the cells that the recovered flux marks, or raise their degree."""
        mfem, space = self._mfem, self._space
        flux = mfem.DiffusionIntegrator()
        estimator = mfem.LSZienkiewiczZhuEstimator(flux, self._solution)
        indicators = estimator.GetLocalErrors().GetDataArray().copy()
        marked = np.flatnonzero(indicators >= MARKED * indicators.max()).tolist()
        if degree:
            for cell in marked:
                space.SetElementOrder(cell, space.GetElementOrder(cell) + 1)
        else:
            self._mesh.GeneralRefinement(mfem.intArray(marked))
        space.Update(False)

    def error(self, exact: Any) -> float:
        """The relative L2 error, by a rule that resolves the exact solution on the coarsest cells."""
        mfem = self._mfem
        rules = [mfem.IntRules.Get(geometry, 11) for geometry in range(mfem.Geometry.NumGeom)]
        return self._solution.ComputeL2Error(exact, rules) / mfem.ComputeLpNorm(2, exact, self._mesh, rules)

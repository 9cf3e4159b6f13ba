"""Transport and reaction in ultraweak form."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cached_property
from numbers import Real
from typing import Literal, TypeAlias, TypeGuard

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import NDArray

from ..fem.forms import Expression
from ..fem.sampling import node_coordinates
from ..fem.spaces import FunctionSpace, boundary_nodes, discontinuous, node_count, shaped_space
from ..fem.values import on_nodes, set_on_nodes
from ..geometry import BrokenTest
from ..linalg.parallel import shared_failure
from ..problem import Problem
from ..support.arguments import whole_at_least
from .residual import broken_system

Profile = Callable[[NDArray], NDArray]  # from points, indexed [point, axis], to a value for each
Forcing: TypeAlias = Expression | float | None
Inflow: TypeAlias = Expression | float | Profile | None
_NO_FLUX = 1e-12  # of the speed


class Transport:
    """The DPG problem of beta . grad u + gamma u = f, with u = g where beta enters the domain.

    The trial space holds u, a polynomial in each cell, and its trace on the facets. With A* v = gamma v - div(beta v),
    the form is (u, A* v) plus the integral of (beta . n) trace v around each cell.
    The squared test norm is |v|^2 + |A* v|^2.

    Args:
        mesh: of intervals, triangles, quadrilaterals or tetrahedra.
        velocity: beta, whose normal component must be continuous between cells.
        reaction: gamma.
        degree: of u.
        trace_degree: the default, `degree` + 1, lets the residual fall as fast as the error.
        test_degree: above `degree`, and by default `degree` + 4.
        traces: "edgewise", or "conforming" if neighbouring facets share their end values, as `graph_majorant` needs.
        **options: keywords of `Problem`, such as `solver_parameters` and `cache`.

    Attributes:
        problem: the `Problem` to solve or refine.
        form, test_norm: its two bilinear forms.

    Raises:
        TypeError: if `mesh` is no mesh, or a coefficient is no number or expression.
        ValueError: if an argument is not as above, or the test space is too poor to determine the solution.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        velocity: Expression | Sequence[Expression | float] | NDArray,
        reaction: Expression | float = 0.0,
        *,
        degree: int = 1,
        trace_degree: int | None = None,
        test_degree: int | None = None,
        traces: Literal["edgewise", "conforming"] = "edgewise",
        **options: object,
    ) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise TypeError(f"Transport needs a mesh first, got {type(mesh).__name__}")
        if mesh.extruded or not (mesh.ufl_cell().is_simplex or mesh.topological_dimension == 2):
            raise ValueError("Transport needs a mesh of intervals, triangles, quadrilaterals or tetrahedra")
        if traces not in ("edgewise", "conforming"):
            raise ValueError(f"traces must be 'edgewise' or 'conforming', got {traces!r}")
        self.mesh, self.traces, self.degree, self._options = mesh, traces, whole_at_least("degree", degree, 0), options
        least = int(traces == "conforming")
        self.trace_degree = degree + 1 if trace_degree is None else whole_at_least("trace_degree", trace_degree, least)
        self.velocity = coefficient(velocity, "the velocity", (mesh.geometric_dimension,))
        self.reaction = coefficient(reaction, "the reaction")
        _require_conservative(mesh, self.velocity)

        self._space = self._trial_space(degree, self.trace_degree)
        self._inflow = _InflowCondition(self._space.sub(1), self.velocity)
        self._discretize(degree + 4 if test_degree is None else test_degree)

    def _discretize(self, test_degree: int) -> None:
        self.test_degree = whole_at_least("test_degree", test_degree, 0)
        if test_degree <= self.degree:
            raise ValueError(f"the test degree, {test_degree}, is too low for the trial degree, {self.degree}")
        tests = fd.FunctionSpace(self.mesh, discontinuous(self.mesh, test_degree))
        (u, trace), v, w = fd.TrialFunctions(self._space), fd.TestFunction(tests), fd.TrialFunction(tests)
        flux = fd.inner(fd.dot(self.velocity, fd.FacetNormal(self.mesh)) * trace, v)
        self.form = fd.inner(u, self._adjoint(v)) * fd.dx + (flux("+") + flux("-")) * fd.dS + flux * fd.ds
        self.test_norm = (fd.inner(w, v) + fd.inner(self._adjoint(w), self._adjoint(v))) * fd.dx
        geometry = BrokenTest(self.test_norm)
        self.problem = Problem(self.form, self._inflow, geometry=geometry, **self._options)  # type: ignore[arg-type]
        self._inflow_rows, self._inflow_matrix = self._inflow_equations()

    def _adjoint(self, v: Expression) -> Expression:
        return self.reaction * v - fd.div(self.velocity * v)

    def _trial_space(self, degree: int, trace_degree: int) -> FunctionSpace:
        cell, on_a_line = self.mesh.ufl_cell(), self.mesh.topological_dimension == 1
        if self.traces == "edgewise" and not on_a_line:
            trace = fd.FiniteElement("HDiv Trace", cell, trace_degree)
        elif trace_degree == 1 or on_a_line:
            trace = fd.FiniteElement("CG", cell, 1)
        else:
            trace = fd.FiniteElement("CG", cell, trace_degree)["facet"]
        return fd.FunctionSpace(self.mesh, discontinuous(self.mesh, degree)) * fd.FunctionSpace(self.mesh, trace)

    def with_test_degree(self, test_degree: int) -> "Transport":
        """The same equation on the very same trial space, with other test functions.

        Args:
            test_degree: above `degree`.

        Returns:
            A new Transport. With a higher degree, its `problem` is the richer one of `augment` and `local_fortin`.

        Raises:
            ValueError: if the degree is too low, or the coefficients have changed since this one was built.
        """
        self.problem.require_unchanged()
        other = copy(self)
        other._discretize(test_degree)
        return other

    def load(self, source: Forcing = None, inflow: Inflow = None) -> ufl.Form:
        """The load for a source and an inflow. It holds all of the inflow, so a solution's trace is zero there.

        Args:
            source: f, as a number or a scalar expression. The default is zero.
            inflow: g, as a number, a scalar expression, or a function from points, indexed [point, axis], to a value
                for each. It is interpolated at the trace's nodes. The default is zero.

        Returns:
            A linear form on the test space.

        Raises:
            TypeError, ValueError: if a datum is of another type or shape.
        """
        known = fd.Function(self.problem.function_space)
        set_on_nodes(known.sub(1), -on_nodes(self.inflow_trace(inflow)))
        form = fd.action(self.form, known)
        if source is None:
            return form
        return form + fd.inner(coefficient(source, "the source"), fd.TestFunction(self.problem.test_space)) * fd.dx

    def inflow_trace(self, inflow: Inflow) -> fd.Function:
        """The part of the trace that a solution leaves to its load.

        Args:
            inflow: g, as in `load`.

        Returns:
            A Function in the trace's space, which interpolates g at the inflow's nodes and is zero at the others.

        Raises:
            TypeError, ValueError: as for `load`.
        """
        trace, nodes = fd.Function(self.problem.function_space[1].collapse()), self._inflow.nodes
        if is_profile(inflow):
            values = self._sample([inflow])[:, 0]
        else:
            given = fd.Function(trace.function_space()).interpolate(inflow_expression(inflow))
            values = on_nodes(given, ghosts=True)[nodes]
        set_on_nodes(trace, values, nodes)
        return trace

    def inflow_loads(self, profiles: Iterable[Profile]) -> scipy.sparse.csc_array:
        """Many loads without sources. Each costs only as much as the inflow has cells.

        Args:
            profiles: the inflows, each a function from points, indexed [point, axis], to a value for each.

        Returns:
            This rank's rows of a sparse block, with a column for each load.

        Raises:
            TypeError: if a profile is no such function.
            ValueError: if its values have another shape, or the coefficients have changed since construction.
        """
        self.problem.require_unchanged()
        rows, values = self._inflow_rows, self._inflow_matrix @ self._sample(list(profiles))
        count = values.shape[1]
        entries = values.T.ravel(), np.tile(rows, count), len(rows) * np.arange(count + 1, dtype=rows.dtype)
        return scipy.sparse.csc_array(entries, shape=(self.problem.system.equations.local_size, count))

    def coupled(
        self,
        coordinate: Expression,
        shapes: Iterable[Callable[[NDArray], NDArray]] | None = None,
        degree: int | None = None,
    ) -> list[fd.Function]:
        """Candidates that are functions of one coordinate, in the cells and on the facets alike.

        Args:
            coordinate: a continuous expression, which may be a vector.
            shapes: each maps an array of the coordinate's values, indexed [node, ...], to one value for each node.
                Without shapes, the coordinate is itself the one function.
            degree: at least that of u, which is the default. A higher one suits `augment`.

        Returns:
            For each shape, the Function with shape(coordinate) in both fields.

        Raises:
            ValueError: if `degree` is below that of u.
        """
        degree = self.degree if degree is None else whole_at_least("degree", degree, self.degree)
        space = self._trial_space(degree, max(degree, self.trace_degree))
        coordinate = ufl.as_ufl(coordinate)
        values = [_nodal_values(field.collapse(), coordinate) for field in space]
        functions = []
        for shape in [np.asarray] if shapes is None else shapes:
            functions.append(fd.Function(space))
            with shared_failure(space.comm):
                for part, nodal in zip(functions[-1].subfunctions, values, strict=True):
                    set_on_nodes(part, shape(nodal))
        return functions

    @cached_property
    def _inflow_points(self) -> NDArray:
        return node_coordinates(self.problem.function_space[1].collapse())[self._inflow.nodes]

    def _sample(self, profiles: list[Profile]) -> NDArray:
        points = self._inflow_points
        values: NDArray = np.empty((len(points), len(profiles)), self.problem.unknowns.dtype)
        with shared_failure(self.problem.comm):
            for number, profile in enumerate(profiles):
                if not is_profile(profile):
                    raise TypeError(f"inflow {number} must be a function of points, got {type(profile).__name__}")
                if (found := np.asarray(profile(points.copy()))).shape not in ((), (len(points),)):
                    raise ValueError(f"inflow {number} must give one value for each point, not shape {found.shape}")
                values[:, number] = found
        return values

    def _inflow_equations(self) -> tuple[NDArray, scipy.sparse.csr_array]:
        """The equations that the inflow enters, and minus the form from its nodes to them."""
        form, nodes = broken_system(self.problem).form, self._inflow.nodes
        slots = form.trials.slots - node_count(self.problem.function_space[0], ghosts=True)
        cells, places = np.nonzero(np.isin(slots, nodes))
        rows, numbers = np.unique(form.tests.slots[cells].ravel(), return_inverse=True)
        columns = np.repeat(np.searchsorted(nodes, slots[cells, places]), form.matrices.shape[1])
        entries = -form.matrices[cells, :, places].ravel(), (numbers, columns)
        return rows.astype(int), scipy.sparse.csr_array(entries, shape=(len(rows), len(nodes)))


class _InflowCondition(fd.DirichletBC):
    """Zero on every boundary facet through which something enters."""

    def __init__(self, traces: FunctionSpace, velocity: Expression) -> None:
        super().__init__(traces, 0, "on_boundary")
        self._velocity = velocity

    def reconstruct(self, *, V: FunctionSpace = None, g: float = 0) -> "_InflowCondition":
        return self if V is None else _InflowCondition(V, self._velocity)

    @cached_property
    def nodes(self) -> NDArray:
        space = self.function_space().collapse()
        mass = fd.inner(fd.TrialFunction(space), fd.TestFunction(space))
        entering = -fd.real(fd.dot(self._velocity, fd.FacetNormal(space.mesh())))
        speed = fd.real(fd.sqrt(fd.real(fd.inner(self._velocity, self._velocity))))
        measure = fd.ds(degree=2 * space.ufl_element().degree() + 2)
        weights = fd.assemble(fd.conditional(entering > _NO_FLUX * speed, 1, 0) * mass * measure, diagonal=True)
        totals = fd.assemble(mass * measure, diagonal=True)
        boundary = np.unique(boundary_nodes(space))
        entered, whole = (on_nodes(f, ghosts=True).real[boundary] for f in (weights, totals))
        return boundary[entered > 1e-12 * whole]


def is_profile(item: object) -> TypeGuard[Profile]:
    return callable(item) and not isinstance(item, ufl.classes.Expr)


def coefficient(value: object, name: str, shape: tuple[int, ...] = ()) -> Expression:
    """Numbers become Constants, so that other values need no new kernels."""
    if isinstance(value, list | tuple | np.ndarray):
        value = fd.Constant(value) if all(isinstance(entry, Real) for entry in value) else ufl.as_vector(value)
    elif isinstance(value, Real):
        value = fd.Constant(value)
    if not isinstance(value, ufl.classes.Expr):
        raise TypeError(f"{name} must be a number, a Function or a UFL expression, got {type(value).__name__}")
    if value.ufl_shape != shape:
        raise ValueError(f"{name} must have shape {shape}, but has {value.ufl_shape}")
    return value


def inflow_expression(inflow: Inflow) -> Expression:
    return coefficient(0.0 if inflow is None else inflow, "the inflow")


def _nodal_values(space: FunctionSpace, expression: Expression) -> NDArray:
    space = shaped_space(space.mesh(), space.ufl_element(), expression.ufl_shape)
    return on_nodes(fd.Function(space).interpolate(expression)).real.reshape(-1, *expression.ufl_shape)


def _require_conservative(mesh: fd.MeshGeometry, velocity: Expression) -> None:
    if not ufl.domain.extract_domains(velocity):
        return
    if set(ufl.domain.extract_domains(velocity)) != {mesh}:
        raise ValueError("the velocity lives on another mesh")
    jump = fd.jump(velocity, fd.FacetNormal(mesh))
    leak = fd.assemble(fd.inner(jump, jump) * fd.dS(degree=4)).real
    size = fd.assemble(fd.inner(velocity("+"), velocity("+")) * fd.dS(degree=4)).real
    if leak > 1e-20 * size:
        raise ValueError("the velocity's normal component jumps between cells: use a Raviart-Thomas field")

"""A conforming mesh that refines itself (h), with polynomial modes on its edges and cells (p)."""

import itertools
from dataclasses import replace
from functools import cache, lru_cache, partial

import firedrake as fd
import numpy as np

from ..fem.meshes.nesting import ancestors
from ..fem.meshes.simplices import require_simplices
from ..fem.meshes.triangulation import Triangulation
from ..linalg.blocks import Block
from ..problem import Problem
from ..schur.sparse_pool import SparsePool
from ..support.arguments import whole_at_least
from .shared.family import Cost, Family, Proposal, Source
from .shared.frame import frames
from .shared.hierarchical import MAX_ENTRIES, FaceModes, MeshView
from .shared.stage import Stage

_ORTHOGONAL = 1e-9
_REMEMBERED = 4  # sets of marked cells


class AdaptiveMesh(Family):
    """Finite elements on a mesh of simplices, which the run refines where the error is marked.

    The space starts with the elements of `degree` on the mesh. Each cycle offers the next conforming mesh as one
    block, "h", and each higher mode on the marked cells, "p". A label is ("h" or "p", degree), and `cost` is a number
    or a function of it.

    Args:
        mesh: the first one. It is refined on its own and interpolated into the problem's space, so it should be much
            the coarser. By default the meshes are those that the problem's was refined from, and then that itself.
        degree: of the continuous elements that every mesh has in full.
        max_degree: of the "p" modes, at least `degree`. The default is that of the problem's space.
        name, cost: as in `Family`.

    Raises:
        TypeError, ValueError: if the mesh is not one of straight simplices, a degree is not a whole number in its
            range, or `cost` is a list.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry | None = None,
        degree: int = 1,
        max_degree: int | None = None,
        *,
        name: str | None = None,
        cost: Cost | None = None,
    ) -> None:
        super().__init__(name=name, cost=cost)
        if mesh is not None:
            require_simplices(mesh, "AdaptiveMesh")
        if not (callable(self.cost) or np.isscalar(self.cost)):
            raise ValueError("the candidates of AdaptiveMesh change, so its cost must be a number or a function")
        self._mesh, self._degree = mesh, whole_at_least("degree", degree, 1)
        self._max_degree = None if max_degree is None else whole_at_least("max_degree", max_degree, self._degree)

    def functions(self, problem: Problem) -> Block:
        """Those that the space starts with."""
        start = self.starting_proposal(problem)
        return start.pool.columns(start.indices)

    def starting_proposal(self, problem: Problem) -> Proposal:
        first = self._levels(problem)[0]
        if first.is_too_large:
            raise ValueError(
                f"the mesh has {first.elements.size:,} functions, and a dense basis of them would pass the limit of "
                f"{MAX_ENTRIES:,} entries: give AdaptiveMesh a coarser mesh"
            )
        return replace(self._offer("h", problem, first.elements), mesh=first.triangulation.mesh)

    def bind(self, problem: Problem) -> Source:
        levels = self._levels(problem)
        highest = self._max_degree or max(frame.nodes.ufl_element().degree() for frame in levels[0].components)
        offered: dict[object, MeshView] = {}
        own_finer = dict(itertools.pairwise(levels))

        # While other candidates win, the same cells are marked again and again.
        @lru_cache(_REMEMBERED)
        def refined(level: MeshView, marked: bytes) -> MeshView | None:
            step = replace(level, triangulation=level.triangulation.refined(np.frombuffer(marked, bool)))
            return step if step.elements.size > level.elements.size else None

        @lru_cache(_REMEMBERED)
        def modes(level: MeshView, marked: bytes) -> Proposal:
            degrees = range(self._degree + 1, highest + 1)
            return self._offer("p", problem, level.modes(degrees, np.frombuffer(marked, bool)))

        next_mesh = lru_cache(_REMEMBERED)(partial(self._next_mesh, problem))

        def source(stage: Stage) -> list[Proposal]:
            nonlocal offered
            known = {level.triangulation.mesh: level for level in levels} | offered
            current = known.get(stage.mesh) or replace(levels[0], triangulation=Triangulation.of(stage.mesh))
            offered = {stage.mesh: current}
            marks = cache(lambda level: level.marked(stage).tobytes())
            proposals = [modes(current, marks(current))] if highest > self._degree else []
            trial = current
            while step := (own_finer.get(trial) if self._mesh is None else refined(trial, marks(trial))):
                trial, block = step, next_mesh(current, step)
                # New vertices can all miss the error, or an incumbent may hold them: then look one mesh further.
                if block.least_room > stage.room or _sees_residual(block, stage):
                    offered[block.mesh] = trial
                    return [block, *proposals]
            return proposals

        return source

    def _levels(self, problem: Problem) -> list[MeshView]:
        components = frames(problem)
        if self._mesh is not None:
            triangulations = [Triangulation.of(self._mesh).replica()]
        else:
            own = components[0].nodes.mesh()
            require_simplices(own, "AdaptiveMesh without a mesh of its own")
            triangulations = [Triangulation.of(mesh) for mesh in [*ancestors(own)[::-1], own]]
        return [MeshView(problem, components, self._degree, triangulation) for triangulation in triangulations]

    def _next_mesh(self, problem: Problem, current: MeshView, trial: MeshView) -> Proposal:
        """The old space and the modes on the new faces span the new one. The price is that of the added dimensions."""
        new = trial.elements.select(~np.isin(trial.elements.keys, current.elements.keys))
        block, added = self._offer("h", problem, new), max(trial.elements.size - current.elements.size, 1)
        return replace(
            block,
            costs=np.asarray(block.costs) * added / max(new.size, 1),
            together=True,
            mesh=trial.triangulation.mesh,
            least_room=np.inf if trial.is_too_large else added,
        )

    def _offer(self, kind: str, problem: Problem, modes: FaceModes) -> Proposal:
        proposal = self.offer(SparsePool(problem.comm, modes.matrix), ((kind, int(p)) for p in modes.degrees))
        return replace(proposal, family=f"{self.name} {kind}".strip())


def _sees_residual(block: Proposal, stage: Stage) -> bool:
    """Whether some function of the block has a product with the residuals that stands above cancellation."""
    residuals = stage.residuals
    mix = np.random.default_rng(0).uniform(1, 2, (residuals.count, 1))
    load = residuals.loads @ (residuals.scales[:, None] * mix)
    explained = residuals.incumbent.duals @ (residuals.coefficients @ mix)
    net, gross = block.pool.products(load - explained), block.pool.products(abs(load) + abs(explained))
    return bool(np.abs(net).max(initial=0) > _ORTHOGONAL * np.abs(gross).max(initial=0))

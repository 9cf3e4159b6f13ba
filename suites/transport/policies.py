"""The h, p and c policies on the SUPG problem, with an adaptive triangulation or a quadtree."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr
from srfire.candidates import AdaptiveMesh, Family

from ..harness.claims import count_claim
from ..harness.context import Claim, Context
from ..models.runs import composition, greedy
from ..models.supg import Supg, coarse_mesh

BUDGET, MARKING, DEGREE, FLOOR = 80, 0.02, 3, 0.01
FROM_PAPER = {"start": "32 triangles, 9 functions", "budget": BUDGET, "selection": "gain for each added dimension"}
CHOSEN = {
    "h": f"the conforming refinement of the triangles that hold {MARKING} of the residual, the best share for h alone",
    "p": f"edge and interior modes up to degree {DEGREE} on those triangles",
    "stability": f"the inf-sup constant in L2, with a floor of {FLOOR}",
}


@dataclass(frozen=True)
class Terminal:
    """Where one policy ends in one case."""

    result: sr.Result
    error: float

    @property
    def counts(self) -> Counter[str]:
        return composition(self.result)

    @cached_property
    def stability(self) -> float:
        return self.result.space.inf_sup()


def select(context: Context, model: Supg, load: NDArray, policy: str, profiles: Family) -> sr.Result:
    """On the adaptive triangulation."""
    mesh = AdaptiveMesh(coarse_mesh(), max_degree=DEGREE if "p" in policy else 1)
    families = [mesh] * ("h" in policy) + [profiles] * ("c" in policy)
    return refine(model, load, families, 18 if context.quick else BUDGET, model.backbone)


def refine(model: Supg, load: NDArray, families: Sequence[Family], dim: int, start: Any) -> sr.Result:
    options = {"marking": MARKING, "gate": sr.certify.InfSupGate(FLOOR), "guarantee": "exact"}
    return greedy(model.factorized, load, families, dim, incumbent=start, **options)


def audited(model: Supg, load: NDArray, result: sr.Result) -> Terminal:
    return Terminal(result, model.error(result.space, load))


def triangles(result: sr.Result) -> int:
    mesh: fd.MeshGeometry = result.history[-1].mesh or coarse_mesh()
    return mesh.num_cells()


def errors(cases: dict[str, Terminal]) -> NDArray:
    return np.array([terminal.error for terminal in cases.values()])


def wins(
    ends: dict[str, dict[str, Terminal]], winner: str, losers: Sequence[str], paper: str, called: str = ""
) -> Claim:
    """`ends` are indexed [policy, case], and `paper` is a count such as "5/6"."""
    outcomes = {
        case: all(end.error < ends[loser][case].error for loser in losers) for case, end in ends[winner].items()
    }
    won, total = map(int, paper.split("/"))
    return count_claim(
        f"{winner} beats {called or ' and '.join(losers)}", paper, outcomes, len(outcomes) - (total - won)
    )

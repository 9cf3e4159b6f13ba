"""The gap of a five-point operator by inertia: two orderings of the paper's bisection, and the default."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import at_least, at_most
from ..harness.context import Claim, Context, Outcome, Table, by_name, require
from ..harness.timing import median_seconds
from ..models.convection import Convection
from .audit import Audit
from .matrix_free import GAP_TOL

GRIDS, LARGEST, DENSE_UP_TO = (32, 64, 128, 192, 256), 1024, 64
PECLETS, SINES, REPEATS = (8, 4), 4, 3
ENTRY_BYTES = 12  # a value and its index


def run(context: Context) -> Outcome:
    grids, largest = ((12,), 24) if context.quick else (GRIDS, LARGEST)
    rows = [_measure(context, grid, ("rcm", "nd")) for grid in grids] + [_measure(context, largest, ())]
    speedup, saving = rows[-2]["speedup"], rows[-2]["RCM MB"] / rows[-2]["ND MB"]
    table = Table(
        name="bordered-inertia-2d",
        kind="replication",
        **by_name(rows),
        claims=[
            Claim("nested dissection is over 3 times faster at 256^2", "6.69", f"{speedup:.2f}", speedup > 3),
            Claim("its factors are over 3 times smaller", "4.68", f"{saving:.2f}", saving > 3),
            at_least("the default's speed over bisection's there", rows[-2]["default's speedup over ND"], 4),
            at_most("the default's most factorizations", max(row["its factorizations"] for row in rows), 4),
            at_most("its most CG iterations", max(row["CG its."] for row in rows), 6),
        ],
        from_paper={
            "method": "bisection, with one symbolic analysis",
            "memory": f"estimated from the factors, at {ENTRY_BYTES} bytes an entry",
            "check": f"a dense projected eigensolve up to {DENSE_UP_TO}^2",
        },
        chosen={
            "operator": f"symmetrized, with velocity {PECLETS} and potential 12 sin(2 pi x) + 8 cos(pi y)",
            "vector": f"the lowest Ritz vector of {SINES} x {SINES} sines",
            "factorization": "PETSc's LDL', of H - mu itself; the border costs one solve",
            "ND": "PETSc's, which the default uses too",
            "times": f"of the whole enclosure, as medians of {REPEATS}; the last row is one run of the default",
        },
    )
    return Outcome([table, replace(table, name="main-sparse-2d")])


def _measure(context: Context, grid: int, orderings: tuple[str, ...]) -> dict[str, Any]:
    matrix, vector, eigenvalue, error = _problem(grid)
    audits: dict[str, Audit] = {}

    def enclose(name: str, **options: Any) -> None:
        audits[name] = Audit(sr.enclose_eigenvalue(matrix, vector, gap_tol=GAP_TOL, **options), eigenvalue, error)

    jobs = {"default": partial(enclose, "default")}
    for name in orderings:
        jobs[name] = partial(enclose, name, method="bisection", solver_parameters={"pc_factor_mat_ordering_type": name})
    seconds = median_seconds(context, jobs, REPEATS if grid in GRIDS else 1, f"{grid} x {grid}")
    found = {name: audit.enclosure for name, audit in audits.items()}
    if grid <= DENSE_UP_TO:
        gap = _dense_gap(matrix, vector)
        require(all(each.gap <= gap <= each.gap_upper for each in found.values()), "the brackets hold the gap")
    megabytes = {name: ENTRY_BYTES * each.factor_entries / 2**20 for name, each in found.items()}
    row = {"grid": f"{grid}^2", "N": grid**2}
    if orderings:
        row |= {
            "RCM time": seconds["rcm"],
            "ND time": seconds["nd"],
            "speedup": seconds["rcm"] / seconds["nd"],
            "RCM MB": megabytes["rcm"],
            "ND MB": megabytes["nd"],
            "factorizations": found["nd"].factorizations,
            "bracket": found["nd"].gap_upper - found["nd"].gap,
            "default's speedup over ND": seconds["nd"] / seconds["default"],
        }
    return row | {
        "default time": seconds["default"],
        "its factorizations": found["default"].factorizations,
        "its bracket": found["default"].gap_upper - found["default"].gap,
        "its MB": megabytes["default"],
        "CG its.": found["default"].iterations,
        "effectivity - 1, with the floor": audits["default"].effectivity_with_floor - 1,
    }


def _problem(grid: int) -> tuple[scipy.sparse.csr_array, NDArray, float, float]:
    """The matrix, a vector, the lowest eigenvalue and the vector's error. Separability gives the last two."""
    axes = Convection(grid, PECLETS[0]), Convection(grid, PECLETS[1], lambda y: 8 * np.cos(np.pi * y))
    factors = [axis.ritz_vector(axis.weights[:, None] * axis.sines("p", SINES)) for axis in axes]
    error = sum(axis.error(factor) for axis, factor in zip(axes, factors, strict=True))
    vector = np.kron(factors[1] / axes[1].weights, factors[0] / axes[0].weights)
    matrix = scipy.sparse.kronsum(*(axis.symmetric for axis in axes), format="csr")
    return matrix, vector, float(sum(axis.eigenvalues[0] for axis in axes)), error


def _dense_gap(matrix: scipy.sparse.csr_array, vector: NDArray) -> float:
    """A reflection takes the vector to the first axis, and leaves the complement in the others."""
    normal = vector / np.linalg.norm(vector)
    normal[0] += np.copysign(1, normal[0])
    normal *= np.sqrt(2) / np.linalg.norm(normal)
    reflected = matrix.toarray() - np.outer(matrix @ normal, normal)
    reflected -= np.outer(normal, normal @ reflected)
    return float(scipy.linalg.eigvalsh(reflected[1:, 1:], subset_by_index=(0, 0))[0] - reflected[0, 0])

"""Physical diagnostics of frozen spaces on fresh loads. None of them enters selection."""

import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import below_claim, paired_claim
from ..harness.context import Claim, Table
from ..models.darcy import Darcy
from ..models.reference import positions

ENERGY, DOMINANT, WORST, CONDUCTIVE = (
    "energy error",
    "top-decile flux error",
    "worst local balance",
    "flux error in the top conductivity decile",
)
CHOSEN = {
    "flux": "the pressure drop along each grid edge, times the mean permeability of its two cells",
    "balance": "the discrete residual over the load, in the 1-norm for the mean and the maximum norm for the worst",
    "source response": "the load applied to the pressure",
}


def tables(model: Darcy, spaces: dict[str, sr.Space], loads: NDArray) -> list[Table]:
    """The spaces are hp, the mix, h/p alone and the operator's functions alone."""
    found = {name: _diagnostics(model, loads, space.solve_many(loads).array) for name, space in spaces.items()}
    hp, mixed, polynomial, harmonic = found.values()
    verdicts = dict.fromkeys([DOMINANT, WORST], "lies above zero")
    verdicts |= dict.fromkeys(
        ["all-face flux error", "source-response error", "mean absolute local balance"], "holds zero"
    )
    paired = [
        paired_claim(
            f"the 95% interval of hp less SR in {name}", paper, hp[name] - mixed[name], expect_positive="above" in paper
        )
        for name, paper in verdicts.items()
    ]
    rows = [
        [
            name,
            hp[name].mean(),
            mixed[name].mean(),
            100 * (mixed[name].mean() / hp[name].mean() - 1),
            int(np.sum(mixed[name] < hp[name])),
        ]
        for name in hp
    ]
    columns = ["diagnostic", "conforming hp", "screened SR", "relative SR change (%)", "loads where SR is the smaller"]

    def below(claim: str, paper: str, name: str, first: dict, second: dict) -> Claim:
        return below_claim(claim, paper, first[name].mean(), second[name].mean())

    ablation = [
        below("h/p alone is worse than hp at its larger dimension", ".3316 against .6008", ENERGY, hp, polynomial),
        below("the operator's functions alone beat h/p alone", ".3551 against .6008", ENERGY, harmonic, polynomial),
        below("the mix has less energy error than they have", ".3298 against .3551", ENERGY, mixed, harmonic),
        below("and less error in the dominant flux", ".2785 against .2817", DOMINANT, mixed, harmonic),
        below("hp is the better in the top conductivity decile", ".3735 against .3784", CONDUCTIVE, hp, mixed),
    ]
    summary = [
        [name, spaces[name].dim, *(d[key].mean() for key in (ENERGY, DOMINANT, WORST))] for name, d in found.items()
    ]
    headings = ["space", "dimension", ENERGY, DOMINANT, "worst balance"]
    from_paper = {"fresh loads": loads.shape[1], "spaces": "those of bulk-hp-computation"}
    return [
        Table("pde-quality", "replication", columns, rows, paired, from_paper, CHOSEN),
        Table("darcy-mechanism-ablation", "replication", headings, summary, ablation, from_paper, CHOSEN),
    ]


def _diagnostics(model: Darcy, loads: NDArray, pressures: NDArray) -> dict[str, NDArray]:
    """Each with an entry for each load."""
    exact, free = model.reference.solve_many(loads), np.setdiff1d(np.arange(len(loads)), model.bc.nodes)
    residuals = np.abs(model.problem.operator.apply(exact - pressures)[free])
    conductivity = _on_edges(model.kx[1:] + model.kx[:-1], model.kx[:, 1:] + model.kx[:, :-1])[:, None] / 2
    true, found = (conductivity * _drops(model, block) for block in (exact, pressures))
    dominant = np.abs(true) >= np.quantile(np.abs(true), 0.9, axis=0)

    def norm(fluxes: NDArray, edges: NDArray | bool) -> NDArray:
        return np.linalg.norm(fluxes * edges, axis=0)

    conductive = conductivity >= np.quantile(conductivity, 0.9)
    return {
        ENERGY: model.reference.errors(exact, pressures),
        "all-face flux error": norm(found - true, True) / norm(true, True),
        DOMINANT: norm(found - true, dominant) / norm(true, dominant),
        "top-decile flux cosine": (found * true * dominant).sum(axis=0) / norm(found, dominant) / norm(true, dominant),
        "source-response error": np.abs(1 - (loads * pressures).sum(axis=0) / (loads * exact).sum(axis=0)),
        "mean absolute local balance": residuals.sum(axis=0) / np.abs(loads[free]).sum(axis=0),
        WORST: residuals.max(axis=0) / np.abs(loads[free]).max(axis=0),
        CONDUCTIVE: norm(found - true, conductive) / norm(true, conductive),
    }


def _drops(model: Darcy, pressures: NDArray) -> NDArray:
    grid = pressures[np.lexsort(np.rint(positions(model.space) * len(model.kx)).T)].reshape(
        *np.add(model.kx.shape, 1), -1
    )
    return _on_edges(np.diff(grid[1:-1], axis=1), np.diff(grid[:, 1:-1], axis=0))


def _on_edges(along_x: NDArray, along_y: NDArray) -> NDArray:
    return np.concatenate([part.reshape(-1, *part.shape[2:]) for part in (along_x, along_y)])

"""The paper's six classes of evidence, each with the findings that it rests on, as they were measured here."""

from typing import Any, NamedTuple

from ..harness.claims import count_claim
from ..harness.context import Cell, Context, Outcome, Table
from ..harness.records import needed_record


class Class(NamedTuple):
    """`findings` name a table, and how some of its claims begin."""

    name: str
    problem: str
    findings: dict[str, tuple[str, ...]]


CLASSES = (
    Class(
        "1. principal demonstrated application",
        "Darcy flow on SPE10",
        {
            "spe10": ("pc beats p", "the largest reduction"),
            "spe10-model2": ("pc beats p",),
            "spe10-matched-mesh": ("hc has fewer coordinates",),
        },
    ),
    Class(
        "2. leading unresolved application",
        "Poisson's equation on an L",
        {"lshape-singular-preliminary": ("the enriched certificate", "so is its error")},
    ),
    Class(
        "3. transfer evidence", "random permeabilities", {"stochastic-darcy": ("pc beats p", "the median", "greedy pc")}
    ),
    Class(
        "4. controlled compression",
        "Allen-Cahn, high contrast, outflow layers",
        {
            "nontransport-controls": ("12 coordinates", "harmonic modes lower the error at contrast 10^4"),
            "convection-layer": ("outflow layers",),
        },
    ),
    Class(
        "5. supplementary example",
        "the blinking vortex",
        {
            "blinking-robustness": ("hpc beats hp", "the median reduction (within"),
            "characteristic-fem": ("P1 16^2 is the faster",),
        },
    ),
    Class(
        "6. mixed wave evidence",
        "Helmholtz, and frozen transport",
        {
            "local-2d-helmholtz": ("with those modes hpc beats",),
            "rejected-enrichments": ("the transported blob", "optical modes"),
        },
    ),
)


def run(context: Context) -> Outcome:
    rows: list[list[Cell]] = []
    claims = []
    for evidence in CLASSES:
        found = {
            table: [claim for claim in needed_record(table, context)["claims"] if claim["claim"].startswith(openings)]
            for table, openings in evidence.findings.items()
        }
        held = {f"{table}, {_name(claim)}": claim["holds"] for table in found for claim in found[table]}
        text = " ".join(f"In {table}, {'; '.join(map(_finding, found[table]))}." for table in found)
        claims.append(count_claim(f"{evidence.name}: its findings hold", f"{len(held)}/{len(held)}", held))
        rows.append([evidence.name, evidence.problem, text, sum(held.values()), len(held)])
    columns = ["evidence class", "problem", "principal finding and limitation", "findings that hold", "findings"]
    chosen = {"findings": "the claims that the paper's row rests on, from the tables' own records"}
    return Outcome([Table("evidence-hierarchy", "replication", columns, rows, claims, {}, chosen)])


def _name(claim: dict[str, Any]) -> str:
    return claim["claim"].partition(" (within")[0]


def _finding(claim: dict[str, Any]) -> str:
    return f"{_name(claim)}: {claim['measured']}" + ("" if claim["holds"] else f", unlike the paper's {claim['paper']}")

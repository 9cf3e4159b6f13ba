"""Which experiments the bulk theorem bears on: those that choose from a pool again and again."""

from ..harness.context import Cell, Claim, Context, Outcome, Table
from ..harness.records import Record, needed_record, recorded
from ..harness.registry import SUITES, Evidence

CLASSES = {
    Evidence.BULK_SELECTION: ("iterative selection, for Helmholtz and Darcy", "rerun", ""),
    Evidence.ONE_BLOCK: ("discovery, and the acceptance of a map", "unchanged", "one block is built or judged, once"),
    Evidence.FIXED_VECTOR: ("eigenvalue bounds", "unchanged", "a given vector is certified, and nothing is selected"),
    Evidence.SPARSE_SCALING: ("sparse and matrix-free scaling", "unchanged", "the cost of that certificate is timed"),
    Evidence.SCOPE: ("studies of scope, and controls", "scalar ablation", "they compare families, and not batch rules"),
}


def run(context: Context) -> Outcome:
    audit, darcy = (needed_record(table, context) for table in ("bulk-audit", "bulk-hp-computation"))
    helmholtz = ", ".join(
        f"{name} {_span(audit, name)}" for name in ("least alpha", "batch", "6-cycle envelope", "cost (ms)", "peak MiB")
    )
    screened = dict(zip(darcy["columns"], darcy["rows"][1], strict=True))
    costs = ", ".join(f"{name} {screened[name]:.3g}" for name in ("cycles", "offline (s)", "working MB"))
    rows: list[list[Cell]] = []
    for evidence, (name, status, reason) in CLASSES.items():
        tables = [table for suite in SUITES if suite.evidence is evidence and not suite.needs for table in suite.tables]
        tables = [table for table in tables if not table.startswith("bench-")]
        records = [record for table in tables if (record := recorded(table, context))]
        verdicts = [claim["holds"] for record in records for claim in record["claims"]]
        reason = reason or f"Helmholtz: {helmholtz}. Darcy: {costs}"
        rows.append([name, status, reason, len(tables), len(records), sum(verdicts), len(verdicts)])
    least = min(row[audit["columns"].index("least alpha")] for row in audit["rows"])
    claim = Claim(
        "the rerun Helmholtz suite meets the theorem's hypothesis, positive coverage, in every cycle",
        "it does",
        f"least alpha {least:.3g}",
        least > 0,
        "a pool covered nothing",
    )
    columns = ["empirical class", "status", "reason and reported quantities", "tables", "recorded"]
    columns += ["claims that hold", "claims"]
    chosen = {"classes": "each suite's, in the registry", "counts": "over the records that exist at this seed and size"}
    return Outcome([Table("bulk-applicability", "replication", columns, rows, [claim], {}, chosen)])


def _span(record: Record, column: str) -> str:
    values = [row[record["columns"].index(column)] for row in record["rows"]]
    return f"{min(values):.3g} to {max(values):.3g}"

"""Every suite, with its tables and figures. This imports none of them, so listing is instant."""

import difflib
from dataclasses import dataclass


@dataclass(frozen=True)
class Suite:
    """`module` has a run(context). `seconds` is a full-size run on one core, with compiled kernels."""

    name: str
    module: str
    tables: tuple[str, ...]
    figures: tuple[str, ...]
    seconds: int
    serial: bool = False


SUITES = (
    Suite("spe10", "darcy.spe10", ("spe10",), ("spe10-fields", "spe10-convergence"), 5),
    Suite("spe10-model2", "darcy.spe10_model2", ("spe10-model2",), ("spe10-model2",), 20),
    Suite("stochastic-darcy", "darcy.stochastic", ("stochastic-darcy",), ("darcy-fields", "darcy-convergence"), 20),
    Suite("bench-many-query", "benchmarks.many_query", ("bench-many-query",), (), 200, serial=True),
    Suite("bench-block-action", "benchmarks.block_action", ("bench-block-action",), (), 60),
)


def find(kind: str, name: str) -> Suite:
    """The suite that makes a "table" or a "figure"."""
    makers = {
        "table": {table: suite for suite in SUITES for table in suite.tables},
        "figure": {figure: suite for suite in SUITES for figure in suite.figures},
    }
    if name in makers[kind]:
        return makers[kind][name]
    other = "figure" if kind == "table" else "table"
    nearest = difflib.get_close_matches(name.lower(), makers[kind], n=1, cutoff=0)[0]
    hint = f" ({name!r} is a {other})" if name in makers[other] else ""
    raise ValueError(f"there is no {kind} {name!r}{hint}. Did you mean {nearest!r}? `list` shows them all.")


def listing() -> str:
    lines = [f"{'target':<30}{'suite':<22}run time"]
    for suite in SUITES:
        for target in [f"table-{name}" for name in suite.tables] + [f"figure-{name}" for name in suite.figures]:
            lines.append(f"{target:<30}{suite.name:<22}about {suite.seconds} s{', one rank only' * suite.serial}")
    return "\n".join(lines)

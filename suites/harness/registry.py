"""Every suite, with its tables and figures. This imports none of them, so listing is instant."""

import difflib
from dataclasses import dataclass
from enum import Enum, auto


class Evidence(Enum):
    """What a suite's experiments do, which decides whether the bulk theorem bears on them."""

    BULK_SELECTION = auto()
    ONE_BLOCK = auto()
    FIXED_VECTOR = auto()
    SPARSE_SCALING = auto()
    SCOPE = auto()


@dataclass(frozen=True)
class Suite:
    """`module` has a run(context). `seconds` is a full-size run on one core, with compiled kernels.

    A suite that `launches` starts MPI jobs of its own. One that `needs` tables is a summary of their records.
    """

    name: str
    module: str
    tables: tuple[str, ...]
    figures: tuple[str, ...]
    seconds: int
    serial: bool = False
    evidence: Evidence = Evidence.SCOPE
    launches: bool = False
    needs: tuple[str, ...] = ()


SUITES = (
    Suite("spe10", "darcy.spe10", ("spe10",), ("spe10-fields", "spe10-convergence"), 5),
    Suite("spe10-model2", "darcy.spe10_model2", ("spe10-model2",), ("spe10-model2",), 15),
    Suite("stochastic-darcy", "darcy.stochastic", ("stochastic-darcy",), ("darcy-fields", "darcy-convergence"), 15),
    Suite(
        "bulk-hp",
        "darcy.bulk_hp",
        ("bulk-hp-computation", "pde-quality", "darcy-mechanism-ablation"),
        ("bulk-hp-computation",),
        100,
        serial=True,
        evidence=Evidence.BULK_SELECTION,
    ),
    Suite("near-oracle", "darcy.near_oracle", ("mixed-near-oracle-audit",), (), 10),
    Suite("darcy-policies", "darcy.policies", ("darcy-policies",), ("darcy-residual-policy",), 90),
    Suite(
        "spe10-matched-mesh",
        "darcy.matched_mesh",
        ("spe10-matched-mesh",),
        ("spe10-matched-mesh", "spe10-matched-convergence"),
        5,
    ),
    Suite(
        "spe10-conforming",
        "darcy.conforming",
        ("spe10-conforming-scaling", "spe10-ideal-multiscale"),
        ("spe10-theorem-validation", "spe10-scaling"),
        40,
    ),
    Suite("computational-gain-audit", "darcy.gain_audit", ("computational-gain-audit",), (), 40, serial=True),
    Suite("irregular-domains", "darcy.irregular", ("irregular-domains",), ("locked-hc-scaling-submission",), 60),
    Suite("cem-vcycle", "darcy.vcycle", ("cem-vcycle-submission",), (), 140),
    Suite("lshape", "controls.lshape", ("lshape-histories", "factorized-cycle-cap"), (), 55),
    Suite("lshape-corner", "controls.corner", ("lshape-singular-preliminary",), (), 50),
    Suite("paired-infsup-pilot", "helmholtz.pilot", ("paired-infsup-pilot",), (), 5, serial=True),
    Suite("helmholtz-paired", "helmholtz.paired", ("helmholtz-paired",), (), 5, serial=True),
    Suite(
        "heterogeneous-helmholtz",
        "helmholtz.heterogeneous",
        ("heterogeneous-helmholtz", "heterogeneous-helmholtz-norms"),
        (),
        10,
    ),
    Suite(
        "locked-noncoercive-suites",
        "helmholtz.locked",
        ("locked-noncoercive-suites",),
        ("noncoercive-convergence-cost",),
        50,
    ),
    Suite("bulk-audit", "helmholtz.bulk_audit", ("bulk-audit",), (), 15, evidence=Evidence.BULK_SELECTION),
    Suite("helmholtz-covariance", "helmholtz.covariance", ("helmholtz-covariance",), (), 65),
    Suite("helmholtz-3d-adjoint", "helmholtz.adjoint_3d", ("helmholtz-3d-adjoint",), (), 50),
    Suite("helmholtz-3d-mfem-target", "helmholtz.mfem_target", ("helmholtz-3d-mfem-target",), (), 50, serial=True),
    Suite("helmholtz-3d-adaptive-hp", "helmholtz.adaptive_hp", ("helmholtz-3d-adaptive-hp",), (), 50, serial=True),
    Suite("auto-transfer-crossclass", "controls.auto_transfer", ("auto-transfer-crossclass",), (), 45),
    Suite(
        "nonnormal-spectrum",
        "spectrum.nonnormal",
        ("nonnormal-spectrum",),
        (),
        5,
        serial=True,
        evidence=Evidence.FIXED_VECTOR,
    ),
    Suite(
        "schur-spectrum",
        "spectrum.schur",
        ("schur-spectrum", "main-spectrum"),
        (),
        5,
        serial=True,
        evidence=Evidence.FIXED_VECTOR,
    ),
    Suite(
        "matrix-free-schur",
        "spectrum.matrix_free",
        ("matrix-free-schur",),
        (),
        45,
        serial=True,
        evidence=Evidence.SPARSE_SCALING,
    ),
    Suite(
        "bordered-inertia-2d",
        "spectrum.sparse_2d",
        ("bordered-inertia-2d", "main-sparse-2d"),
        (),
        190,
        serial=True,
        evidence=Evidence.SPARSE_SCALING,
    ),
    Suite(
        "dpg-control", "dpg.control", ("broken-test-dpg-transport",), ("broken-test-dpg-transport",), 10, serial=True
    ),
    Suite("dpg-channelized", "dpg.channelized", ("channelized-broken-dpg",), (), 200, serial=True),
    Suite(
        "dpg-natural",
        "dpg.natural",
        ("natural-common-operator-dpg",),
        ("common-operator-dpg-solutions", "common-operator-dpg-cost", "common-operator-resolution"),
        50,
    ),
    Suite(
        "dpg-locked",
        "dpg.locked",
        ("locked-resolution-audit", "physical-schur-decisions"),
        ("physical-dual-diagnostic",),
        110,
    ),
    Suite("dpg-richer-tests", "dpg.richer_tests", ("fortin-audit", "saturation-audit"), (), 15),
    Suite("dpg-one-cell", "dpg.one_cell", ("graph-majorant-validation",), (), 5, serial=True),
    Suite("dpg-majorants", "dpg.majorants", ("conforming-trace-majorant", "bilinear-interval-majorant"), (), 15),
    Suite("bench-dpg-layer", "benchmarks.dpg_layer", ("bench-dpg-layer",), (), 65, serial=True),
    Suite("maxwell-dynamics", "maxwell.dynamics", ("maxwell-reduced-dynamics", "maxwell-pod-control"), (), 160),
    Suite("mfem-external-control", "maxwell.mfem_control", ("mfem-external-control",), (), 30, serial=True),
    Suite(
        "external-direct-sr",
        "maxwell.external",
        ("external-direct-sr",),
        ("external-maxwell-convergence", "external-maxwell-fields", "external-maxwell-amortization"),
        25,
        serial=True,
    ),
    Suite("cross-class-width-audit", "controls.width_audit", ("cross-class-width-audit",), (), 5),
    Suite("supg-flow-composition", "transport.composition", ("supg-flow-composition",), (), 55),
    Suite(
        "adaptive-supg",
        "transport.adaptive",
        ("adaptive-supg-mesh",),
        ("adaptive-supg-meshes", "adaptive-supg-errors"),
        85,
    ),
    Suite(
        "automatic-characteristics",
        "transport.automatic",
        ("automatic-characteristics",),
        ("characteristic-error-decomposition",),
        80,
    ),
    Suite(
        "transport-certificate",
        "transport.certificate",
        ("operator-compatible-certificate", "main-transport"),
        (),
        10,
        evidence=Evidence.ONE_BLOCK,
    ),
    Suite(
        "discovery",
        "transport.discovery",
        ("main-composition-discovery", "main-multivariate-discovery"),
        (),
        115,
        evidence=Evidence.ONE_BLOCK,
    ),
    Suite(
        "recursive-depth", "controls.recursive_depth", ("main-recursive-depth",), (), 10, evidence=Evidence.ONE_BLOCK
    ),
    Suite("natural-darcy-depth", "darcy.natural_depth", ("natural-darcy-depth",), (), 40, evidence=Evidence.ONE_BLOCK),
    Suite("blinking-vortex", "transport.blinking", ("blinking-robustness", "cost-audit", "physical-audit"), (), 15),
    Suite("characteristic-fem", "transport.characteristic_fem", ("characteristic-fem",), (), 20),
    Suite(
        "local-helmholtz-1d",
        "helmholtz.local_1d",
        ("local-dpg-helmholtz", "local-dpg-l2-patch"),
        ("local-dpg-helmholtz",),
        30,
    ),
    Suite(
        "local-helmholtz-2d",
        "helmholtz.local_2d",
        ("local-2d-helmholtz", "helmholtz-quality"),
        ("local-2d-helmholtz", "helmholtz-quality"),
        15,
    ),
    Suite("crossload-coarse", "helmholtz.two_level", ("crossload-coarse",), (), 190),
    Suite("nontransport-controls", "controls.nontransport", ("nontransport-controls",), (), 15),
    Suite("convection-layer", "controls.convection_layer", ("convection-layer",), (), 5),
    Suite("rejected-enrichments", "controls.rejected", ("rejected-enrichments",), (), 210),
    Suite(
        "parametric-affine",
        "parametric.affine",
        ("parametric-affine", "parametric-outputs", "parametric-spe10"),
        ("parametric-affine",),
        370,
    ),
    Suite("parametric-general", "parametric.general", ("parametric-general",), ("parametric-general",), 2000),
    Suite("bench-many-query", "benchmarks.many_query", ("bench-many-query",), (), 170, serial=True),
    Suite("bench-parametric", "benchmarks.parametric", ("bench-parametric",), (), 700, serial=True),
    Suite("bench-block-action", "benchmarks.block_action", ("bench-block-action",), (), 50),
    Suite("bench-block-solve", "benchmarks.block_solve", ("bench-block-solve",), (), 510),
    Suite("bench-bounds", "bounds.audit", ("bench-bounds",), (), 1800),
    Suite("bench-majorant", "benchmarks.majorant", ("bench-majorant",), (), 180),
    Suite(
        "bench-scaling",
        "scaling.study",
        ("bench-scaling", "bench-scaling-phases", "bench-scaling-messages"),
        ("bench-scaling",),
        2100,
        serial=True,
        launches=True,
    ),
    Suite(
        "evidence-hierarchy",
        "summaries.evidence",
        ("evidence-hierarchy",),
        (),
        1,
        serial=True,
        needs=(
            *("spe10", "spe10-model2", "spe10-matched-mesh", "lshape-singular-preliminary", "stochastic-darcy"),
            *("nontransport-controls", "convection-layer", "blinking-robustness", "characteristic-fem"),
            *("local-2d-helmholtz", "rejected-enrichments"),
        ),
    ),
    Suite(
        "bulk-applicability",
        "summaries.applicability",
        ("bulk-applicability",),
        (),
        1,
        serial=True,
        needs=("bulk-audit", "bulk-hp-computation"),
    ),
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
    rows = [("target", "suite", "run time")]
    for suite in SUITES:
        for target in [f"table-{name}" for name in suite.tables] + [f"figure-{name}" for name in suite.figures]:
            note = ", after the tables that it sums up" if suite.needs else ", one rank only" * suite.serial
            rows.append((target, suite.name, f"about {suite.seconds} s{'' if suite.launches else note}"))
    first, second = (max(len(row[column]) for row in rows) + 2 for column in range(2))
    return "\n".join(f"{target:<{first}}{name:<{second}}{time}" for target, name, time in rows)

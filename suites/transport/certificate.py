"""The prospective certificate of a block in a traced label, decided before the enlarged solve and audited after."""

from dataclasses import dataclass

import srfire as sr
from srfire.candidates import Family, Forecast, StandIns

from ..harness.claims import count_claim
from ..harness.context import Cell, Claim, Context, Outcome, Table, require
from ..models import supg

LABELS, CUTOFFS, RESOLVED = (31, 241), (0.1, 0.03, 0.01), 1e-10
DIFFUSION, HEIGHT, FIELD = 0.005, 0.65, "variable horizontal speed"
NUMBERS = ["rank", "gamma", "eps_C / sqrt(A_C)", "rho_cert", "observed", "A_C", "decision"]


@dataclass(frozen=True)
class Trial:
    forecast: Forecast
    observed: float

    @property
    def passes(self) -> bool:
        return self.forecast.prospect.passes

    def numbers(self) -> list[Cell]:
        found, decision = self.forecast.prospect, "accept" if self.passes else "reject"
        ratios = found.gain_fraction, found.distortion, found.ratio_bound, self.observed
        return [self.forecast.rank, *ratios, found.riesz_lower, decision]


def run(context: Context) -> Outcome:
    model = supg.Supg(supg.reference_space(context), DIFFUSION, FIELD)
    load, (coarse, fine) = model.plumes([HEIGHT]), (9, 33) if context.quick else LABELS

    def traced(velocity: object, labels: int | None, tol: float = 1e-7) -> Family:
        return model.profiles(sr.flows.characteristics(model.space, velocity, labels, tol=tol).labels)

    ideal = traced(model.velocity, None, 1e-7 if context.quick else RESOLVED)
    blocks = {("computed", labels): traced(model.velocity, labels) for labels in (coarse, fine)}
    blocks["straight", fine] = model.closed_form(0)
    blocks["wrong flow", fine] = traced([model.velocity[0], -model.velocity[1]], fine)
    settings: list[tuple[str, int, float | None]] = [("computed", n, cut) for cut in CUTOFFS for n in (coarse, fine)]
    settings += [(name, fine, CUTOFFS[0]) for name in ("straight", "wrong flow")]
    settings += [("computed", labels, cutoff) for cutoff in (0.0, None) for labels in (coarse, fine)]
    trials = {}
    for name, labels, cutoff in context.track(settings, "block"):
        forecast = sr.forecast(model.backbone, StandIns(blocks[name, labels], ideal, cutoff), load)
        observed = float(model.residual_ratios(forecast.functions, load)[0])
        require(observed <= forecast.prospect.ratio_bound, "the observed residual ratio is at most rho_cert")
        trials[name, labels, cutoff] = Trial(forecast, observed)

    def verdict(claim: str, paper: str, key: tuple[str, int, float], passes: bool) -> Claim:
        measured = f"rho_cert = {trials[key].forecast.prospect.ratio_bound:.4g}"
        reason = f"the block is {'rejected' if passes else 'certified'}"
        return Claim(claim, paper, measured, trials[key].passes == passes, reason)

    sharp, everything = trials["computed", fine, CUTOFFS[0]], trials["computed", fine, 0.0]
    bound, tail = sharp.forecast.prospect.ratio_bound, everything.forecast.prospect.gain_fraction
    tail -= sharp.forecast.prospect.gain_fraction
    claims = [
        verdict("cutoff 0.1 certifies even the coarse label", ".6089", ("computed", coarse, CUTOFFS[0]), True),
        Claim(
            "with the fine label the bound is within 1% of the observed ratio",
            ".4806, .4786",
            f"{bound:.4f}, {sharp.observed:.4f}",
            bound <= 1.01 * sharp.observed,
        ),
        verdict(
            "cutoff 0.01 is not certified with the coarse label", "1.2861", ("computed", coarse, CUTOFFS[-1]), False
        ),
        verdict("and is with the fine one", ".4830", ("computed", fine, CUTOFFS[-1]), True),
        count_claim(
            "target: the straight and the wrong label are rejected",
            "2/2",
            {name: not trials[name, fine, CUTOFFS[0]].passes for name in ("straight", "wrong flow")},
        ),
        verdict("no label certifies all the directions", "rejected", ("computed", fine, 0.0), False),
        Claim(
            "the directions below cutoff 0.1 add under 0.02 to gamma",
            ".009",
            f"{tail:.4f}",
            tail < 0.02,
            "they add more",
        ),
    ]
    from_paper = {"labels": LABELS, "cutoffs": CUTOFFS, "block": "78 profiles", "frozen space": "the 9 first functions"}
    chosen = supg.CHOSEN | {
        "case": f"the field of {FIELD}, diffusion {DIFFUSION}, source at {HEIGHT}",
        "ideal label": f"every node traced back, with tolerance {RESOLVED}",
        "cutoff": "relative to the largest width, with profiles of unit norm; 'best' is the rank of least rho_cert",
        "wrong flow": "the transverse velocity reversed",
    }
    rows = [[*key[:2], "best" if key[2] is None else key[2], *trial.numbers()] for key, trial in trials.items()]
    main = [[*key[:2], *trial.numbers()] for key, trial in trials.items() if key[2] in (CUTOFFS[0], CUTOFFS[-1])]
    layouts = {
        "operator-compatible-certificate": (["coordinate", "labels", "cutoff", *NUMBERS], rows, claims),
        "main-transport": (["coordinate", "labels", *NUMBERS], main, claims[1:5]),
    }
    return Outcome([Table(name, "replication", *layout, from_paper, chosen) for name, layout in layouts.items()])

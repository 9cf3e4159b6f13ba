"""Try seeded cases of each kind, and count what comes of each certificate. As a program, it does so in an MPI job."""

import importlib
from collections import defaultdict
from dataclasses import asdict, dataclass, field

from ..harness.context import Context, Purpose
from ..harness.jobs import report, take_order
from .trials import Trial


@dataclass
class Tally:
    """`false` describes each false bound and its case. `expected` is how many their failure probabilities allow."""

    trials: int = 0
    refusals: int = 0
    expected: float = 0.0
    false: list[str] = field(default_factory=list)
    false_theorems: int = 0  # of those, the ones that had no probability of failure
    effectivities: list[float] = field(default_factory=list)

    def count(self, trial: Trial, case: object) -> None:
        self.trials += 1
        self.refusals += int(trial.is_refusal)
        self.expected += trial.failure
        if trial.is_false:
            self.false.append(f"{trial.bound:.6g} is below {trial.truth:.6g} for {case}")
            self.false_theorems += not trial.failure
        if trial.effectivity is not None:
            self.effectivities.append(float(trial.effectivity))

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(**{name: value + getattr(other, name) for name, value in vars(self).items()})


def try_cases(context: Context, counts: dict[str, int]) -> dict[str, Tally]:
    """So many cases from each module of this package. Each number of ranks gets cases of its own."""
    tallies: dict[str, Tally] = defaultdict(Tally)
    for number, (kind, count) in enumerate(counts.items()):
        cases = importlib.import_module(f".{kind}", __package__).Case
        for i in context.track(range(count), f"{kind} on {context.comm.size} rank(s), case"):
            case = cases.draw(context.random(Purpose.AUDIT, context.comm.size, number, i))
            for trial in case.trials(context.comm):
                tallies[trial.certificate + " (an estimate)" * trial.estimate].count(trial, case)
    return tallies


if __name__ == "__main__":
    order = take_order()
    report({name: asdict(tally) for name, tally in try_cases(Context(order["seed"]), order["counts"]).items()})

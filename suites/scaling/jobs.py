"""Run the study's cases as MPI jobs, and collect what they measure."""

from bisect import insort
from dataclasses import asdict
from itertools import groupby

from ..harness.context import Context, SetupError
from ..harness.jobs import run_job
from ..harness.study import Study
from .cases import Case, Measurement, Phase


def measure(context: Context, study: Study, cases: list[Case]) -> dict[Case, list[Measurement]]:
    """Each case's runs, fastest first: one for each time that it is listed.

    At the quick size, where only start-up takes time, the cases of one rank count share a job.
    """
    by_ranks = groupby(sorted(cases, key=lambda case: case.ranks), key=lambda case: case.ranks)
    jobs = [list(group) for _, group in by_ranks] if context.quick else [[case] for case in cases]
    runs: dict[Case, list[Measurement]] = {case: [] for case in cases}
    for job in context.track(jobs, "Scalability, job"):
        for case, measured in zip(job, _run(context, study, job), strict=True):
            insort(runs[case], measured, key=lambda run: run.seconds)
    return runs


def _run(context: Context, study: Study, cases: list[Case]) -> list[Measurement]:
    order = {"cases": list(map(asdict, cases)), "seed": context.seed, "warm_up": not context.quick}
    reports, status = run_job(f"{__package__}.worker", order, cases[0].ranks, study.launcher, study.petsc_flags)
    if status or len(reports) < len(cases):
        failed = cases[min(len(reports), len(cases) - 1)]
        raise SetupError(f"the job for {failed} ended with status {status}. If memory ran out, lower the sizes")
    return [Measurement(**fields | {"phases": [Phase(**phase) for phase in fields["phases"]]}) for fields in reports]

"""The scalability study's arithmetic, on jobs whose times are given."""

from suites.harness.context import Context
from suites.harness.study import Study
from suites.scaling import jobs, study
from suites.scaling.cases import MATRIX_FREE, RIESZ, Case, Measurement, Phase


def test_a_speedup_comes_from_the_median_runs_of_cases_that_take_turns(monkeypatch):
    one, two = (Case(RIESZ, 2, 1_000, MATRIX_FREE, ranks) for ranks in (1, 2))
    times, order = {one: [30.0, 9.0, 12.0], two: [8.0, 5.0, 20.0]}, []

    def run(context, sizes, cases):
        (case,) = cases
        order.append(case)
        seconds = times[case].pop() if case in times else 1.0
        return [Measurement(case.unknowns, case.pool, [1.0], 0.0, 0, [Phase("cycle", seconds, 9.0, *[0] * 8)])]

    monkeypatch.setattr(jobs, "_run", run)
    totals = study.run(Context(study=Study((1_000, 10_000), (1_000,), (9,)))).tables[0]

    assert [case for case in order if case in times] == [one, two] * 3
    (speedup,) = (claim for claim in totals.claims if claim.claim.startswith("DPG: the speedup"))
    assert float(speedup.measured) == 1.5 and not speedup.holds
    first = totals.columns.index("time (s)")
    assert totals.rows[-3][first : first + 3] == [8.0, 5.0, 20.0]
    assert [1.0, None, None] in [row[first : first + 3] for row in totals.rows]

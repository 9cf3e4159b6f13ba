"""The cases of the study, and what a job reports of each."""

from dataclasses import dataclass

SELECTION, ROUGH, COMPLEMENT, RIESZ = "selection", "rough selection", "Schur CG", "DPG"
PARTS = (SELECTION, ROUGH, COMPLEMENT, RIESZ)
MATRIX_FREE, ASSEMBLED = "matfree", "aij"
OPERATORS = {MATRIX_FREE: "matrix-free", ASSEMBLED: "assembled"}


@dataclass(frozen=True)
class Case:
    """`unknowns` and `pool` are the least that the grids must reach. The last four apply to selection alone."""

    part: str
    dimension: int
    unknowns: int
    operator: str = MATRIX_FREE
    ranks: int = 1
    pool: int = 0
    budget: int = 0
    guarantee: str = "exact"
    memory: str = ""  # what the job is told that it may hold


@dataclass(frozen=True)
class Plan:
    """Series of cases, which share some. `by_size` is indexed by part, dimension and operator, `by_ranks` by part.

    `finest` has a pool as fine as the largest mesh, on each number of ranks.
    """

    by_size: dict[tuple[str, int, str], list[Case]]
    by_pool: list[Case]
    by_ranks: dict[str, list[Case]]
    largest: Case
    finest: list[Case]

    @property
    def cases(self) -> list[Case]:
        series = [*self.by_size.values(), self.by_pool, [self.largest], *self.by_ranks.values(), self.finest]
        return list(dict.fromkeys(case for cases in series for case in cases))


@dataclass(frozen=True)
class Phase:
    """Times and megabytes are the largest over the ranks, and messages the sum. A reduction counts once.

    `solving` and `applying` are the seconds in the events srfire.solve and srfire.apply. PETSc logs its own
    `reductions`, and `own_reductions`, of so many `reduced_numbers`, are the event srfire.reduce.
    """

    name: str
    seconds: float
    megabytes: float
    solving: float
    applying: float
    iterations: int
    reductions: int
    own_reductions: int
    reduced_numbers: int
    messages: int
    message_bytes: int


@dataclass(frozen=True)
class Measurement:
    """`idle` is the memory of a rank before the case, and `matrix_rows` those of the largest sparse PETSc matrix.

    `visited` counts the candidates whose gain was ever computed.
    """

    unknowns: int
    pool: int
    result: list[float]
    idle: float
    matrix_rows: int
    phases: list[Phase]
    visited: int = 0

    @property
    def seconds(self) -> float:
        """Without the mesh, which Firedrake builds on one rank."""
        return sum(phase.seconds for phase in self.phases if phase.name != "mesh")

    @property
    def megabytes(self) -> float:
        return max(phase.megabytes for phase in self.phases)

    @property
    def iterations(self) -> int:
        return sum(phase.iterations for phase in self.phases)

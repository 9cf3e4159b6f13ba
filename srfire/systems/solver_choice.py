"""Choose between a factorization and multigrid by what each would cost, where the user has not chosen.

Work is counted in the flops of a dense factorization, and never timed, so that a run can be repeated.
"""

from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc

from ..fem.multigrid import multigrid_for
from ..linalg.blocks import Block, inner, subtract_combination
from ..linalg.definite import random_vectors
from ..linalg.factor_cost import FactorCost
from ..linalg.memory import TRIFLE, in_words, memory_at_hand
from ..linalg.operators import Operator
from ..linalg.solvers import SolverError
from .options import FACTORIZATIONS, FormSystem, SolverOptions
from .solver_setup import build_solver

_MEMORY_SHARE = 0.8  # of what is at hand; the rest is for the loads and the space
# For one column of a block: the work of a factor's solve for each entry, and of a multigrid iteration for each nonzero.
_SOLVE_WORK = 6
_ITERATION_WORK = {"gamg": 60, "mg": 150}
_LEAST_ROW_LENGTHS = {2: 7, 3: 15}  # of linear simplices
_FEWEST_ITERATIONS = 8  # in which multigrid gains ten digits
_TRIAL_SHARE = 0.4  # of those digits, from which a trial tells the rate
_NAMES = {
    "cholesky": "a Cholesky factorization",
    "lu": "an LU factorization",
    "mg": "geometric multigrid",
    "gamg": "algebraic multigrid",
    "jacobi": "an iteration with Jacobi's preconditioner",
}


@dataclass(frozen=True)
class Choice:
    """A `pc_type`, and why it is that one. If it was chosen `by_cost`, another job may choose otherwise."""

    preconditioner: str
    reason: str
    by_cost: bool = False
    assembled: PETSc.Mat | None = None  # for the factorization, if the choice took the matrix

    @property
    def is_direct(self) -> bool:
        return self.preconditioner in FACTORIZATIONS

    @property
    def is_multigrid(self) -> bool:
        return self.preconditioner in ("mg", "gamg", "hypre")

    def __str__(self) -> str:
        return f"{_NAMES.get(self.preconditioner, f'the preconditioner {self.preconditioner}')}, since {self.reason}"


def choose_solver(
    operator: Operator, nullspace: Block, options: SolverOptions, forms: FormSystem | None, *, definite: bool
) -> Choice:
    parameters = options.parameters
    if "pc_type" in parameters:
        return Choice(parameters["pc_type"], "solver_parameters name it")
    if parameters.get("ksp_type", "preonly") != "preonly" or parameters.get("mat_type") == "matfree":
        return Choice("jacobi", "solver_parameters ask for an iteration and name no preconditioner")
    if not definite:
        return Choice("lu", "no iteration is a safe default for a form that need not be definite")
    if "ksp_type" in parameters:
        return Choice("cholesky", "solver_parameters ask for no iteration")
    return replace(_cheaper(operator, nullspace, options, forms), by_cost=True)


def _cheaper(operator: Operator, nullspace: Block, options: SolverOptions, forms: FormSystem | None) -> Choice:
    """Models of the factor settle the clear cases. The others take a symbolic analysis, and the close ones a trial."""
    mesh = forms.form.ufl_domains()[0] if forms else None
    dimension, multigrid, solves = mesh and mesh.topological_dimension, multigrid_for(mesh), options.expected_solves
    at_worst = FactorCost.at_worst(operator.size, dimension)
    if dimension == 1 or at_worst.bytes <= TRIFLE:
        return Choice("cholesky", "its factor is small")

    everyone = options.everyone(operator.comm)
    at_hand = operator.comm.size * memory_at_hand(everyone)

    def fits(factor: FactorCost) -> bool:
        return factor.bytes <= _MEMORY_SHARE * at_hand

    def break_even(factor: FactorCost, nonzeros: float) -> float:
        """The iterations for each solve that cost as much as the factorization and its solves."""
        return (factor.flops / solves + _SOLVE_WORK * factor.entries) / (_ITERATION_WORK[multigrid] * nonzeros)

    memory = f"the {in_words(at_hand)} at hand"
    if not fits(at_best := FactorCost.at_best(operator.size, dimension)):
        return Choice(multigrid, f"a factor would take over {in_words(at_best.bytes)} of {memory}")
    least_nonzeros = _LEAST_ROW_LENGTHS[dimension or 2] * operator.size
    if fits(at_worst) and break_even(at_worst, least_nonzeros) <= _FEWEST_ITERATIONS:
        return Choice("cholesky", _small_enough(at_worst, memory))

    matrix = operator.assembled()
    factor, nonzeros = FactorCost.analysed(matrix, everyone, hastily=True)
    if fits(factor) and break_even(factor, nonzeros) <= _FEWEST_ITERATIONS:
        return Choice("cholesky", _small_enough(factor, memory), assembled=matrix)
    factor, nonzeros = FactorCost.analysed(matrix, everyone)
    if not fits(factor):
        return Choice(multigrid, f"a factor would take about {in_words(factor.bytes)} of {memory}")
    iterations = break_even(factor, nonzeros)
    rival = f"for {solves:,} solves a factorization costs as much as {iterations:.0f} iterations on each"
    if iterations > _FEWEST_ITERATIONS and _converges_within(
        iterations, multigrid, operator, nullspace, options, forms
    ):
        return Choice(multigrid, f"{rival}, and a trial needed fewer")
    size = f"its factor takes about {in_words(factor.bytes)} of {memory}"
    return Choice("cholesky", f"{size}, and {rival}, which are too few for multigrid", assembled=matrix)


def _small_enough(overestimate: FactorCost, memory: str) -> str:
    return f"its factor takes under {in_words(overestimate.bytes)} of {memory}, and little work"


def _converges_within(
    iterations: float,
    multigrid: str,
    operator: Operator,
    nullspace: Block,
    options: SolverOptions,
    forms: FormSystem | None,
) -> bool:
    limits = {"ksp_rtol": 1e-10**_TRIAL_SHARE, "ksp_max_it": int(_TRIAL_SHARE * iterations)}
    trial = replace(options, parameters=options.parameters | limits)
    load = random_vectors(operator, 1) * np.sqrt(np.abs(operator.diagonal()))[:, None]
    subtract_combination(load, nullspace, inner(operator.comm, nullspace, load))
    try:
        build_solver(operator, nullspace, trial, forms, preconditioner=multigrid, definite=True).solve(load)
    except SolverError:
        return False
    return True

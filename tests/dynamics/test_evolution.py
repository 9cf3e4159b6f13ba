import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import srfire as sr
from srfire.dynamics import Eigenmodes, Evolution, Snapshots, pod

from .cases import Cavity, dense, midpoint


def spaces_of(case):
    functions = [case.state(seed) for seed in range(1, 6)]
    return {
        "dense": sr.Space(case.problem, functions, guarantee="exact"),
        "bordered": sr.BorderedSpace(case.problem, case.coarse(), functions),
        "all gradients": sr.BorderedSpace(case.problem, case.coarse("N2curl"), functions),
    }


def random_system(seed, size=12, **options):
    random = np.random.default_rng(seed)
    root, generator = random.normal(size=(2, size, size))
    mass = root @ root.T + size * np.eye(size)
    return Evolution(mass, 5 * generator, **options), mass, 5 * generator, random


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("forced", [False, True])
def test_every_kind_of_space_agrees_with_the_textbook_rule_for_any_generator(seed, forced):
    system, mass, generator, random = random_system(seed)
    coarse, functions, loads, state = (random.normal(size=(12, width)) for width in (4, 3, 2, 1))
    forcing = {"load": loads, "signal": lambda t: (np.sin(t), t)} if forced else {}
    bordered = sr.BorderedSpace(system.problem, scipy.sparse.csr_array(coarse), functions)
    for evolution, basis in [
        (system, np.eye(12)),
        (system.reduce(functions), functions),
        (system.reduce(bordered), np.hstack([coarse, functions])),
    ]:
        found = evolution.evolve(state, 0.1, 17, every=7, **forcing)
        expected = midpoint(mass, generator, basis, state[:, 0], 0.1, 17, lambda t: forced * loads @ (np.sin(t), t))
        assert found.times == pytest.approx([0, 0.7, 1.4, 1.7])
        assert found.array == pytest.approx(expected[:, [0, 7, 14, 17]], abs=1e-11)
        assert found[-1] == pytest.approx(expected[:, -1]) and len(found[1:]) == 3


def test_the_rule_is_of_second_order_against_the_exponential():
    system, mass, generator, random = random_system(0, solver_parameters={"pc_type": "jacobi"})
    state = random.normal(size=12)
    exact = scipy.linalg.expm(np.linalg.solve(mass, generator)) @ state
    errors = [np.linalg.norm(system.evolve(state, 1 / n, n)[-1] - exact) for n in (20, 40)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)


def test_a_step_that_needs_pivoting_gets_it():
    generator, state = np.array([[2 - 1e-15, 1], [1, 2 - 1e-15]]), np.array([1.0, 2])
    expected = midpoint(np.eye(2), generator, np.eye(2), state, 1, 1)
    assert Evolution(np.eye(2), generator).evolve(state, 1, 1).array == pytest.approx(expected, rel=1e-12)


def test_si_units_change_nothing():
    case = Cavity()
    free = np.setdiff1d(np.arange(case.space.dim()), case.problem.constraints.rows)
    mass, generator = (dense(matrix)[np.ix_(free, free)].real for matrix in (case.system.mass, case.system.generator))
    gradients, state = dense(case.system.charges.embedding)[free].real, case.system.read_states(case.state(0))[free]
    found = []
    for permittivity, permeability in (1, 1), (8.85e-12, 1.26e-6):
        roots = np.sqrt(np.where(free < case.space[0].dim(), permittivity, permeability))[:, None]
        system = Evolution(roots * mass * roots.T, generator, potentials=scipy.sparse.csr_array(gradients))
        unit, modes = np.sqrt(permittivity * permeability), Eigenmodes(system, 6)
        full = system.evolve(state / roots, 0.1 * unit, 20)
        reduced = system.reduce(modes.functions(system.problem)).evolve(state / roots, 0.1 * unit, 20)
        assert max(full.energy_drift, system.gauss_defect(full), system.gauss_defect(reduced)) < 1e-13
        found.append([reduced.error(full), *np.abs(modes.values) * unit])
    assert found[1] == pytest.approx(found[0], rel=1e-8)


def test_a_cavity_mode_keeps_its_exact_frequency():
    case = Cavity(6, contrast=1.0)
    x, y = fd.SpatialCoordinate(case.mesh)
    mode = fd.cos(fd.pi * x) * fd.cos(fd.pi * y)
    half_period = case.system.evolve(fd.as_vector([0, 0, mode]), 2**-0.5 / 100, 100, every=100)
    assert abs(fd.errornorm(-half_period[0].sub(1), half_period[1].sub(1))) < 0.01
    assert np.abs(Eigenmodes(case.system, 6).values) == pytest.approx(np.pi * np.sqrt([1, 1, 1, 1, 2, 2]), rel=1e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("conducting", [True, False])
def test_reduction_keeps_skewness_energy_and_the_gauss_law(conducting):
    case = Cavity(conducting=conducting)
    system = case.system
    for name, evolution in {"full": system, **{n: system.reduce(s) for n, s in spaces_of(case).items()}}.items():
        found = evolution.evolve(case.state(0), 0.05, 60, every=3)
        assert evolution.skew_defect < 1e-14 and found.energy_drift < 1e-13
        assert (
            (system.gauss_defect(found) < 1e-13) == (name != "bordered") == getattr(evolution, "keeps_gauss_law", True)
        )
        assert system.gauss_defect(found, fd.FunctionSpace(case.mesh, "CG", 1)) < 1e-13


def test_a_pod_of_states_without_charge_is_used_as_it_is():
    case = Cavity()
    system, state = case.system, fd.as_vector([0, 0, case.state(0)[2]])
    space = pod(system, system.evolve(state, 0.1, 30), 8, guarantee="exact")
    found, expected = (system.reduce(s).evolve(state, 0.1, 30) for s in (space, space.functions()))
    assert found.error(expected) < 1e-11 and max(found.energy_drift, system.gauss_defect(found)) < 1e-13


def test_a_dense_space_carries_charges_and_their_sources_exactly():
    case = Cavity()
    system, space, forcing = case.system, spaces_of(case)["dense"], {"load": case.current, "signal": np.cos}
    found = system.reduce(space).evolve(case.state(0), 0.1, 5, **forcing)
    basis = np.hstack([dense(system.charges.embedding), case.problem.unknowns.functions(space.functions())])
    state, load = system.read_states(case.state(0))[:, 0], case.problem.read_loads(case.current)[:, 0]
    expected = midpoint(dense(system.mass), dense(system.generator), basis, state, 0.1, 5, lambda t: np.cos(t) * load)
    assert found.array == pytest.approx(expected, abs=1e-11)
    # The charge against a potential changes by the current's, which Firedrake integrates here on its own.
    x, y = fd.SpatialCoordinate(case.mesh)
    potential = fd.Function(case.potentials).interpolate(x * (1 - x) * y * (1 - y))
    gradient = fd.Function(case.space)
    gradient.sub(0).interpolate(fd.grad(potential))
    change = fd.assemble(case.mass(gradient, found[-1]) - case.mass(gradient, found[0]))
    assert change == pytest.approx(np.sin(0.5) * fd.assemble(case.current(gradient)), rel=1e-3)


@pytest.mark.parallel([2, 3])
def test_trajectories_do_not_depend_on_the_ranks():
    found = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        case = Cavity(comm=comm)
        run = {"step": 0.1, "steps": 10, "load": case.current}
        full = case.system.evolve(case.state(0), **run)
        enriched = sr.BorderedSpace(case.problem, case.coarse()).enrich(
            case.system.loads(full), 4, Eigenmodes(case.system, 8)
        )
        spaces = [*spaces_of(case).values(), enriched.space, pod(case.system, full, 4, guarantee="exact")]
        found.append(
            [full.energies[-1], *(case.system.reduce(s).evolve(case.state(0), **run).error(full) for s in spaces)]
        )
    assert found[0] == pytest.approx(found[1], rel=1e-7)


def test_an_initial_state_outside_the_space_is_reported():
    system = Evolution(np.diag([1.0, 1, 4]), np.zeros((3, 3)))
    inside, outside = system.reduce(np.eye(3)[:, :2]).evolve_many(np.array([[1, 3], [1, 0], [0, 2]]), 0.1, 1)
    assert inside.covered and not outside.covered and outside.initial_error == pytest.approx(0.8)
    assert system.evolve(np.ones(3), 0.1, 0).covered


def test_pod_has_the_optimal_error_and_snapshots_are_candidates():
    system, mass, _, random = random_system(1)
    trajectories = system.evolve_many(random.normal(size=(12, 2)), 0.2, 9)
    states, loads = system.read_states(trajectories), system.loads(iter(trajectories))
    root = np.linalg.cholesky(mass).T
    missed = root @ (states - pod(system, trajectories, 5).solve_many(loads).array)
    assert np.linalg.norm(missed) == pytest.approx(np.linalg.norm(scipy.linalg.svdvals(root @ states)[5:]))
    assert pod(system, [states[:, 0], 2 * states[:, 0]], 5).dim == 1
    result = sr.refine(
        system.problem, loads[:, 3], 1e-9, candidates=Snapshots(system, trajectories), selection=sr.Greedy()
    )
    assert (result.status, result.space.dim) == ("converged", 1)


def test_eigenmodes_are_the_slowest_of_a_dense_solver_and_come_in_pairs():
    case = Cavity()
    free = np.setdiff1d(np.arange(case.space.dim()), case.problem.constraints.rows)
    rates = np.sort(
        np.abs(scipy.linalg.eigvals(*(dense(a)[np.ix_(free, free)] for a in (case.system.generator, case.system.mass))))
    )
    modes = Eigenmodes(case.system, 10)
    assert np.abs(modes.values) == pytest.approx(rates[rates > 1e-6][:10])
    loads = case.system.loads([case.state(0)])
    space = sr.refine(case.problem, loads, 0, 4, modes, selection=sr.Greedy(), guarantee="exact").space
    if not case.problem.unknowns.is_complex:
        start = space.functions()[0]
        assert case.system.reduce(space).evolve(start, 0.1, 9).error(case.system.evolve(start, 0.1, 9)) < 1e-7


def test_eigenmodes_find_rates_far_below_the_fastest():
    rates = np.append(0, np.geomspace(1e-3, 1e5, 40))
    assert -Eigenmodes(Evolution(np.eye(41), -np.diag(rates)), 3).values == pytest.approx(rates[1:4])


@pytest.mark.parallel([1, 2])
def test_bad_input_is_refused_by_name():
    case, other = Cavity(), Cavity(2)
    system, state = case.system, case.state(0)
    for call, cause in [
        (lambda: system.evolve(state, 0, 1), "step must be above 0"),
        (lambda: system.evolve(state, -0.1, 1), "step must be above 0"),
        (
            lambda: system.evolve(fd.Function(other.space), 0.1, 1),
            "initial state must be in the Evolution's function space",
        ),
        (lambda: system.evolve(fd.Function(case.coarse()), 0.1, 1), "initial state must be in"),
        (lambda: system.evolve([state, state], 0.1, 1), "use evolve_many"),
        (lambda: system.evolve(state, 0.1, 1, load=case.current, signal=lambda t: (1, 2)), "each of the 1 loads"),
        (lambda: system.evolve(state, 0.1, 1, load=case.current, signal=lambda t: np.nan), "signal is not finite"),
        (lambda: system.reduce(spaces_of(other)["bordered"]), "this Evolution's problem"),
        (lambda: Evolution(case.generator, case.generator), "mass is not symmetric positive definite: it is not symm"),
        (lambda: Evolution(np.diag([1, -1]), np.eye(2)), "mass is not symmetric positive definite: it is indefinite"),
        (lambda: Evolution(np.ones((2, 2)), np.eye(2)), "mass is not symmetric positive definite: it is singular"),
        (lambda: Evolution(case.mass, other.generator), "generator lives on another"),
        (lambda: Evolution(case.mass, case.mass, potentials=case.potentials), "no Gauss law"),
        (lambda: Evolution(case.mass, case.generator, fd.DirichletBC(case.space.sub(0), (1, 0), 3)), "zero Dirichlet"),
        (lambda: Evolution(np.eye(2), np.eye(2)).evolve(np.ones(2), 2, 1), "too long"),
        (lambda: Evolution(np.eye(2), np.eye(2)).evolve(np.ones(2), 1.99, 500), "grows past"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()

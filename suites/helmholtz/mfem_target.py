"""MFEM's uniform p-refinement against a space of responses, each at its first size that meets a target error."""

from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
from numpy.typing import NDArray

import srfire as sr

from ..harness.claims import count_claim
from ..harness.context import Cell, Context, Outcome, Purpose, Table, require
from ..harness.timing import median_seconds
from ..models import mfem
from ..models.matrices import as_scipy
from ..models.waves import Model, cell_medium, helmholtz_3d
from .sketched import SKETCHES, Contender, first_space_below

# Wavenumber, target, cells a side and the reference degree. The paper's dimensions imply the meshes.
CASES = [(8, 0.15, 6, 4), (12, 0.25, 6, 4), (17, 0.20, 5, 5)]
DIMENSIONS = (8, 12, 16, 24, 32, 48, 64, 96)
TRAINING, AUDIT, WIDTH, REGION = 160, 72, 0.08, (0.25, 0.75)


class Match(NamedTuple):
    theirs: Contender
    ours: Contender
    target: float
    speed: float  # ours over theirs, online


def run(context: Context) -> Outcome:
    mfem.library()
    rows: list[list[Cell]] = []
    pairs = {}
    for wavenumber, target, cells, degree in context.track([(4, 0.15, 3, 2)] if context.quick else CASES, "Wavenumber"):
        model = helmholtz_3d(cells, degree, wavenumber, context.comm)
        training, audit = (
            model.sources(context.random(purpose, wavenumber).uniform(*REGION, (count, 3)), WIDTH)
            for count, purpose in ((TRAINING, Purpose.TRAINING), (AUDIT, Purpose.AUDIT))
        )
        exact = model.reference.solve_many(audit)
        needed, theirs = _polynomials(model, wavenumber, degree, target, audit, exact)
        ours = _responses(context, model, target, training, audit, exact)
        rival = f"MFEM-p{needed}"
        online = median_seconds(context, {rival: theirs.solve, "SR": ours.solve}, 1 if context.quick else 7, "Online")
        for name, method, ratio in ((rival, theirs, None), ("SR", ours, theirs.dim / ours.dim)):
            costs = [method.offline, 1e3 * online[name] / AUDIT, method.mebibytes, method.warm]
            rows.append([wavenumber, target, name, method.dim, ratio, method.error, *costs])
        pairs[f"k = {wavenumber}"] = Match(theirs, ours, target, online[rival] / online["SR"])
    lowest, higher = next(iter(pairs.values())), dict(list(pairs.items())[1:])
    table = Table(
        name="helmholtz-3d-mfem-target",
        kind="replication",
        columns=["k", "target", "method", "dim.", "ratio", "error", "off. (s)", "on. (ms)", "MiB", "off., cached (s)"],
        rows=rows,
        claims=[
            count_claim("SR meets the target", "3/3", {k: p.ours.error <= p.target for k, p in pairs.items()}),
            count_claim(
                "SR has under a tenth of the dimension",
                "3/3",
                {k: 10 * p.ours.dim < p.theirs.dim for k, p in pairs.items()},
            ),
            count_claim(
                "SR costs more offline", "3/3", {k: p.ours.offline > p.theirs.offline for k, p in pairs.items()}
            ),
            count_claim("past the lowest k, SR is faster online", "2/2", {k: p.speed > 1 for k, p in higher.items()}),
            count_claim(
                "and needs less memory", "2/2", {k: p.ours.mebibytes < p.theirs.mebibytes for k, p in higher.items()}
            ),
            count_claim(
                "at the lowest k, MFEM is",
                "2/2",
                {"faster online": lowest.speed < 1, "smaller": lowest.theirs.mebibytes < lowest.ours.mebibytes},
            ),
        ],
        from_paper={"wavenumber, target, cells a side, reference degree": CASES, "sketches": SKETCHES},
        chosen={
            "problem": "real, with a Gaussian inclusion taken cell by cell and u = 0 on the boundary",
            "loads": f"Gaussians of width {WIDTH}, centred uniformly in {REGION}^3; {TRAINING} training, {AUDIT} audit",
            "SR": f"responses of Firedrake's reference operator, at the dimensions {DIMENSIONS}",
            "MFEM": "its own assembly on the same mesh, checked against Firedrake's, and SuperLU",
            "online": "a load, in one batch of the audit loads; SR's includes its reference field and its bound",
            "MiB": "MFEM's matrix and factors; SR's saved file, with its mesh",
        },
    )
    return Outcome([table])


def _polynomials(
    model: Model, wavenumber: float, top: int, target: float, loads: NDArray, exact: NDArray
) -> tuple[int, Contender]:
    """The first degree that meets the target, or the last."""
    mesh, nodes = model.space.mesh(), model.space.cell_node_map().values
    owners = np.unique(nodes, return_index=True)[1] // nodes.shape[1]
    medium = cell_medium(mesh)
    reaction = -(wavenumber**2) * medium.dat.data_ro[medium.cell_node_map().values[:, 0]]
    cells, fine = mesh.coordinates.cell_node_map().values, as_scipy(fd.assemble(model.form).petscmat)
    for degree in range(1, top + 1):
        matrix, sampling = mfem.on_tetrahedra(
            mesh.coordinates.dat.data_ro, cells, reaction, degree, model.nodes, owners
        )
        probe = np.cos(np.arange(matrix.shape[0]))
        require(np.allclose(sampling.T @ (fine @ (sampling @ probe)), matrix @ probe), "MFEM and Firedrake agree")
        factors, restricted = mfem.Factorization(matrix), np.asfortranarray(sampling.T @ loads)
        error = model.reference.errors(exact, sampling @ factors.solve(restricted)).mean()
        if error <= target:
            break
    return degree, Contender(
        factors.size, error, factors.seconds, partial(factors.solve, restricted), factors.mebibytes
    )


def _responses(
    context: Context, model: Model, target: float, training: NDArray, loads: NDArray, exact: NDArray
) -> Contender:
    def error(space: sr.Space) -> float:
        batch = space.solve_many(loads)
        errors = model.reference.errors(exact, batch.array)
        require(np.all(errors <= batch.errors), "every bound is above its error")
        return float(errors.mean())

    return first_space_below(context, model, training, loads, DIMENSIONS, error, target)[1]

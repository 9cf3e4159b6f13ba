"""A layer of SPE10 whose facies have uncertain multipliers: a well's mean pressure, with a bound on its bias."""

import firedrake as fd
import numpy as np
import scipy.stats
from mpi4py import MPI
from numpy.typing import NDArray

import srfire as sr

from ..darcy.spe10_model2 import SIDES, WELL_WIDTH
from ..harness import data
from ..harness.claims import at_most
from ..harness.context import Context, Purpose, Table, by_name
from ..harness.timing import timed
from ..models import non_affine
from ..models.darcy import WELLS, Darcy
from ..models.fields import lognormal_field
from ..models.varying import Varying, compare

FULL = {"facies": 4, "samples": 50_000, "full solves": 50}
QUICK = {"facies": 2, "samples": 2000, "full solves": 3}
LAYER, MULTIPLIERS, OUTPUT_TOL = 50, (0.2, 5.0), 1e-4
MODES, DEVIATION, LENGTHS = 20, 0.3, (0.5, 0.25)
LOG_NORMAL = (
    f"layer {LAYER} of SPE10 Model 2, times the exponential of {MODES} modes of a Gaussian covariance with the "
    f"standard deviation {DEVIATION} and correlation lengths of {LENGTHS} of the sides. The amplitudes are uniform"
)


def table(context: Context) -> Table:
    size = QUICK if context.quick else FULL
    if context.quick:
        field = lognormal_field(20, 1e4, 0.1, context.random(Purpose.FIELD))
    else:
        field = data.permeability(data.SPE10_MODEL2, context.comm).kx[LAYER - 1]
    forms = _layer(field, size["facies"], context.comm)
    sr.reduce(forms.problem(), max_dim=1, training=1)  # compiles the kernels
    result, offline = timed(context, lambda: sr.reduce(forms.problem(), output_tol=OUTPUT_TOL, seed=context.seed))
    model, samples = result.model, forms.draw(context.random(Purpose.CONTROL, 1), size["samples"])
    answers, online = timed(context, lambda: model.solve_many(samples))
    pressures, bias = answers.outputs["injector"], float(answers.output_bounds["injector"].mean())
    standard_error = float(scipy.stats.sem(pressures))

    subsample = {name: values[: size["full solves"]] for name, values in samples.items()}
    (checked,), seconds = timed(context, lambda: compare(forms, [model], subsample, "the layer of facies"))
    row = {
        "field": "generated" if context.quick else f"SPE10 Model 2, layer {LAYER}",
        "unknowns": forms.space.dim(),
        "status": str(result.status),
        "functions": model.dim + model.look_ahead,
        "mean pressure": f"{pressures.mean():.5g}",
        "standard error": standard_error,
        "bound on the bias": bias,
        "subsample: bound on the bias": float(checked.output_bounds.mean()),
        "subsample: mean absolute error": float(checked.misses.mean()),
        "offline (s)": offline,
        "all samples (s)": online,
        "the same by full solves, extrapolated (s)": seconds * size["samples"] / size["full solves"],
    }
    return Table(
        name="parametric-spe10",
        kind="benchmark",
        **by_name([row]),
        claims=[at_most("the bound on the bias over the standard error", bias / standard_error, 1)],
        from_paper={},
        chosen=size
        | {
            "facies": f"{size['facies']}, of equal area, cut by permeability",
            "multipliers": f"independent, and uniform in the logarithm on {MULTIPLIERS}",
            "wells": f"{WELLS['diagonal']}, as x, y and rate: Gaussians of width {WELL_WIDTH} ft",
            "boundary": "zero pressure",
            "pressure": "its mean under the injector's Gaussian, for a unit rate and viscosity and permeability in mD",
            "bias": "of the estimate against the same samples solved in full; its bound is the mean output bound",
            "output_tol": OUTPUT_TOL,
        },
    )


def log_normal_layer(splits: int, comm: MPI.Intracomm) -> Varying:
    """With each cell of the layer cut into `splits` by `splits`."""
    field = data.permeability(data.SPE10_MODEL2, comm).kx[LAYER - 1]
    darcy = Darcy(field.repeat(splits, 0).repeat(splits, 1), sides=SIDES, comm=comm)
    return non_affine.log_normal_layer(darcy, well_pair(darcy), MODES, DEVIATION, LENGTHS, splits)


def well_pair(darcy: Darcy) -> list[fd.Cofunction]:
    """An injector and a producer, each of unit rate."""
    wells = [fd.Cofunction(darcy.space.dual()) for _ in range(2)]
    for well, (x, y, _) in zip(wells, WELLS["diagonal"], strict=True):
        well.dat.data_wo[:] = darcy.wells([(x, y, 1 / (2 * np.pi * WELL_WIDTH**2))], WELL_WIDTH)
    return wells


def _layer(field: NDArray, count: int, comm: MPI.Intracomm) -> Varying:
    darcy = Darcy(field, sides=SIDES, comm=comm)
    facies = np.digitize(field, np.quantile(field, np.arange(1, count) / count))
    multiplier = fd.Constant(np.ones(count))
    permeability = sum(multiplier[i] * darcy.coefficient(field * (facies == i)) for i in range(count))
    p, q = fd.TrialFunction(darcy.space), fd.TestFunction(darcy.space)
    injector, producer = well_pair(darcy)
    a = fd.inner(permeability * fd.grad(p), fd.grad(q)) * fd.dx(degree=3)
    parameters = {"multiplier": sr.Range(multiplier, *MULTIPLIERS, log=True)}
    return Varying(a, injector - producer, darcy.bc, parameters, {"injector": injector})

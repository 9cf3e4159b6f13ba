"""Open a saved file, whichever kind it holds."""

import os
from pathlib import Path

import firedrake  # noqa: F401  It must be first to initialize PETSc.
from mpi4py import MPI

from .parametric.evolution import ParametricEvolutionModel
from .parametric.model import ParametricModel, read_model
from .reduced import storage
from .reduced.space import Space
from .reduced.storage.container import read_header


def load(path: str | os.PathLike, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Space | ParametricModel:
    """Read a saved space or parametric model.

    Args:
        path: of a file that `save` wrote, on any number of ranks.
        comm: the ranks that are to share it.

    Returns:
        What was saved, with its own mesh in `function_space`.

    Raises:
        ValueError: for a file that is damaged, of a newer format, or from a PETSc build with other scalars.
        OSError: if the file cannot be read.
    """
    header = read_header(path := Path(path), comm)
    if "model" not in header:
        return Space._of(*storage.read(path, header, comm))
    is_evolution = header["model"].get("kind") == "evolution"
    return read_model(path, header, comm, ParametricEvolutionModel if is_evolution else ParametricModel)

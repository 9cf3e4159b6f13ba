"""Read the permeability of a reservoir model from Eclipse keywords or plain numbers, as the SPE10 data come.

It holds none of the paper's results, only the input of its Darcy studies, and it needs neither Firedrake nor PETSc.
Start with `reader.py`. `text` turns bytes into lines of words, and `eclipse` reads a *deck*: a file of keywords, each
followed by *records* that end with a slash.
"""

from .reader import Permeability, read_permeability

__all__ = ["Permeability", "read_permeability"]

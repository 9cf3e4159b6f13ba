"""Distributed tall blocks, operators and block solves, on PETSc and NumPy alone."""

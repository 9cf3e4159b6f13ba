"""Distributed linear algebra on PETSc and NumPy alone. It holds none of the paper's results.

A *block* is this rank's rows of a tall matrix, and a *matrix* is a small array that every rank holds whole (`blocks`,
`dense`). `operators` act on blocks, `solvers` invert them, and `definite`, `inertia` and `eigen` probe their spectra.
`block_cg` and `block_gmres` iterate on a whole block, and `factor_cost` and `memory` tell whether a factor would fit.
`noise` gives random numbers that no partition changes, and `parallel` the same value, or the same error, on every rank.
"""

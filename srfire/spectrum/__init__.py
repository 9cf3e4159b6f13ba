"""Enclosures of the lowest eigenvalue of H x = lambda M x, from an approximate eigenvector y.

The pair (H, M) is a *pencil*. Let rho be the Rayleigh quotient of y, r its residual, and C the *compression* of H to
the M-orthogonal complement of y. The *gap* g is the distance from rho up to the least eigenvalue of C. If it is
positive, the *correction* s = r* (C - rho)^-1 r bounds rho - lambda, and sharply. The gap is proved by *inertia*: the
count of negative pivots in a factorization of H - mu M. The *floor* is how far rounding may move an eigenvalue.

This is the paper's complementary Schur enclosure, with its bordered inertia and its weighted residual radius. The
paper uses these without stating them, as in "Sharp certification for a nonnormal operator" and "Two-dimensional
sparse scalability". `srfire` and `certify` export the public names.

Start with `enclosure.py`, which calls `pencil`, `complement` and `gap` in turn. `lanczos.py` and
`schur_complement.py` stand apart: they serve the inf-sup bounds of parametric models.
"""

"""Proofs of a lower bound on the stability constant, for all values of the parameters.

With an energy, `coercivity.py` chooses between `min_theta.py`, `pointwise.py` and successive constraints. With a norm,
`inf_sup.py` proves those constraints under the test maps of `pencils.py`, and keeps clear of `resonances.py`.
"""

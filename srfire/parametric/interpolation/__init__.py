"""Affine terms for what is not affine, with bounds on what they miss. Start with `accuracy.py`.

`empirical.py` interpolates a coefficient in the units of `envelopes.py`, `enclosure.py` bounds its error over the box,
and `surrogates.py` makes a problem of the terms. `runtime.defects` adds the errors to an answer's bounds.
"""

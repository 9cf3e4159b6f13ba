"""Grow a space for the training values, and compress it.

`growth.py` enlarges it by the paper's cycle, for the `training.py` values that are worst served, and `selection.py`
chooses by the Schur gain averaged over those. `compression.py` keeps what the `goals.py` need of it. `methods.py` has
what differs between an energy and a norm: `projection.py` or `fitting.py` makes the small system for `srfire.runtime`.
"""

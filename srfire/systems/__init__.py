"""A checked operator and its solves. A *system* is a matrix, assembled or not, on the unknowns that are left free.

`building.py` checks a user's form or matrix and makes a `system.py` of it, or a `least_squares.py` for a broken test
space. From the user's `options.py`, `solver_choice.py` picks its solver and `solver_setup.py` builds it: a
factorization, or a `block_solver.py` with its `v_cycle.py`. `cache.py` keeps its solves on disk, and `ensemble.py`
shares them out.

The paper assumes exact solves; `checked_solves.py` bounds the error of inexact ones, so that its results still apply.
`balanced.py` lets a space join a V-cycle, as in the paper's study of the algebraic solver.
"""

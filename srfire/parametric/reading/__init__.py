"""From the user's forms to sums of *terms*, each a function of the parameters times a fixed part.

`given.py` holds the forms. `separation.py` splits them, and `recording.py` turns the functions into data. What does not
split is expanded by `integrands.py` and `sampled.py` at the quadrature points. `terms.py` makes operators and vectors
of the parts, `checks.py` compares them with the forms, and `affine.py` is the result.
"""

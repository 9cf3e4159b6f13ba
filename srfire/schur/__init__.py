"""The selection engine, which knows no PDE: only an inner product u* N v, and blocks of vectors.

For an *incumbent* space and a block of candidates C, the *innovation* Q is the part of C that the space lacks. Its Gram
matrix D = Q* Q is the Schur complement of the enlarged system, and with b = Q* r a residual's square falls by exactly
the *gain* <b, D^+ b>. Those are the paper's quotient-Riesz stability theorem, its width identity and its Galerkin gain
identity (`incumbent.py`, `quotient.py`); the covariance forms average them over a law of loads (`residuals.py`). A
*pool* is a set of candidates (`pools.py`), and a function's *dual* is N times it. `screen.py` ranks a pool cheaply,
`joint.py` audits a long shortlist, and `selection.py` is the bulk selection of Algorithm 1.

Local candidates are distributed with the mesh (`sparse_pool.py`, `sharing.py`). `tree.py` is the hierarchical index
that the paper asks for, whose nodes bound every gain below them, and `tree_screen.py` ranks such a pool by it.
"""

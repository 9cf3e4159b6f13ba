"""A finished space: what answers new loads once the refinement is over.

`space.py` is what users hold. `online.py` has the solve u = lift + W T* F and its bounds, which need neither the form
nor a solver, and `solution.py` has the answers. `readout.py` gives outputs without forming a field, and `storage/` the
files. `transfer.py` holds the paper's safe automatic-transfer theorem. `bordered.py` is the same solve for a large
`sparse_space.py` with a few dense functions.
"""

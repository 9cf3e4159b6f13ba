"""A domain that varies, as forms on the fixed mesh. Start with `deformation.py`.

`maps.py` has where the nodes go, `pullback.py` the change of variables, and `folds.py` the proof that no cell folds.
"""

"""The machinery that families share. It holds no family, and no result of the paper but Doerfler marking.

Start with `family` and `stage`, which are all that a new family must know. `frame` turns functions of position into
functions of any space, and `separable` holds products of such functions without storing them. The rest serves one
family each: `hierarchical` is for `AdaptiveMesh`, `subdomains` for `LocalSpectral`, and `expressions` and `search`
for `Discovered`.
"""

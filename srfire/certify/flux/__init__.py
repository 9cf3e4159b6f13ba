"""The equilibrated flux of a diffusion problem, from small problems on the patches around the vertices.

A flux is *equilibrated* if its divergence and its jumps balance the residual of a discrete solution. Its norm then
bounds the energy error, by the paper's Equilibrated-flux identity, and it is the g of its Factorized residual majorant.
What rounding or a loose solve leaves unbalanced is a *defect*, which is bounded too. The data's *oscillation* is their
part beyond the polynomials that a flux can balance.

Start with `solution`, which assembles one load's bound. It reads the load by `data` and the form by `diffusion`, whose
conditions `assumptions` checks. `residuals` then bounds dual norms, by the fluxes of `patches` and the constants of
`inequalities`.
"""

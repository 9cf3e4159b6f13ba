"""Finite elements as arrays. This is the only package that knows Firedrake's and PyOP2's internals.

It holds none of the paper's results. A *field* is one part of a space that may be mixed. A cell's *slots* are its
unknowns, field after field, and a rank's *ghosts* are the unknowns that its cells share with another rank's.

- Access: `spaces`, `cells`, `values`, `conditions` and `forms` answer for Firedrake's objects; `compiler`, `multigrid`
  and `checkpoint` for its machinery.
- Loads and functions as blocks: `unknowns`, `constraints`, `point_loads`, `stored_fields`, `complex_forms`.
- Forms as operators: `form_operator`, whose block product is the form on a `kfold` space; `broken_forms`, a small
  matrix for each cell; `element_roots`, for random loads; and `watch`, which notices a change in a form's data.
- Between spaces and meshes: `prolongation`, `sampling`, `meshes/`.
"""

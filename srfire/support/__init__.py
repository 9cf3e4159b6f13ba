"""Checks of plain arguments, and files that appear whole. Nothing here needs PETSc, or comes from the paper."""

"""Checks of plain arguments, files that appear whole, and careful imports. None of it comes from the paper."""

"""Darcy flow: coefficient-adapted candidates against plain ones at equal budgets."""

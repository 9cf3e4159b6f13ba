"""Meshes of simplices: their geometry, their refinement, and what carries over to a finer one."""

"""Eigenvalue enclosures for convection-diffusion operators."""

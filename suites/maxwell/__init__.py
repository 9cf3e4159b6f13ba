"""Maxwell's equations: definite, and in time."""

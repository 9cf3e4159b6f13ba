"""Enclosures of the lowest eigenvalue, by complementary Schur elimination."""

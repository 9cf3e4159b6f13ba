"""Broken-test DPG for transport."""

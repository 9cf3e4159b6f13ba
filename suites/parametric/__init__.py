"""Certified models of forms whose Constants vary, on public problems."""

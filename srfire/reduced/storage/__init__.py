"""Saved spaces. docs/formats.md describes the file."""

from .spaces import read, write

__all__ = ["read", "write"]

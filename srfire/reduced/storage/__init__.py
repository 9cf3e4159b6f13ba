"""Saved spaces: `spaces.py` says what a file holds, and `container.py` guards it. docs/formats.md has the format."""

from .spaces import read, write

__all__ = ["read", "write"]

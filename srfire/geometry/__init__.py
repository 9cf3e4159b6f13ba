"""The norms in which errors and residuals are measured, one to a file."""

from .energy import Energy

__all__ = ["Energy"]

from .minimization import minimize

__all__ = ["minimize"]

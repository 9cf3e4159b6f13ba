"""Studies that cut across the classes of problems."""

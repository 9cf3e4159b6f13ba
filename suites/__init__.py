"""The experiments that recompute the paper's tables and figures, as clients of srfire."""

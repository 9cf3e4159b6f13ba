"""Functions that a flow carries: their discovery, their certificate, and what they save."""

"""Solvers of differential equations, which a traced step calls through `passage.integrate`."""

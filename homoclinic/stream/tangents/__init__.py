"""Passes along orbits in which tangent vectors grow, for Lyapunov exponents."""

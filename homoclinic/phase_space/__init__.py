"""Analyzers that need the rule: exponents, periodic orbits, basins and escapes."""

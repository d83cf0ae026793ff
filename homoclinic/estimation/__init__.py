"""Estimates the saddle index a, the parameters of maps and saddle-foci from data."""

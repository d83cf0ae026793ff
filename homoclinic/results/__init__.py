"""Builds labelled results: their variables, coordinates, names and attributes."""

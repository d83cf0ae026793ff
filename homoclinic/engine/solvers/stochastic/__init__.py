"""The solver for Itô equations, whose steps are fixed before their noise is drawn."""

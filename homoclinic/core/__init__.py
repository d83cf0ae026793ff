"""The layout of a map's state space: periodic orbits, basins and escape."""

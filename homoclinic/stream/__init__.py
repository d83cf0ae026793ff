"""Where an analyzer's values come from: the orbits of a map, or data."""

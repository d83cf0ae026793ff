"""The parts of `fit_map`."""

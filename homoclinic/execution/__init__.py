"""How work is run, for every folder: on threads, with a progress bar, or compiled by numba."""

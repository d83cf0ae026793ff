"""The laws of bursts, derived from a map's rule. Nothing here simulates an orbit.

Results have the analyzers' variable names, so measured minus predicted is one subtraction.
"""

from homoclinic.theory.events import exceedances, interevent_intervals
from homoclinic.theory.exponents import lyapunov_spectrum
from homoclinic.theory.heights import distribution
from homoclinic.theory.innovation import xi_density
from homoclinic.theory.stationary_moments import moments

__all__ = [
    "distribution",
    "exceedances",
    "interevent_intervals",
    "lyapunov_spectrum",
    "moments",
    "xi_density",
]

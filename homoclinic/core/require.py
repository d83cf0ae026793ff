"""Checks that an argument is a map."""

from homoclinic.core.base import DiscreteMap


def require_map(system: object) -> None:
    """Raise an error unless this is an instance of a map."""
    if isinstance(system, type) and issubclass(system, DiscreteMap):
        raise TypeError(f"Pass a map, such as {system.__name__}(), and not its class.")
    if not isinstance(system, DiscreteMap):
        raise TypeError(f"This function needs a map, not a {type(system).__name__}.")

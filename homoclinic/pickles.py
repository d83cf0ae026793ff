"""Keeps pickles independent of the layout of the source."""

import importlib
import sys
from types import ModuleType

#: Modules that pickles of version 0.1.0 name under ``homoclinic.maps``.
_MOVED_TO_CORE = "base declaration distributions heights infinite_modal parameters schedules"


def name_public_paths(*modules: ModuleType) -> None:
    """Have pickles name what these modules export by the path on which users import it."""
    for module in modules:
        for name in module.__all__:
            value = getattr(module, name)
            if getattr(value, "__module__", "").startswith("homoclinic."):
                value.__module__ = module.__name__


def keep_old_paths() -> None:
    """Let pickles of earlier releases find what has moved since."""
    for name in _MOVED_TO_CORE.split():
        sys.modules[f"homoclinic.maps.{name}"] = importlib.import_module(f"homoclinic.core.{name}")
    sys.modules["homoclinic.engine.wide"] = importlib.import_module("homoclinic.arithmetic.wide")

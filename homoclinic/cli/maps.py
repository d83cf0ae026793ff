"""List the maps that are built in, and those that other packages register."""

import argparse
import json
from typing import Any

from homoclinic import labels, plugins
from homoclinic.cli.output import Report
from homoclinic.core import REQUIRED, declaration_of, show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Say how a map gets into the list. The command has no options of its own."""
    parser.epilog = f"A package registers its maps under the entry-point group {plugins.GROUP}."


def run(options: argparse.Namespace) -> Report:
    """Load every plugin, and report."""
    rows: list[dict[str, Any]] = []
    lines = [("name", "origin", "state", "parameters")]
    for name, origin, cls in plugins.registered():
        defaults = {key: one.default for key, one in declaration_of(cls).parameters.items()}
        values = {key: None if value is REQUIRED else value for key, value in defaults.items()}
        rows.append(
            {
                "name": name,
                "origin": origin,
                "class": f"{cls.__module__}:{cls.__qualname__}",
                "state": list(cls.state),
                "noise": list(cls.noise),
                "parameters": json.loads(labels.to_json(values)),
            }
        )
        shown = (
            f"{key} (required)" if value is REQUIRED else f"{key}={show(value)}"
            for key, value in defaults.items()
        )
        lines.append(
            (name, origin, ", ".join(cls.state), " ".join(", ".join(shown).split()) or "-")
        )
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    text = "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
    return Report(text, {"maps": rows})

"""List the statistics that other packages register."""

import argparse

from homoclinic import plugins
from homoclinic.cli.maps import listing
from homoclinic.cli.output import Report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Say how a statistic gets into the list. The command has no options of its own."""
    parser.epilog = (
        f"A package registers them under the entry-point group {plugins.STATISTICS.group}."
    )


def run(options: argparse.Namespace) -> Report:
    """Load every plugin, and report."""
    return listing(plugins.STATISTICS, lambda cls: {})

"""Reads the command line, and turns errors and warnings into plain messages."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

import homoclinic as hc
from homoclinic.cli import analyze, compare, figures, maps, statistics
from homoclinic.cli.output import to_json


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, or 2 for bad input."""
    parser = argparse.ArgumentParser(
        prog="homoclinic",
        description="The statistics of bursts and extreme events in maps.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"homoclinic {hc.__version__}")
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for module in (compare, analyze, figures, maps, statistics):
        name, summary = module.__name__.rpartition(".")[2], (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--json", action="store_true", help="print JSON in place of text")
        command.set_defaults(execute=module.run)
    options = parser.parse_args(arguments)

    notes: list[str] = []

    def show(message: Warning | str, *where: object, **more: object) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            print(f"homoclinic: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            for category in (UserWarning, RuntimeWarning):
                warnings.simplefilter("default", category)
            warnings.showwarning = show  # type: ignore[assignment]
            report = options.execute(options)
        text = to_json(report.data | {"warnings": notes}) if options.json else report.text
        encoding = sys.stdout.encoding or "utf-8"
        if not "±".encode(encoding, "ignore"):
            text = text.replace(" ± ", "+/-")
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError) as error:
        is_plain = isinstance(error, OSError) and error.filename is not None
        message = f"{error.filename}: {error.strerror}." if is_plain else error  # type: ignore[union-attr]
        print(f"homoclinic: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0

"""Lets another process open a file first, since damage can make a library in C crash or hang."""

import subprocess
import sys
from pathlib import Path

MAX_SECONDS = 30


def open_on_trial(file: Path, code: str, library: str) -> None:
    """Raise a ValueError unless ``code``, which reads the open file ``stream``, comes to an end."""
    script = f"import sys; stream = open(sys.argv[1], 'rb')\n{code}"
    command = [sys.executable, "-P", "-c", script, str(file)]
    try:
        trial = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=MAX_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise ValueError(
            f"The {library} library could not open the file within {MAX_SECONDS} s, so it is "
            "probably damaged. If it is only slow, open it yourself, and pass on the array."
        ) from None
    # An exception, which gives 1, will be raised again by the reading itself.
    if trial.returncode not in (0, 1):
        raise ValueError(f"The file is damaged: the {library} library crashes on it.")

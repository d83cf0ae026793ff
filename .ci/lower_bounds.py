"""Prints pip constraints that hold each dependency, with those of the tests, at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][extra] for extra in ("xlsx", "dask", "test")]
for requirements in (project["dependencies"], *extras):
    for requirement in requirements:
        name = re.match(r"[\w-]+", requirement)[0]
        if name != project["name"]:
            print(name, "==", re.search(r">=([\d.]+)", requirement)[1])

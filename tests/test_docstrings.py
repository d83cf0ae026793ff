import ast
import doctest
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import homoclinic as hc

PACKAGE = Path(hc.__file__).parent


def examples():
    """Read the source, as doctest's own finder misses the methods of a class that is exported."""
    for path in sorted(PACKAGE.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_named = isinstance(node, ast.FunctionDef | ast.ClassDef)
            if is_named and ">>>" in (text := ast.get_docstring(node) or ""):
                name = f"{path.relative_to(PACKAGE).as_posix()}:{node.name}"
                yield doctest.DocTestParser().get_doctest(text, {}, name, str(path), node.lineno)


@pytest.mark.parametrize("test", list(examples()), ids=lambda test: test.name)
def test_the_example_prints_what_it_shows(test):
    test.globs = {"hc": hc, "np": np, "xr": xr, "__name__": "example"}
    failed = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test).failed
    plt.close("all")
    assert not failed

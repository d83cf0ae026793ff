"""Runs the examples of the README and of each page. The notebooks run when the manual is built."""

import json
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import homoclinic as hc

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(set(DOCS.rglob("*.md")) - set(DOCS.glob("examples/*")))]
NOTEBOOKS = [
    DOCS / "tutorial.ipynb",
    *sorted([*DOCS.glob("how-to/*.ipynb"), *ROOT.glob("examples/*.ipynb")]),
]
EXAMPLE = re.compile(r"^```py(?:thon)?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def name_of(path):
    return path.relative_to(ROOT).as_posix()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))], ids=name_of
)
def test_the_examples_of_a_page_run_in_order_with_no_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code in EXAMPLE.findall(page.read_text("utf-8")):
        exec(code, names)
        for number in plt.get_fignums():
            assert plt.figure(number).axes
            plt.figure(number).canvas.draw()
        plt.close("all")


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=name_of)
def test_the_links_of_a_page_lead_to_files_of_the_repository(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name_of)
def test_a_notebook_holds_the_results_of_one_clean_run(path):
    cells = [x for x in json.loads(path.read_text("utf-8"))["cells"] if x["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [x for x in outputs if x["output_type"] == "error" or x.get("name") == "stderr"] == []


def test_each_public_name_has_one_entry_in_the_reference():
    text = "".join(page.read_text("utf-8") for page in DOCS.glob("reference/api/*.md"))
    listed = re.findall(r"^\.\. (?:auto\w+:: homoclinic\.|data:: )(\S+)", text, re.MULTILINE)
    modules = {"theory", "flows", "plot", "testing"}
    names = {f"{module}.{name}" for module in modules for name in getattr(hc, module).__all__}
    names = (names | set(hc.__all__)) - modules - {"__version__", "flows.SaddleFocus"}
    assert [name for name in sorted(names) if listed.count(name) != 1] == []

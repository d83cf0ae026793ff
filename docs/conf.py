"""How Sphinx builds the manual: ``sphinx-build -W docs build/manual``."""

import os
import re
import sys
from pathlib import Path

import homoclinic

sys.path.insert(0, str(Path(__file__).parent))
os.environ["TQDM_DISABLE"] = "1"  # a progress bar would count as a notebook's warning
os.environ.pop("MPLBACKEND", None)  # or the notebooks would show no figure

project = html_title = "homoclinic"
release = homoclinic.__version__
extensions = [
    "gallery",
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx_design",
]
exclude_patterns = ["**.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = nb_merge_streams = True
nb_execution_timeout = 300
nb_output_stderr = "error"

default_role = "py:obj"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autosummary_generate = napoleon_google_docstring = napoleon_use_rtype = False
napoleon_use_ivar = True
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_theme_options = {
    "show_toc_level": 2,
    "footer_start": [],
    "secondary_sidebar_items": ["page-toc"],
}
html_sidebars = {"index": [], "tutorial": [], "CONTRIBUTING": []}
html_static_path, html_css_files = ["_static"], ["wide.css"]
html_show_copyright = False


def _keep_bars(app, what, name, obj, options, lines):
    """Let |x| be an absolute value, and no substitution, outside code."""
    is_code = False
    for number, line in enumerate(lines):
        if line.lstrip().startswith(">>>") or line.endswith("::"):
            is_code = True
        elif is_code and line[:1].strip() and not lines[number - 1].strip():
            is_code = False
        if not is_code:
            lines[number] = re.sub(r"(``.*?``)|\|", lambda found: found[1] or r"\|", line)


def _find_by_short_name(app, env, node, content):
    """Link `hc.moments`, and a bare `moments` in the docstring of another module."""
    if node.get("refdomain") != "py" or node["reftype"] != "obj":
        return None
    target = "homoclinic." + node["reftarget"].removeprefix("hc.")
    domain = env.get_domain("py")
    return domain.resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, content)


def setup(app):
    """Adapt Sphinx to the docstrings."""
    app.connect("autodoc-process-docstring", _keep_bars, priority=400)
    app.connect("missing-reference", _find_by_short_name)

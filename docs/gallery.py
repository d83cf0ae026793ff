"""A Sphinx extension that makes the notebooks of ``examples/`` pages, and a gallery of them.

A card shows a notebook's title, its first paragraph, and the figure of its cell tagged "thumbnail".
"""

import base64
import shutil
from pathlib import Path

import nbformat

_CARD = """
````{{grid-item-card}} {title}
:img-top: {name}.png
:img-alt: A figure from this notebook
:link: {name}
:link-type: doc

{summary}
````
"""
_PAGE = """# Gallery

Each is a notebook in `examples/`, which was run to make its page. To run one yourself, install
`".[notebooks]"` and start `jupyter lab`.

`````{{grid}} 1 2 2 3
:gutter: 3
{cards}
`````

```{{toctree}}
:hidden:
:glob:

*
```
"""


def _gather(app):
    folder = Path(app.srcdir, "examples")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    cards = []
    for path in sorted(Path(app.srcdir).parent.glob("examples/*.ipynb")):
        shutil.copy2(path, folder)
        cells = nbformat.read(path, as_version=4).cells
        title, summary, *_ = cells[0].source.removeprefix("# ").split("\n\n")
        (shown,) = (cell for cell in cells if "thumbnail" in cell.metadata.get("tags", ()))
        picture = base64.b64decode(shown.outputs[-1].data["image/png"])
        (folder / f"{path.stem}.png").write_bytes(picture)
        cards.append(_CARD.format(name=path.stem, title=title, summary=summary))
    (folder / "index.md").write_text(_PAGE.format(cards="".join(cards)), "utf-8")


def _relink(app, name, source):
    """Links are written for the repository, in which the examples lie beside the manual."""
    source[0] = (
        source[0].replace("../docs/", "../").replace("../examples)", "../examples/index.md)")
    )
    source[0] = source[0].replace("../examples/", "examples/")


def setup(app):
    """Gather the notebooks before Sphinx looks for pages."""
    app.connect("builder-inited", _gather)
    app.connect("source-read", _relink)
    return {"parallel_read_safe": True}

"""The book's Sphinx extension: an address for every cell, and a search that finds numbers."""

import json
import re
from pathlib import Path

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.search.en import SearchEnglish

BUILD_FILE = "this-build.json"  # What `build.py` tells this extension, beside the pages.
THIS_CELL = "#this-cell"  # A running cell does not know its own address, so it links to this.
_TERM = r"\d+(?:\.\d+)?%|\d+\.\d+|\w+"


def anchor(cell: int) -> str:
    return f"cell-{cell}"


class _SearchWithNumbers(SearchEnglish):
    """Sphinx would split 69.5% into two whole numbers, and ignore both."""

    js_splitter_code = f"var splitQuery = (query) => query.match(/{_TERM}/g) ?? [];"

    def split(self, input: str) -> list[str]:
        return re.findall(_TERM, input)


def _configure(app: Sphinx, config: Config) -> None:
    build = json.loads((Path(app.srcdir) / BUILD_FILE).read_text(encoding="utf-8"))
    config.myst_substitutions = build["substitutions"]
    config.nb_execution_cache_path = build["executed"]
    config.html_theme_options["announcement"] = build["banner"]


def _address_cells(app: Sphinx, page: nodes.document) -> None:
    for cell in page.findall(nodes.container):
        if cell.get("nb_element") != "cell_code":
            continue
        address = anchor(cell["cell_index"])
        cell["ids"].append(address)
        for html in cell.findall(nodes.raw):
            html[:] = [nodes.Text(html.astext().replace(THIS_CELL, f"#{address}"))]


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_search_language(_SearchWithNumbers)
    app.connect("config-inited", _configure)
    app.connect("doctree-read", _address_cells)
    return {"parallel_read_safe": True}

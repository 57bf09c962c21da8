"""What the report takes from the executed notebooks, and the cell that each item came from."""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from pathlib import Path, PurePosixPath

from nbformat import NotebookNode

from melding import MeldingError

from .extension import anchor


@dataclass(frozen=True)
class Quoted:
    kind: str  # "numbers", "tables" or "figures".
    content: str  # Text, a Markdown table, or an image in base 64.
    notebook: str  # Its path in the repository.
    title: str  # Of that notebook.
    cell: int

    def link(self, text: str, look: str) -> str:
        """To its cell, from a page in paper/."""
        page = PurePosixPath("..", self.notebook).with_suffix(".html")
        return f'<a class="{look}" href="{page}#{anchor(self.cell)}">{escape(text)}</a>'


def _named_in(path: str, notebook: NotebookNode) -> Iterator[tuple[str, Quoted]]:
    title = notebook.cells[0].source.splitlines()[0].lstrip("# ")
    for position, cell in enumerate(notebook.cells):
        for output in cell.get("outputs", []):
            for kind, items in output.get("metadata", {}).get("melding", {}).items():
                for name, content in items.items():
                    yield name, Quoted(kind, content, path, title, position)


def collect(executed: Mapping[str, NotebookNode]) -> dict[str, Quoted]:
    found: dict[str, Quoted] = {}
    for path, notebook in executed.items():
        for name, item in _named_in(path, notebook):
            if name in found:
                raise MeldingError(f"{found[name].notebook} and {path} both compute '{name}'")
            found[name] = item
    return found


def texts(found: Mapping[str, Quoted], linked: bool) -> dict[str, str]:
    """What replaces each {{ name }}. A figure or table also has `NAME_source`, for its caption.

    On paper a link leads nowhere, so a number is plain, and a source is the notebook's path.
    """
    replacements = {}
    for name, item in found.items():
        if item.kind == "numbers":
            replacements[name] = item.link(item.content, "number") if linked else item.content
            continue
        if item.kind == "tables":
            replacements[name] = item.content
        source = item.link(item.title, "source") if linked else f"`{item.notebook}`"
        replacements[f"{name.replace('-', '_')}_source"] = f"Made in {source}."
    return replacements


def write_figures(found: Mapping[str, Quoted], folder: Path) -> None:
    """As figures/NAME.png."""
    (folder / "figures").mkdir(exist_ok=True)
    for name, item in found.items():
        if item.kind == "figures":
            (folder / "figures" / f"{name}.png").write_bytes(base64.b64decode(item.content))

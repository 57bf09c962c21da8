"""How notebooks show things, so that they look the same in Jupyter and in the book."""

import base64
import io
import os
from collections.abc import Iterable
from html import escape
from pathlib import Path

import pandas as pd
from IPython.display import HTML, Markdown, display
from matplotlib.figure import Figure

from melding import toolkit
from melding_paper import cache
from melding_paper.style import RED

IN_BOOK = "MELDING_IN_BOOK"  # Set while the book runs its own copies of the notebooks.
_private_page: Path | None = None


def keep_private(name: str) -> None:
    """Send all later output to a page that only its owner can read, and not into the notebook.

    Notebooks are tracked by git, and Jupyter saves their outputs without asking.
    """
    global _private_page
    if os.environ.get(IN_BOOK) or _private_page:
        return
    page = cache.folder() / f"{name}.html"
    notice(
        "What follows describes real patients, so it is not saved in this notebook.",
        f"Open {page}, which only you can read. Do not share or publish it.",
    )
    with toolkit.replacing(page, private=True) as scratch:
        scratch.write_text('<!doctype html><meta charset="utf-8">\n')
    _private_page = page


def _display(content: HTML | Markdown) -> None:
    if _private_page is None:
        display(content)
        return
    with _private_page.open("a", encoding="utf-8") as page:
        is_html = isinstance(content, HTML)
        print(content.data if is_html else f"<p>{escape(content.data)}</p>", file=page)


def say(text: str) -> None:
    """Prose whose numbers were computed."""
    _display(Markdown(text))


def show(figure: Figure, caption: str) -> None:
    """A figure with its alt text and a caption."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=170)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    picture = (
        f'<img src="{source}" alt="{escape(str(figure.get_label()))}" '
        'style="width:100%;max-width:820px">'
    )
    _display(HTML(f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"))


def table(frame: pd.DataFrame, digits: int = 3, index: bool = True) -> None:
    def number(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, digits) + 0.0:.{digits}f}"

    _display(HTML(frame.to_html(index=index, float_format=number, na_rep="", border=0)))


def notice_html(notes: Iterable[str]) -> str:
    """A box of notes, in the warning colour if any says that data are simulated."""
    notes = list(notes)
    colour = RED if any(note.startswith(("SIMULATED", "Warning")) for note in notes) else "#888888"
    look = (
        f"border-left:5px solid {colour};background:{colour}1a;padding:0.5em 0.9em;margin:0.5em 0"
    )
    return f'<div role="note" style="{look}">{"<br>".join(map(escape, notes))}</div>'


def notice(*notes: str) -> None:
    _display(HTML(notice_html(notes)))


def warnings_of(messages: list[str]) -> None:
    """The samplers' warnings. A page shows them, where hiding them would mislead."""
    if messages:
        notice(*(f"Warning, {message}" for message in messages))
    else:
        say("The samplers gave no warning.")

"""How notebooks show things, so that they look the same in Jupyter and in the book."""

import base64
import inspect
import io
import json
import os
import re
import warnings
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from IPython.display import HTML, Markdown, display
from matplotlib.figure import Figure

from melding import MeldingWarning, toolkit
from melding_paper.common import cache
from melding_paper.common.style import RED

from . import words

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
    if not os.environ.get(IN_BOOK):  # Only the book numbers its figures.
        text = re.sub(r"\{numref\}`[^`]*`", "the figure", text)
    _display(Markdown(re.sub(r"(?<=[\s(])-(?=\d)", "−", text)))


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=170)
    return image.getvalue()


def show(figure: Figure, name: str, caption: str) -> None:
    """A figure with its alt text and a caption. In the book, {numref}`name` refers to it."""
    address, alt = (
        f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}",
        figure.get_label(),
    )
    if os.environ.get(IN_BOOK):
        say(f"```{{figure}} {address}\n:name: {name}\n:alt: {json.dumps(alt)}\n\n{caption}\n```")
        return
    picture = f'<img src="{address}" alt="{escape(str(alt))}" style="width:100%;max-width:820px">'
    _display(HTML(f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"))


def source(title: str, *parts: Any) -> None:
    """Functions or program files, folded away behind a title."""
    texts = [
        part.read_text(encoding="utf-8")
        if isinstance(part, Path)
        else inspect.getsource(getattr(part, "py_func", part))
        for part in parts
    ]
    language = {".sql": "sql", ".stan": "stan", ".bug": "text"}.get(
        getattr(parts[0], "suffix", ""), "python"
    )
    code = "\n\n".join(text.rstrip() + "\n" for text in texts)
    if os.environ.get(IN_BOOK):
        _display(Markdown(f"````{{dropdown}} {title}\n```{language}\n{code}```\n````"))
    else:
        _display(
            HTML(f"<details><summary>{escape(title)}</summary><pre>{escape(code)}</pre></details>")
        )


def _unbroken(html: str) -> str:
    """A browser would break a flag, or a number such as 1e-06, at a hyphen."""
    tokens = r"(?<![\w-])(--[a-z][a-z-]*|-?[\d.]+e-\d+)"
    return re.sub(tokens, r'<span style="white-space:nowrap">\1</span>', html)


def table(frame: pd.DataFrame, digits: int = 3, index: bool = True) -> None:
    """With plain words for its headings. Columns of large numbers get fewer decimals."""

    def cells(column: pd.Series) -> list[str]:
        if column.dtype.kind not in "iuf":
            return ["" if pd.isna(value) else words.plain(str(value)) for value in column]
        largest = column.abs().max()
        if largest >= 100 or column.dtype.kind != "f":
            places = 0
        elif largest >= 20:
            places = 1
        else:
            places = digits
        texts = (f"{round(value, places) + 0:,.{places}f}" for value in column)
        return [text.replace("nan", "").replace("-", "−") for text in texts]

    if index:
        frame = frame.rename_axis([name or "" for name in frame.index.names]).reset_index()
    shown = pd.DataFrame({i: cells(column) for i, (_, column) in enumerate(frame.items())})
    shown.columns = [words.heading(name) for name in frame.columns]
    _display(HTML(_unbroken(shown.to_html(index=False, border=0))))


def notice_html(notes: Iterable[str]) -> str:
    """A box of notes, in the warning colour if any says that data are simulated."""
    notes = list(notes)
    colour = RED if any(note.startswith(("SIMULATED", "Warning")) for note in notes) else "#888888"
    look = (
        f"border-left:5px solid {colour};background:{colour}1a;padding:0.5em 0.9em;margin:0.5em 0"
    )
    text = re.sub("`([^`]+)`", r"<code>\1</code>", _unbroken("<br>".join(map(escape, notes))))
    return f'<div role="note" style="{look}">{text}</div>'


def notice(*notes: str) -> None:
    _display(HTML(notice_html(notes)))


def warnings_of(messages: list[str]) -> None:
    """The samplers' warnings. A page shows them, where hiding them would mislead."""
    if messages:
        commands = (re.sub(r"(?<=[Uu]se |ise )--", "`melding run`'s --", m) for m in messages)
        notice(*(f"Warning. {words.plain(message)}" for message in commands))
    else:
        say("The samplers gave no warning.")


def show_warnings() -> None:
    """From now on the library's warnings appear on the page. Any other still fails the book."""
    usual = warnings.showwarning

    def show_one(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is MeldingWarning:
            warnings_of([str(message)])
        else:
            usual(message, category, *where, **more)

    warnings.showwarning = show_one
    warnings.simplefilter("always", MeldingWarning)

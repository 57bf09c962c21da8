"""How notebooks show things, so that they read the same in the book, in Jupyter and in a terminal.

A number, table or figure that has a name is also attached to its cell's output, where `quoted.py`
finds it for the report. So the report shows nothing that a cell did not compute.
"""

import base64
import inspect
import io
import json
import os
import re
import string
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure

from melding import MeldingWarning, toolkit
from melding_paper.common import cache
from melding_paper.common.style import RED
from melding_paper.review.audit import recording
from melding_paper.review.claims import STATUSES

from . import words
from .extension import THIS_CELL
from .numbers import with_minus_signs

IN_BOOK = "MELDING_IN_BOOK"  # Set while the book runs the notebooks.
LANGUAGES = {".sql": "sql", ".stan": "stan", ".bug": "text"}
_private_page: Path | None = None


@dataclass
class _Output:
    """Plain text for a terminal, and one richer form of it for a page."""

    text: str
    html: str | None = None
    markdown: str | None = None
    named: dict[str, dict[str, str]] = field(default_factory=dict)  # By kind, and then by name.

    def __repr__(self) -> str:
        return self.text

    def _repr_mimebundle_(self, **_: object) -> tuple[dict[str, Any], dict[str, Any]]:
        rich = {"text/html": self.html} if self.html else {"text/markdown": self.markdown}
        return rich, {"melding": self.named}


def _in_book() -> bool:
    return bool(os.environ.get(IN_BOOK))


def keep_private(name: str) -> None:
    """Send all later output to a page that only its owner can read, and not into the notebook.

    Notebooks are tracked by git, and Jupyter saves their outputs without asking.
    """
    global _private_page
    if _in_book() or _private_page:
        return
    page = cache.folder() / f"{name}.html"
    notice(
        "What follows describes real patients, so it is not saved in this notebook.",
        f"Open {page}, which only you can read. Do not share or publish it.",
    )
    with toolkit.replacing(page, private=True) as scratch:
        scratch.write_text('<!doctype html><meta charset="utf-8">\n')
    _private_page = page


def _display(output: _Output) -> None:
    if _private_page is None:
        display(output)
        return
    with _private_page.open("a", encoding="utf-8") as page:
        print(output.html or f"<p>{escape(output.text)}</p>", file=page)


class _LinkedNumbers(string.Formatter):
    def format_field(self, value: object, spec: str) -> str:
        number = escape(with_minus_signs(format(value, spec)))
        return f'<a class="number" href="{THIS_CELL}">{number}</a>'


def say(text: str, **numbers: object) -> None:
    """Prose with computed numbers, as in `str.format`. In the book each is a link to this cell."""
    text = inspect.cleandoc(text)
    plain = with_minus_signs(text.format(**numbers))
    linked = _LinkedNumbers().format(text, **numbers)
    _display(_Output(plain, markdown=linked if _in_book() else plain))


def quote(**numbers: object) -> None:
    """Numbers that the report or the front page writes as {{ name }}."""
    texts = {name: with_minus_signs(str(number)) for name, number in numbers.items()}
    listed = "Quoted in the report: " + ", ".join(f"`{k}` {text}" for k, text in texts.items())
    markdown = f"```{{div}} quoted\n{listed}\n```" if _in_book() else listed
    _display(_Output(listed.replace("`", ""), markdown=markdown, named={"numbers": texts}))


def show(figure: Figure, name: str, caption: str) -> None:
    """A figure with its alt text and a caption. The report can show it as figures/NAME.png."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=170)
    encoded = base64.b64encode(image.getvalue()).decode()
    address, alt = f"data:image/png;base64,{encoded}", str(figure.get_label())
    output = _Output(f"[A figure, shown in Jupyter and in the book: {caption}]")
    if _in_book():
        options = f":name: {name}\n:alt: {json.dumps(alt)}"
        output.markdown = f"```{{figure}} {address}\n{options}\n\n{caption}\n```"
        output.named = {"figures": {name: encoded}}
    else:
        picture = f'<img src="{address}" alt="{escape(alt)}" style="width:100%;max-width:820px">'
        output.html = f"<figure>{picture}<figcaption>{escape(caption)}</figcaption></figure>"
    _display(output)


def source(title: str, *parts: Any) -> None:
    """Functions or program files, folded away behind a title."""
    texts = [
        part.read_text(encoding="utf-8")
        if isinstance(part, Path)
        else inspect.cleandoc("\n" + inspect.getsource(getattr(part, "py_func", part)))
        for part in parts
    ]
    language = LANGUAGES.get(getattr(parts[0], "suffix", ""), "python")
    code = "\n\n".join(text.rstrip() + "\n" for text in texts)
    output = _Output(f"[Code, shown in Jupyter and in the book: {title}]")
    if _in_book():
        output.markdown = f"````{{dropdown}} {title}\n```{language}\n{code}```\n````"
    else:
        summary = f"<summary>{escape(title)}</summary>"
        output.html = f"<details>{summary}<pre>{escape(code)}</pre></details>"
    _display(output)


def _unbroken(html: str) -> str:
    """A browser would break a flag, or a number such as 1e-06, at a hyphen."""
    tokens = r"(?<![\w-])(--[a-z][a-z-]*|-?[\d.]+e-\d+)"
    return re.sub(tokens, r'<span style="white-space:nowrap">\1</span>', html)


def _cells(column: pd.Series, digits: int) -> list[str]:
    """Columns of large numbers get fewer decimals."""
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


def markdown_table(rows: list[tuple[object, ...]]) -> str:
    header, *body = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([header, "|---" * len(rows[0]) + "|", *body])


def table(frame: pd.DataFrame, digits: int = 3, index: bool = True, name: str = "") -> None:
    """With plain words for its headings. The report can show it as {{ name }}."""
    if index:
        frame = frame.rename_axis([level or "" for level in frame.index.names]).reset_index()
    shown = pd.DataFrame({i: _cells(column, digits) for i, (_, column) in enumerate(frame.items())})
    shown.columns = [words.heading(column) for column in frame.columns]
    html = _unbroken(shown.to_html(index=False, border=0))
    verdict = rf"<td>({'|'.join(STATUSES)})(?=[:<])"  # The book gives each a mark and a colour.
    html = re.sub(verdict, r'<td><span data-verdict="\1">\1</span>', html)
    output = _Output(shown.to_string(index=False), html)
    if name:
        rows = [tuple(shown.columns), *map(tuple, shown.to_numpy())]
        output.named = {"tables": {name: markdown_table(rows)}}
    _display(output)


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
    _display(_Output("\n".join(notes), notice_html(notes)))


def announce(*studies: str) -> None:
    """That a chapter's rows are simulated, and how they were recorded."""
    commands = " and ".join(f"`{recording.read(name)[1]['command']}`" for name in studies)
    notice(f"SIMULATED DATA: these cohorts describe no patient. Their fits are from {commands}.")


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

"""The report as a PDF. Pandoc reads its Markdown and its references, and Typst sets it."""

import re
from pathlib import Path

import nbclient

from melding import MeldingError
from melding.toolkit import scratch_folder
from melding_paper.common.compendium import ROOT
from melding_paper.common.output import Output
from melding_paper.common.settings import Settings
from melding_paper.studies import icu

from . import build, quoted

NAME = "article.pdf"


def write(out: Path, settings: Settings) -> Path:
    try:
        import pypandoc
        import typst
    except ImportError:
        raise MeldingError(
            "the article needs two packages; pip install 'melding[article]'"
        ) from None
    output = Output(out, private=not icu.load(settings).simulated)
    output.check([NAME])
    try:
        facts, results = build.compute(settings)
    except nbclient.exceptions.CellExecutionError as error:
        raise MeldingError(f"a notebook failed with {error.ename}: {error.evalue}") from error
    report = (ROOT / "paper" / "report.md").read_text(encoding="utf-8")
    text = for_pandoc(report, facts | quoted.texts(results, linked=False), settings.quick)
    arguments = ["--citeproc", f"--bibliography={ROOT / 'paper' / 'references.bib'}"]
    arguments.append("--columns=1000")  # Or a wide table gets columns of equal width.
    reader = "markdown+gfm_auto_identifiers"  # Headings get the addresses that the book gives them.
    body = pypandoc.convert_text(text, "typst-citations", reader, arguments)
    with scratch_folder() as folder:
        quoted.write_figures(results, folder)
        look = (ROOT / "paper" / "style" / "article.typ").read_text(encoding="utf-8")
        (folder / "article.typ").write_text(look + body, encoding="utf-8")
        typst.compile(folder / "article.typ", folder / NAME)
        output.write({NAME: folder / NAME})
    return out / NAME


def for_pandoc(report: str, facts: dict[str, str], quick: bool) -> str:
    """The few things that the report writes in MyST, in Pandoc's Markdown."""
    title, _, rest = report.partition("\n")
    byline = "*The melding developers*" + ". A quick build, with fewer draws than usual." * quick
    text = re.sub(r"\{\{ (\w+) \}\}", lambda m: facts[m[1]], f"{title}\n\n{byline}\n{rest}")
    rules = {
        r"\[([^\]]+)\]\(\.\./([^)#]+)[^)]*\)": r"\1^[`\2`]",  # On paper, a page is its file.
        r"\{cite:t\}`(\w+)`": r"@\1",
        r"\{cite:p\}`([\w,]+)`": lambda m: f"[@{'; @'.join(m[1].split(','))}]",
        r"(?s)```\{figure\} (\S+)\n:name: (\S+)\n:alt: [^\n]*\n\n(.*?)\n```": r"![\3](\1){#\2}",
        r"(?s)```\{table\} ([^\n]*)\n:name: (\S+)\n\n(.*?)\n```": r"\3\n\n: \1\n\n`<\2>`{=typst}",
        r"\{numref\}`([\w-]+)`": r"`#ref(<\1>)`{=typst}",
        r"\{eq\}`([\w-]+)`": r"(`#ref(<\1>, supplement: none)`{=typst})",
        r"\$\$ \(([\w-]+)\)": r"$$`<\1>`{=typst}",
    }
    for pattern, replacement in rules.items():
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return text + "\n## References\n"

"""The book builds with no network, and nothing in it points outside or at nothing."""

import json
import shutil
from html.parser import HTMLParser
from urllib.parse import unquote, urlparse

import pytest

from melding_paper.book import build
from melding_paper.compendium import ROOT
from melding_paper.output import Output
from melding_paper.settings import Settings
from melding_paper.studies import engine_comparison


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.path, self.text = path, path.read_text(encoding="utf-8")
        self.links, self.resources, self.images, self.ids = [], [], [], set()
        self.feed(self.text)

    def handle_starttag(self, tag, attributes):
        found = dict(attributes)
        self.ids.add(found.get("id"))
        if target := found.get("href") or found.get("src"):
            (self.links if tag == "a" else self.resources).append(target)
        if tag == "img":
            self.images.append(found)


def test_notebooks_are_committed_without_outputs():
    cells = [
        c
        for path in (ROOT / "analyses").glob("*.ipynb")
        for c in json.loads(path.read_text())["cells"]
    ]
    assert cells and not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.fixture
def no_engines(monkeypatch, tmp_path):
    """Engines have tests of their own, and would take longer than all the rest of the book."""
    monkeypatch.setenv("MELDING_ENGINES", "none")
    assert engine_comparison.compare_installed(Settings()).empty


@pytest.mark.slow
@pytest.mark.xdist_group("book")
def test_the_book_builds_whole_and_a_warning_fails_it(no_engines, tmp_path, monkeypatch):
    settings, html = Settings(quick=True, workers=1), tmp_path / "out" / "html"
    Output(html).write({"old-page.html": {}})
    (html / "mine.txt").write_text("mine")
    assert build.build(tmp_path / "out", settings) == 0
    assert (html / "mine.txt").read_text() == "mine" and not (html / "old-page.html").exists()
    pages = {path: Page(path) for path in html.rglob("*.html") if "_static" not in path.parts}
    assert html / "index.html" in pages and sum(len(page.images) for page in pages.values()) > 20
    for page in pages.values():
        assert all(image.get("alt") for image in page.images), page.path
        assert not [r for r in page.resources if urlparse(r).netloc], page.path
        for target in map(urlparse, page.links + page.resources):
            if not target.scheme:
                path = (
                    (page.path.parent / unquote(target.path)).resolve()
                    if target.path
                    else page.path
                )
                assert path.exists(), (page.path, target)
                assert not target.fragment or unquote(target.fragment) in pages[path].ids, (
                    page.path,
                    target,
                )
    assert "SIMULATED DATA" in pages[html / "analyses" / "06-icu-survival.html"].text
    assert "mathjax" in " ".join(pages[html / "paper" / "method.html"].resources)

    before = (html / "index.html").stat().st_mtime_ns
    copy = tmp_path / "copy"
    shutil.copytree(
        ROOT,
        copy,
        ignore=lambda folder, names: [
            n
            for n in names
            if folder == str(ROOT) and not any(s.startswith(n) for s in build.SOURCES)
        ],
    )
    notebook = copy / "analyses" / "02-pooling.ipynb"
    notebook.write_text(
        notebook.read_text().replace(
            "import melding\\n", "import melding, warnings; warnings.warn('x')\\n"
        )
    )
    monkeypatch.setattr(build, "ROOT", copy)
    assert build.build(tmp_path / "out", settings) == 1
    assert (html / "index.html").stat().st_mtime_ns == before

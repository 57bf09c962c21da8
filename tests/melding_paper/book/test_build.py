"""The book builds with no network, and nothing in it points outside or at nothing."""

import json
import re
import shutil
import warnings
from html.parser import HTMLParser
from urllib.parse import quote, unquote, urlparse

import pytest
from browser import faults_in, new_tab, serving
from bs4 import BeautifulSoup

from melding_paper.book import article, build
from melding_paper.common.compendium import ROOT
from melding_paper.common.output import Output
from melding_paper.common.settings import Settings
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


SETTINGS = Settings(quick=True, workers=1)


@pytest.fixture(scope="module")
def html(tmp_path_factory):
    """Engines have tests of their own, and would take longer than all the rest of the book."""
    html = tmp_path_factory.mktemp("book") / "html"
    Output(html).write({"old-page.html": {}})
    (html / "mine.txt").write_text("mine")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MELDING_ENGINES", "none")
        assert engine_comparison.compare_wanted(SETTINGS).empty
        assert build.build(html.parent, SETTINGS) == 0
        yield html


def with_the_book(test):
    return pytest.mark.slow(pytest.mark.xdist_group("book")(test))


@with_the_book
def test_the_book_builds_whole(html):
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
    assert "mathjax" in " ".join(pages[html / "paper" / "report.html"].resources)
    for name in ("other-software", "hoopoes"):
        assert "RECORDED" in pages[html / "analyses" / "beyond" / f"{name}.html"].text


@with_the_book
def test_no_page_overflows_or_breaks_a_word_or_a_formula(html, tmp_path):
    pages = [
        path for path in html.glob("*/**/*.html") if not path.parts[len(html.parts)].startswith("_")
    ]
    assert len(pages) > 25 and faults_in(pages) == []
    # The control: a page with one fault of each kind.
    spoilt = html / "paper" / "spoilt.html"
    faults = (
        '<pre style="white-space:pre">' + "x " * 300 + '</pre><img src="none.png" alt="lost">'
        '<p style="width:2em;overflow-wrap:anywhere">published</p>'
        r'<span class="math">\(\frac{1\)</span><span class="math">\(\left( 1\)</span>'
        "<script>undefinedName</script><script>console.error('logged')</script>"
        '<section id="lost"><h2>Not in the contents</h2></section>'
    )
    spoilt.write_text(
        (html / "paper" / "report.html").read_text().replace("</h1>", "</h1>" + faults)
    )
    found = " ".join(faults_in([spoilt]))
    spoilt.unlink()
    kinds = ["hidden part", "no image", "broken word", "formula", "undefinedName", "logged"]
    assert all(kind in found for kind in [*kinds, "not in the contents"])


def parsed(path):
    return BeautifulSoup(path.read_text(encoding="utf-8"), "html.parser").article


def cell_behind(link, page):
    target = urlparse(link["href"])
    cell = parsed(page.parent / target.path if target.path else page).find(id=target.fragment)
    assert cell.select_one(".cell_input"), link
    return cell


@with_the_book
@pytest.mark.parametrize("name", ["report", "index"])
def test_every_quoted_number_links_to_the_cell_that_computes_it(html, name):
    page, source = html / "paper" / f"{name}.html", (ROOT / "paper" / f"{name}.md").read_text()
    quoted = re.findall(r"\{\{ (\w+) \}\}", re.sub(r"(?m)^\{\{ \w+ \}\}$", "", source))
    quoted = [key for key in quoted if not key.endswith("_source") and key != "owl_data"]
    links = parsed(page).select("a.number")
    assert len(links) > 10
    for key, link in zip(quoted, links, strict=True):
        cell = cell_behind(link, page)
        assert f"{key}=" in cell.select_one(".cell_input").text
        assert f"{key} {link.text}" in cell.select_one(".quoted").text


@with_the_book
def test_every_figure_and_computed_table_of_the_report_links_to_its_cell(html):
    page = html / "paper" / "report.html"
    captions = parsed(page).select("figcaption, caption")
    computed = [caption for caption in captions if "The variants" not in caption.text]
    assert len(computed) == len(captions) - 1 > 5
    for caption in computed:
        assert cell_behind(caption.select_one("a.source"), page).select_one("figure, table")


@with_the_book
def test_a_chapters_numbers_link_to_their_own_cells(html):
    links = [
        link
        for page in (html / "analyses").rglob("*.html")
        for link in parsed(page).select("a.number")
    ]
    assert len(links) > 40
    for link in links:
        cell = link.find_parent("div", class_="cell")
        assert link["href"] == f"#{cell['id']}" and cell.select_one(".cell_input")


@with_the_book
def test_the_readme_has_the_front_pages_findings(html):
    findings = parsed(html / "paper" / "index.html").select_one("#what-we-found ul")
    readme = (ROOT / "README.md").read_text().split("## What we found")[1].split("![")[0]
    typed = re.findall(r"−?\d+(?:\.\d+)?%?(?: to \d+%)?", readme)
    for number in findings.select("a.number")[1:]:  # A quick build may miss a few owl quantiles.
        if number.text not in typed:  # Or have another last digit in an owl's survival.
            assert "03-owls" in number["href"]
            assert min(abs(float(number.text) - float(t)) for t in typed if t[0] == "0") < 0.011


@with_the_book
def test_a_reader_can_follow_a_number_search_for_it_and_enlarge_a_figure(html):
    with serving(html) as address, new_tab(390, color_scheme="dark") as tab:
        tab.goto(f"{address}/paper/index.html")
        tab.locator("a.number[href*=ledger]").first.click()
        tab.wait_for_selector(".cell:target .cell_input")  # It was folded.

        tab.goto(f"{address}/paper/index.html")
        coverage = tab.locator("a.number[href*=pool]").first.inner_text()
        tab.locator("article img").click()
        assert tab.locator("dialog img").bounding_box()["width"] > 2 * 390

        colour = "getComputedStyle(document.querySelector('article p')).color.match(/\\d+/)[0]"
        assert int(tab.evaluate(colour)) > 150
        tab.emulate_media(media="print")
        tab.wait_for_function(f"{colour} < 100")
        tab.emulate_media(media="screen")

        for words, page in {coverage: "review/pool", "Kullback-Leibler": "01-pooling"}.items():
            tab.goto(f"{address}/search.html?q={quote(words)}")
            tab.wait_for_selector(f"ul.search li:has(a[href*='{page}']) .context")
            assert "\\" not in tab.inner_text("ul.search")


@with_the_book
def test_the_article_has_its_figures_and_references(html):
    pytest.importorskip("typst")
    pdfplumber = pytest.importorskip("pdfplumber", reason="not run: it needs the extra `dev`")
    with pdfplumber.open(article.write(html.parent, SETTINGS)) as pdf:
        text = " ".join(page.extract_text() for page in pdf.pages)
        assert sum(len(page.images) for page in pdf.pages) == 4
    assert all(words in text for words in ("Figure 4", "Table 3", "807", "References", "SIMULATED"))
    assert not re.search(r"(?i)chapter|ledger|data folder|this build", text)  # It stands alone.
    assert not re.search(r"[{}$@`]|\?\?", text)


def results_of(name, edit=("", "")):
    """Run a notebook's cells, with one piece of their text replaced, up to its whole run."""
    cells = json.loads((ROOT / "analyses" / f"{name}.ipynb").read_text())["cells"]
    texts, names = ["".join(c["source"]) for c in cells if c["cell_type"] == "code"], {}
    assert edit[0] in "".join(texts)
    with warnings.catch_warnings():  # A notebook changes how they are shown.
        for text in texts:
            if "run" not in names:
                exec(text.replace(*edit), names)
    return names


@with_the_book
@pytest.mark.parametrize(
    ("name", "edit", "posterior", "parameter"),
    [
        ("03-owls", ("immigration_sd=2.0", "immigration_sd=0.2"), "meld_log", "alpha_6"),
        ("06-icu-survival", ("alpha_scale=0.5", "alpha_scale=0.02"), "poe", "alpha"),
    ],
)
def test_a_prior_that_a_reader_edits_changes_the_results(
    html, name, edit, posterior, parameter, monkeypatch
):
    for key, value in (SETTINGS.environment() | {"LOKY_MAX_CPU_COUNT": "1"}).items():
        monkeypatch.setenv(key, value)
    usual, edited = (
        [fit.draws(parameter) for fit in (names["fit"], names["run"][posterior])]
        for names in (results_of(name), results_of(name, edit))
    )
    for before, after in zip(usual, edited, strict=True):  # The visible cell, and the figures' fit.
        assert after.mean() - before.mean() > before.std() / 2
    assert abs(edited[0].mean() - edited[1].mean()) < 0.2 * edited[0].std()


@with_the_book
def test_a_warning_fails_the_book_and_leaves_the_last_one(html, tmp_path, monkeypatch):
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
    notebook = copy / "analyses" / "01-pooling.ipynb"
    notebook.write_text(
        notebook.read_text().replace(
            "import melding\\n", "import melding, warnings; warnings.warn('x')\\n"
        )
    )
    monkeypatch.setattr(build, "ROOT", copy)
    assert build.build(html.parent, SETTINGS) == 1
    assert (html / "index.html").stat().st_mtime_ns == before

"""What must hold of the notebooks and pages as they are written, before any is run."""

import ast
import re
import subprocess
import sys

import pytest

from melding_paper.book import notebooks
from melding_paper.common.compendium import ROOT
from melding_paper.review.claims.simulations import HEADLINES

NOTEBOOKS = notebooks.read_all(ROOT)
FRONT, REPORT = ((ROOT / "paper" / f"{name}.md").read_text() for name in ("index", "report"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS)


def calls(path, function):
    code = "\n".join(cell.source for cell in NOTEBOOKS[path].cells if cell.cell_type == "code")
    found = [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]
    return [call for call in found if ast.unparse(call.func) == function]


@each_notebook
def test_it_has_no_saved_output_no_removed_cell_and_no_markup_that_jupyter_lacks(path):
    for cell in NOTEBOOKS[path].cells:
        assert not (cell.get("outputs") or cell.get("execution_count"))
        assert set(cell.metadata.get("tags", [])) <= {"hide-input"}
        assert not re.search(r"\{[\w:]+\}`|```\{|\{\{ |\$\$ \(", cell.source)


@each_notebook
def test_it_opens_with_its_command_and_its_time(path):
    assert re.search(
        rf"`ipython {path}`, about \d+ (second|minute)", NOTEBOOKS[path].cells[0].source
    )


@each_notebook
def test_its_prose_gets_computed_numbers_only_as_links(path):
    """`say` links what it is given by keyword, and cannot link what is already in its text."""
    for call in calls(path, "say"):
        kinds = {type(node) for node in ast.walk(call.args[0])}
        assert not kinds & {ast.JoinedStr, ast.Call, ast.Mod}, ast.unparse(call)


def test_no_result_is_typed_into_the_report_or_the_front_page():
    settings = {"0.1", "0.2", "0.35", "0.8", "0.25", "0.15", "0.3", "1.3", "90%", "95%", "99%"}
    largest_error = f"{100 * (0.25 / 200) ** 0.5:.1f}"  # Of a coverage, in points.
    prose = re.sub(r"(?m)^#.*|Section [\d.]+", "", REPORT + FRONT.split("## Run it")[0])
    assert set(re.findall(r"\d+\.\d+%?|\d+%", prose)) == settings | {largest_error}


def test_the_chapters_are_the_papers_sections_and_have_its_figures():
    chapters = [path for path in NOTEBOOKS if re.fullmatch(r"analyses/[^/]+", path)]
    assert [path[9:11] for path in chapters] == ["01", "02", "03", "04", "05", "06"]
    captions = [call.args[2].value for path in chapters for call in calls(path, "show")]
    assert all("paper" in caption for caption in captions)
    named = " ".join(re.findall(r"The paper's Figures? ([\d and]+)", " ".join(captions)))
    assert set(map(int, re.findall(r"\d+", named))) == set(range(1, 15))


def test_the_front_page_maps_every_figure_and_appendix():
    def listed(heading):
        rows = FRONT.split(f"| The paper's {heading} |")[1].split("\n\n")[0]
        return {
            item for row in re.findall(r"(?m)^\| (.+?) \|.*\]\(", rows) for item in row.split(", ")
        }

    assert listed("figure") == {str(number) for number in range(1, 15)}
    assert listed("appendix") == set("ABCDEFGHIJK")


@pytest.mark.slow
def test_a_chapters_command_prints_the_headlines_that_verify_checks():
    command = [sys.executable, "-m", "IPython", "analyses/review/pool.ipynb"]
    shown = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    for unit, (_, _, stated) in zip(("days", "hours"), HEADLINES["units"], strict=True):
        assert f"coverage_in_{unit} {100 * float(stated):g}%" in shown

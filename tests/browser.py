"""Lay a built book out in Chromium, and list what a reader would find wrong."""

import shutil
from pathlib import Path

import pytest

WIDTHS = (1300, 390)
FAULTS = (Path(__file__).parent / "pages.js").read_text()


def faults_in(pages):
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("not run: the browser test needs Chromium")
    driver = pytest.importorskip("playwright.sync_api", reason="not run: it needs the extra `dev`")
    found = []
    with driver.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        for width in WIDTHS:
            tab = browser.new_page(viewport={"width": width, "height": 900}, offline=True)
            for path in pages:
                tab.goto(path.as_uri())
                tab.wait_for_selector("body[data-fitted]", state="attached")
                found += [f"{path.name} at {width}: {fault}" for fault in tab.evaluate(FAULTS)]
    return list(dict.fromkeys(found))

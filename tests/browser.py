"""Lay a built book out in Chromium, and list what a reader would find wrong."""

import shutil
import threading
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

WIDTHS = (1300, 390)
FAULTS = (Path(__file__).parent / "pages.js").read_text()


@contextmanager
def new_tab(width, **options):
    """As on a first visit, with nothing stored."""
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("not run: the browser test needs Chromium")
    driver = pytest.importorskip("playwright.sync_api", reason="not run: it needs the extra `dev`")
    with driver.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser.new_page(viewport={"width": width, "height": 900}, **options)


@contextmanager
def serving(folder):
    """On loopback. Search cannot read its excerpts from files."""
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def _faults_at(width, pages):
    with new_tab(width, offline=True) as tab:
        errors = []
        tab.on("pageerror", lambda error: errors.append(f"script: {error.message}"))
        tab.on("console", lambda line: line.type == "error" and errors.append(line.text))
        for path in pages:
            tab.goto(path.as_uri())
            tab.wait_for_selector("body[data-fitted]", state="attached")
            for fault in tab.evaluate(FAULTS) + errors:
                yield f"{path.name} at {width}: {fault}"
            errors.clear()


def faults_in(pages):
    return list(dict.fromkeys(fault for width in WIDTHS for fault in _faults_at(width, pages)))

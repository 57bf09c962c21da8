"""The script that reads paper/published/ from the authors' figures."""

import functools
import hashlib
import importlib.util
import os
import sys
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pandas as pd
import pytest

from melding import MeldingError
from melding_paper.common import published
from melding_paper.common.compendium import ROOT

pdfplumber = pytest.importorskip("pdfplumber", reason="not run: it needs the extra `dev`")
spec = importlib.util.spec_from_file_location("script", ROOT / "data-raw/extract_published.py")
script = sys.modules["script"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(script)


def test_the_pinned_figures_give_the_committed_numbers(tmp_path):
    if not (figures := os.environ.get("MELDING_TEST_FIGURES")):
        pytest.skip("not run: MELDING_TEST_FIGURES names no folder of the authors' figures")
    assert script.main(["--figures", figures, "--out", str(tmp_path)]) == 0
    for name in ("owls", "icu-alpha", "icu-psi2", "icu-survival"):
        found = pd.read_csv(tmp_path / f"{name}.csv")
        pd.testing.assert_frame_equal(found, published.table(name), atol=0.0011, rtol=0)


def drawn(path, labels):
    """One panel as ggplot draws it, in points, with a unit of 50 and bars at known ends."""
    steps = ["0.9 0.9 0.9 rg 30 40 240 90 re f 0.2 0.2 0.2 RG"]
    for x, label in zip((100, 150, 200), labels, strict=True):
        steps += [f"{x} 37 m {x} 40 l S BT /F 8 Tf {x - 4} 29 Td ({label}) Tj ET"]
    steps += [f"10 w 1 0 0 RG {160 - half} 80 m {160 + half} 80 l S" for half in (80, 60, 40, 20)]
    content = "\n".join(steps)
    font = "<</Font<</F<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>>>>>"
    objects = [
        "<</Type/Catalog/Pages 2 0 R>>",
        "<</Type/Pages/Kids[3 0 R]/Count 1>>",
        f"<</Type/Page/MediaBox[0 0 288 144]/Contents 4 0 R/Resources{font}>>",
        f"<</Length {len(content)}>>\nstream\n{content}\nendstream",
    ]
    body = "".join(f"{n} 0 obj\n{text}\nendobj\n" for n, text in enumerate(objects, 1))
    path.write_text(f"%PDF-1.4\n{body}trailer\n<</Root 1 0 R>>\n%%EOF\n")
    return pdfplumber.open(path)


def test_intervals_are_calibrated_on_the_ticks(tmp_path):
    with drawn(tmp_path / "a.pdf", ["-1", "0", "1"]) as figure:
        ((found,),) = [panel.intervals() for panel in script.panels(figure.pages[0])]
    assert list(found) == [0.005, 0.025, 0.1, 0.25, 0.75, 0.9, 0.975, 0.995]
    assert list(found.values()) == pytest.approx([-1.4, -1, -0.6, -0.2, 0.6, 1, 1.4, 1.8])
    with drawn(tmp_path / "b.pdf", ["1", "10", "100"]) as figure, pytest.raises(MeldingError):
        script.panels(figure.pages[0])[0].intervals()


def test_a_figure_is_downloaded_and_any_other_is_refused(tmp_path, monkeypatch):
    (tmp_path / "a.pdf").write_bytes(b"pinned")
    (tmp_path / "figures.sha256").write_text(f"{hashlib.sha256(b'pinned').hexdigest()}  a.pdf\n")
    monkeypatch.setattr(script, "HERE", tmp_path)
    with pytest.raises(MeldingError, match="downloads are forbidden"):
        list(script.pinned(tmp_path / "kept"))
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("MELDING_FIGURES_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("MELDING_OFFLINE", "")
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        (path,) = script.pinned(tmp_path / "kept")
        server.shutdown()
    assert path.read_bytes() == b"pinned"
    path.write_bytes(b"other")
    with pytest.raises(MeldingError, match="another hash"):
        list(script.pinned(tmp_path / "kept"))

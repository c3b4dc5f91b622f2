"""The stored tables, the figure index, and the report in a browser."""

import json
import os
import re
import shutil

import pandas as pd
import pytest
from paths import ROOT, read_published_table
from playwright.sync_api import sync_playwright
from pytest import approx

from collectorlab.case_studies.parameters import CHAPTERS
from collectorlab.io.files import replace_atomically
from collectorlab.study.paths import get_output_root
from collectorlab.study.thesis.assembly import write_report

INDEX = ROOT / "figures/index.csv"


@pytest.mark.slow
@pytest.mark.parametrize(
    "chapter",  # Its group puts each case after its notebook, on the same worker.
    [pytest.param(entry, marks=pytest.mark.xdist_group(entry)) for entry in CHAPTERS],
)
def test_notebooks_reproduce_stored_tables(chapter, request):
    # nbval sees only what a notebook shows, so what its run wrote to files is compared here.
    stored, written = (root / "data/processed" / chapter for root in (ROOT, get_output_root()))
    if not any(item.path.name.endswith(f"_{chapter}.ipynb") for item in request.session.items):
        pytest.skip("nbval does not run this notebook; `make test` does")
    assert {path.name for path in written.iterdir()} == {path.name for path in stored.iterdir()}
    for path in written.glob("*.csv"):
        tables = pd.read_csv(path), pd.read_csv(stored / path.name)
        pd.testing.assert_frame_equal(
            *tables, rtol=1e-3, atol=1e-4, check_dtype=False, obj=path.name
        )
    metrics = [
        json.loads((directory / "metrics.json").read_text()) for directory in (written, stored)
    ]
    assert metrics[0] and metrics[0] == approx(metrics[1], rel=1e-3)


def test_every_figure_is_listed_with_a_caption():
    index = pd.read_csv(INDEX).dropna(subset="file")
    drawn = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("figures/*/*.png")}
    assert set(index["file"]) == drawn and index["caption"].notna().all()


def test_every_source_figure_has_a_counterpart_or_a_reason():
    index, sources = pd.read_csv(INDEX), read_published_table("source_figures")
    drawn = set(index.dropna(subset="file")["source_figure"].str.split("; ").explode().dropna())
    excused = set(sources.dropna(subset="reason")["source_figure"])
    assert drawn | excused == set(sources["source_figure"])
    assert set(index.dropna(subset="reason")["source_figure"]) == excused - drawn


def test_failed_write_preserves_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), replace_atomically(path) as temporary_path:
        temporary_path.write_text("half")
        raise KeyboardInterrupt
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_report_renders_offline(tmp_path, monkeypatch):
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium or Chrome on PATH")
    shutil.copytree(ROOT / "notebooks", tmp_path / "reports")
    (tmp_path / "params.yaml").touch()
    monkeypatch.chdir(tmp_path)
    write_report()
    address, requests = (tmp_path / "reports/report.html").as_uri(), []
    with sync_playwright() as driver:
        quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        page = driver.chromium.launch(executable_path=browser, args=quiet).new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        widths = page.eval_on_selector_all("img", "all => all.map(image => image.naturalWidth)")
        heights = page.eval_on_selector_all("math", "all => all.map(math => math.clientHeight)")
        cut = page.eval_on_selector_all(".wide", "all => all.filter(t => t.scrollWidth > 1000)")
        text, code = page.inner_text("body"), page.locator("pre").count()
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert len(widths) == pd.read_csv(INDEX)["file"].count() and min(widths) > 300
    assert len(heights) > 50 and min(heights) > 0
    assert not re.findall(r"\\[a-zA-Z]+|\$\$|[_^]\{|\bnan\b", text)
    assert (code, cut) == (0, [])
    assert all(part in text for part in ("Abstract", "Contents", "Figure 8.1."))

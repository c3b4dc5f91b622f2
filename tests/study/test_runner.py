"""Who may change a study's results: papermill and the pipeline, but nobody who explores."""

import json
import re
import subprocess
import sys

import nbformat
import pytest
from lab import TIMEOUT_MS, open_jupyterlab, run_command
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from paths import ROOT
from playwright.sync_api import expect

from collectorlab import InputError, solve_cycle
from collectorlab.study.paths import START_NOTEBOOK
from collectorlab.study.pipeline import add_chapter
from collectorlab.study.runner import run_chapter
from collectorlab.study.scaffold import create_study

pytestmark = pytest.mark.slow
CHAPTER_SOURCE = """\
from collectorlab.plotting import charts
from collectorlab.study.chapter import Chapter
chapter = Chapter("mine", globals())
chapter.record(gain=gain)
chapter.figure("line", charts.create_panels()[0])
inverse = 1 / gain"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    create_study(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLLECTORLAB_OUTPUT")
    cells = [
        new_code_cell("gain = 4", metadata={"tags": ["parameters"]}),
        new_code_cell(CHAPTER_SOURCE),
        new_markdown_cell(":::{figure}\n:label: fig-line\nIts inverse is {eval}`inverse`.\n:::"),
    ]
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    nbformat.write(
        new_notebook(cells=cells, metadata={"kernelspec": kernel}), "notebooks/20_mine.ipynb"
    )
    add_chapter("mine")
    return tmp_path


def run(*command):
    return subprocess.run(command, capture_output=True, text=True)


def run_papermill(*arguments):
    return run(
        sys.executable, "-m", "papermill", "notebooks/20_mine.ipynb", "out.ipynb", *arguments
    )


def read_gain(directory):
    return json.loads((directory / "data/processed/mine/metrics.json").read_text())["gain"]


def test_papermill_honours_output_variable(study, monkeypatch):
    assert run_papermill("-p", "gain", "2").returncode == 0
    assert "Its inverse is 0.5." in (study / "data/processed/mine/figures.csv").read_text()
    misspelt = run_papermill("-p", "gian", "3")
    assert misspelt.returncode and "no parameter 'gian'. Did you mean 'gain'" in misspelt.stderr
    monkeypatch.setenv("COLLECTORLAB_OUTPUT", "reports/trial")
    assert run_papermill("-p", "gain", "5").returncode == 0
    assert (read_gain(study), read_gain(study / "reports/trial")) == (2, 5)


def test_failed_stage_restores_previous_results(study):
    run_chapter("mine")
    (study / "data/processed/clean").mkdir()  # The stage depends on it, and does not read it.
    results = [path for pattern in ("**/mine/*", "reports/*") for path in study.glob(pattern)]
    before = {path: path.read_bytes() for path in results}
    (params := study / "params.yaml").write_text(params.read_text().replace("gain: 4", "gain: 0"))
    failed = run(sys.executable, "-m", "dvc", "repro", "--single-item", "mine")
    assert "ZeroDivisionError" in failed.stderr and "left in place" in failed.stderr
    assert len(before) == 4 and {path: path.read_bytes() for path in before} == before


def test_failed_expression_is_reported(study):
    notebook = study / "notebooks/20_mine.ipynb"
    notebook.write_text(notebook.read_text().replace("`inverse`", "`invers`"))
    with pytest.raises(InputError, match=r"20_mine.ipynb: \{eval\}`invers` fails: NameError"):
        run_chapter("mine")


def test_missing_notebook_directory_is_reported(study):
    (study / "notebooks").rename(study / "elsewhere")
    failed = run(sys.executable, "-m", "collectorlab", "study", "run", "mine")
    assert failed.returncode == 2 and "no directory `notebooks`" in failed.stderr


def test_start_notebook_links_to_every_chapter():
    text = (ROOT / "notebooks" / START_NOTEBOOK).read_text(encoding="utf-8")
    files = {path.name for path in ROOT.glob("notebooks/[0-9]*.ipynb")}
    assert set(re.findall(r"\]\((\w+\.ipynb)\)", text)) == files


def set_parameter_and_run_all(page, name, value):
    page.locator(".cm-line", has_text=re.compile(f"^{name} = ")).click()
    page.keyboard.press("End")
    page.keyboard.press("Shift+Home")
    page.keyboard.insert_text(f"{name} = {value}")
    page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells').catch(() => null)")


@pytest.mark.longest
def test_jupyterlab_shows_current_results_without_changing_the_study(study):
    chapter = "notebooks/06_orc_sizing.ipynb"
    (study / "data/processed/orc_sizing").mkdir(parents=True)
    (study / "data/processed/orc_sizing/metrics.json").write_text('{"tubes_needed": 330}')
    run("git", "add", "--all")
    with open_jupyterlab(study) as open_notebook:
        page = open_notebook(chapter)
        outputs = page.locator(".jp-OutputArea-output")
        errors = page.locator("[data-mime-type='application/vnd.jupyter.stderr']")
        for evaporation in range(62, 82, 2):
            set_parameter_and_run_all(page, "evaporation", evaporation)
            efficiency = solve_cycle("Isobutane", evaporation, 15, 0.8, 0.8).efficiency
            sentences = outputs.locator("p", has_text=re.compile(rf"\b{100 * efficiency:.1f}\s%"))
            expect(sentences.first).to_be_visible(timeout=TIMEOUT_MS)
            expect(outputs.first).to_contain_text(f"evaporation: {evaporation}")
            assert errors.all_inner_texts() == []

        link = page.locator(".jp-MarkdownCell a[href^='#fig-']").last
        anchor = link.get_attribute("href")[1:]
        page.locator("h1").scroll_into_view_if_needed()
        link.dispatch_event("click")
        target = outputs.filter(has=page.locator(f"[id={anchor}], [data-jupyter-id={anchor}]"))
        expect(target.locator("xpath=../following-sibling::*[1]//img")).to_be_in_viewport()

        for invalid_value in (500, '"hot"'):
            set_parameter_and_run_all(page, "evaporation", invalid_value)
            expect(errors.first).to_contain_text(str(invalid_value).strip('"'), timeout=TIMEOUT_MS)
            message = errors.first.inner_text()
            assert message.startswith("InputError: ") and len(message) < 400
            # On a busy machine the kernel runs the last cells despite the error, so force that.
            page.locator(".jp-CodeCell .cm-line").last.click()
            page.evaluate("jupyterapp.commands.execute('notebook:run-cell').catch(() => null)")
            expect(page.locator(".jp-CodeCell").last).to_contain_text(re.compile(r"Error: "))
            assert outputs.locator("table").count() == sentences.count() == 0
        run_command(page, "docmanager:save")
    changed = run("git", "ls-files", "--modified", "--others", "--exclude-standard").stdout
    assert changed.split() == [chapter]


@pytest.mark.parametrize(("irradiance", "expected"), [(1000, r"\d+ tubes"), (100, "no heat")])
def test_start_notebook_answers_for_any_irradiance(irradiance, expected, capsys):
    cells = nbformat.read(ROOT / "notebooks" / START_NOTEBOOK, 4).cells
    source = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    exec(source.replace("irradiance = 1000", f"irradiance = {irradiance}"), {})
    assert re.search(expected, capsys.readouterr().out)

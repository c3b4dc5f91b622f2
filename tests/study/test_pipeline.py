"""A new study on the four hours of the plain log, run by DVC as a user runs it."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from html import unescape

import nbformat
import pandas as pd
import pytest
from paths import DATA, LOGGERS, ROOT

from collectorlab import InputError
from collectorlab.case_studies.parameters import CHAPTERS
from collectorlab.study import data
from collectorlab.study.cells import evaluate_literals, read_assignments
from collectorlab.study.parameters import (
    get_schema_defaults,
    read_chapter_parameters,
    read_parameters,
)
from collectorlab.study.paths import get_notebook_name, list_chapters
from collectorlab.study.runner import run_chapter
from collectorlab.study.scaffold import create_study


def run_module(*arguments, directory, **variables):
    environment = {
        name: value for name, value in os.environ.items() if name != "COLLECTORLAB_OUTPUT"
    }
    command = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.run(
        command, cwd=directory, env=environment | variables, capture_output=True, text=True
    )


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


@pytest.fixture
def new_study_directory(tmp_path, monkeypatch):
    create_study(tmp_path, LOGGERS / "plain.yaml")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLLECTORLAB_OUTPUT")
    return tmp_path


@pytest.fixture(scope="module")
def executed_study(tmp_path_factory):
    create_study(directory := tmp_path_factory.mktemp("a study"), LOGGERS / "plain.yaml")
    edit(directory / "params.yaml", "figure_format: png", "figure_format: pdf")
    edit(directory / "data/raw/rigs/own.yaml", "name: plain", "name: <script>x</script> $a$")
    result = run_module("dvc", "repro", directory=directory)
    assert result.returncode == 0, result.stderr
    return directory


@pytest.fixture(scope="module")
def html(executed_study):
    return (executed_study / "reports/report.html").read_text(encoding="utf-8")


@pytest.mark.longest
def test_short_log_skips_unsupported_steps(executed_study):
    assert "left out" in (executed_study / "reports/05_seasonality.ipynb").read_text("utf-8")
    assert (
        json.loads((executed_study / "data/processed/field_log/metrics.json").read_text())["rows"]
        == 240
    )
    assert next(executed_study.glob("figures/regression/*.pdf")).read_bytes().startswith(b"%PDF")


@pytest.mark.longest
def test_report_escapes_rig_name(html):
    assert "&lt;script&gt;x&lt;/script&gt; $a$" in html and "<script" not in html


@pytest.mark.longest
def test_changed_section_invalidates_only_its_stage(executed_study):
    def get_stale_stages():
        return set(
            json.loads(run_module("dvc", "status", "--json", directory=executed_study).stdout)
        )

    assert get_stale_stages() == set()
    edit(executed_study / "params.yaml", "model: hw2", "model: hw1")
    assert get_stale_stages() == {"seasonality"}


@pytest.mark.parametrize("chapter", CHAPTERS)
def test_parameters_cell_matches_params_yaml(chapter, monkeypatch):
    monkeypatch.chdir(ROOT)
    cell_values, configured = (
        evaluate_literals(read_assignments(chapter)),
        read_chapter_parameters(chapter),
    )
    assert {"rig": configured["rig"]} | cell_values == configured, "Run `make accept`."
    defaults = get_schema_defaults(chapter)
    assert defaults == {key: cell_values[key] for key in defaults}


def test_new_study_cells_reference_imported_rig(new_study_directory):
    rigs = {evaluate_literals(read_assignments(entry)).get("rig") for entry in list_chapters()}
    assert rigs == {"data/raw/rigs/own.yaml"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("significance:", "significanse:", "Did you mean 'significance'"),
        ("seasonality:", "seasonalty:", "Did you mean 'seasonality'"),
        ("safety_factor: 0.9", "safety_factor: 90", "safety_factor: 90 .* less than or equal to 1"),
        ("days: []", "days: [20171341]", "not a date. Write it as in 20170519"),
    ],
)
def test_invalid_parameter_is_reported(new_study_directory, old, new, message):
    edit(new_study_directory / "params.yaml", old, new)
    with pytest.raises(InputError, match=message):
        read_parameters()


@pytest.mark.slow
def test_misspelt_cell_parameter_is_rejected(new_study_directory):
    edit(
        new_study_directory / "notebooks/03_regression.ipynb",
        '"significance = ',
        '"significanse = ',
    )
    with pytest.raises(InputError, match="Did you mean 'significance'"):
        run_chapter("regression")


@pytest.mark.slow
def test_day_without_data_lists_valid_days(new_study_directory):
    edit(new_study_directory / "params.yaml", "days: []", "days: [20170101]")
    with pytest.raises(InputError, match=r"`days` names 20170101.*20170519"):
        run_chapter("field_log")


@pytest.mark.slow
def test_log_without_usable_day_truncates_chapter(new_study_directory):
    path = new_study_directory / "data/raw/logs/1/plain.csv"
    pd.read_csv(path).assign(flow=0).to_csv(path, index=False)
    run_chapter("regression")
    last = (
        nbformat.read(new_study_directory / "reports/03_regression.ipynb", 4).cells[-1].outputs[-1]
    )
    assert "left out. The log has no day on which" in last.data["text/markdown"]


@pytest.mark.slow
def test_caption_distinguishes_log_from_source_data(new_study_directory):
    code = """
from collectorlab.plotting import charts
from collectorlab.study.chapter import Chapter
chapter = Chapter("field_log", globals())
figure = charts.plot_columns(chapter.log().table, "poa_global", "heat")
chapter.figure("measured", figure, "Heat.", source="Ohio 3")
chapter.figure("drawn", figure, "Heat.", source="Ohio 4", logged=False)"""
    notebook = nbformat.read(path := new_study_directory / "notebooks/00_field_log.ipynb", 4)
    [parameters] = (
        cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])
    )
    notebook.cells = [parameters, nbformat.v4.new_code_cell(code)]
    nbformat.write(notebook, path)
    run_chapter("field_log")
    shown = (new_study_directory / "reports/00_field_log.ipynb").read_text(encoding="utf-8")
    assert "After Ohio Figure 3, but not on its data." in shown and "After Ohio Figure 4." in shown


@pytest.mark.slow
def test_nbval_detects_changed_table(tmp_path):
    create_study(tmp_path)
    notebook = nbformat.read(path := tmp_path / "notebooks/07_trough_test.ipynb", 4)
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    *_, table = (output for output in outputs if "| --:" in output.data.get("text/markdown", ""))
    table.data["text/markdown"] += "9"
    nbformat.write(notebook, path)
    result = run_module("pytest", "--nbval", path, directory=tmp_path)
    assert "1 failed" in result.stdout


@pytest.mark.slow
def test_wheel_creates_same_study(tmp_path):
    assert (
        run_module("hatchling", "build", "-t", "wheel", "-d", tmp_path, directory=ROOT).returncode
        == 0
    )
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site := tmp_path / "site")
    assert (
        run_module("collectorlab", "new", "s", directory=tmp_path, PYTHONPATH=str(site)).returncode
        == 0
    )
    assert (site / "collectorlab/study/__pycache__").exists() or sys.dont_write_bytecode
    for name in [f"notebooks/{get_notebook_name(chapter)}" for chapter in CHAPTERS]:
        assert (tmp_path / "s" / name).read_bytes() == (ROOT / name).read_bytes()
    assert "src/" not in (tmp_path / "s/dvc.yaml").read_text(encoding="utf-8")


@pytest.mark.longest
def test_rig_thesis_names_no_other_plant_or_study(html):
    text = unescape(re.sub(r"(?s)<style.*?</style>|<[^>]*>", " ", html))
    names = "FHW|Fernheizwerk|Graz|Condat|Tucson|Ohio|Cal Poly|Gaitan|Rankine|expander|Fraunhofer"
    assert "Seasonality" in text
    assert re.findall(rf"(?i).{{0,40}}\b(?:{names}).{{0,40}}", text) == []


@pytest.mark.longest
def test_upgraded_study_builds_its_thesis(tmp_path):
    """Follow CHANGELOG.md's upgrade steps with the files of 0.3, on a short log."""
    assert run_module("collectorlab", "new", tmp_path, directory=ROOT).returncode == 0
    shutil.copytree(DATA / "release_0.3/study", tmp_path, dirs_exist_ok=True)
    for name in ("plain.yaml", "plain.csv"):
        shutil.copy(LOGGERS / name, tmp_path / "data/raw/rigs")
    edit(tmp_path / "params.yaml", "rigs/fhw.yaml", "rigs/plain.yaml")
    released = (tmp_path / "params.yaml").read_text(encoding="utf-8")
    # Stored results stand in for all chapters but one with new keys and one with a new section.
    shutil.copytree(
        ROOT / "data/processed", tmp_path / "data/processed", ignore=shutil.ignore_patterns("clean")
    )
    shutil.copytree(tmp_path / "notebooks", tmp_path / "reports")
    # A whole `dvc repro` starts with `clean`, but DVC runs a few named targets in any order.
    commands = ("dvc repro clean", "dvc repro orc_sizing calpoly_rig", "collectorlab study report")
    for command in commands:
        result = run_module(*command.split(), directory=tmp_path)
        assert result.returncode == 0, result.stderr
    assert (tmp_path / "params.yaml").read_text(encoding="utf-8").startswith(released)
    html = (tmp_path / "reports/report.html").read_text(encoding="utf-8")
    assert all(f'id="{chapter}"' in html for chapter in (*CHAPTERS, "introduction", "conclusions"))
    assert "{eval}" not in html
    assert (tmp_path / "reports/report.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_first_release_parameters_run_newer_chapter(new_study_directory):
    stored = (DATA / "format_1/params.yaml").read_text(encoding="utf-8")
    edited = stored.replace("rigs/fhw.yaml", "rigs/own.yaml")
    (new_study_directory / "params.yaml").write_text(edited, encoding="utf-8")
    result = run_module("dvc", "repro", "plant_report", directory=new_study_directory)
    assert result.returncode == 0, result.stderr
    assert (new_study_directory / "params.yaml").read_text(encoding="utf-8").startswith(edited)
    assert read_parameters()["plant_report"] == get_schema_defaults("plant_report")


def test_stored_clean_log_round_trips_diagnostics(new_study_directory, monkeypatch):
    path = new_study_directory / "data/raw/logs/1/plain.csv"
    pd.read_csv(path).eval("flow = flow * 60").to_csv(path, index=False)
    expected = data.write_clean_log("data/raw/rigs/own.yaml").report.diagnostics
    monkeypatch.delattr(data, "read_log")
    assert expected and data.load_clean_log("data/raw/rigs/own.yaml").report.diagnostics == expected

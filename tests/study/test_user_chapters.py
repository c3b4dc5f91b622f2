"""A user's own chapters and parameters, in a study outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook
from paths import LOGGERS, ROOT
from ruamel.yaml import YAML

from collectorlab import InputError
from collectorlab.case_studies import parameters
from collectorlab.io.yaml import Schema
from collectorlab.study.cells import find_parameter_cells
from collectorlab.study.chapter import Chapter
from collectorlab.study.parameters import check_chapters, read_chapter_parameters, read_parameters
from collectorlab.study.paths import get_notebook_name, list_chapters
from collectorlab.study.pipeline import add_chapter
from collectorlab.study.runner import run_chapter
from collectorlab.study.scaffold import create_study

# The form that release 0.1 wrote for a package that is not on the PATH.
BLOCK_PIPELINE = """\
# A comment that must stay.
stages:
  report:
    cmd: >-
      '/my python/bin/python' -m collectorlab study report
    deps:
      - reports/11_reproduction.ipynb  # and another
      - data/raw/published
    outs:
      - reports/report.html: {cache: false}

metrics:
  - data/processed/reproduction/metrics.json
"""


@pytest.fixture
def study(tmp_path, monkeypatch):
    create_study(tmp_path, LOGGERS / "plain.yaml")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("COLLECTORLAB_OUTPUT")
    return tmp_path


def run_module(*arguments):
    command = [sys.executable, "-m", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ)
    assert result.returncode == 0, result.stderr
    return result


def edit(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert old in text
    path.write_text(text.replace(old, new, 1), encoding="utf-8")


def load(path):
    return YAML(typ="safe").load(path)


def create_parameters_cell(source):
    return new_code_cell(source, metadata={"tags": ["parameters"]})


def write_notebook(path, *content):
    nbformat.write(new_notebook(cells=list(content)), path)


def extend(path, parameter, *sources):
    notebook = nbformat.read(path, 4)
    [cell] = find_parameter_cells(notebook).values()
    cell.source += f"\n{parameter}"
    notebook.cells += [new_code_cell(source) for source in sources]
    nbformat.write(notebook, path)


def read_study_files(study):
    files = [*study.glob("*.yaml"), *study.glob(".*.yaml"), *(study / "notebooks").iterdir()]
    return {path: path.read_bytes() for path in files}


@pytest.mark.slow
def test_new_parameters_and_outputs_appear_in_report(study, command):
    for chapter in list_chapters()[1:]:  # The unexecuted notebooks stand in for a slow run.
        file = get_notebook_name(chapter)
        (study / "reports").mkdir(exist_ok=True)
        shutil.copy(study / "notebooks" / file, study / "reports")
    assert command("study", "add", "mine").status == 0
    plot = "import matplotlib.pyplot as plt\nplt.plot([0, gain]);"
    say = "from IPython.display import Markdown\nMarkdown(f'{} has a gain of {{{}}}.')".format
    extend(study / "notebooks/15_mine.ipynb", "gain, cost = 1, 2", plot, say("Mine", "gain"))
    field_log = study / "notebooks/00_field_log.ipynb"
    extend(field_log, "gain: float = 1", plot, say("The log", "chapter.params.gain"))
    edit(study / "params.yaml", "mine:\n", "mine:\n  gain: 17\n")
    edit(study / "params.yaml", "field_log:\n", "field_log:\n  gain: 23\n")

    result = run_module("dvc", "repro", "field_log", "mine")
    assert "unknown parameter" not in result.stderr and "overrides" not in result.stderr
    run_module("dvc", "repro", "--single-item", "report")

    html = (study / "reports/report.html").read_text(encoding="utf-8")
    assert "Mine has a gain of 17." in html and "The log has a gain of 23." in html
    assert re.search(r">gain</td><td[^>]*>23</td>", html.partition('<section id="parameters">')[2])
    assert "starts at 0.8, and the heat loss is 3.5" in html
    assert html.partition('<section id="mine">')[2].partition("</section>")[0].count("<img") == 2
    assert len(list((study / "figures/mine").glob("*.png"))) == 2
    assert "figures/mine/" in (study / "figures/index.csv").read_text(encoding="utf-8")

    edit(study / "params.yaml", "gain: 17", "gian: 17")
    for step in (["run", "mine"], ["params"]):
        refused = command("study", *step)
        assert refused.status == 2 and "'gian'" in refused.err and "mean 'gain'" in refused.err
    assert read_chapter_parameters("mine")["gian"] == 17  # The notebook may be open and unsaved.


@pytest.mark.slow
def test_plain_papermill_sets_a_parameter(study):
    notebook = "notebooks/03_regression.ipynb"
    run_module("papermill", notebook, "out.ipynb", "-p", "hours_from_noon", "1")
    assert "noon = 1," in (study / "out.ipynb").read_text(encoding="utf-8")


@pytest.mark.parametrize("kind", ["installed", "clone", "block", "windows"])
def test_add_chapter_preserves_existing_yaml(study, kind):
    pipeline = study / "dvc.yaml"
    if kind == "clone":
        shutil.copy(ROOT / "dvc.yaml", pipeline)
    if kind == "block":
        pipeline.write_text(BLOCK_PIPELINE)
    if kind == "windows":
        pipeline.write_text(pipeline.read_text(), newline="\r\n")
    expected, before = load(pipeline), read_study_files(study)
    add_chapter("mine")

    actual = load(pipeline)
    stage, report = actual["stages"].pop("mine"), actual["stages"]["report"]
    assert stage["cmd"] == report["cmd"].partition("study report")[0] + "study run mine"
    assert stage["params"] == ["mine", "figure_format"]
    assert ("src/collectorlab/physics" in stage["deps"]) == (kind == "clone")
    outs = ["reports/15_mine.ipynb", "figures/mine", "data/processed/mine"]
    flags = {"cache": False, "persist": True}
    assert stage["outs"] == [{out: flags} for out in outs]
    report["deps"].remove("reports/15_mine.ipynb")
    actual["metrics"].remove("data/processed/mine/metrics.json")
    assert actual == expected
    comments = [line for line in before[pipeline].splitlines(keepends=True) if b"#" in line]
    assert all(line in pipeline.read_bytes() for line in comments)
    assert (study / "params.yaml").read_bytes().startswith(before[study / "params.yaml"])
    assert list_chapters()[-1] == "mine"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *((name, "is reserved") for name in ("fetch", "report", "rig", "format", "null")),
        ("My chapter", "as in 'my_chapter'"),
        ("../mine", "not a valid chapter name"),
        ("regression", "already a chapter"),
        ("draft", "3_draft.ipynb .* Rename it to 15_draft.ipynb"),
    ],
)
def test_add_chapter_rejects_invalid_name(study, name, message):
    write_notebook(study / "notebooks/3_draft.ipynb")
    before = read_study_files(study)
    with pytest.raises(InputError, match=message):
        add_chapter(name)
    assert read_study_files(study) == before


def test_add_chapter_requires_report_stage(study):
    edit(study / "dvc.yaml", "  report:", "  binder:")
    before = read_study_files(study)
    with pytest.raises(InputError, match="needs a stage `report`"):
        add_chapter("mine")
    assert read_study_files(study) == before


def test_add_chapter_leaves_existing_notebook_unchanged(study, command):
    path = study / "notebooks/20_mine.ipynb"
    write_notebook(
        path,
        create_parameters_cell("tilt: int = 30\nsite, span = 'Graz: 1', (1, 2)\nn = len(site)"),
    )
    assert "collectorlab study add mine" in command("study", "params").err
    before = path.read_bytes()
    add_chapter("mine")
    assert path.read_bytes() == before
    assert read_parameters()["mine"] == {"tilt": 30, "site": "Graz: 1"}
    assert command("study", "params").err == ""
    edit(study / "params.yaml", "Graz: 1", "Condat")
    with pytest.raises(InputError, match="computes n in its `parameters` cell, before"):
        check_chapters()


@pytest.mark.slow
def test_plain_notebook_creates_stage_outputs(study):
    write_notebook(study / "notebooks/20_bare.ipynb", new_code_cell("1 + 1"))
    add_chapter("bare")
    run_module("dvc", "repro", "bare")
    assert json.loads((study / "data/processed/bare/metrics.json").read_text()) == {}
    assert (study / "figures/bare").is_dir()


@pytest.mark.parametrize(
    "file", ["Untitled.ipynb", "3_x.ipynb", "12-my chapter.ipynb", "15_regression.ipynb"]
)
def test_misnamed_notebook_only_warns(study, command, file):
    expected = list_chapters()
    (study / "notebooks" / file).write_text("not even JSON")
    checked = command("study", "params")
    assert checked.status == 0 and f"{file} is left out" in checked.err and "Rename" in checked.err
    assert list_chapters() == expected
    assert get_notebook_name("regression") == "03_regression.ipynb"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ([new_code_cell("a = 1")], "has no cell with the tag"),
        (
            [create_parameters_cell("a = 1"), create_parameters_cell("b = 1")],
            "on cells 1 and 2. Merge",
        ),
        ([create_parameters_cell("a = 1\nb = = 2")], "line 2 of the `parameters` cell"),
        ([new_markdown_cell("a = 1", metadata={"tags": ["parameters"]})], "not a code cell"),
    ],
)
def test_invalid_parameters_cell_is_reported(study, content, message):
    write_notebook(study / "notebooks/15_mine.ipynb", *content)
    with pytest.raises(InputError, match=f"15_mine.ipynb.*{message}"):
        run_chapter("mine")


@pytest.mark.slow
def test_missing_default_key_is_reported(study):
    write_notebook(
        study / "notebooks/15_mine.ipynb", create_parameters_cell("tilt = defaults['tilt']")
    )
    with pytest.raises(InputError, match=r"mine\.tilt: this key is missing"):
        run_chapter("mine")


@pytest.mark.slow
def test_cell_error_reports_line(study, command):
    failing = new_code_cell("area = 0\nflux = 1 / area")
    write_notebook(study / "notebooks/15_mine.ipynb", create_parameters_cell(""), failing)
    ended = command("study", "run", "mine")
    assert ended.status == 2
    assert "at line 2, `flux = 1 / area`:\nZeroDivisionError" in ended.err


def test_cell_value_is_validated_by_schema(study, command):
    edit(study / "params.yaml", "  hold_temperature: 75", "  # hold_temperature: 75")
    edit(study / "notebooks/00_field_log.ipynb", "hold_temperature = 75", "hold_temperature = 60")
    assert command("study", "params").err == ""
    assert Chapter("field_log", {"hold_temperature": 60}).params.hold_temperature == 60
    with pytest.raises(InputError, match="less than or equal to 400"):
        Chapter("field_log", {"hold_temperature": 600})


def test_schema_defaults_fill_missing_keys(study, monkeypatch):
    class Longer(parameters.Reproduction):
        digits: int = 3

    class Later(Schema):
        rows: int = 4

    monkeypatch.setitem(parameters.SECTIONS, "reproduction", Longer)
    monkeypatch.setitem(parameters.SECTIONS, "later", Later)
    with (study / "params.yaml").open("a") as file:
        file.write("\nreproduction:\n  tolerance_factor: 1\n")
    assert read_parameters()["reproduction"] == {"tolerance_factor": 1}
    assert read_chapter_parameters("reproduction")["digits"] == 3
    assert read_chapter_parameters("later")["rows"] == 4

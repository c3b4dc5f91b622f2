"""The commands that write and edit a study's files: `new`, `study remove` and `study keep`."""

import json
import shutil

import nbformat
import pytest
from paths import LOGGERS, ROOT

from collectorlab.io.yaml import parse_yaml, read_yaml
from collectorlab.study.parameters import check_chapters
from collectorlab.study.scaffold import create_study
from collectorlab.study.thesis.sources import load_plan
from collectorlab.study.yaml_editing import delete_section, set_parameter

PLAIN_RIG = LOGGERS / "plain.yaml"
RIG_CHAPTERS = [
    "field_log", "stability", "linear_analysis", "regression", "bisected_day", "seasonality",
    "dynamic_model", "collector_test", "plant_report",
]  # fmt: skip


@pytest.fixture
def study(tmp_path, monkeypatch):
    create_study(tmp_path, PLAIN_RIG)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def read_files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def list_files(directory):
    return {path.relative_to(directory).as_posix() for path in read_files(directory)}


def append_to_parameters_cell(path, source):
    notebook = nbformat.read(path, 4)
    [cell] = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    cell.source += f"\n{source}"
    nbformat.write(notebook, path)


def assert_dependencies_exist(study):
    stages = read_yaml(study / "dvc.yaml")[0]["stages"].values()
    outputs = tuple(path for stage in stages for out in stage["outs"] for path in out)
    for path in (path for stage in stages for path in stage.get("deps", [])):
        assert path.startswith(("${", *outputs)) or (study / path).exists(), path


def test_rig_study_has_only_the_rig_chapters_and_their_data(study):
    assert [*read_yaml(study / "dvc.yaml")[0]["stages"]] == ["clean", *RIG_CHAPTERS, "report"]
    assert {name for name in list_files(study / "data") if "/published/" not in name} == {
        "raw/README.md", "raw/logs/README.md", "raw/logs/1/plain.csv", "raw/rigs/own.yaml",
        "raw/weather/README.md",
    }  # fmt: skip
    assert not [*study.glob("data/raw/published/ohio*"), *study.glob("data/raw/published/cal*")]
    assert_dependencies_exist(study)
    check_chapters()
    assert load_plan().title == "Solar collector study"
    notebooks = [nbformat.read(path, 4) for path in study.glob("notebooks/*")]
    assert len(notebooks) == len(RIG_CHAPTERS) + 1
    assert not any(cell.get("outputs") for notebook in notebooks for cell in notebook.cells)


def test_plain_study_has_every_notebook_and_rig(tmp_path):
    create_study(tmp_path)
    assert {"fhw.yaml", "condat.yaml", "tucson.yaml"} <= list_files(tmp_path / "data/raw/rigs")
    assert list_files(tmp_path / "data/raw/logs") == list_files(ROOT / "data/raw/logs")
    assert {*tmp_path.glob("notebooks/*")} == {
        tmp_path / "notebooks" / path.name for path in ROOT.glob("notebooks/*.ipynb")
    }
    assert_dependencies_exist(tmp_path)


@pytest.mark.parametrize("rig", [None, PLAIN_RIG])
def test_selected_chapter_brings_its_dependencies(tmp_path, monkeypatch, command, rig):
    assert create_study(tmp_path, rig, ["measured_machine"]) == [
        "solar_orc_year",
        "measured_machine",
    ]
    monkeypatch.chdir(tmp_path)
    assert_dependencies_exist(tmp_path)
    assert (tmp_path / "data/raw/rigs/fhw.yaml").exists() == (rig is None)
    assert command("study", "params").status == 0
    assert load_plan().appendices == []


@pytest.mark.parametrize(("names", "message"), [("regresion", "'regression'"), ("", "--chapters")])
def test_unknown_chapter_is_rejected_before_any_write(tmp_path, command, names, message):
    result = command("new", tmp_path / "study", "--chapters", names)
    assert result.status == 2 and message in result.err
    assert not any(tmp_path.iterdir())


def test_remove_deletes_entries_and_outputs_and_preserves_the_notebook(study, command):
    shutil.copy(ROOT / "dvc.lock", study)
    notebook = (study / "notebooks/08_dynamic_model.ipynb").read_bytes()
    outputs = ["figures/dynamic_model/a.png", "data/processed/dynamic_model/metrics.json"]
    outputs += ["reports/08_dynamic_model.ipynb", "figures/regression/a.png"]
    for name in outputs:
        (study / name).parent.mkdir(parents=True, exist_ok=True)
        (study / name).touch()
    (study / "thesis/abstract.md").write_text("It is {eval}`dynamic_model.rmse`.")
    result = command("study", "remove", "dynamic_model")
    assert "removed/dynamic_model" in result.out and "thesis/abstract.md still" in result.out
    assert (study / "removed/dynamic_model/08_dynamic_model.ipynb").read_bytes() == notebook
    assert [(study / name).exists() for name in outputs] == [False, False, False, True]
    for name in ("dvc.yaml", "params.yaml", "thesis.yaml"):
        assert "dynamic_model" not in json.dumps(read_yaml(study / name)[0])
    locked, expected = (read_yaml(root / "dvc.lock")[0]["stages"] for root in (study, ROOT))
    assert {*expected} - {*locked} == {"dynamic_model"}
    assert "# For `dvc plots show`" in (study / "dvc.yaml").read_text(encoding="utf-8")
    assert command("study", "params").status == 0


def test_remove_undoes_add_and_overwrites_no_backup(study, command):
    expected = {name: (study / name).read_bytes() for name in ("params.yaml", "dvc.yaml")}
    for _ in range(2):
        assert command("study", "add", "mine").status == 0
        assert command("study", "remove", "mine").status == 0
    assert {name: (study / name).read_bytes() for name in expected} == expected
    assert len([*study.glob("removed/*/*_mine.ipynb")]) == 2


@pytest.mark.parametrize(
    ("chapter", "old", "new", "message"),
    [
        ("stability", "notebooks/03_regression.ipynb", "data/processed/stability/a.csv", "a.csv"),
        ("stability", "[regression,", "[stability.days, regression,", "regression reads stab"),
        ("stabilty", "", "", "Did you mean 'stability'"),
        ("clean", "", "", "no chapter 'clean'"),
    ],
)
def test_refused_removal_changes_no_file(study, command, chapter, old, new, message):
    path = study / "dvc.yaml"
    path.write_text(path.read_text(encoding="utf-8").replace(old, new, 1), encoding="utf-8")
    expected = read_files(study)
    result = command("study", "remove", chapter)
    assert result.status == 2 and message in result.err
    assert read_files(study) == expected


def test_keep_changes_only_the_edited_lines(study, command):
    before = (study / "params.yaml").read_text(encoding="utf-8").splitlines()
    source = 'hours_from_noon = 1.5\nlimits = (1, 2)\nfigure_format = "pdf"\nratio = 1 / 3'
    append_to_parameters_cell(study / "notebooks/03_regression.ipynb", source)
    result = command("study", "keep", "regression")
    assert "regression.hours_from_noon: 2 -> 1.5" in result.out and "Skipped ratio" in result.out
    after = (study / "params.yaml").read_text(encoding="utf-8").splitlines()
    assert [line.partition("  #")[0] for line in after if line not in before] == [
        "figure_format: pdf",
        "  hours_from_noon: 1.5",
        "  limits: [1, 2]",
    ]
    assert len(after) == len(before) + 1
    assert "already matches" in command("study", "keep", "regression").out


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("hours_from_noon = 40", "regression.hours_from_noon"),
        ('rig = "data/raw/rigs/owm.yaml"', "Did you mean 'own.yaml'"),
        ('figure_format = "bmp"', "figure_format"),
        ("kelvin = ", "of the `parameters` cell"),
    ],
)
def test_keep_writes_nothing_if_a_value_is_invalid(study, command, source, message):
    append_to_parameters_cell(study / "notebooks/03_regression.ipynb", f"extra = 1\n{source}")
    expected = read_files(study)
    result = command("study", "keep", "regression")
    assert result.status == 2 and message in result.err
    assert read_files(study) == expected


@pytest.mark.parametrize(
    ("section", "expected"),
    [
        ("a:\n  x: 1  # in °C\n", "a:\n  x: [7]  # in °C\n"),
        ("a:\n  x:  # unset\n", "a:\n  x: [7]  # unset\n"),
        ("a:\n  x:\n  - 1\n  - 2\n", "a:\n  x: [7]\n"),
        ("a:\n    y: 1  # m\n", "a:\n    y: 1  # m\n    x: [7]\n"),
        ("a:  # empty\n", "a:  # empty\n  x: [7]\n"),
        ("a: {x: 1}\n", "a: {x: [7]}\n"),
    ],
)
def test_edits_preserve_comments_in_any_layout(section, expected):
    start, end = "rig: r  # é\n", "\n# About b.\nb:\n  x: 2\n"
    assert set_parameter(start + section + end, "a", "x", [7]) == start + expected + end
    assert delete_section(start + section + end, "a") == start + end


@pytest.mark.parametrize("value", ["heat ~ a:b + I(c**2) # d", "2017-05-19", "a\nb", 1e-7, None])
def test_value_survives_a_round_trip(value):
    assert parse_yaml(set_parameter("rig: r\n", "a", "x", value))["a"] == {"x": value}

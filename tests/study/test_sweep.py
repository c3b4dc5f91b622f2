"""A sweep of a small planted chapter, whose metric is known."""

import json

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

import collectorlab as lab
from collectorlab.study.scaffold import create_study
from collectorlab.study.sweep import parse_sweep_settings, plot_sweep

STORE = """import json
from collectorlab.study.paths import get_output_root
directory = get_output_root() / "data/processed/mine"
directory.mkdir(parents=True, exist_ok=True)
(directory / "metrics.json").write_text(json.dumps({"ratio": a / b}))"""


@pytest.fixture
def study(tmp_path, monkeypatch, command):
    create_study(directory := tmp_path / "study")
    monkeypatch.chdir(directory)
    cells = [new_code_cell("a = 6\nb = 1", metadata={"tags": ["parameters"]}), new_code_cell(STORE)]
    nbformat.write(new_notebook(cells=cells), directory / "notebooks/50_mine.ipynb")
    command("study", "add", "mine")
    return directory


def read_files(directory):
    return {path: path.is_file() and path.read_bytes() for path in directory.rglob("*")}


def test_settings_are_parsed_as_yaml():
    settings = ["a=1e-3,null,true", "b=[1,2],[]", "c=R1233zd(E),10:00"]
    expected = {"a": [0.001, None, True], "b": [[1, 2], []], "c": ["R1233zd(E)", "10:00"]}
    assert parse_sweep_settings(settings) == expected


def test_failed_run_does_not_stop_sweep(study, command):
    before = read_files(study)
    swept = command("study", "sweep", "mine", "b=0,3", "--json", "--plot", study.parent / "a.svg")
    failed, succeeded = json.loads(swept.out)["runs"]
    assert succeeded == {"parameters": {"b": 3}, "metrics": {"ratio": 2}, "error": None}
    assert "ZeroDivisionError" in failed["error"]
    assert swept.status != 0
    assert "Run 2 of 2: b=3" in swept.err
    assert (study.parent / "a.svg").is_file()
    assert read_files(study) == before


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ("evaporaton=80", "Did you mean 'evaporation'?"),
        ("cycle.expander=0.6,0.8", "collectorlab sweep SYSTEM cycle.expander="),
        ("evaporation=80,150", "supercritical"),
        ("evaporation=80,10", "below evaporation"),
        ("evaporation=", "one or more values"),
        ("evaporation", "KEY=V1,V2"),
        ("irradiances=[400", "cannot be read"),
        ("rig=none.yaml", "there is no file"),
    ],
)
def test_every_combination_is_checked_before_the_first_run(study, command, setting, reason):
    swept = command("study", "sweep", "orc_sizing", setting)
    assert swept.status != 0
    assert reason in swept.err
    assert "Run 1" not in swept.err


def test_string_is_rejected_as_value_list(study):
    with pytest.raises(lab.InputError, match="needs a list"):
        lab.sweep_chapter("orc_sizing", {"fluid": "R245fa"})


def test_plot_sweep_draws_line_per_series():
    runs = [
        {"parameters": {"kind": kind, "size": size}, "metrics": {"heat": size * factor}}
        for kind, factor in {"one": 1, "ten": 10}.items()
        for size in (2, 1)
    ]
    (ax,) = plot_sweep("mine", runs).axes
    drawn = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert drawn == {"kind=one": [[1, 1], [2, 2]], "kind=ten": [[1, 10], [2, 20]]}
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Size", "Heat")


def test_axis_label_includes_unit():
    runs = [{"parameters": {"evaporation": 80}, "metrics": {"heat": 1}}]
    assert plot_sweep("orc_sizing", runs).axes[0].get_xlabel() == "Evaporation (°C)"

"""Values that a log cannot show stay open in a draft, and a result that needs them is refused."""

import shutil
import sys

import pandas as pd
import pytest
from paths import DATA, LOGGERS, ROOT
from pytest import approx

from collectorlab import InputError, load_rig, read_log
from collectorlab.diagnostics.metrics import compute_net_heat

OLD_DRAFTS = DATA / "drafts_0.3"
HOME_LOG = ROOT / "data/raw/examples/simulated_controller.csv"
HOME_OPTIONS = ["--latitude", 36.1, "--longitude", -79.95, "--timezone", "UTC-05:00"]
HOME_OPTIONS += ["--area", 4, "--tilt", 35, "--azimuth", 180]
PLANT_VALUES = {
    "site.latitude": "47.05",
    "site.longitude": "15.44",
    "collector.area": "515.66",
    "collector.tilt": "30",
    "collector.azimuth": "180",
    "fluid": "{propylene_glycol: 0.4}",
    "logs.1.timezone": "UTC",
    "logs.1.columns.flow.unit": "L/min",
}


@pytest.fixture(autouse=True)
def enter_log_directory(tmp_path, monkeypatch):
    shutil.copy(LOGGERS / "plain.csv", tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def set_answers(monkeypatch):
    """Simulate a terminal that gives each question the next answer listed for its first word."""

    def set_answers(answers, piped_stream=None):
        for name in ("stdin", "stdout"):
            monkeypatch.setattr(getattr(sys, name), "isatty", lambda n=name: n != piped_stream)
        monkeypatch.setattr("builtins.input", lambda question: answers[question.split()[0]].pop(0))

    return set_answers


def test_bare_draft_loads_without_stand_ins(command):
    assert command("init", "plain.csv", "-o", "rig.yaml").status == 0
    rig = load_rig("rig.yaml")
    assert rig.open_keys == list(PLANT_VALUES)
    assert {rig.site.latitude, rig.collector.area, rig.collector.tilt, rig.fluid} == {None}


@pytest.mark.parametrize("arguments", [["read"], ["fit"], ["check"], ["report", "--json"]])
@pytest.mark.parametrize("version", ["current", "0.3"])
def test_refusal_names_all_open_keys(version, arguments, command):
    command("init", "plain.csv", "-o", "rig.yaml")
    if version == "0.3":
        shutil.copy(OLD_DRAFTS / "bare.yaml", "rig.yaml")
    result = command(*arguments, "rig.yaml")
    assert (result.status, result.out) == (2, "")
    assert f": {', '.join(PLANT_VALUES)}. " in result.err


def test_completed_draft_gives_heat_of_reference_rig(command, tmp_path):
    text = command("init", "plain.csv").out
    for value in PLANT_VALUES.values():
        text = text.replace(": OPEN", f": {value}", 1)
    (tmp_path / "rig.yaml").write_text(text, encoding="utf-8")
    reference = load_rig(LOGGERS / "plain.yaml").changed(fluid={"propylene_glycol": 0.4})
    assert compute_net_heat(read_log("rig.yaml")) == approx(compute_net_heat(read_log(reference)))


@pytest.mark.parametrize("version", ["current", "0.3"])
def test_changed_closes_only_given_keys(version, command):
    command("init", "plain.csv", "-o", "rig.yaml")
    rig = load_rig(OLD_DRAFTS / "bare.yaml" if version == "0.3" else "rig.yaml")
    changed = rig.changed(name="Roof").changed(site={"latitude": 45}, fluid="water")
    assert set(PLANT_VALUES) - set(changed.open_keys) == {"site.latitude", "fluid"}
    with pytest.raises(InputError, match=r"still open.*: fluid"):
        _ = rig.liquid


def test_stand_in_is_closed_by_editing_value_or_deleting_mark(tmp_path):
    assert load_rig(OLD_DRAFTS / "bare.yaml").site.latitude == 45
    text = (OLD_DRAFTS / "bare.yaml").read_text(encoding="utf-8")
    text = text.replace("area: 1 ", "area: 12 ").replace("tilt: 30  # GUESS", "tilt: 30  #")
    (tmp_path / "rig.yaml").write_text(text, encoding="utf-8", newline="\r\n")
    closed = set(PLANT_VALUES) - set(load_rig("rig.yaml").open_keys)
    assert closed == {"collector.area", "collector.tilt"}


def test_start_and_unit_of_elapsed_time_stay_open(command, tmp_path):
    (tmp_path / "elapsed.csv").write_text("Time,T_in\n0,20.5\n10,21.5\n20,22.5\n")
    command("init", "elapsed.csv", "-o", "rig.yaml")
    for path in ("rig.yaml", OLD_DRAFTS / "elapsed.yaml"):
        assert load_rig(path).open_keys[-2:] == ["logs.1.time.start", "logs.1.time.unit"]


@pytest.mark.parametrize("version", ["current", "0.3"])
def test_home_report_needs_no_fluid(version, command, tmp_path):
    shutil.copy(HOME_LOG, tmp_path)
    command("init", HOME_LOG.name, *HOME_OPTIONS, "-o", "home.yaml")
    if version == "0.3":
        shutil.copy(OLD_DRAFTS / "home.yaml", tmp_path)
    assert load_rig("home.yaml").open_keys == ["fluid"]
    result = command("report", "home.yaml", "-o", "home.html")
    assert result.status == 0 and "fluid" not in result.err
    assert ">Fluid<" not in (tmp_path / "home.html").read_text(encoding="utf-8")


def test_home_flow_is_omitted_while_fluid_is_open(command):
    rows = pd.DataFrame(
        {"Collector": [40.5, 60.5, 50.5], "Tank": [30.5, 31.5, 32.5], "Pump": [0, 100, 100]},
        pd.date_range("2024-06-18 12:00", periods=3, freq="min"),
    )
    rows.assign(**{"Flow (L/min)": [0, 3.1, 3.2]}).to_csv("home.csv", index_label="Time")
    command("init", "home.csv", *HOME_OPTIONS, "-o", "home.yaml")
    log = read_log("home.yaml")
    assert not log.has("mass_flow") and "flow_not_read" in [d.code for d in log.report.diagnostics]
    assert read_log(load_rig("home.yaml").changed(fluid="water")).has("mass_flow")
    with pytest.raises(InputError, match="still open"):
        _ = log.rig.liquid


@pytest.mark.parametrize(
    "text", ["propylene_glycol:0.4", "{propylene_glycol: 0.4}", "Propylene glycol 40 %"]
)
def test_fluid_option_takes_glycol(text, command):
    command("init", "plain.csv", "--fluid", text, "-o", "rig.yaml")
    assert load_rig("rig.yaml").fluid.propylene_glycol == 0.4


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("--fluid", "propylene_glycol:40"),
        ("--fluid", "watr"),
        ("--flow-unit", "degC"),
        ("--latitude", "95"),
        ("--area", "nan"),
        ("--timezone", "Vienna"),
    ],
)
def test_invalid_option_writes_no_draft(option, value, command, tmp_path):
    assert command("init", "plain.csv", option, value, "-o", "rig.yaml").status == 2
    assert not (tmp_path / "rig.yaml").exists()


def test_terminal_prompts_for_open_values(command, set_answers):
    answers = {"latitude": ["north", "95", "47.05"], "longitude": ["15.44"], "tilt": [""]}
    answers |= {"azimuth": ["180"], "fluid": ["water"], "timezone": ["UTC"], "flow_unit": ["gpm"]}
    set_answers(answers)
    result = command("init", "plain.csv", "--area", 4, "-o", "rig.yaml")
    rig = load_rig("rig.yaml")
    assert not any(answers.values()) and result.err.count("is invalid") == 2
    assert rig.open_keys == ["collector.tilt"]
    assert (rig.site.latitude, rig.logs[0].columns["flow"].unit) == (47.05, "gpm")


@pytest.mark.parametrize("piped_stream", ["stdin", "stdout"])
def test_piped_init_does_not_prompt(piped_stream, command, set_answers):
    set_answers({}, piped_stream)
    assert command("init", "plain.csv").out.count(": OPEN") == len(PLANT_VALUES)

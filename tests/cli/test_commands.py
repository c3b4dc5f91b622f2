"""The commands: their results, and their answer to bad input."""

import json
import subprocess
import sys

import pandas as pd
import pytest
from paths import LOGGERS, OHIO, RAW
from pytest import approx

import collectorlab as lab

CYCLE = ["cycle", "--fluid", "Isobutane", "--condensation", 15, "--expander", 0.8, "--pump", 0.8]


def test_help_imports_no_scientific_library():
    run = [sys.executable, "-X", "importtime", "-m", "collectorlab", "--help"]
    result = subprocess.run(run, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported and "simulate" in result.stdout
    assert not imported & {"numpy", "pandas", "scipy", "pvlib", "CoolProp", "matplotlib", "pyarrow"}


def test_init_read_fit_workflow(plain, command):
    site = ["--latitude", 47.047201, "--longitude", 15.436428, "--timezone", "UTC"]
    collector = ["--area", 515.66, "--tilt", 30, "--azimuth", 180]
    flow = ["--fluid", "propylene_glycol:0.4", "--flow-unit", "L/min"]
    assert command("init", "plain.csv", *site, *collector, *flow, "-o", "rig.yaml").status == 0
    assert command("read", "rig.yaml", "-o", "clean.csv").status == 0
    clean = pd.read_csv("clean.csv")
    assert (clean["time"][0], clean["temp_in"][0]) == ("2017-05-19T09:00:00+00:00", 66.15)
    result = command("fit", "rig.yaml", "--model", "hw2", "--json", "--plot", "fit.svg")
    assert {"FR", "UL", "intercept"} == set(json.loads(result.out)["parameters"])
    assert "still a draft" in result.err and "<svg" in (plain / "fit.svg").read_text()


@pytest.mark.parametrize(
    "model", ["hw1", "hw2", "av2", "lm2", "steady", "quasi-dynamic", "dynamic"]
)
def test_saved_fit_predicts_without_outlet_column(plain, command, model):
    result = command("fit", "plain.yaml", "--model", model, "-o", "fit.json", "--json")
    saved = json.loads(result.out)
    assert saved == json.loads((plain / "fit.json").read_text())
    assert {"format", "model", "rows", "rmse", "warnings"} <= set(saved)
    assert all(p["low"] <= p["value"] <= p["high"] for p in saved["parameters"].values())
    rows = pd.read_csv("plain.csv")
    rows.assign(T_out=None).to_csv("blind.csv", index=False)
    assert command("predict", "plain.yaml", "fit.json", "blind.csv", "-o", "out.csv").status == 0
    predicted = pd.read_csv("out.csv")
    assert list(predicted)[:5] == ["time", "temp_out", "heat", "warm_up", "outside"]
    # The measured outlet, which rises about 28 K.
    assert (predicted["temp_out"] - rows["T_out"]).abs().median() < 0.5


def test_check_json_keys(plain, command):
    certificate = "azimuth: 180, certificate: {eta0b: 0.745, a1: 2.067, a2: 0.009}"
    (rig := plain / "plain.yaml").write_text(rig.read_text().replace("azimuth: 180", certificate))
    output = json.loads(command("check", rig, "--json", "--formula", 1, "--plot", "check.png").out)
    assert output["ratio"] == approx(output["measured"] / output["estimated"])
    assert 1 <= output["hours"] <= 4 and (plain / "check.png").exists()


def test_cycle_matches_tespy(command):
    output = json.loads(command(*CYCLE, "--evaporation", 90, "--json").out)
    assert [output["efficiency"], output["pressure_high"]] == approx([0.12914748, 16.419603])


def test_simulate_conserves_energy(command):
    output = json.loads(command("simulate", OHIO, "--json").out)
    parts = ("heat_to_cycle", "heat_to_home", "heat_lost", "heat_stored")
    assert sum(output[name] for name in parts) == approx(output["heat_collected"])
    assert 0 < output["best_day"] < output["electricity"] and output["irradiation"] > 1000


def test_trough_escapes_spreadsheet_formula(plain, command):
    points = pd.read_csv(RAW / "published/ls2_cermet.csv")[:2].assign(remark="=1+1")
    points.to_csv("points.csv", index=False)
    assert command("trough", RAW / "troughs/ls2.yaml", "points.csv", "-o", "out.csv").status == 0
    output = pd.read_csv("out.csv")
    assert list(output["temp_out"]) == approx(list(points["temp_out"]), abs=0.5)
    assert list(output["remark"]) == ["'=1+1"] * 2


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("plain.csv", None, b"", "plain.csv is empty"),
        ("plain.csv", None, b"\x89PNG\r\n\x1a\n" + bytes(99), "a PNG image"),
        ("plain.csv", b"T_out", b"T_ou", "no column 'T_out'. Did you mean 'T_ou'?"),
        ("plain.yaml", b"L/min", b"buckets", "the unit 'buckets' is unknown"),
        ("plain.yaml", b"T_in, unit: degC", b"T_in, unit: K", "As K that makes -207"),
        ("plain.yaml", b"tilt", b"tilit", "line 3, collector: the key 'tilit' is unknown"),
        ("plain.yaml", b"  timezone: UTC\n", b"", "Set `timezone`"),
        ("plain.yaml", b"515.66", b"-2", "collector.area: -2 is invalid"),
        ("plain.yaml", b"plain.csv", b"gone*.csv", "No file matches"),
    ],
)
@pytest.mark.parametrize("name", ["read", "fit"])
def test_invalid_input_exits_2_and_preserves_output(plain, command, name, file, old, new, message):
    (plain / file).write_bytes((plain / file).read_bytes().replace(old, new) if old else new)
    (plain / "out").write_text("earlier work")
    result = command(name, "plain.yaml", "-o", "out")
    assert (result.status, result.out) == (2, "") and message in result.err
    assert (plain / "out").read_text() == "earlier work"
    assert len(list(plain.iterdir())) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["read", "plain.yaml", "-o", "plain.csv"], "one of the inputs"),
        (["init", "plain.csv", "-o", "plain.yaml"], "a draft would replace it"),
        (["fit", "plain.yaml", "--model", "dinamic"], "Did you mean 'dynamic'?"),
        (["fit", "plain.yaml", "--model", "hw2", "--irradiance", "ghi"], "needs ghi"),
        (["predict", "plain.yaml", "plain.csv"], "not a saved fit"),
        (["check", "plain.yaml"], "needs `collector.certificate`"),
        ([*CYCLE, "--evaporation", 150], "supercritical"),
        (["simulate", OHIO, "--weather", "plain.csv"], "not a TMY3"),
        (["trough", RAW / "troughs/ls2.yaml", "plain.csv"], "'dni'"),
        (["new", "."], "not an empty directory"),
    ],
)
def test_invalid_arguments_report_cause(plain, command, arguments, message):
    result = command(*arguments)
    assert result.status == 2 and message in result.err
    assert all(p.read_bytes() == (LOGGERS / p.name).read_bytes() for p in plain.iterdir())


def test_init_quotes_yaml_syntax_in_column_name(plain, command):
    column_name = "T_in}, x: !!python/name:os.system #"
    pd.read_csv("plain.csv").rename(columns={"T_in": column_name}).to_csv("odd.csv", index=False)
    command("init", "odd.csv", "-o", "odd.yaml")
    assert lab.load_rig("odd.yaml").logs[0].columns["temp_in"].column == column_name


def test_predict_reports_flags_and_both_scores(plain, command):
    command("fit", "plain.yaml", "--model", "hw2", "-o", "fit.json")
    rows = pd.read_csv("plain.csv")
    rows.assign(T_in=rows["T_in"] - 30, T_out=rows["T_out"] - 30).to_csv("cold.csv", index=False)
    result = command("predict", "plain.yaml", "fit.json", "cold.csv", "--rows", "all", "--json")
    output = json.loads(result.out)
    assert output["outside"]["temperature"] > 0.9 * len(rows) and output["outside"]["sun"] == 0
    assert "of the predicted heat" in result.err
    assert output["score"] == output["scores"]["pump_on"] and output["score"]["heat_share"] == 1
    assert "running rows" in command("predict", "plain.yaml", "fit.json").out
    assert "Choose running" in command("predict", "plain.yaml", "fit.json", "--rows", "some").err

"""The `datasheet` command: its JSON keys, its outputs, and its errors."""

import json
import shutil

import pandas as pd
import pytest
from paths import RAW
from pytest import approx

import collectorlab as lab

POINTS = RAW / "published" / "fraunhofer_points.csv"


def test_fraunhofer_points_give_the_printed_curve(command):
    output = command("datasheet", POINTS, "--area", 0.936, "--kind", "tubes", "--json").out
    result = json.loads(output)
    assert (result["periods"]["accepted"], result["periods"]["rejected"]) == (27, {})
    assert {"name", "required", "observed", "satisfied"} <= result["coverage"][0].keys()
    assert result["yields"][0].keys() == {"site", "temperature", "value", "low", "high"}
    power = pd.DataFrame(result["power"]).query("sky == 'blue' and temp_excess <= 80")
    expected = 734 - 1.529 * power["temp_excess"] - 0.0166 * power["temp_excess"] ** 2
    assert power["value"].to_numpy() == approx(expected.to_numpy(), abs=12)


def test_log_gives_sheet_periods_and_fit(plain, command):
    outputs = ["-o", "sheet.html", "--periods", "periods.csv", "--save-fit", "fit.json"]
    result = command("datasheet", "plain.yaml", "--fix", "a2=0.01", *outputs)
    assert result.status == 0 and "Yield at 50 °C" in result.out
    assert {"start", "accepted", "reason", "residual"} <= set(pd.read_csv("periods.csv"))
    assert lab.load_fit("fit.json").values["a2"] == 0.01
    assert "<html" in (plain / "sheet.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["points.csv"], "--area"),
        (["points.csv", "--area", 0.936, "--model", "dynamic"], "must be steady"),
        (["points.csv", "--area", 0.936, "--periods", "points.csv"], "one of the inputs"),
        (["points.csv", "plain.csv", "--area", 1], "need a rig file"),
        (["plain.yaml", "--periods", "plain.csv"], "one of the inputs"),
        (["plain.yaml", "--periods", "out", "--save-fit", "out"], "different files"),
        (["plain.yaml", "--area", 2], "are for points"),
        (["plain.yaml", "--model", "hw2"], "cannot evaluate"),
        (["plain.yaml", "-o", "sheet.docx"], ".html or .pdf"),
    ],
)
def test_invalid_arguments_are_rejected(plain, command, arguments, expected):
    shutil.copy(POINTS, "points.csv")
    result = command("datasheet", *arguments)
    assert result.status == 2 and expected in result.err

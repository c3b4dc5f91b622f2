"""Totals over valid samples, against simulated logs with a known heat and pump time."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml
from paths import DATA
from pytest import approx

import collectorlab as lab
from collectorlab.diagnostics.totals import HeatTotals
from collectorlab.reports.summary import build_summary_page

CASES = DATA / "cases"
TRUE_HEAT, TRUE_PUMP_HOURS = 715, 63.5  # kWh and hours, from the simulations of the cases.


def read_case(name):
    """Return a case's rig as a dictionary, and its log file as a frame."""
    rig = yaml.safe_load((CASES / name / "rig.yaml").read_text())
    return rig, pd.read_csv(CASES / name / rig["logs"][0]["files"])


def read_fault_free_case():
    rig, frame = read_case("suspect_flow_in_total")
    frame.loc[frame["time"].between("2022-06-10", "2022-06-12"), "flow"] /= 10
    return rig, frame


def integrate_heat(frame):
    return (frame["flow"] * 4.18 * (frame["temp_out"] - frame["temp_in"])).sum() / 6


def read_log(rig, frame):
    return lab.read_log(lab.Rig.model_validate(rig), frame)


@pytest.mark.parametrize(
    ("case", "logged"),
    [
        ("suspect_flow_in_total", 2014),
        ("excluded_flow_in_total", 2014),
        ("error_code_samples", 840),
    ],
)
def test_valid_and_estimated_heat_sum_to_true_heat(command, case, logged):
    result = json.loads(command("read", CASES / case / "rig.yaml", "--json").out)
    assert result["heat_logged"] == approx(logged, abs=1)
    assert result["heat_estimated"] > 0
    assert result["net_heat"] + result["heat_estimated"] == approx(TRUE_HEAT, rel=0.02)


def test_report_omits_excluded_days_from_every_total():
    _, frame = read_fault_free_case()
    expected = integrate_heat(frame[~frame["time"].between("2022-06-10", "2022-06-12")])
    assessment = lab.plant_report(CASES / "excluded_flow_in_total/rig.yaml")
    result, months = assessment.as_dict(), assessment.account.by_month
    assert result["heat"] == approx(expected) == months["heat"].sum()
    assert result["heat_estimated"] == approx(months["heat_estimated"].sum())
    assert sum(result["losses"].values()) == approx(result["expected"] - result["heat"])
    assert result["expected"] == approx(expected, rel=0.1)
    dates = [["2022-06-06", "2022-06-09"], ["2022-06-12", "2022-06-15"]]
    assert result["periods"]["heat"]["dates"] == dates


@pytest.mark.parametrize("day", ["2022-06-06", "2022-06-09", "2022-06-12", "2022-06-15"])
def test_estimate_recovers_a_day_without_outlet_readings(day):
    rig, frame = read_fault_free_case()
    is_missing = frame["time"].str.startswith(day)
    log = read_log(rig, frame.assign(temp_out=frame["temp_out"].mask(is_missing)))
    totals = HeatTotals.from_log(log)
    assert totals.valid == approx(integrate_heat(frame[~is_missing]))
    assert totals.estimated == approx(integrate_heat(frame[is_missing]), rel=0.1)


def test_heat_is_not_estimated_without_valid_samples():
    rig, frame = read_fault_free_case()
    totals = HeatTotals.from_log(read_log(rig | {"exclude": [{"from": "2022-01-01"}]}, frame))
    assert (totals.valid, totals.estimated, totals.coverage) == (0, None, None)
    assert totals.logged == approx(TRUE_HEAT, abs=1)


@pytest.mark.parametrize(
    ("standby", "scale", "unit"),
    [([2], 1, "%"), ([7], 1, None), ([0, 2, 3], 1, "%"), ([5], 0.1, None), ([2], 40, None)],
)
def test_standby_level_is_not_running(standby, scale, unit):
    rig, frame = read_case("pwm_standby_duty_cycle")
    rig["logs"][0]["columns"]["pump"]["unit"] = unit
    signal = frame["pump_pwm"].mask(frame["pump_pwm"] == 2, np.resize(standby, len(frame)))
    result = lab.plant_report(read_log(rig, frame.assign(pump_pwm=signal * scale))).as_dict()
    assert result["operation"]["pump_hours"] == approx(TRUE_PUMP_HOURS, abs=0.3)
    assert "fault" not in {finding["verdict"] for finding in result["findings"]}


@pytest.mark.parametrize("flow", [{"value": 3}, {"column": "pump_pwm"}])
def test_flow_from_pump_signal_is_zero_in_standby(flow):
    rig, frame = read_case("pwm_standby_duty_cycle")
    rig["logs"][0]["columns"]["flow"] = flow | {"unit": "L/h"}
    assert list(read_log(rig, frame).table["mass_flow"] > 0) == list(frame["pump_pwm"] > 2)


def test_inverted_signal_is_refused_until_calibrated():
    rig, frame = read_case("pwm_standby_duty_cycle")
    inverted = frame.assign(pump_pwm=100 - frame["pump_pwm"])
    with pytest.raises(lab.InputError, match="calibration"):
        read_log(rig, inverted)
    rig["logs"][0]["columns"]["pump"]["calibration"] = {"linear": {"slope": -1, "offset": 100}}
    assert list(read_log(rig, inverted).table["pump"] > 0) == list(frame["pump_pwm"] > 2)


def test_minimum_speed_all_night_is_running():
    rig, frame = read_case("pwm_standby_duty_cycle")
    log = read_log(rig, frame.assign(pump_pwm=frame["pump_pwm"].clip(lower=20)))
    assert (log.table["pump"] > 0).all()


def test_each_total_covers_the_days_of_its_own_sensor():
    assessment = lab.plant_report(CASES / "purged_binary_sensor/rig.yaml")
    periods = assessment.as_dict()["periods"]
    for name in ("pump_hours", "starts", "tank_heat_estimate"):
        assert periods[name]["dates"] == [["2024-06-13", "2024-06-16"]]
    assert periods["stagnation_days"]["days"] == 14
    warnings = {item.code: item.columns for item in assessment.log.report.diagnostics}
    assert warnings["pump_coverage"] == ("pump",)
    assert "on 4 days from 13 June 2024" in build_summary_page(assessment)[1].text

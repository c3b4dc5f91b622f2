"""A tank's loss and solar heat, against analytic tanks and the truth of simulated homes."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from synthetic_home import simulate_home

import collectorlab as lab
from collectorlab.diagnostics.tank import assess_tank
from collectorlab.rendering.html import render_html_fragment
from collectorlab.reports.home import build_tank_section
from collectorlab.reports.plant import assess_plant
from collectorlab.reports.summary import build_summary_page


@pytest.fixture(scope="module")
def home():
    return simulate_home(3, start="2021-05-01", days=28, minutes=5, room=18.0)


def render_text(blocks):
    return " ".join(re.sub(r"<[^>]+>", " ", render_html_fragment(blocks)).split())


def assess_frame(home, frame):
    return assess_tank(lab.read_log(home.rig, frame))


@pytest.mark.parametrize(("minutes", "resolution"), [(1, 0.1), (15, 0.1), (5, 1.0)])
def test_exponential_cooling_gives_time_constant(home, minutes, resolution):
    """Newton's law, with a time constant of 120 h and a room that is not the assumed one."""
    times = pd.date_range("2021-01-01", "2021-01-15", freq=f"{minutes}min", tz="UTC")
    exact = 14 + 70 * np.exp(-np.arange(len(times)) * minutes / 60 / 120)
    logged = np.round(exact / resolution) * resolution
    result = assess_frame(home, pd.DataFrame({"temp_tank_top": logged, "pump": 0.0}, times))
    assert result.cooling.low < 1 / 120 / 3600 < result.cooling.high
    if resolution < 1:
        assert result.as_dict()["time_constant"] == pytest.approx(120, rel=0.05)
    assert "only the top" in result.missing["heat_estimate"]


def test_simulated_loss_and_heat_are_recovered(home):
    result = assess_tank(home.log()).as_dict()
    assert result["loss"] == pytest.approx(home.loss, rel=0.15)
    low, high = result["heat_estimate"].values()
    assert low < home.solar_heat < high < 2.2 * low


def test_backup_heat_is_excluded_from_solar_heat():
    design = {"backup": 58.0, "backup_hours": (10, 16), "area": 1.5, "volume": 300.0}
    home = simulate_home(3, start="2021-03-01", days=28, hot_water=250.0, **design)
    assert home.truth["backup"].sum() > home.truth["solar"].sum()
    heat = assess_tank(home.log()).heat
    assert heat.low < home.solar_heat < heat.high


def test_heat_bounds_hold_with_broken_sensor(home):
    frame = home.frame.copy()
    frame.loc["2021-05-05":"2021-05-20", "temp_tank_bottom"] = 888.8
    heat = assess_frame(home, frame).heat
    assert heat.low < home.solar_heat < heat.high


def test_short_log_reports_requirements(home):
    result = assess_frame(home, home.frame.iloc[:20])
    assert "needs 3 nights" in result.missing["loss"]
    assert "needs 10 hours" in result.missing["heat_estimate"]


def test_report_labels_heat_as_estimate(home):
    result = assess_plant(home.log())
    printed = json.loads(json.dumps(result.as_dict(), allow_nan=False))
    assert printed["heat"] is None and printed["tank"]["heat_estimate"]["low"] > 0
    for blocks in (build_summary_page(result), build_tank_section(result)):
        assert "is no measurement" in render_text(blocks) and "W/K" in render_text(blocks)


def test_loss_coefficient_and_heat_require_volume(home):
    result = assess_plant(replace(home.log(), rig=home.rig.changed(tank=None)))
    printed = result.as_dict()["tank"]
    assert printed["loss"] is printed["heat_estimate"] is None and printed["time_constant"] > 0
    assert "W/K" not in render_text(build_tank_section(result))
    assert "needs the tank's volume" in printed["missing"]["heat_estimate"]


@pytest.mark.parametrize(
    "flow",
    [
        {"value": 3, "unit": "kg/min"},
        {"column": "on", "unit": "kg/min", "calibration": {"linear": {"slope": 3}}},
    ],
)
def test_constant_flow_applies_only_while_pump_runs(home, flow):
    """3 kg/min × 4,000 J/kg K × 5 K is 1 kW."""
    frame = home.frame.assign(on=1.0 * (home.frame["pump"] > 0), temp_in=home.frame.iloc[:, 1])
    frame = frame.assign(temp_out=frame["temp_in"] + 5).reset_index()
    columns = {name: {"column": name, "unit": "degC"} for name in ("temp_in", "temp_out")}
    columns |= {"flow": flow, "pump": {"column": "pump"}}
    fluid = {"propylene_glycol": None, "density": 1000, "heat_capacity": 4000}
    rig = home.rig.changed(fluid=fluid, logs=[{"time": "time", "columns": columns}])
    result = assess_plant(lab.read_log(rig, frame))
    assert result.heat == pytest.approx(frame["on"].sum() / 12, rel=1e-3)
    assert "at the stated flow" in render_text(build_summary_page(result))
    assert not any("runs into the night" in text for text in result.log.report.warnings)

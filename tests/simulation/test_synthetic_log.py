"""Synthetic logs. Expected values are the true rating, or an energy balance."""

import json

import numpy as np
import pandas as pd
import pytest
from paths import DATA, ROOT
from pytest import approx

import collectorlab as lab
from collectorlab.simulation.synthetic_log import DEFAULT_SENSOR_ERRORS
from collectorlab.weather.minute_series import resample_to_minutes

SYSTEM = DATA / "format_1_additions/system_logged.yaml"
SITE = {"latitude": 32.2, "longitude": -111}
NO_ERRORS = {name: {"noise": 0, "bias": 0} for name in DEFAULT_SENSOR_ERRORS}
CLEAR = lab.clear_days(SITE, ["2011-10-08"], utc_offset=-7, hours=(9, 15))


def simulate_clear_day(system=SYSTEM, weather=CLEAR, errors=NO_ERRORS, **options):
    return lab.simulate_log(system, weather, site=SITE, errors=errors, **options).table


def test_three_weeks_recover_rating_without_change_points(tmp_path, command):
    command("simulate", SYSTEM, "--log", tmp_path, "--start", "06-01", "--days", 21)
    log = lab.read_log(tmp_path / "rig.yaml")
    assert len(log.table) == 21 * 1440
    assert log.report.warnings == []
    fitted = lab.fit(log, "dynamic")
    assert fitted.values["eta0b"] == approx(0.75, rel=0.03)
    assert fitted.values["a1"] == approx(3.5, rel=0.2)
    assert "simulated" in fitted.rig
    assert lab.plant_report(log).as_dict()["changes"] == []
    assert json.loads(command("read", tmp_path / "rig.yaml", "--json").out)["simulated"] is True


def test_minute_weather_preserves_hourly_means():
    year = lab.read_weather()
    result = resample_to_minutes(year, "12-30", 4)
    hours = pd.concat([year.table.iloc[-48:], year.table.iloc[:48]])[list(result)]
    assert result.to_numpy().reshape(-1, 60, 4).mean(axis=1) == approx(hours.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("exchanger", [1, 0.6])
def test_lossless_loop_stores_all_heat(exchanger):
    system = lab.load_system(SYSTEM).changed(
        loop={"pipe_loss": 0, "pipe_capacity": 0, "exchanger": exchanger},
        tank={"loss": 0, "layers": 1},
        home={"hot_water": 0},
    )
    table = simulate_clear_day(system, pump_hours=(9, 15), temp_tank=20)
    stored = 300 * 4190 * (table["temp_tank_top"].iloc[-1] - 20)
    assert np.trapezoid(table["heat"]) * 60 * 5 == approx(stored, rel=0.002)


def test_once_through_inlet_equals_mains_plus_bias():
    system = lab.load_system(SYSTEM).changed(loop={"pipe_loss": 0})
    errors = NO_ERRORS | {"temp_in": {"noise": 0, "bias": 0.3}}
    table = simulate_clear_day(
        system, errors=errors, once_through=True, temp_mains=15, pump_hours=(9, 15)
    )
    assert table["temp_in"].to_numpy() == approx(15.3)


def test_tank_limit_causes_stagnation():
    table = simulate_clear_day(temp_tank=85)
    assert table["temp_tank_top"].max() < 91
    assert table["temp_absorber"].max() > 120


def test_seed_reproduces_sensor_errors():
    first, again, other = (simulate_clear_day(errors={}, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"errors": {"ghi": {"bias": 2}}}, "fractions"),
        ({"errors": {"temp_inn": {}}}, "temp_in"),
        ({"weather": CLEAR.assign(temp_air=293)}, "row 2011-10-08 09:00.*temp_air"),
        ({"weather": CLEAR.iloc[::5]}, "a row a minute"),
        ({"pump_hours": (15, 9)}, "pump_hours"),
        ({"system": DATA / "format_1_additions/system_machine.yaml"}, "cycle"),
    ],
)
def test_invalid_input_error_names_cause(options, cause):
    with pytest.raises(lab.InputError, match=cause):
        simulate_clear_day(**options)


def test_measured_log_is_not_overwritten(tmp_path):
    (tmp_path / "log.csv").write_text("mine")
    with pytest.raises(lab.InputError, match="would be lost"):
        simulate_clear_day(folder=tmp_path)
    assert (tmp_path / "log.csv").read_text() == "mine"


def test_frozen_controller_rig_reads():
    rig = lab.load_rig(DATA / "format_1_additions/rig_controller.yaml")
    assert (rig.name, rig.tank.volume) == ("Roof heater (simulated)", 300)
    times = pd.date_range("2021-06-01 16:00Z", periods=3, freq="min")
    frame = pd.DataFrame(
        {"time": times, "S1": 130, "S2": 20, "S3": 40, "S4": 60, "R1": [0, 30, 100]}
    )
    log = lab.read_log(rig, frame)
    assert log.table["pump"].tolist() == [0, 30, 100]
    assert log.table["temp_absorber"].tolist() == [130] * 3


@pytest.mark.slow
def test_report_accepts_fit_of_fault_free_heater(tmp_path, command):
    heater, directory = str(ROOT / "data/raw/systems/water_heater.yaml"), str(tmp_path)
    assert command("simulate", heater, "--log", directory).status == 0
    result = lab.plant_report(lab.read_log(tmp_path / "rig.yaml"), tmp_path / "report.html")
    assert result.misfit is None
    assert result.fitted.values["a1"] == approx(
        lab.load_system(heater).collector.rating.a1, rel=0.1
    )


def test_inlet_set_points_repeat_by_day(tmp_path, command):
    accuracy_file = tmp_path / "accuracy.yaml"
    accuracy_file.write_text("temperature: 0.05\n")
    options = "--days", 3, "--temp-in", "20,70", "--accuracy", accuracy_file
    command("simulate", SYSTEM, "--log", tmp_path / "test", *options)
    log = lab.read_log(tmp_path / "test/rig.yaml")
    running = log.table[log.table.pump > 0]
    assert len(running) == 3 * (9 * 60 + 1)
    assert running.temp_in.groupby(running.index.date).median().tolist() == approx(
        [20, 70, 20], abs=0.3
    )
    assert running.mass_flow.mean() / log.rig.collector.area == approx(0.02, rel=0.03)
    assert log.rig.accuracy.temperature == 0.05
    assert "temp_tank_top" not in log.table


def test_biases_are_drawn_from_accuracy():
    accuracy = {"temperature": 0.5, "flow": 0.05, "heat_capacity": 0.04, "irradiance": 0.1}
    errors = {name: {"noise": 0} for name in DEFAULT_SENSOR_ERRORS}
    options = {"weather": CLEAR.iloc[170:200], "temp_in": 40}
    system = lab.load_system(SYSTEM)
    truth = simulate_clear_day(system, **options).iloc[-1]
    rows = pd.DataFrame(
        simulate_clear_day(system, errors=errors, accuracy=accuracy, seed=seed, **options).iloc[-1]
        for seed in range(40)
    )
    heat_capacity = rows.heat / (rows.mass_flow * (rows.temp_out - rows.temp_in))
    biases = {
        "temperature": rows.temp_out - truth.temp_out,
        "flow": rows.mass_flow / truth.mass_flow,
        "heat_capacity": heat_capacity / heat_capacity.mean(),
        "irradiance": rows.poa_global / truth.poa_global,
    }
    # The standard deviation of 40 samples has a standard error of 11 %.
    assert {name: 1.96 * bias.std() for name, bias in biases.items()} == approx(accuracy, rel=0.33)


@pytest.mark.parametrize(
    "options", [{"temp_in": []}, {"temp_in": [20, 140]}, {"temp_in": 40, "temp_mains": 10}]
)
def test_invalid_inlet_set_points_are_rejected(options):
    with pytest.raises(lab.InputError, match="temp_in"):
        simulate_clear_day(**options)

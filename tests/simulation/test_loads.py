"""Process loads, load profiles and exhaust heat recovery."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
from paths import RAW
from pytest import approx

import collectorlab as lab
from collectorlab.cli import main
from collectorlab.simulation.load_profile import read_load_profile

HEATER = lab.load_system(RAW / "systems/water_heater.yaml")
PLANT = lab.load_system(RAW / "systems/ohio.yaml")
TEMPERATURES = {"supply_temperature": 70, "return_temperature": 30}
PROCESS = {"power": 2000} | TEMPERATURES
HEAT_SINKS = ["heat_to_cycle", "heat_to_home", "heat_to_process", "heat_lost", "heat_stored"]
WORKDAYS = ["mon", "tue", "wed", "thu", "fri"]
DEMAND = np.random.default_rng(0).choice([0, 1.5, 2.25, 12, 20.6], 8760)  # kW
TIMES = pd.date_range("2023", periods=8760, freq="h")


def compute_demand(weather, **schedule):
    year = lab.simulate(HEATER.changed(process=PROCESS | schedule), weather)
    return year.hours["process_demand"].to_numpy(), year


def format_profile(index=None, name="load", values=DEMAND, **options):
    return pd.Series(values, index, name=name).to_csv(index=index is not None, **options)


@pytest.mark.parametrize("layer_count", [1, 10])
def test_constant_process_matches_equal_home_draw(greensboro, layer_count):
    system = HEATER.changed(tank={"layers": layer_count}, home={"hot_water": 0})
    draw = {"hot_water": 480, "hot_water_by_hour": [1] * 24, "cold_temperature": 30}
    home = lab.simulate(system.changed(home=draw | {"supply_temperature": 70}), greensboro).totals
    process = TEMPERATURES | {"power": 480 / 86400 * 4190 * 40}
    totals = lab.simulate(system.changed(process=process), greensboro).totals
    assert totals["process_demand"] == approx(home["home_demand"])
    assert totals["heat_to_process"] == approx(home["heat_to_home"], rel=1e-3)
    assert totals["solar_fraction"] == approx(home["solar_fraction"], rel=1e-3)
    assert totals["heat_to_home"] == 0


@pytest.mark.parametrize("layer_count", [1, 10])
@pytest.mark.parametrize(
    "system", [HEATER, PLANT.changed(cycle={"condensation": 45, "heat_recovery": True})]
)
def test_energy_balances_close(greensboro, system, layer_count):
    system = system.changed(tank={"layers": layer_count}, process=PROCESS | {"hours": [8, 17]})
    year = lab.simulate(system, greensboro)
    totals, hours = year.totals, year.hours
    demand = totals["home_demand"] + totals["process_demand"]
    delivered = totals["heat_to_home"] + totals["heat_to_process"] + totals["heat_recovered"]
    assert min(totals["heat_to_home"], totals["heat_to_process"]) > 0
    assert sum(totals[name] for name in HEAT_SINKS) == approx(totals["heat_collected"])
    assert delivered + totals["heat_backup"] == approx(demand)
    assert totals["solar_fraction"] == approx(delivered / demand)
    assert (hours["heat_to_process"] <= hours["process_demand"] + 1e-9).all()
    assert (hours["heat_rejected"] >= hours["warmup_heat"] - 1e-9).all()


@pytest.mark.parametrize(
    ("schedule", "expected_hours"),
    [
        ({}, 8760),
        ({"hours": [8, 17], "weekdays": WORKDAYS}, 9 * 261),
        ({"hours": ["8:30", 17.25], "months": [2, 3]}, 8.75 * 59),
        ({"hours": [22, 6], "weekdays": ["Sunday"]}, 8 * 52),
        ({"hours": [16, 0]}, 8 * 365),
    ],
)
def test_schedule_demand_is_exact(greensboro, schedule, expected_hours):
    assert compute_demand(greensboro, **schedule)[0].sum() == approx(2 * expected_hours)


def test_overnight_shift_belongs_to_its_start_day(greensboro):
    demand, year = compute_demand(greensboro, hours=[22, 2], weekdays=["fri"])
    assert np.flatnonzero(demand[: 7 * 24]).tolist() == [118, 119, 120, 121]
    assert "process_overnight" in [diagnostic.code for diagnostic in year.diagnostics]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"power": 20.6}, "For 20.6 kW, write 20600"),
        ({"power": 1e10}, "times tank.volume"),
        ({"return_temperature": 80}, "must lie above `return_temperature`"),
        ({"hours": [22, 30]}, "each from 0 to 24"),
        ({"hours": [8, 9, 10]}, "the start and the end"),
        ({"hours": [8, 8]}, "start equals the end"),
        ({"hours": "8-17"}, "not a list"),
        ({"weekdays": ["mon-fri"]}, "not a weekday"),
        ({"weekdays": []}, "not a list"),
        ({"months": [0]}, "months"),
        ({"profile": "load.csv"}, "either `power`"),
        ({"power": None, "profile": "load.csv", "months": [1]}, "`months` needs `power`"),
        ({"power": None, "profile": "missing.csv"}, "missing.csv"),
    ],
)
def test_invalid_process_is_rejected(greensboro, changes, message):
    with pytest.raises(lab.InputError, match=message):
        lab.simulate(HEATER.changed(process=PROCESS | changes), greensboro)


LEAP_DEMAND = np.insert(DEMAND, 59 * 24, np.full(24, 99))
PROFILES = {
    "header": lambda: format_profile(),
    "no header": lambda: format_profile(header=False),
    "decimal comma": lambda: format_profile(sep=";", decimal=",", float_format="%g"),
    "decimal comma, no header": lambda: format_profile(sep=";", decimal=",", header=False),
    "header with spaces": lambda: format_profile(name="Process heat demand"),
    "title": lambda: "Dairy, 2023\n\n" + format_profile(name="load (MW)", values=DEMAND / 1000),
    "timestamps last": lambda: pd.DataFrame({"load": DEMAND, "time": TIMES}).to_csv(index=False),
    "row index": lambda: format_profile(range(8760), header=False),
    "hour index in W": lambda: format_profile(TIMES.hour, "load_W", (DEMAND * 1000).astype(int)),
    "timestamps": lambda: format_profile(TIMES, "Heat (kWh)"),
    "German": lambda: format_profile(TIMES, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "hour ending": lambda: format_profile(TIMES + pd.Timedelta(hours=1)),
    "descending": lambda: format_profile(TIMES[::-1], values=DEMAND[::-1]),
    "UTC": lambda: format_profile(TIMES.tz_localize("UTC"), values=np.roll(DEMAND, 5)),
    "daylight saving": lambda: format_profile(
        pd.date_range("2023", periods=8760, freq="h", tz="America/New_York").tz_localize(None)
    ),
    "from July": lambda: format_profile(
        TIMES - pd.Timedelta(days=184), values=np.roll(DEMAND, 184 * 24)
    ),
    "leap year": lambda: format_profile(values=LEAP_DEMAND),
    "dated leap year": lambda: format_profile(
        pd.date_range("2024", periods=8784, freq="h"), values=LEAP_DEMAND
    ),
}


@pytest.mark.parametrize("name", PROFILES)
def test_profile_formats_give_the_same_demand(tmp_path, name):
    (path := tmp_path / "load.csv").write_text(PROFILES[name]())
    np.testing.assert_allclose(read_load_profile(path, utc_offset=-5), DEMAND * 1000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("load\n" + "1\n" * 24, "has 24 rows"),
        ("load\n1\n-2\n" + "1\n" * 8758, "line 3: '-2' is not a demand"),
        ("load\n1\nNaN\n" + "1\n" * 8758, "line 3"),
        ("steam,water\n" + "1,2\n" * 8760, "2 columns of numbers"),
        ("steam (kg/h)\n" + "1\n" * 8760, "no unit of power"),
        (format_profile(pd.date_range("2023", periods=8760, freq="15min")), "each hour of a year"),
    ],
    ids=["short", "negative", "missing", "ambiguous", "mass flow", "quarter hours"],
)
def test_invalid_profile_is_rejected(tmp_path, text, message):
    (path := tmp_path / "load.csv").write_text(text)
    with pytest.raises(lab.InputError, match=message):
        read_load_profile(path, utc_offset=0)


def test_system_file_names_profile_and_weather(tmp_path, greensboro, capsys):
    shutil.copy(Path(pvlib.__file__).parent / "data/703165TY.csv", tmp_path / "site.csv")
    (tmp_path / "load.csv").write_text(format_profile())
    text = (RAW / "systems/water_heater.yaml").read_text(encoding="utf-8")
    text += f"weather: site.csv\nprocess: {json.dumps(TEMPERATURES | {'profile': 'load.csv'})}\n"
    (path := tmp_path / "system.yaml").write_text(text, encoding="utf-8")
    with pytest.raises(SystemExit, match="0"):
        main(["simulate", str(path), "--json"])
    result = json.loads(capsys.readouterr().out)
    assert result["process_demand"] == approx(DEMAND.sum())
    assert result["irradiation"] == approx(lab.simulate(path).totals["irradiation"])
    assert result["irradiation"] < 1100 < lab.simulate(path, greensboro).totals["irradiation"]
    with pytest.raises(SystemExit, match="2"):
        main(["simulate", str(path), "-o", str(tmp_path / "load.csv")])


@pytest.mark.parametrize("layer_count", [1, 10])
def test_exhaust_heat_preheats_to_the_sink_temperature(greensboro, layer_count):
    cycle = {"condensation": 45, "condenser_power": 10, "start_heat": 0}
    system = PLANT.changed(
        cycle=cycle, tank={"layers": layer_count}, home={"hot_water": 0, "heat_loss": 0}
    ).changed(process=PROCESS)
    baseline = lab.simulate(system, greensboro).totals
    totals = lab.simulate(system.changed(cycle={"heat_recovery": True}), greensboro).totals
    # The sink is at 40 °C, a quarter of the way from the return to the supply.
    recovered = totals["heat_recovered"]
    assert recovered == approx(2 / 4 * totals["cycle_hours"], rel=1e-3)
    assert totals["electricity"] - baseline["electricity"] == approx(0.01 * recovered)
    assert baseline["heat_backup"] - totals["heat_backup"] == approx(recovered)


def test_recovered_heat_is_limited_to_the_exhaust(greensboro):
    cycle = {"condensation": 45, "heat_recovery": True, "generator": 1, "motor": 1}
    system = PLANT.changed(cycle=cycle, process=PROCESS | {"power": 200_000})
    totals = lab.simulate(system, greensboro).totals
    assert totals["heat_recovered"] > 0
    assert totals["heat_rejected"] == approx(totals["warmup_heat"], rel=0.01)


def test_cold_condenser_recovers_nothing(greensboro):
    year = lab.simulate(PLANT.changed(cycle={"heat_recovery": True}), greensboro)
    assert year.totals["heat_recovered"] == 0
    assert "no_heat_recovered" in [diagnostic.code for diagnostic in year.diagnostics]


def test_simulated_log_serves_the_process(greensboro):
    system = HEATER.changed(home={"hot_water": 0})
    draw = {"hot_water": 480, "hot_water_by_hour": [1] * 24, "cold_temperature": 30}
    home = system.changed(home=draw | {"supply_temperature": 70})
    process = system.changed(process=TEMPERATURES | {"power": 480 / 86400 * 4190 * 40})
    expected, actual = (
        lab.simulate_log(variant, greensboro, days=2, temp_tank=50).table["temp_tank_top"]
        for variant in (home, process)
    )
    np.testing.assert_allclose(actual, expected, atol=0.1)

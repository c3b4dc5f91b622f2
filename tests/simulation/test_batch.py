"""A batch against single runs, its validation of input, and the `sweep` command."""

import json
import logging
import shutil
from unittest.mock import Mock

import pandas as pd
import pytest
from paths import DATA, OHIO, RAW
from pytest import approx

import collectorlab as lab
from collectorlab.simulation import annual, batch

HEATER_PATH = RAW / "systems/water_heater.yaml"
HEATER, PLANT = lab.load_system(HEATER_PATH), lab.load_system(OHIO)
PROCESS = {"power": 800, "supply_temperature": 60, "return_temperature": 25, "hours": [8, 17]}
ECONOMICS = {"collector_price": 300, "tank_price": 2, "heat_price": 0.1, "electricity_price": 0.2}
FIT_PATH = DATA / "format_1_additions/fit_shade.json"
FITTED = HEATER.changed(collector={"rating": None, "fit": str(FIT_PATH), "gross_area": 3.2})


def assert_totals_equal(row, year):
    assert row["error"] == ""
    assert row.drop("error").to_dict() == approx(year.totals, rel=1e-12, nan_ok=True)
    hourly_sums = year.hours.filter(year.totals).sum().to_dict()
    assert row[list(hourly_sums)].to_dict() == approx(hourly_sums, rel=1e-9, abs=1e-6)


@pytest.mark.parametrize(
    ("system", "section", "values_by_name"),
    [
        (HEATER, "collector", {"count": [1, 3, 3], "tilt": [20, 20, 50], "area": [2, 2, 3]}),
        (HEATER, "tank", {"volume": [150, 400], "layers": [1, 4]}),
        (HEATER, "home", {"hot_water": [100, 300, 300], "heat_loss": [0, 0, 50]}),
        (HEATER.changed(process=PROCESS), "process", {"power": [300, 2000]}),
        (PLANT.changed(tank={"layers": 3}), "cycle", {"expander": [0.6, 0.8], "pinch": [5, 8]}),
        (PLANT, "loop", {"set_temperature": [80, 100]}),
        (FITTED, "collector", {"count": [1, 4]}),
        (HEATER.changed(economics=ECONOMICS), "economics", {"lifetime": [10, 20, 30]}),
    ],
)
def test_batch_equals_single_runs(system, section, values_by_name, greensboro):
    changes = pd.DataFrame(values_by_name).rename(index="design_{}".format)
    results = lab.simulate_batch(system, changes.add_prefix(f"{section}."), greensboro)
    assert results.index.equals(changes.index)
    expected_warnings = set()
    for label, values in changes.to_dict("index").items():
        year = lab.simulate(system.changed(**{section: values}), greensboro)
        assert_totals_equal(results.loc[label], year)
        expected_warnings.update(year.warnings)
    assert sorted(results.attrs["warnings"]) == sorted(expected_warnings)


def test_rating_key_overrides_fit(greensboro):
    a1 = lab.load_fit(FIT_PATH).values["a1"]
    results = lab.simulate_batch(FITTED, {"collector.rating.a1": [a1, 2 * a1]}, greensboro)
    assert_totals_equal(results.loc[0], lab.simulate(FITTED, greensboro))
    assert results["heat_collected"][1] < 0.95 * results["heat_collected"][0]
    # A data sheet with this b0 would be rejected as ambiguous.
    design = batch.apply_variation(FITTED, {"collector.rating.b0": -0.01})
    assert design.collector.rating.a1 == a1
    assert lab.simulate(design, greensboro).totals["heat_collected"] > 0


def test_designs_share_optics_and_year(greensboro, monkeypatch):
    for name in ("compute_field_forcing", "build_loads", "simulate_stratified_tank_year"):
        monkeypatch.setattr(annual, name, Mock(wraps=getattr(annual, name)))
    variations = {"collector.count": [1, 2, 1, 2], "economics.tank_price": [1, 1, 3, 3]}
    results = lab.simulate_batch(HEATER.changed(economics=ECONOMICS), variations, greensboro)
    assert annual.compute_field_forcing.call_count == annual.build_loads.call_count == 1
    assert annual.simulate_stratified_tank_year.call_count == 2
    assert results["investment"][2] - results["investment"][0] == approx(2 * HEATER.tank.volume)


def test_infeasible_design_has_reason_and_nan_totals(greensboro, caplog):
    variations = [
        {"loop.set_temperature": temperature, "tank.max_temperature": limit}
        for temperature, limit in [(160, 170), (95, 120), (95, 90)]
    ]
    with caplog.at_level(logging.DEBUG, "collectorlab"):
        results = lab.simulate_batch(PLANT, variations, greensboro)
    assert "critical" in results["error"][0] and "max_temperature" in results["error"][2]
    assert results.drop(index=1, columns="error").isna().all(axis=None)
    assert_totals_equal(results.loc[1], lab.simulate(PLANT, greensboro))
    assert "Simulated 3 of 3 designs" in caplog.messages
    infeasible = lab.simulate_batch(PLANT, variations[2:], greensboro)
    assert infeasible.columns.equals(results.columns)


@pytest.mark.parametrize(
    ("variations", "message"),
    [
        ({"tank.volum": [1]}, "unknown. Did you mean 'tank.volume'"),
        ({"volume": [1]}, "unknown.*tank.volume"),
        ({"cycle.air_cooled": [1]}, "not numeric"),
        ({"cycle.power": [1]}, "has no `cycle`"),
        ({"collector.rating.frul": [4]}, "Vary collector.rating.eta0b"),
        ({"collector.count": [2, 2.5]}, "must be an integer, not 2.5"),
        ({"tank.volume": [300, "large"]}, "must be a finite number, not large"),
        ({"tank.volume": [True]}, "must be a finite number"),
        ([{"tank.volume": 300}, {"tank.loss": 1}], "must be a finite number, not nan"),
        (pd.DataFrame([[1, 2]], columns=2 * ["tank.loss"]), "tank.loss is given twice"),
        ({"tank.volume": [200, 300], "tank.loss": [1]}, "a row for each design"),
        ({"tank.volume": range(batch.MAX_BATCH_SIZE + 1)}, "the limit is 100,000"),
    ],
)
def test_invalid_variations_are_rejected(variations, message, greensboro):
    with pytest.raises(lab.InputError, match=message):
        lab.simulate_batch(HEATER, variations, greensboro)


def test_sweep_runs_full_grid(command, tmp_path, greensboro):
    arguments = ["sweep", HEATER_PATH, "collector.count=1,2", "tank.volume=300,-5"]
    result = command(*arguments, "--json", "-o", tmp_path / "grid.csv")
    runs = json.loads(result.out)["runs"]
    grid = [(1, 300), (1, -5), (2, 300), (2, -5)]
    assert result.status == 0 and [tuple(run["parameters"].values()) for run in runs] == grid
    assert runs[2]["metrics"] == approx(lab.simulate(HEATER, greensboro).totals)
    assert runs[3]["metrics"] == {} and "greater than 0" in runs[3]["error"]
    table = pd.read_csv(tmp_path / "grid.csv")
    assert table["solar_fraction"][2] == approx(runs[2]["metrics"]["solar_fraction"])
    assert result.err.count("no `kd`") == 1
    assert "greater than 0" in command(*arguments).out.splitlines()[-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["tank.volume"], "is not KEY=V1,V2"),
        (["tank.volume=200,300L"], "'300L' is not a number"),
        (["tank.volume=200", "tank.volume=300"], "tank.volume is given twice"),
        (["tank.loss=0,5,0,8"], "0 is given twice"),
        (["cycle.fluid=R245fa"], "cycle.fluid is not numeric"),
        (["tank.volume=-1,-2"], "No design of the sweep is feasible"),
        (["tank.volume=300", "-o", "system.yaml"], "one of the inputs"),
        (
            [
                f"tank.{name}={','.join(map(str, range(1000)))}"
                for name in ("volume", "loss", "height")
            ],
            "1,000,000,000 designs",
        ),
    ],
)
def test_sweep_rejects_invalid_arguments(arguments, message, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(HEATER_PATH, "system.yaml")
    result = command("sweep", "system.yaml", *arguments)
    assert result.status == 2 and message in result.err

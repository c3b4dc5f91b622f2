"""The optimizer against a grid, its saved system file, and its input errors."""

import json
import shutil
from itertools import product
from pathlib import Path

import pandas as pd
import pvlib
import pytest
from paths import DATA, RAW
from pytest import approx

import collectorlab as lab
from collectorlab.schemas.system_writer import write_system

HEATER = """\
# A heater with a mixed tank.
collector:
  count: 2  # Panels.
  area: 2.98
  tilt: 30
  azimuth: 180
  rating: {eta0b: 0.71, a1: 3.97, b0: 0.20}
loop: {set_temperature: 55}
tank:
  volume: 300  # Litres.
  layers: 1
  max_temperature: 95
home: {hot_water: 200}
economics: {collector_price: 300, tank_price: 2, installation_price: 3000, heat_price: 0.08}
"""
SAND_POINT = Path(pvlib.__file__).parent / "data/703165TY.csv"


@pytest.fixture
def heater(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := Path("heater.yaml")).write_text(HEATER)
    return path


def test_optimum_is_no_worse_than_grid_and_saved_file_reproduces_it(heater, greensboro):
    axes = {"collector.count": range(1, 7), "tank.volume": range(100, 1001, 60)}
    grid = pd.DataFrame(product(*axes.values()), columns=list(axes))
    totals = lab.simulate_batch(heater, grid, greensboro)
    bounds = {"collector.count": (1, 6), "tank.volume": (100, 1000)}
    optimum = lab.optimize_system(heater, bounds, require="solar_fraction>=0.9", weather=greensboro)
    grid_best = totals.query("solar_fraction >= 0.9")["lcoh"].min()
    assert totals["lcoh"].min() < optimum.metrics["lcoh"] <= grid_best
    assert optimum.at_bound == [] and len(optimum.evaluations) < 400
    assert not optimum.evaluations.duplicated(list(bounds)).any()
    optimum.save("best.yaml")
    saved = lab.simulate("best.yaml", greensboro).totals
    assert saved == approx(optimum.metrics, nan_ok=True) and saved["solar_fraction"] >= 0.9
    lines = zip(HEATER.splitlines(), Path("best.yaml").read_text().splitlines(), strict=True)
    assert all(old == new or old.split()[-1] == new.split()[-1] != "" for old, new in lines)


def test_command_reports_bound_and_skips_invalid_designs(heater, command):
    arguments = ["collector.count=0:4", "--maximize", "solar_fraction", "--json"]
    result = command("optimize", heater, *arguments)
    content = json.loads(result.out)
    assert content["parameters"] == {"collector.count": 4}
    assert content["at_bound"] == ["collector.count"]
    assert "on a bound" in result.err and "1 of 5 designs were skipped" in result.err


def test_all_constraints_apply(heater, greensboro):
    # Each collector costs 894, and the rest 3,600.
    require = ["investment < 7176", "solar_fraction ≥ 0.1"]
    optimum = lab.optimize_system(
        heater, {"collector.count": (1, 6)}, maximize="solar_fraction", require=require,
        weather=greensboro,
    )  # fmt: skip
    assert optimum.parameters == {"collector.count": 3}


def test_seeded_search_stops_at_max_evaluations(heater, greensboro):
    first, second = (
        lab.optimize_system(
            heater, {"collector.tilt": (0, 90)}, weather=greensboro, max_evaluations=6
        )
        for _ in range(2)
    )
    assert len(first.evaluations) == 6 and first.evaluations.equals(second.evaluations)
    assert "evaluation_limit_reached" in [item.code for item in first.diagnostics]


def test_saved_file_keeps_paths_valid_and_names_weather(heater, command):
    shutil.copy(SAND_POINT, "weather.csv")
    Path("load.csv").write_text("power\n" + "0.5\n" * 8760)
    process = "process: {profile: load.csv, supply_temperature: 60, return_temperature: 30}\n"
    heater.write_text(HEATER + process)
    options = ["--weather", "weather.csv", "--max-evaluations", 3, "--json"]
    result = command("optimize", heater, "loop.pipe_loss=1:5", *options, "-o", "a/b/best.yaml")
    saved = lab.load_system("a/b/best.yaml")
    assert (saved.weather, saved.process.profile) == ("../../weather.csv", "../../load.csv")
    assert lab.simulate(saved).totals["lcoh"] == approx(json.loads(result.out)["metrics"]["lcoh"])
    for name in ("heater.yaml", "weather.csv", "load.csv"):
        result = command("optimize", heater, "loop.pipe_loss=1:5", *options, "-o", name)
        assert result.status == 2 and "one of the inputs" in result.err


@pytest.mark.parametrize("is_changed", [False, True])
def test_saved_file_keeps_machine_path_valid(is_changed, tmp_path):
    system = lab.load_system(RAW / "systems/ohio_measured.yaml")
    system = system.changed(name="changed in Python") if is_changed else system
    write_system(system.changed(tank={"volume": 412.5}), tmp_path / "best.yaml", system)
    saved = lab.load_system(tmp_path / "best.yaml")
    assert (tmp_path / saved.cycle.machine).samefile(RAW / "machines/orcmkit_r245fa.json")
    assert (saved.tank.volume, saved.name) == (412.5, system.name)
    assert saved.collector == system.collector


@pytest.mark.parametrize(
    "rating",
    [
        "{frta: 0.744, frul: 5.162, test_flow: 0.02}",
        "{eta0b: 0.71, a1: 0.7, units: ip}",
        "{eta0b: 0.71, c1: 3.97}",
    ],
)
def test_saved_file_reproduces_optimum_of_converted_rating(heater, greensboro, rating):
    heater.write_text(HEATER.replace("{eta0b: 0.71, a1: 3.97, b0: 0.20}", rating))
    bounds = {"collector.rating.a1": (3, 5)}
    optimum = lab.optimize_system(heater, bounds, weather=greensboro, max_evaluations=2)
    optimum.save("best.yaml")
    assert lab.simulate("best.yaml", greensboro).totals["lcoh"] == approx(optimum.metrics["lcoh"])


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["tank.volume=900:100"], "900 to 100, is reversed"),
        (["tank.volume=100:inf"], "not a number"),
        (["tank.volume=100,200"], "KEY=LOW:HIGH"),
        (["tank.volume=100:200", "tank.volume=1:2"], "given twice"),
        (["tank.volum=100:900"], "tank.volume"),
        (["collector.count=1.5:3"], "is an integer"),
        (["collector.tilt=100:120", "--max-evaluations", 9], "can be simulated"),
        (["collector.count=1:2", "--minimize", "lcohh"], "Did you mean 'lcoh'"),
        (["collector.count=1:2", "--minimize", "lcoh", "--maximize", "npv"], "one objective"),
        (["collector.count=1:2", "--require", "solar_fractoin>0"], "'solar_fraction'"),
        (["collector.count=1:2", "--require", "solar_fraction>=1/2"], "and a number"),
        (["collector.count=1:2", "--require", "investment<=1000"], "reaches investment = 4494"),
    ],
)
def test_invalid_input_is_reported(heater, command, arguments, expected):
    result = command("optimize", heater, *arguments, "-o", "best.yaml")
    assert result.status == 2 and expected in result.err
    assert not Path("best.yaml").exists()


def test_cost_metric_requires_economics():
    with pytest.raises(lab.InputError, match="economics"):
        lab.optimize_system(RAW / "systems/water_heater.yaml", {"collector.count": (1, 2)})


@pytest.mark.parametrize("key", ["loop.pipe_loss", "collector.rating.a1"])
def test_saved_file_reproduces_optimum_of_fitted_collector(heater, greensboro, key):
    shutil.copy(DATA / "release_0.3/fits/dynamic.json", "fit.json")
    heater.write_text(HEATER.replace("rating: {eta0b: 0.71, a1: 3.97, b0: 0.20}", "fit: fit.json"))
    optimum = lab.optimize_system(heater, {key: (2, 4)}, weather=greensboro, max_evaluations=2)
    optimum.save("output/best.yaml")
    saved = lab.simulate("output/best.yaml", greensboro).totals
    assert saved["lcoh"] == approx(optimum.metrics["lcoh"])
    with pytest.raises(lab.InputError, match="one of the inputs"):
        optimum.save("fit.json")

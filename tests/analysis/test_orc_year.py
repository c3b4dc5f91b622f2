"""Design studies of the ORC plant, and its stored results for Columbus."""

import json
import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
from paths import OHIO, RAW, ROOT, locate_external_file
from pytest import approx

import collectorlab as lab
from collectorlab.analysis import (
    apply_prices,
    change_set_temperature,
    compute_design_point,
    read_stored_years,
    simulate_photovoltaics,
    simulate_variants,
    sweep_designs,
    tabulate_energy_balance,
    tabulate_part_load,
)
from collectorlab.analysis.orc_year import compute_fingerprint
from collectorlab.plotting import plot_tornado

PLANT = lab.load_system(OHIO)
MEASURED = lab.load_system(RAW / "systems/ohio_measured.yaml")
STORED = RAW / "weather/columbus_results.json"
PRICES = {"tube_price": 20, "tank_price": 4, "cycle_price": 4, "installation_price": 4000}
PRICES |= {"heat_value": 0.06, "interest": 0, "years": 25, "upkeep": 0.01}


@pytest.fixture(scope="module")
def stored_systems():
    return runpy.run_path(ROOT / "benchmarks/columbus.py")["build_systems"](PLANT, MEASURED, 0.7)


def test_design_point_follows_test_report_curve():
    heat = 9 * 2.791 * (734 - 1.529 * 75 - 0.0166 * 75**2)
    point = compute_design_point(MEASURED)
    assert point["field_heat_w"] == approx(heat)
    power = heat * point["cycle_percent"] / 100
    sized = MEASURED.changed(cycle={"power": power})
    assert tabulate_part_load(sized)["heat"].iloc[-1] == approx(heat, rel=1e-3)
    assert MEASURED.cycle.power == round(power)


def test_design_point_rejects_system_without_cycle():
    with pytest.raises(lab.InputError, match="with a `cycle`"):
        compute_design_point(PLANT.changed(cycle=None))


def test_change_set_temperature_keeps_tank_margin():
    changed = change_set_temperature(PLANT, 70)
    assert (changed.loop.set_temperature, changed.tank.max_temperature) == (70, 95)


@pytest.mark.parametrize("system", [PLANT, MEASURED], ids=["constant", "measured"])
def test_energy_balance_sums_to_irradiation(system, greensboro):
    year = lab.simulate(system, greensboro)
    balance = tabulate_energy_balance(system, year)
    assert balance["energy_kwh"].sum() == approx(year.totals["irradiation"] * 9 * 2.791)


def test_sweep_marks_infeasible_designs(greensboro):
    # At 45 °C the expander gives no net power, and isobutane's critical point is at 134.7 °C.
    designs = sweep_designs(
        lambda temperature: change_set_temperature(MEASURED, temperature),
        {"temperature": [45, 95, 145]},
        greensboro,
    )
    expected = [np.nan, lab.simulate(MEASURED, greensboro).totals["electricity"], np.nan]
    assert list(designs["electricity_kwh"]) == approx(expected, nan_ok=True)
    assert list(designs["error"].astype(bool)) == [True, False, True]


@pytest.mark.parametrize(("fluids", "message"), [(["CO2"], "critical"), ([], "no value.*`fluid`")])
def test_sweep_without_feasible_design_names_cause(greensboro, fluids, message):
    with pytest.raises(lab.InputError, match=message):
        sweep_designs(
            lambda fluid: PLANT.changed(cycle={"fluid": fluid}), {"fluid": fluids}, greensboro
        )


def test_tube_price_applies_to_each_tube(greensboro):
    priced = apply_prices(PLANT, PRICES).changed(collector={"count": 12})
    (row,) = simulate_variants({"priced": priced}, greensboro).itertuples()
    investment = 12 * 30 * 20 + 300 * 4 + 2000 * 4 + 4000
    assert row.investment_usd == approx(investment)
    assert row.cost_usd_kwh == approx(investment * (1 / 25 + 0.01) / row.electricity_kwh)


def test_photovoltaics_have_typical_performance_ratio(greensboro):
    modules = simulate_photovoltaics(apply_prices(PLANT, PRICES), greensboro, 0.2, 3)
    peak_power = 9 * 4.901 * 0.2
    irradiation = lab.simulate(PLANT, greensboro).totals["irradiation"]
    # PVWatts' system losses and inverter leave 0.825, before reflection and cell temperature.
    assert 0.75 < modules.electricity_kwh / (peak_power * irradiation) < 0.825
    assert modules.cost_usd_kwh == approx(3000 * peak_power * 0.05 / modules.electricity_kwh)


def test_model_spans_measured_efficiencies():
    # The machine file holds the lowest and the highest efficiency among the measured points.
    machine = lab.load_machine(RAW / "machines/orcmkit_r245fa.json")
    ranges = machine.ranges
    inlets = np.linspace(*ranges.pressure_in, 25)
    line = pd.DataFrame({"pressure_in": inlets, "temp_in": ranges.temp_in[1]})
    line["pressure_out"] = inlets / np.linspace(*ranges.pressure_ratio, 25)
    points = pd.concat([line.assign(speed=speed) for speed in ranges.speed], ignore_index=True)
    efficiency = lab.predict_expander(machine, points)["efficiency"]
    assert (efficiency.min(), efficiency.max()) == approx(ranges.efficiency, abs=0.05)


def test_tornado_starts_at_baseline_with_widest_first():
    extremes = pd.DataFrame(
        {
            "assumption": ["A", "A", "B", "B"],
            "end": ["low", "high"] * 2,
            "value": [1, 2, 3, 4],
            "net_kwh": [9, 11, 15, 7],
        }
    )
    (ax,) = plot_tornado(extremes, {"net_kwh": 10}).axes
    assert [text.get_text() for text in ax.get_yticklabels()] == ["B: 3 to 4", "A: 1 to 2"]
    bars = [(bar.get_x(), bar.get_width()) for bar in ax.patches]
    assert bars == [(10, 5), (10, -1), (10, -3), (10, 1)]


def test_shipped_systems_have_stored_years(stored_systems):
    assert read_stored_years(STORED, stored_systems).notna().all(axis=None)


def test_changed_system_or_missing_file_has_no_stored_year(tmp_path):
    systems = {"changed": PLANT.changed(loop={"pipe_loss": 7}), "renamed": PLANT.changed(name="A")}
    assert list(read_stored_years(STORED, systems)["net_kwh"].isna()) == [True, False]
    assert read_stored_years(tmp_path / "none.json", systems).isna().all(axis=None)


def test_fingerprint_ignores_prices_and_explicit_defaults():
    changed = apply_prices(PLANT, PRICES).changed(cycle={"recuperator": 0})
    assert compute_fingerprint(changed) == compute_fingerprint(PLANT)


def test_fingerprint_covers_machine_file(tmp_path):
    for directory in ("systems", "machines"):
        shutil.copytree(RAW / directory, tmp_path / directory)
    copy = lab.load_system(tmp_path / "systems/ohio_measured.yaml")
    assert compute_fingerprint(copy) == compute_fingerprint(MEASURED)
    path = tmp_path / "machines/orcmkit_r245fa.json"
    machine = json.loads(path.read_text(encoding="utf-8"))
    machine["parameters"]["leak_area"]["value"] *= 2
    path.write_text(json.dumps(machine))
    assert compute_fingerprint(copy) != compute_fingerprint(MEASURED)


def test_stored_years_match_columbus_weather(stored_systems):
    weather = lab.read_weather(locate_external_file("columbus.epw"))
    stored = read_stored_years(STORED, stored_systems)
    simulated = simulate_variants(stored_systems, weather)
    assert list(stored["net_kwh"]) == approx(list(simulated["electricity_kwh"]), rel=1e-3)
    assert list(stored["irradiation"]) == approx(list(simulated["irradiation_kwh_m2"]), rel=1e-3)
    # The count of starts is sensitive to rounding.
    assert list(stored["starts"]) == approx(list(simulated["starts"]), rel=0.02)

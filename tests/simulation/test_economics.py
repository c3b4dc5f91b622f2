"""The economic totals, against discounted cash flows and PySAM's simple LCOE calculator."""

import json
from math import isnan

import numpy as np
import pytest
from paths import OHIO, RAW
from pytest import approx

import collectorlab as lab
from collectorlab.simulation.economics import compute_economics

PRICES = {
    "collector_price": 200,
    "tank_price": 4,
    "cycle_price": 4,
    "installation_price": 4400,
    "heat_price": 0.2,
    "electricity_price": 0.15,
    "discount_rate": 0.05,
    "lifetime": 25,
    "maintenance": 0.01,
}
# 25 m² and 300 L cost 10,600 with the installation, and a cycle of 2000 W adds 8,000.
PLANT = lab.load_system(OHIO).changed(collector={"count": 10, "area": 2.5}, economics=PRICES)
HEATER = PLANT.changed(cycle=None)
PLANT_TOTALS = {"heat_delivered": 1700, "electricity": 1437}
HEATER_TOTALS = {"heat_delivered": 9000, "electricity": -120}


# The expected values are the output of benchmarks/peers/pysam_lcoe.py, with PySAM 7.1.1.
@pytest.mark.parametrize(
    ("system", "totals", "financing", "metric", "expected"),
    [
        (PLANT, PLANT_TOTALS, (0.05, 25, 0.01), "lcoe", 1.0478188627),
        (PLANT, PLANT_TOTALS, (0, 20, 0.02), "lcoe", 0.9060542797),
        (HEATER, HEATER_TOTALS, (0.08, 15, 0.015), "lcoh", 0.1572659085),
    ],
)
def test_levelized_cost_matches_pysam(system, totals, financing, metric, expected):
    changes = dict(zip(["discount_rate", "lifetime", "maintenance"], financing, strict=True))
    assert compute_economics(system.changed(economics=changes), totals)[metric] == approx(expected)


@pytest.mark.parametrize("rate", [0, 1e-18, 0.05, 0.3])
@pytest.mark.parametrize(("system", "investment"), [(PLANT, 18_600), (HEATER, 10_600)])
def test_simulated_totals_match_discounted_cash_flows(system, investment, rate, greensboro):
    totals = lab.simulate(system.changed(economics={"discount_rate": rate}), greensboro).totals
    heat, maintenance = totals["heat_to_home"], 0.01 * investment
    electricity = totals["electricity"] if system.cycle else -totals["pump_use"]

    def discount(annual_value):
        return sum(annual_value / (1 + rate) ** year for year in range(1, 26))

    cash_flow = 0.2 * heat + 0.15 * electricity - maintenance
    expected = {
        "investment": investment,
        "lcoh": (investment + discount(maintenance - 0.15 * electricity)) / discount(heat),
        "lcoe": (investment + discount(maintenance)) / discount(electricity)
        if system.cycle
        else np.nan,
        "npv": discount(cash_flow) - investment,
        "payback_years": investment / cash_flow,
    }
    assert {name: totals[name] for name in expected} == approx(expected, nan_ok=True)


def test_npv_is_zero_at_heat_price_equal_to_lcoh():
    lcoh = compute_economics(HEATER, HEATER_TOTALS)["lcoh"]
    break_even = HEATER.changed(economics={"heat_price": lcoh})
    assert compute_economics(break_even, HEATER_TOTALS)["npv"] == approx(0, abs=1e-8)


def test_system_without_output_has_undefined_costs_and_payback():
    result = compute_economics(PLANT, {"heat_delivered": 0, "electricity": -5})
    assert [name for name in result if isnan(result[name])] == ["lcoh", "lcoe", "payback_years"]
    assert result["npv"] < -result["investment"]


def test_collector_price_applies_to_rated_area():
    gross = HEATER.changed(collector={"gross_area": 4, "rating": {"reference_area": "gross"}})
    assert compute_economics(gross, HEATER_TOTALS)["investment"] == 200 * 40 + 4 * 300 + 4400


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("discount_rate", 5, "For 5 %, write 0.05"),
        ("discount_rate", 1, "For 1 %, write 0.01"),
        ("discount_rate", "5%", "valid number"),
        ("maintenance", 1, "For 1 %, write 0.01"),
        ("maintenance", 0.5, "For 0.5 %, write 0.005"),
        ("lifetime", 0, "greater than 0"),
        ("tank_price", -1, "greater than or equal to 0"),
    ],
)
def test_invalid_value_is_rejected(key, value, message):
    with pytest.raises(lab.InputError, match=f"{key}: .*{message}"):
        PLANT.changed(economics={key: value})


def test_undefined_value_is_null_in_json(tmp_path, command):
    path = tmp_path / "heater.yaml"
    text = (RAW / "systems/water_heater.yaml").read_text(encoding="utf-8")
    path.write_text(f"{text}\neconomics: {{installation_price: 3000}}\n", encoding="utf-8")
    totals = json.loads(command("simulate", path, "--json").out)
    assert (totals["investment"], totals["lcoe"], totals["payback_years"]) == (3000, None, None)

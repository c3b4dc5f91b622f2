from functools import cache
from pathlib import Path

import numpy as np
import pvlib
import pytest
from paths import DATA, RAW
from pytest import approx

import collectorlab as lab

EXAMPLE = lab.load_system(RAW / "systems/water_heater.yaml")
# PySAM 7.1.1's Swh, from benchmarks/water_heaters.py: the weather, collectors and litres, then
# the light in kWh/m², the collected heat in kWh, and the solar fraction.
SWH = [
    ("723170TYA.CSV", 1, 200, 1748.3, 2300.8, 0.634),
    ("723170TYA.CSV", 2, 300, 1748.3, 3790.3, 0.821),
    ("723170TYA.CSV", 4, 500, 1748.3, 5852.6, 0.928),
    ("703165TY.csv", 1, 200, 999.6, 985.5, 0.293),
    ("703165TY.csv", 2, 300, 999.6, 1676.9, 0.437),
    ("703165TY.csv", 4, 500, 999.6, 2746.1, 0.597),
    ("12839.tm2", 1, 200, 1882.5, 2672.9, 0.741),
    ("12839.tm2", 2, 300, 1882.5, 4364.2, 0.930),
    ("12839.tm2", 4, 500, 1882.5, 6623.7, 0.989),
]


@cache
def read_pvlib_weather(name):
    return lab.read_weather(Path(pvlib.__file__).parent / "data" / name)


@pytest.mark.parametrize("case", SWH, ids=lambda case: f"{case[0]}-{case[1]}")
def test_example_matches_pysam(case):
    site, count, litres, irradiation, heat, fraction = case
    system = EXAMPLE.changed(
        collector={"count": count}, loop={"pipe_loss": 0}, tank={"volume": litres, "height": None}
    )
    demand = lab.simulate(system, read_pvlib_weather(site)).hours["home_demand"]
    # Swh has no mixing valve. A supply of 99 °C passes our whole draw through the tank too.
    year = lab.simulate(system.changed(home={"supply_temperature": 99}), read_pvlib_weather(site))
    delivered = np.minimum(year.hours["heat_to_home"], demand)
    assert year.totals["irradiation"] == approx(irradiation, rel=0.02)
    assert year.totals["heat_collected"] == approx(heat, rel=0.08)
    assert delivered.sum() / demand.sum() == approx(fraction, abs=0.05)


def test_solar_plus_backup_equals_demand(greensboro):
    totals = lab.simulate(EXAMPLE, greensboro).totals
    days = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
    demand = 200 * 4190 * days @ (55 - np.array(EXAMPLE.home.cold_temperature)) / 3.6e6  # Analytic.
    assert totals["heat_to_home"] + totals["heat_backup"] == approx(demand)
    assert totals["solar_fraction"] == approx(totals["heat_to_home"] / demand)


def test_frozen_heater_loads_all_keys(greensboro):
    system = lab.load_system(DATA / "format_1_additions/system_heater.yaml")
    assert (system.loop.exchanger, system.loop.outlet_temperature) == (0.75, 60)
    assert (system.tank.layers, system.tank.height, system.tank.inlet_height) == (10, 1.5, 0.62)
    assert system.home.cold_temperature == (8, 7, 8, 10, 12, 14, 16, 17, 16, 14, 11, 9)
    first_day = lab.simulate(system, greensboro).hours["home_demand"].to_numpy()[:24]
    expected = np.zeros(24)
    expected[[7, 12, 19]] = np.array([80, 40, 80]) * 4190 * (50 - 8) / 3.6e6  # Analytic.
    assert first_day == approx(expected)

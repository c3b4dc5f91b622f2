"""Whole years against the first and the second law, which give every expected value here."""

import numpy as np
import pytest
from paths import OHIO
from pytest import approx

import collectorlab as lab
from collectorlab.physics.rankine import compute_carnot_efficiency

SYSTEM = lab.load_system(OHIO)
MEASURED = lab.load_system(OHIO.with_name("ohio_measured.yaml"))
HEAT_SINKS = ["heat_to_cycle", "heat_to_home", "heat_lost", "heat_stored"]
KWH_PER_LITRE_KELVIN = 4190 / 3.6e6
TOLERANCE = 1e-6


def draw_system(seed):
    """Return, in turn, a plant with a machine, one with a perfect expander, and a heater."""
    rng = np.random.default_rng(seed)
    temperature, supply = rng.uniform(85, 125), rng.uniform(26, 70)
    cycle = {
        "fluid": str(rng.choice(["Isobutane", "R245fa", "Isopentane"])),
        "power": rng.uniform(300, 3000),
        "condensation": rng.uniform(10, 25),
        "air_cooled": seed % 2 == 0,
        "recuperator": rng.choice([0, 0.9]),
        "pinch": rng.choice([0, 5]),
        "subcooling": rng.choice([0, 4]),
        "condenser_power": rng.uniform(0, 15),
        "min_load": rng.uniform(0.1, 1),
    }
    perfect = {"expander": 1, "generator": 1, "pump": 1, "motor": 1, "max_pressure_ratio": None}
    system = [
        MEASURED.changed(cycle=cycle | {"volume_ratio": rng.uniform(2, 8)}),
        SYSTEM.changed(cycle=cycle | perfect),
        SYSTEM.changed(cycle=None),
    ][seed % 3]
    return system.changed(
        collector={"count": int(rng.integers(6, 20) if system.cycle else rng.integers(1, 4))},
        loop={"set_temperature": temperature},
        tank={
            "volume": rng.uniform(50, 1500),
            "max_temperature": temperature + 20,
            "room_temperature": rng.uniform(5, 30),
        },
        home={
            "hot_water": rng.choice([0, 100, 600]),
            "heat_loss": rng.uniform(0, 400),
            "heating_supply_temperature": supply,
        },
    )


@pytest.mark.parametrize("seed", range(24))
def test_hours_obey_first_and_second_law(greensboro, seed):
    system = draw_system(seed)
    year, air = lab.simulate(system, greensboro), greensboro.temp_air
    hours, room, home = year.hours, system.tank.room_temperature, system.home
    capacity = system.tank.volume * KWH_PER_LITRE_KELVIN
    after, before = hours["temp_tank"], hours["temp_tank"].shift(fill_value=room)
    delivered = hours["heat_collected"] - hours["pipe_loss"]

    outflow = hours[["tank_loss", "heat_to_cycle", "heat_to_home"]].sum(axis=1)
    assert np.abs(delivered - outflow - capacity * (after - before)).max() < TOLERANCE
    assert sum(year.totals[name] for name in HEAT_SINKS) == approx(year.totals["heat_collected"])
    used = (hours["heat_to_home"] + hours["heat_to_cycle"]).cumsum()
    assert (used <= delivered.cumsum() + TOLERANCE).all()

    # Without irradiance, the tank stays below its warmest boundary. It never falls below the
    # coldest.
    dark = hours["irradiation"] == 0
    collector = hours["temp_collector"].shift(fill_value=air[0])
    max_temp = np.maximum(np.maximum(before, collector), np.maximum(air, room))
    assert (after <= max_temp + TOLERANCE)[dark].all()
    assert after.min() >= min(room, home.cold_temperature) - TOLERANCE

    # The tank heats no water above its own highest temperature of the hour.
    peak = np.maximum(before, room) + delivered / capacity
    supply, temp_return = home.heating_temperatures
    demand = home.heat_loss * np.maximum(home.heating_below - air, 0) / 1000
    usable_fraction = ((peak - temp_return) / (supply - temp_return)).clip(0, 1)
    assert (hours["space_heating"] <= demand * usable_fraction + TOLERANCE).all()
    assert (hours["heat_to_home"] <= hours["home_demand"] + TOLERANCE).all()

    if engine := system.cycle:
        source = system.loop.set_temperature
        assert year.totals["generated"] > 0
        assert (peak >= source)[hours["heat_to_cycle"] > 0].all()
        sink = air if engine.air_cooled else engine.condensation - engine.subcooling - engine.pinch
        limit = hours["heat_to_cycle"] * compute_carnot_efficiency(source, sink)
        assert (hours["generated"] <= limit).all()


@pytest.mark.parametrize("room", [5, 20, 40])
@pytest.mark.parametrize("home", [{}, {"hot_water": 0}, {"heat_loss": 0, "hot_water": 1000}])
def test_zero_area_delivers_no_heat(greensboro, home, room):
    system = SYSTEM.changed(
        collector={"count": 1, "area": 1e-9},
        tank={"room_temperature": room, "volume": 2000},
        home=home,
    )
    totals = lab.simulate(system, greensboro).totals
    assert 0 <= totals["heat_to_home"] < 1e-3
    assert sum(totals[name] for name in HEAT_SINKS) == approx(
        totals["heat_collected"], abs=TOLERANCE
    )


def test_heat_from_room_matches_series_conductance(greensboro):
    # Analytic: the tank's wall and the draw in series, between 20 and 10 °C. A 300 L cylinder that
    # is twice as high as wide has 2.60 m².
    system = SYSTEM.changed(collector={"count": 1, "area": 1e-9})
    wall, draw = 0.5 * 2.60, 200 * 4190 / 86400
    steady = 10 / (1 / wall + 1 / draw) * 8.76
    assert lab.simulate(system, greensboro).totals["heat_from_room"] == approx(steady, rel=0.04)


def test_space_heating_falls_with_supply_temperature(greensboro):
    floor, radiators = (
        lab.simulate(SYSTEM.changed(home={"heating_supply_temperature": supply}), greensboro)
        for supply in (30, 70)
    )
    assert 0 < radiators.totals["space_heating"] < floor.totals["space_heating"]


@pytest.mark.parametrize(
    "home", [{"heating_supply_temperature": 18}, {"heating_return_temperature": 40}]
)
def test_system_rejects_inverted_heating_temperatures(home):
    with pytest.raises(lab.InputError, match="must lie between the rooms"):
        SYSTEM.changed(home=home)

"""Annual simulation with a stratified tank: thermodynamic laws, convergence and loads."""

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from paths import OHIO, ROOT
from pytest import approx
from synthetic_logs import get_message

import collectorlab as lab
from collectorlab.physics.rankine import compute_carnot_efficiency
from collectorlab.physics.stratified_plant import compute_evaporator_rate
from collectorlab.simulation.engine import build_evaporator

PLANT = lab.load_system(OHIO)
HEATER = lab.load_system(ROOT / "benchmarks/water_heater.yaml").changed(
    home={"supply_temperature": 55}
)
TOLERANCE = 1e-6


def draw_system(seed):
    rng = np.random.default_rng(seed)
    system = PLANT.changed(
        cycle={
            "air_cooled": seed % 4 == 0,
            "superheat": rng.choice([0, 8]),
            "recuperator": rng.choice([0, 0.8]),
            "min_load": rng.uniform(0.1, 1),
        },
        loop={"outlet_temperature": rng.uniform(95, 118)},
    )
    system = HEATER.changed(collector={"count": int(rng.integers(1, 5))}) if seed % 2 else system
    return system.changed(
        loop={"exchanger": rng.uniform(0.4, 1), "min_flow": rng.uniform(2, 50)},
        tank={
            "volume": rng.uniform(100, 1500),
            "layers": int(rng.integers(2, 16)),
            "inlet_height": rng.uniform(0, 1),
            "room_temperature": rng.uniform(5, 30),
        },
        home={
            "hot_water": rng.choice([0, 100, 900]),
            "hot_water_by_hour": list(rng.dirichlet(np.full(24, 0.2))),
            "cold_temperature": list(rng.uniform(4, 22, 12)),
            "heat_loss": rng.uniform(0, 400),
        },
    )


@pytest.mark.parametrize("seed", range(16))
def test_hours_obey_first_and_second_law(greensboro, seed):
    system, air = draw_system(seed), greensboro.temp_air
    hours, room = lab.simulate(system, greensboro).hours, system.tank.room_temperature
    stored = system.tank.volume * 4190 / 3.6e6 * hours["temp_tank"].diff()
    outflow = hours[["pipe_loss", "tank_loss", "heat_to_cycle", "heat_to_home"]].sum(axis=1)
    assert (hours["heat_collected"] - outflow - stored).abs().max() < TOLERANCE
    assert (hours["heat_to_home"] <= hours["home_demand"] + TOLERANCE).all()

    top, bottom = hours["temp_tank_top"], hours["temp_tank_bottom"]
    assert (
        top >= bottom - TOLERANCE
    ).all() and top.max() <= system.tank.max_temperature + TOLERANCE
    # Without irradiance, no layer exceeds its warmest boundary. None falls below the coldest.
    max_temp = np.maximum(np.maximum(top, hours["temp_collector"]).shift(), np.maximum(air, room))
    assert not (top > max_temp + TOLERANCE)[hours["irradiation"] == 0].any()
    assert bottom.min() >= min(room, system.home.cold_by_month.min()) - TOLERANCE
    if engine := system.cycle:
        sink = air if engine.air_cooled else engine.condensation - engine.pinch
        limit = hours["heat_to_cycle"] * compute_carnot_efficiency(
            system.loop.set_temperature, sink
        )
        assert hours["generated"].sum() > 0 and (hours["generated"] <= limit).all()


@pytest.mark.parametrize(
    "system",
    [
        HEATER,
        HEATER.changed(loop={"exchanger": 0.75, "min_flow": 10}, tank={"inlet_height": 0.62}),
        PLANT,
        PLANT.changed(loop={"outlet_temperature": 110}),
    ],
)
def test_heat_converges_in_layers_and_step(greensboro, system):
    def simulate_heat(layers, step):
        totals = lab.simulate(system.changed(tank={"layers": layers}), greensboro, step).totals
        return [totals["heat_collected"], totals["heat_to_home"] + totals["heat_to_cycle"]]

    assert simulate_heat(20, 300) == approx(simulate_heat(10, 300), rel=0.01)
    assert simulate_heat(10, 150) == approx(simulate_heat(10, 300), rel=0.01)


@pytest.mark.parametrize("top", [96, 105, 120])
def test_evaporator_minimum_approach_equals_pinch(top):
    # The fluid's curve is taken from CoolProp at 400 points.
    evaporator = build_evaporator(PLANT.cycle, 95, np.array([15]))
    heat = lab.solve_cycle("Isobutane", 90, 15, 0.8, 0.8).heat_in
    pressure, vapour = (PropsSI(name, "T", 363.15, "Q", 1, "Isobutane") for name in "PH")
    boiling = vapour - PropsSI("H", "T", 363.15, "Q", 0, "Isobutane")
    enthalpy_drop = np.append(np.linspace(boiling, heat, 400), 0)
    fluid = PropsSI("T", "P", pressure, "H", vapour - enthalpy_drop, "Isobutane") - 273.15
    water = top - enthalpy_drop / compute_evaporator_rate(evaporator, 0, heat, top)
    assert (water - fluid).min() == approx(5, abs=0.05)


@pytest.mark.parametrize("layers", [1, 10])
def test_exchanger_penalty_matches_de_winter_factor(greensboro, layers):
    # Analytic, on a tank so large that it stays at 20 °C: F_R′/F_R = 1/(1 + F_R·U_L/ṁcp·(1/ε − 1)).
    def simulate_heat(effectiveness):
        system = HEATER.changed(
            loop={"exchanger": effectiveness},
            tank={"volume": 1e8, "layers": layers},
            home={"hot_water": 0},
        )
        return lab.simulate(system, greensboro).totals["heat_collected"]

    rate = 55 / 3600 * 4190
    assert simulate_heat(0.5) / simulate_heat(1) == approx(1 / (1 + 3.85 / rate), rel=0.002)


@pytest.mark.parametrize("layers", [1, 10])
def test_demand_follows_hourly_and_monthly_profiles(greensboro, layers):
    home = {"hot_water_by_hour": [0] * 7 + [1] + [0] * 16, "cold_temperature": [5] + [15] * 11}
    year = lab.simulate(HEATER.changed(home=home, tank={"layers": layers}), greensboro)
    demand, totals = year.hours["home_demand"].to_numpy().reshape(365, 24), year.totals
    assert demand[[30, 31], 7] == approx(200 * 4190 * np.array([50, 40]) / 3.6e6)
    assert demand[:, 7].sum() == approx(totals["home_demand"])
    assert totals["heat_backup"] + totals["heat_to_home"] == approx(totals["home_demand"])
    assert totals["solar_fraction"] == approx(totals["heat_to_home"] / totals["home_demand"])


@pytest.mark.parametrize(
    ("home", "message"),
    [
        ({"hot_water_by_hour": [1] * 23}, "hot_water_by_hour.*24 shares"),
        ({"hot_water_by_hour": [0] * 24}, "hot_water_by_hour.*all shares are 0"),
        ({"hot_water_by_hour": [-1] + [1] * 23}, "hot_water_by_hour"),
        ({"cold_temperature": [10] * 11}, "cold_temperature.*12 from January"),
        ({"cold_temperature": [10] * 11 + ["cold"]}, "cold_temperature.*'cold'"),
        ({"cold_temperature": [10] * 11 + [60]}, "must lie above `cold_temperature`"),
    ],
)
def test_invalid_profile_error_names_key(home, message):
    with pytest.raises(lab.InputError, match=message):
        HEATER.changed(home=home)


def test_draw_profile_is_normalized_with_warning(greensboro):
    year = lab.simulate(HEATER.changed(home={"hot_water_by_hour": [1] * 24}), greensboro)
    assert "24" in get_message(year, "draw_profile_normalized")

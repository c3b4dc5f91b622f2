"""Fluid properties, phase limits, and cycles near the saturation dome."""

import CoolProp.CoolProp as coolprop
import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from pytest import approx

from collectorlab import InputError, solve_cycle
from collectorlab.physics.fluids import (
    compute_air_pressure,
    describe_phase_violation,
    find_real_fluid,
    list_real_fluids,
    load_liquid,
    tabulate_fluid_properties,
)


def test_syltherm_800_above_its_normal_boiling_point():
    heat_capacity = load_liquid("syltherm_800").heat_capacity(350)
    assert heat_capacity == pytest.approx(2172, rel=1e-3)


@pytest.mark.parametrize("name", ["MPG[0.4]", "MEG-30%", "TVP1", "T66", "DowQ", "MITSW[0.035]"])
def test_heat_capacity_equals_coolprop_at_atmospheric_pressure(name):
    expected = PropsSI("C", "T", 353.15, "P", 101325, f"INCOMP::{name}")
    assert load_liquid(name).heat_capacity(80) == pytest.approx(expected, rel=1e-5)


def test_propylene_glycol_equals_its_fit_without_a_pressure_term():
    expected = 3833.9  # J/kg K, from CoolProp 8.1, whose fits do not depend on pressure.
    assert load_liquid("MPG[0.4]").heat_capacity(60) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("name", "max_temp"), [("syltherm_800", 398), ("therminol_vp1", 397)])
def test_table_covers_the_whole_temperature_range(name, max_temp):
    temps, rows = tabulate_fluid_properties(name)
    assert temps[-1] == pytest.approx(max_temp, abs=0.1)
    assert np.isfinite(rows).all()


@pytest.mark.parametrize(("name", "molar_mass"), [("air", 28.965), ("N2", 28.013), ("CO2", 44.01)])
def test_gas_density_is_nearly_ideal_at_site_pressure(name, molar_mass):
    # The standard atmosphere has 79,495 Pa at 2,000 m.
    density = load_liquid(name, compute_air_pressure(2000)).density(40)
    assert density == approx(79495 * molar_mass / 8314.46 / 313.15, rel=0.005)


@pytest.mark.parametrize(
    ("name", "min_temp", "max_temp", "message"),
    [
        ("water", -10, 40, "frozen"),
        ("MPG[0.2]", -15, 40, "frozen"),
        ("water", 150, 220, "boils above 159 °C"),
        ("MEG[0.4]", 150, 220, "boils above 159 °C"),
        ("water", 300, 400, "supercritical"),
        ("therminol_vp1", 300, 450, "beyond the range"),
        ("R134a", 20, 50, "boils at -26 °C"),
        ("CO2", 20, 50, "taken as a gas"),
    ],
)
def test_phase_violation_is_described(name, min_temp, max_temp, message):
    assert message in describe_phase_violation(name, min_temp, max_temp)


@pytest.mark.parametrize("name", ["water", "air", "MPG[0.4]", "syltherm_800"])
def test_normal_range_has_no_phase_violation(name):
    assert describe_phase_violation(name, 5, 130) == ""


def test_find_real_fluid_ignores_case():
    names = list_real_fluids()
    assert [find_real_fluid(name.lower()) for name in names] == names
    assert find_real_fluid("1,2-dichloroethane") == "Dichloroethane"
    assert find_real_fluid("1") is None


@pytest.mark.parametrize("fluid", ["MM", "D4", "d5"])
def test_siloxane_cycle_matches_manual_calculation(fluid):
    def get_property(output, *state):
        return coolprop.PropsSI(output, *state, fluid.upper())

    high, boiled, entropy = (get_property(key, "T", 453.15, "Q", 1) for key in "PHS")
    low, condensed, density = (get_property(key, "T", 353.15, "Q", 0) for key in "PHD")
    pumping = (high - low) / density / 0.8
    work = 0.8 * (boiled - get_property("H", "P", low, "S", entropy)) - pumping
    expected = work / (boiled - condensed - pumping)
    assert solve_cycle(fluid, 180, 80, 0.8, 0.8).efficiency == approx(expected, abs=1e-4)


def test_wet_expansion_with_dry_exhaust_warns():
    solved = solve_cycle("n-Pentane", [150, 194], 30, 0.8, 0.8)
    assert list(solved.exhaust_quality) == [1, 1]
    assert [item.code for item in solved.diagnostics] == ["wet_expansion"]
    assert solve_cycle("n-Pentane", 150, 30, 0.8, 0.8).warnings == []
    assert solve_cycle("n-Pentane", 194, 30, 0.8, 0.8, superheat=10).warnings == []


@pytest.mark.parametrize("fluid", ["R134a", "MDM", "R245fa"])
def test_near_critical_message_hides_solver_error(fluid):
    try:
        message = solve_cycle(fluid, coolprop.PropsSI("Tcrit", fluid) - 273.2, 30).warnings[-1]
    except InputError as error:
        message = str(error)
    assert "critical point" in message
    assert "flash" not in message

"""Design-point sizing, against the Ohio study's tables and analytic balances."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import collectorlab as lab
from collectorlab import analysis

DESIGN = ("Isobutane", 90, 15, 0.8, 0.8)


@pytest.mark.parametrize(("superheat", "recuperator"), [(0, 0), (20, 0), (20, 0.8)])
def test_states_satisfy_the_cycle_energy_balance(superheat, recuperator):
    states = analysis.tabulate_cycle_states(*DESIGN, superheat, recuperator)
    h = states["Enthalpy (kJ/kg)"]
    cycle = lab.solve_cycle(*DESIGN, superheat=superheat, recuperator=recuperator)
    assert 1 - (h["4r"] - h["1"]) / (h["3"] - h["2r"]) == approx(cycle.efficiency)
    assert list(states.loc[["1", "3"], "temperature"]) == approx([15, 90 + superheat], abs=1e-3)
    assert states.at["3", "pressure_bar"] == approx(16.4, abs=0.05)  # Ohio 2.2.
    path = analysis.trace_cycle("Isobutane", states).query("line == 'Cycle'")
    assert path["temperature"].max() == approx(90 + superheat, abs=1e-3)


@pytest.mark.parametrize(("name", "value"), [("superheat", -1), ("recuperator", 80)])
def test_states_reject_an_invalid_design(name, value):
    with pytest.raises(lab.InputError, match=f"{name} is {value}"):
        analysis.tabulate_cycle_states(*DESIGN, **{name: value})


def test_field_matches_ohio_tables_2_and_4():
    assert list(30 * analysis.size_field(2000 / 0.126, np.array([1800, 570]))) == [270, 840]


def test_panel_count_rounds_up_and_is_nan_without_heat():
    counts = analysis.size_field(1000, np.array([490, 500, 0, -5]))
    np.testing.assert_equal(counts, [3, 2, np.nan, np.nan])


def test_curve_fit_recovers_injected_constants():
    points = pd.DataFrame({"poa_global": [800, 900, 1000, 950], "temp_excess": [0, 20, 50, 80]})
    points = points.eval("efficiency = 0.7 - (2 + 0.01 * temp_excess) * temp_excess / poa_global")
    assert analysis.fit_efficiency_curve(points) == approx({"eta0": 0.7, "a1": 2, "a2": 0.01})


def test_expander_efficiency_is_recovered_or_nan():
    def compute_efficiency(expander):
        return lab.solve_cycle("Isobutane", 90, 15, expander, 0.8).efficiency

    solved = analysis.solve_expander_efficiency(compute_efficiency, compute_efficiency(0.65))
    assert solved == approx(0.65)
    assert np.isnan(analysis.solve_expander_efficiency(compute_efficiency, 0.2))


# Analytic, with 46 % of the cycle's heat for preheating: 90 − 10 · 46 / 54 °C.
@pytest.mark.parametrize(("temp_supply", "expected"), [(100, 81.5), (90, 90), (300, 15)])
def test_counterflow_return_temperature(temp_supply, expected):
    temp_return = analysis.compute_min_return_temperature("Isobutane", 90, 15, temp_supply)
    assert temp_return == approx(expected, abs=0.3)

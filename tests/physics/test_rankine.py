import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from paths import DATA
from pytest import approx

from collectorlab import InputError, solve_cycle
from collectorlab.physics.rankine import compute_carnot_efficiency


@pytest.mark.parametrize("row", pd.read_csv(DATA / "tespy_cycles.csv").to_dict("records"))
def test_solve_cycle_matches_tespy(row):
    results = ("efficiency", "pressure_high", "pressure_low")
    cycle = solve_cycle(**{name: value for name, value in row.items() if name not in results})
    assert [getattr(cycle, name) for name in results] == approx([row[n] for n in results], rel=1e-5)


@pytest.mark.parametrize("row", pd.read_csv(DATA / "tespy_cycles_losses.csv").to_dict("records"))
def test_subcooling_and_pressure_drops_match_tespy(row):
    results = ("efficiency", "pressure_high", "pressure_low", "pump_work")
    cycle = solve_cycle(**{name: value for name, value in row.items() if name not in results})
    assert [getattr(cycle, name) for name in results] == approx([row[n] for n in results], rel=1e-5)


@pytest.mark.parametrize(
    ("losses", "cause"),
    [
        ({"subcooling": -1}, "subcooling is -1"),
        ({"subcooling": 20}, "freezes"),
        ({"evaporator_drop": 3}, "evaporator_drop is 3"),
        ({"condenser_drop": 0.99}, "drop leaves no pressure"),
    ],
)
def test_solve_cycle_rejects_invalid_losses(losses, cause):
    with pytest.raises(InputError, match=cause):
        solve_cycle("Water", 90, 15, **losses)


def test_solve_cycle_broadcasts_arrays():
    cycles = solve_cycle("R245fa", np.array([[70], [90]]), np.array([15, 25, 35]), 0.8, 0.7)
    assert cycles.efficiency.shape == (2, 3)
    assert cycles.efficiency[1, 2] == solve_cycle("R245fa", 90, 35, 0.8, 0.7).efficiency


@given(
    fluid=st.sampled_from(["Isobutane", "R245fa", "Ammonia", "Water", "Toluene", "R1233zd(E)"]),
    evaporation=st.floats(50, 125),
    condensation=st.floats(5, 45),
    machines=st.tuples(st.floats(0.3, 1), st.floats(0.3, 1)),
    superheat=st.floats(0, 30),
    recuperator=st.floats(0, 1),
)
def test_efficiency_is_below_carnot(
    fluid, evaporation, condensation, machines, superheat, recuperator
):
    cycle = solve_cycle(
        fluid, evaporation, condensation, *machines, superheat=superheat, recuperator=recuperator
    )
    assert cycle.efficiency < compute_carnot_efficiency(evaporation + superheat, condensation)


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        (("Isobutane", 140, 15), "supercritical"),
        (("Isobutane", 20, 30), "below the evaporation"),
        (("Water", 90, -5), "freezes"),
        (("Isobutame", 90, 15), "(?i)did you mean 'Isobutane'"),
        (("Isobutane", 90, 15, 80), "expander is 80"),
        (("Isobutane", np.nan, 15), "evaporation is nan"),
    ],
)
def test_solve_cycle_rejects_invalid_design(design, cause):
    with pytest.raises(InputError, match=cause):
        solve_cycle(*design)


def test_wet_exhaust_warns_and_is_not_recuperated():
    plain, recuperated = (solve_cycle("R134a", 80, 25, 0.9, 0.6, recuperator=r) for r in (0, 0.8))
    assert [item.code for item in plain.diagnostics] == ["wet_exhaust"]
    assert recuperated.efficiency == plain.efficiency


def test_generator_efficiency_scales_only_expander_work():
    # Analytic: both scale the same isentropic drop.
    by_generator = solve_cycle("Isobutane", 90, 15, 1, 0.8, generator=0.9)
    assert by_generator.work == approx(solve_cycle("Isobutane", 90, 15, 0.9, 0.8).work)


def test_max_pressure_ratio_limits_work():
    unlimited, limited = (solve_cycle("Isobutane", 90, 15, max_pressure_ratio=r) for r in (8, 4))
    # Analytic: an ideal gas's work goes nearly as the logarithm of the ratio.
    assert limited.work / unlimited.work == approx(
        np.log(4) / np.log(unlimited.pressure_ratio), rel=0.03
    )
    assert [item.code for item in limited.diagnostics] == ["pressure_ratio_throttled"]

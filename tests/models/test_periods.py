"""Selection of test periods, the coverage check, and the recommended test day."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from synthetic_logs import (
    SYNTHETIC_RIG,
    TRUE_PARAMETERS,
    add_outlet,
    add_outlet_noise,
    build_log,
    generate_inputs,
)

import collectorlab as lab
from collectorlab.diagnostics.coverage import check_coverage, recommend_test_day
from collectorlab.models.periods import select_periods

ETA0, A1, A2 = 0.75, TRUE_PARAMETERS["a1"], TRUE_PARAMETERS["a2"]
NOON = pd.Timestamp("2021-05-01 11:00", tz="UTC")


@cache
def simulate_campaign(levels=(20, 40, 60, 80)):
    """Simulate a day of constant conditions at each inlet level, by the steady equation."""
    table = generate_inputs(len(levels))
    table = table.assign(poa_direct=800.0, poa_diffuse=100.0, poa_global=900.0, mass_flow=0.04)
    table = table.assign(temp_air=20.0, temp_in=np.take(levels, table.index.day - 1) * 1.0)

    def compute_heat(temp_in, temp_out):
        excess = (temp_in + temp_out) / 2 - table["temp_air"]
        return ETA0 * 900 - A1 * excess - A2 * excess**2

    return add_outlet_noise(add_outlet(table, compute_heat), seed=0, std=2.0)


def get_reason(table, model="steady", **criteria):
    periods = select_periods(build_log(table), model, criteria).table
    return periods.set_index("start").loc[NOON, "reason"]


@pytest.mark.parametrize(
    ("column", "value", "minutes", "expected"),
    [
        ("poa_global", 900, 15, ""),
        ("poa_global", 650, 15, "min_irradiance"),
        ("poa_global", 790, 1, "max_irradiance_deviation"),
        ("poa_diffuse", 300, 15, "max_diffuse_fraction"),
        ("aoi", 21, 15, "max_aoi"),
        ("mass_flow", 0.041, 1, "max_flow_deviation"),
        ("temp_in", 20.3, 1, "max_inlet_deviation"),
        ("temp_air", 24, 1, "max_air_deviation"),
        ("mass_flow", 0, 15, "pump_off"),
        ("temp_air", np.nan, 5, "missing"),
        ("invalid_temp_in", True, 5, "invalid"),
        ("excluded", True, 5, "excluded"),
        ("shaded", True, 5, "shade"),
    ],
)
def test_period_names_the_violated_criterion(column, value, minutes, expected):
    table = simulate_campaign((20,)).assign(excluded=False, shaded=False, invalid_temp_in=False)
    table.loc[NOON : NOON + pd.Timedelta(minutes=minutes - 1), column] = value
    assert get_reason(table, preset="standard") == expected


def test_period_with_a_gap_is_too_short():
    table = simulate_campaign((20,))
    assert get_reason(table.drop(pd.date_range(NOON, periods=9, freq="min"))) == "min_coverage"


def test_standard_preset_needs_a_settled_inlet():
    table = simulate_campaign((20,)).copy()
    table.loc[NOON - pd.Timedelta(minutes=10), "temp_in"] = 21
    assert get_reason(table, preset="standard") == "max_inlet_deviation"
    assert get_reason(table, preset="standard", settling_minutes=0) == ""


def test_unset_preset_is_relaxed_if_the_standard_loses_a_level():
    table = simulate_campaign().copy()
    assert select_periods(build_log(table), "steady").preset == "standard"
    table.loc["2021-05-04", "temp_in"] += 0.3 * (table.loc["2021-05-04"].index.minute % 2)
    assert select_periods(build_log(table), "steady").preset == "relaxed"


def test_relaxed_fallback_keeps_near_normal_incidence():
    log = build_log(simulate_campaign().assign(poa_diffuse=300.0))
    selection = select_periods(log, "steady")
    assert (selection.preset, selection.criteria.max_aoi) == ("relaxed", 20)
    wide = select_periods(log, "steady", {"preset": "relaxed", "max_aoi": 60}).table
    assert not {c.name: c.satisfied for c in check_coverage(wide, "steady", None)}[
        "incidence_angles"
    ]


@pytest.mark.parametrize("model", ["steady", "quasi-dynamic"])
def test_fit_uses_the_selected_rows(model):
    log = build_log(simulate_campaign())
    selection = select_periods(log, model, {"max_aoi": 50, "period_minutes": 10})
    assert lab.fit(selection.log, model).rows == selection.rows.sum()
    assert (log.table["aoi"][selection.rows] > 46).any()


def test_rig_criteria_apply_to_fit():
    rig = SYNTHETIC_RIG.changed(test_criteria={"min_irradiance": 950})
    with pytest.raises(lab.InputError, match="by `min_irradiance: 950`"):
        lab.fit(build_log(simulate_campaign(), rig), "steady")


def test_unknown_criterion_is_rejected():
    with pytest.raises(lab.InputError, match="min_irradiance"):
        select_periods(build_log(simulate_campaign()), "steady", {"min_irradience": 600})


def test_plot_fit_labels_only_fitted_rows_as_steady():
    log = build_log(simulate_campaign())
    fitted = lab.fit(log, "steady")
    lines = lab.plot_fit(log, fitted).axes[0].lines
    counts = {line.get_label().lower(): len(line.get_xdata()) for line in lines}
    assert counts["steady"] == fitted.rows < len(log.table)


def test_two_periods_give_intervals_that_hold_the_truth():
    table = simulate_campaign((60,))
    is_selected = (table.index >= NOON) & (table.index < NOON + pd.Timedelta(minutes=30))
    parameters = lab.fit(build_log(table), "steady", where=is_selected).parameters
    assert parameters["a1"].held
    for name, expected in {"eta0hem": ETA0, "a1": A1, "a2": A2}.items():
        assert parameters[name].low < expected < parameters[name].high


@pytest.mark.parametrize(("level", "expected_excess"), [(20, 60), (80, 0)])
def test_one_level_fails_coverage_and_recommends_the_other_extreme(level, expected_excess):
    selection = select_periods(build_log(simulate_campaign((level,))), "steady")
    check = check_coverage(selection.table, "steady", None)[0]
    assert (check.name, check.observed, check.satisfied) == ("temperature_levels", 1, False)
    assert f"{level} °C" in check.advice
    day = recommend_test_day(selection.table, lab.fit(selection.log, "steady"))
    assert day.temp_excess == pytest.approx(expected_excess, abs=20)
    assert day.reduction > 0.5


def test_clear_days_lack_diffuse_sky_and_transients():
    selection = select_periods(build_log(simulate_campaign()), "quasi-dynamic")
    checks = {c.name: c.satisfied for c in check_coverage(selection.table, "quasi-dynamic", None)}
    assert checks["temperature_levels"]
    assert not checks["diffuse_fraction"]
    assert not checks["transients"]
    day = recommend_test_day(selection.table, lab.fit(selection.log, "quasi-dynamic"))
    assert day.sky != "clear"


def test_unglazed_collector_needs_wind():
    periods = select_periods(build_log(simulate_campaign()), "steady").table
    check = check_coverage(periods, "steady", "unglazed")[0]
    assert (check.name, check.observed, check.satisfied) == ("wind", None, False)

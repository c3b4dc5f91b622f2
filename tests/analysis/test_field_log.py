"""The analysis of test days, on injected values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from paths import LOGGERS
from pytest import approx

import collectorlab as lab
from collectorlab.analysis import (
    average_operating_hours,
    estimate_break_even,
    find_stagnation_starts,
    select_daylight_samples,
    summarize_days,
    summarize_months,
)
from collectorlab.errors import NotEnoughData
from collectorlab.reports.data_quality import compute_daily_coverage

FORMULA = "heat ~ 0 + poa_global + oblique + excess_av + warming"


@pytest.fixture
def log():
    return lab.read_log(LOGGERS / "plain.yaml")


def test_daily_efficiency_is_ratio_of_integrals(log):
    log.table["heat"] = log.table["poa_global"] / 2
    summary = summarize_days(select_daylight_samples(log)).iloc[0]
    assert summary["efficiency_percent"] == approx(50)
    expected = np.trapezoid(log.table["poa_global"], dx=1 / 60) / 1000
    assert summary["irradiation_kwh_m2"] == approx(expected, rel=1e-3)


def test_daily_integral_skips_gap(log):
    table = log.table.assign(poa_global=600.0).drop(log.table.index[60:180])
    summary = summarize_days(select_daylight_samples(replace(log, table=table)))
    assert list(summary["irradiation_kwh_m2"]) == approx([0.6 * 2 * 59 / 60], rel=1e-3)


def test_pump_hours_match_plant_report(log):
    complete_hours = summarize_months(log)["pump_on_h"].sum()
    log.table.loc[log.table.index[60:120], ["temp_in", "heat"]] = np.nan
    hours = summarize_months(log)["pump_on_h"].sum()
    assert hours == approx(complete_hours - 1)
    assert hours == approx(compute_daily_coverage(log)["pump_on"].sum())


@pytest.fixture
def hours(log):
    """Twelve copies of the day, with q = 0.7·G − 3·ΔT in air of 25 °C."""
    days = [
        log.table.assign(poa_global=log.table["poa_global"] / (1 + day)).shift(day, freq="D")
        for day in range(12)
    ]
    table = pd.concat(days).assign(temp_air=25.0)
    table["heat"] = table.eval("0.7 * poa_global - 3 * ((temp_in + temp_out) / 2 - temp_air)")
    return average_operating_hours(replace(log, table=table))


def test_break_even_recovers_injected_irradiance(hours):
    break_even, _ = estimate_break_even(hours, smf.ols(FORMULA, hours).fit(), 75)
    assert list(break_even) == approx([3 * 50 / 0.7] * 3)


def test_break_even_needs_zero_crossing(hours):
    regression = smf.ols(FORMULA, hours.eval("heat = 0.7 * poa_global + excess_av")).fit()
    with pytest.raises(NotEnoughData, match="cross zero"):
        estimate_break_even(hours, regression, 75)


@pytest.mark.parametrize("temperature", [0, 250])
def test_break_even_rejects_distant_temperature(hours, temperature):
    with pytest.raises(NotEnoughData, match="too far from `hold_temperature`"):
        estimate_break_even(hours, smf.ols(FORMULA, hours).fit(), temperature)


def test_stagnation_start_needs_half_an_hour_of_irradiance(log):
    times = log.table.index
    log.table["poa_global"] = 800.0
    for outage in (times[20:60], times[100:110]):
        log.table.loc[outage, ["mass_flow", "heat"]] = 0
    log.table.loc[times[[62, 112]], "heat"] = 900
    expected = {times[62]: {"heat": 900, "recent_irradiance": 800}}
    assert find_stagnation_starts(log).to_dict("index") == expected
    log.table["poa_global"] = 200.0
    with pytest.raises(NotEnoughData, match="never starts"):
        find_stagnation_starts(log)

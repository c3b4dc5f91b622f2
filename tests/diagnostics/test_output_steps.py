"""Steps injected into an independently simulated plant and into real logs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from synthetic_logs import (
    TRUE_PARAMETERS,
    add_outlet_noise,
    build_log,
    generate_inputs,
    simulate_node_chain,
)

import collectorlab as lab
from collectorlab.diagnostics.output_steps import detect_output_steps
from collectorlab.errors import NotEnoughData

DAYS = 90
START = pd.Timestamp("2021-05-01", tz="UTC")


def to_timestamp(day):
    return START + pd.Timedelta(days=day)


def get_day_index(table):
    return (table.index - START).days.to_numpy()


@pytest.fixture(scope="module")
def fault_free():
    table = generate_inputs(days=DAYS, step=300, hours=(9, 13))
    return add_outlet_noise(simulate_node_chain(table), seed=1, std=4)


@pytest.fixture(scope="module")
def fitted(fault_free):
    return lab.fit(build_log(fault_free[get_day_index(fault_free) < 10]))


def scale_temp_rise(table, factor):
    rise = table["temp_out"] - table["temp_in"]
    return table.assign(temp_out=table["temp_in"] + factor * rise)


def inject_step(table, start, stop, factor):
    day = get_day_index(table)
    return scale_temp_rise(table, np.where((day >= start) & (day < stop), factor, 1))


def detect_changes(table, fitted):
    return detect_output_steps(build_log(table), fitted).changes


@pytest.mark.parametrize("size", [-0.05, -0.2, -0.6])
def test_two_week_drop_is_one_change(fault_free, fitted, size):
    (drop,) = detect_changes(inject_step(fault_free, 40, 54, 1 + size), fitted)
    assert (drop.kind, drop.start, drop.end) == ("output", to_timestamp(40), to_timestamp(54))
    assert drop.low < size < drop.high
    assert drop.size == pytest.approx(size, abs=0.01)
    assert "flow meter" in drop.note


def test_permanent_drop_in_training_data_is_detected(fault_free):
    log = build_log(inject_step(fault_free, 50, DAYS, 0.92))
    steps = detect_output_steps(log, lab.fit(log.select(log.days.day % 2 == 1), drift=True))
    (drop,) = steps.changes
    assert (drop.start, drop.end) == (to_timestamp(50), log.table.index[-1])
    assert drop.size == pytest.approx(-0.08, abs=0.01)
    level = steps.daily["level"]
    assert level.iloc[55] / level.iloc[45] == pytest.approx(0.92, abs=0.01)
    assert 0.02 < steps.detection_limit < 0.05


def test_consecutive_drops_are_sized_relative_to_previous_level(fault_free, fitted):
    first, second = detect_changes(
        inject_step(inject_step(fault_free, 30, DAYS, 0.9), 60, DAYS, 0.8), fitted
    )
    assert (first.start, second.start) == (to_timestamp(30), to_timestamp(60))
    assert (first.size, second.size) == pytest.approx((-0.1, -0.2), abs=0.015)


def test_drop_in_gap_is_dated_to_midpoint_with_interval(fault_free, fitted):
    table = inject_step(fault_free, 42, DAYS, 0.9)
    (drop,) = detect_changes(table[~np.isin(get_day_index(table), range(40, 50))], fitted)
    assert drop.start == to_timestamp(45)
    assert "between 2021-06-10 and 2021-06-20" in drop.note


def test_soiling_is_not_step_but_cleaning_is(fault_free, fitted):
    day = get_day_index(fault_free)
    assert detect_changes(scale_temp_rise(fault_free, 1 - 0.001 * day), fitted) == []
    (rise,) = detect_changes(
        scale_temp_rise(fault_free, np.where(day < 60, 1 - 0.001 * day, 1)), fitted
    )
    assert rise.start == to_timestamp(60)
    assert rise.size == pytest.approx(1 / 0.94 - 1, abs=0.015)
    assert "rain or cleaning" in rise.note


def test_outages_gaps_outliers_and_exclusions_are_not_steps(fault_free, fitted):
    table = inject_step(inject_step(fault_free, 60, 75, 0.5), 10, 11, 0.7)
    day = get_day_index(table)
    table.loc[(day >= 20) & (day < 30), "mass_flow"] = 0
    table["excluded"] = (day >= 60) & (day < 75)
    assert detect_changes(table[(day < 40) | (day >= 50)], fitted) == []


def test_inlet_change_with_biased_loss_coefficient_is_not_step(fitted):
    table = generate_inputs(days=40, step=300, hours=(9, 13))
    table["temp_in"] = table["temp_in"] / 4 + np.where(get_day_index(table) < 20, 20, 55)
    leakier = TRUE_PARAMETERS | {"a1": TRUE_PARAMETERS["a1"] + 0.5}
    table = add_outlet_noise(simulate_node_chain(table, leakier), seed=2, std=4)
    steps = detect_output_steps(build_log(table), fitted)
    ratio = steps.daily["ratio"]
    assert ratio.iloc[20:].median() < ratio.iloc[:20].median() - 0.03
    assert steps.changes == []


@pytest.mark.parametrize("days", [1, 13])
def test_short_log_raises_with_required_day_count(fault_free, fitted, days):
    with pytest.raises(NotEnoughData, match=f"takes 14 days .* has {days}"):
        detect_changes(fault_free[get_day_index(fault_free) < days], fitted)


def test_fhw_summer_has_only_injected_step(fhw):
    log = fhw.select(fhw.days.month.isin([5, 6, 7, 8]))
    fit = lab.fit(log.select(log.days.day % 2 == 1), drift=True, shade=True)
    assert detect_output_steps(log, fit).changes == []

    start = pd.Timestamp("2017-07-05", tz="UTC")
    table = log.table.copy()
    table.loc[start : start + pd.Timedelta(days=14), ["mass_flow", "heat"]] *= 0.95
    (drop,) = detect_output_steps(replace(log, table=table), fit).changes
    assert abs((drop.start - start).days) <= 3
    assert drop.size == pytest.approx(-0.05, abs=0.02)


@pytest.mark.parametrize("through", ["flow", "outlet"])
def test_interval_covers_flow_and_outlet_faults(condat, through):
    summer = condat.select(condat.days.month.isin([7, 8, 9]))
    fitted = lab.fit(summer.select(summer.days.day % 4 == 1), "dynamic")
    table = summer.table.copy()
    factor = np.where((summer.days >= "2020-08-13") & (summer.days < "2020-08-27"), 0.85, 1)
    table["heat"] *= factor
    if through == "flow":
        table["mass_flow"] *= factor
    else:
        table = scale_temp_rise(table, factor)
    steps = detect_output_steps(replace(summer, table=table), fitted).changes
    drop = min(steps, key=lambda change: change.size)
    assert drop.low < -0.15 < drop.high
    assert drop.high - drop.low < 0.06

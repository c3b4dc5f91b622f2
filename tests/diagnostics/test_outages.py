"""Outages injected into simulated plants and into the real logs of FHW and Condat."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from synthetic_collectors import (
    POA_COLUMNS,
    TROUGH_PARAMETERS,
    integrate_heat_balance,
    list_days,
    simulate_trough,
)
from synthetic_losses import (
    compute_true_heat,
    inject_losses,
    inject_outage,
    simulate_flat_plate_field,
)

import collectorlab as lab
from collectorlab.diagnostics.outages import detect_outages
from collectorlab.errors import NotEnoughData

DAYS = list_days("2021-05-01", 10)


@pytest.fixture(scope="module")
def plant():
    """A plant whose inlet keeps to a usual temperature, by which a stop can be sized."""
    return simulate_flat_plate_field(DAYS, inlets=(45, 55))


def simulate_operation(plant, pump=True, **faults):
    return inject_losses(plant, pump=(plant.truth["poa_global"] > 150) & pump, **faults)


def test_multiday_outage_is_one_event_with_missed_heat(plant):
    stopped = simulate_operation(plant, stopped_days=[3, 4, 5])
    [outage] = detect_outages(stopped.read_log(), None)
    assert (outage.kind, outage.start.day, outage.end.day) == ("stopped", 4, 6)
    assert outage.size == pytest.approx(
        compute_true_heat(simulate_operation(plant)) - compute_true_heat(stopped), rel=0.1
    )
    assert "full tank" in outage.note


def test_afternoon_without_flow_is_outage(plant):
    table = plant.truth
    [outage] = detect_outages(
        simulate_operation(plant, (table["day"] != 4) | (table["hour"] < 0)).read_log(), None
    )
    assert outage.start == pd.Timestamp("2021-05-05 11:00Z")


def test_pump_kicks_do_not_split_outage():
    plant = simulate_flat_plate_field(DAYS, step=60)
    pump = (plant.truth["day"] != 4) | (plant.truth.index.minute == 0)
    assert len(detect_outages(simulate_operation(plant, pump).read_log(), None)) == 1


@pytest.mark.parametrize(
    "pump",
    ["day >= 0", "day != 4 or hour > -3", "-2 < hour < 2", "hour % 0.5 < 0.25"],
    ids=["sound", "late start", "timer", "cycling"],
)
def test_regular_schedule_is_not_outage(plant, pump):
    assert detect_outages(simulate_operation(plant, plant.truth.eval(pump)).read_log(), None) == []


def test_missing_excluded_and_overcast_days_are_not_outages(plant):
    log = simulate_operation(plant, stopped_days=[4]).read_log()
    day = log.days == DAYS[4]
    blank, overcast = log.table.copy(), log.table.copy()
    blank.loc[day, ["mass_flow", "heat"]] = np.nan
    overcast.loc[day, POA_COLUMNS] *= 0.2
    assert len(detect_outages(log, None)) == 1
    for table in (log.table[~day], blank, log.table.assign(excluded=day), overcast):
        assert detect_outages(replace(log, table=table), None) == []


def test_permanently_idle_plant_has_one_outage(plant):
    [outage] = detect_outages(simulate_operation(plant, stopped_days=range(10)).read_log(), None)
    assert outage.size == pytest.approx(compute_true_heat(simulate_operation(plant)), rel=0.15)


def test_outage_is_detected_in_hourly_means(plant):
    stopped = simulate_operation(plant, stopped_days=[4])
    means = stopped.truth[stopped.logged].resample("h", offset="30min").mean().dropna()
    [outage] = detect_outages(lab.read_log(plant.build_rig(), means.shift(30, "min")), None)
    assert outage.size == pytest.approx(
        compute_true_heat(simulate_operation(plant)) - compute_true_heat(stopped), rel=0.15
    )


def test_only_long_defocusing_is_outage():
    fault_free = simulate_trough(DAYS, step=300)
    assert detect_outages(fault_free.read_log(), None) == []
    is_focused = fault_free.truth["day"] != 4
    table = fault_free.truth.assign(
        **fault_free.truth[["focus", "useful_beam"]].mul(is_focused, axis="index")
    )
    defocused = replace(
        fault_free, truth=integrate_heat_balance(table, TROUGH_PARAMETERS, 500, 2300)
    )
    [outage] = detect_outages(defocused.read_log(), None)
    assert "out of focus" in outage.note
    assert outage.size == pytest.approx(
        compute_true_heat(fault_free) - compute_true_heat(defocused), rel=0.15
    )


def test_detect_outages_requires_fit_or_certificate(plant):
    with pytest.raises(NotEnoughData, match="certificate"):
        detect_outages(plant.read_log(certificate=None), None)


@pytest.mark.parametrize("name", ["fhw", "condat"])
def test_outages_injected_in_real_log_are_detected_and_sized(name, request):
    year, generator = request.getfixturevalue(name), np.random.default_rng(1)
    size_ratios = []
    for draw in range(8):
        log, rows, delivered = inject_outage(year, generator, stagnating=draw % 2)
        start, end = log.table.index[rows][[0, -1]]
        window = log.select(abs(log.table.index - start) < pd.Timedelta(days=21))
        [outage] = [s for s in detect_outages(window, None) if s.end > start and s.start < end]
        # On overcast days the heat depends on the fluid temperature, unknown in an outage.
        if delivered >= year.rig.collector.area * log.days[rows].nunique():
            size_ratios.append(outage.size / delivered)
    assert len(size_ratios) >= 5
    assert size_ratios == pytest.approx([1] * len(size_ratios), rel=0.15)


def test_fhw_has_no_outage(fhw):
    assert detect_outages(fhw, None) == []

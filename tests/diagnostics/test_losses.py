"""The loss breakdown, against losses injected into simulated plants."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from synthetic_collectors import list_days, simulate_trough, simulate_tubes, simulate_unglazed
from synthetic_losses import (
    FLAT_PLATE_CERTIFICATE,
    compute_absorbed_energy,
    compute_true_heat,
    inject_losses,
    simulate_flat_plate_field,
)

import collectorlab as lab
from collectorlab.diagnostics.losses import decompose_losses
from collectorlab.diagnostics.metrics import compute_net_heat
from collectorlab.diagnostics.outages import detect_outages

SPRING = list_days("2021-04-01", 45, every=2)
WEEK = list_days("2021-05-28", 8)
PLANTS = {
    "flat plate": lambda: simulate_flat_plate_field(SPRING),
    "tubes": lambda: simulate_tubes(SPRING, step=300),
    "trough": lambda: simulate_trough(SPRING, step=300, defocusing=False),
    "unglazed": lambda: simulate_unglazed(SPRING, step=300),
}


def decompose_and_check_sums(log, fitted=None):
    """Return the loss breakdown, after checking its total and monthly sums."""
    stops = detect_outages(log, fitted)
    result = decompose_losses(log, fitted, stops)
    months = result.by_month
    assert result.heat == compute_net_heat(log) == pytest.approx(months["heat"].sum())
    assert sum(result.losses.values()) == pytest.approx(result.expected - result.heat)
    assert np.allclose(months[[*result.losses, "heat"]].sum(axis="columns"), months["expected"])
    assert result.losses["stops"] == pytest.approx(sum(stop.size for stop in stops))
    return result


@pytest.fixture(scope="module")
def week():
    plant = simulate_flat_plate_field(WEEK)
    return inject_losses(plant, pump=plant.truth["poa_global"] > 150)


@cache
def estimate_injected_losses(kind):
    plant = PLANTS[kind]()
    faults = {"pump": plant.truth["poa_global"] > 150}
    fault_free = inject_losses(plant, **faults)
    shaded = inject_losses(plant, shade=True, **faults)
    dirty = inject_losses(plant, shade=True, dirt=0.1, **faults)
    stopped = inject_losses(plant, shade=True, dirt=0.1, stopped_days=[8, 25, 26], **faults)
    log = stopped.read_log()
    fitted = lab.fit(log, drift=True, shade=True, where=log.days.day_of_year % 4 == 1)
    result = decompose_and_check_sums(log, fitted)
    # At the same temperatures, shade and dirt cost all that they keep from the absorber.
    truth = {
        "shade": compute_absorbed_energy(fault_free) - compute_absorbed_energy(shaded),
        "soiling": compute_absorbed_energy(shaded) - compute_absorbed_energy(dirty),
        "stops": compute_true_heat(dirty) - compute_true_heat(stopped),
    }
    return result, truth | {"expected": compute_true_heat(fault_free)}


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["shade", "stops", "soiling"])
@pytest.mark.parametrize("kind", PLANTS)
def test_injected_loss_is_recovered(kind, cause, request):
    if (kind, cause) == ("flat plate", "soiling"):
        reason = "10.6 % too much: the fit's first knot, its clean state, trades with the shade"
        request.applymarker(pytest.mark.xfail(reason=reason))
    result, truth = estimate_injected_losses(kind)
    assert result.losses[cause] == pytest.approx(truth[cause], rel=0.1)


@pytest.mark.parametrize("kind", PLANTS)
def test_expected_heat_matches_fault_free_plant(kind):
    result, truth = estimate_injected_losses(kind)
    assert result.expected == pytest.approx(truth["expected"], rel=0.03)
    assert abs(result.losses["unexplained"]) < 0.03 * result.expected


def test_overrated_certificate_gives_shortfall(week):
    log = week.read_log(
        certificate=FLAT_PLATE_CERTIFICATE | {"eta0b": 1.1 * FLAT_PLATE_CERTIFICATE["eta0b"]}
    )
    result = decompose_and_check_sums(log, lab.fit(log))
    assert result.losses["shortfall"] == pytest.approx(0.1 * compute_absorbed_energy(week), rel=0.1)


def test_fit_is_reference_without_certificate(week):
    log = week.read_log(certificate=None)
    result = decompose_and_check_sums(log, lab.fit(log))
    assert (result.reference_model, result.losses["shortfall"]) == ("fit", 0)
    assert result.expected == pytest.approx(result.heat, rel=0.01)


def test_expected_heat_includes_heat_stored_between_pump_runs():
    plant = simulate_flat_plate_field(WEEK, step=60)
    pump = (plant.truth["poa_global"] > 150) & (plant.truth.index.minute % 10 < 6)
    result = decompose_and_check_sums(inject_losses(plant, pump=pump).read_log())
    assert result.expected == pytest.approx(result.heat, rel=0.05)


def test_brief_defocusing_is_separate_loss():
    focused, defocused = (
        simulate_trough(WEEK, step=300, defocusing=has_defocusing)
        for has_defocusing in (False, True)
    )
    lost = compute_true_heat(focused) - compute_true_heat(defocused)
    assert decompose_and_check_sums(defocused.read_log()).losses["defocus"] == pytest.approx(
        lost, rel=0.1
    )


def test_missing_and_excluded_hours_are_not_losses(week):
    log = week.read_log()
    complete, day = decompose_and_check_sums(log), log.days == WEEK[5]
    no_temp_air = log.table.assign(temp_air=log.table["temp_air"].mask(day))
    for table, hours in [
        (log.table[~day], 14.08),
        (no_temp_air, 14.08),
        (log.table.assign(excluded=day), 0),
    ]:
        result = decompose_and_check_sums(replace(log, table=table))
        added_hours = (
            result.by_month["hours_without_data"] - complete.by_month["hours_without_data"]
        )
        assert added_hours.tolist() == pytest.approx([0, hours], abs=0.01)
        assert result.expected == pytest.approx(result.heat, rel=0.015)


def test_metered_heat_in_gap_counts_as_expected(week):
    log = week.read_log()
    day, counted = log.days == WEEK[5], log.table["heat"] * 300 / 3600
    table = log.table.assign(metered_heat=counted)[~day]
    table.loc[table.index[day.argmax()], "metered_heat"] += counted[day].sum()
    result = decompose_and_check_sums(replace(log, table=table))
    assert result.heat == pytest.approx(compute_true_heat(week))
    assert result.expected == pytest.approx(result.heat, rel=0.015)
    assert "heat_without_data" in [diagnostic.code for diagnostic in result.diagnostics]


def test_four_hour_log_has_breakdown(week):
    log = week.read_log()
    result = decompose_and_check_sums(
        log.select((log.days == WEEK[0]) & (abs(week.truth["hour"]) <= 2))
    )
    assert result.expected == pytest.approx(result.heat, rel=0.03)
    assert result.hours_without_data == pytest.approx(0, abs=1e-6)


def test_fhw_summer_has_small_unexplained_loss(fhw):
    log = fhw.select(fhw.days.month.isin([5, 6, 7, 8]))
    result = decompose_and_check_sums(
        log, lab.fit(log, drift=True, shade=True, where=log.days.day % 2 == 1)
    )
    assert result.losses["stops"] == 0
    assert abs(result.losses["unexplained"]) < 0.03 * result.heat

"""Suspect periods in simulated logs, with injected faults and known heat."""

import json

import numpy as np
import pandas as pd
import pytest
from paths import ROOT
from pytest import approx

from collectorlab import fit, load_rig, power_check, read_log

FAULT_CASES = ROOT / "tests/data/troubles"
RIG = load_rig(FAULT_CASES / "diffuse_above_global/rig.yaml")
COLUMNS = {name: spec for name, spec in RIG.logs[0].columns.items() if name != "poa_diffuse"}
RIG = RIG.changed(logs=[RIG.logs[0].changed(columns=COLUMNS)])
HOUR = pd.Timedelta(hours=1)


def make_local_time(text):
    return pd.Timestamp(f"2023-06-{text}+01:00")


def simulate_valid_log(day_count=12):
    """Return minutes of a 12 m² plate with η0 0.75 and a1 3.5, on clear days from 14 June."""
    generator = np.random.default_rng(0)
    times = pd.date_range("2023-06-14", periods=day_count * 288, freq="5min", name="time")
    hour = (times.hour + times.minute / 60).to_numpy()
    irradiance = 950 * np.cos((hour - 12.23) / 13 * np.pi).clip(0) * (abs(hour - 12.23) < 6.5)
    air = 18 + 5 * np.sin((hour - 9) / 12 * np.pi) + np.sin(np.arange(len(times)) / 500)
    inlet, on = air + 15, irradiance > 150
    rate = 8 / 60 * 4000 / 12  # W/m²K
    rise = (0.75 * irradiance - 3.5 * 15) / (rate + 3.5 / 2)
    outlet = np.where(on, inlet + rise, air + irradiance / 10)
    temps = {"Tin": inlet, "Tout": outlet, "Tair": air}
    noisy = {name: values + generator.normal(0, 0.03, len(times)) for name, values in temps.items()}
    return pd.DataFrame(noisy | {"Flow": 8.0 * on, "G": irradiance}, times).round(2)


def read_modified_log(change, days=slice("2023-06-17", "2023-06-18"), rig=RIG):
    rows = simulate_valid_log()
    rows.loc[days] = change(rows.loc[days])
    return read_log(rig, rows.reset_index())


@pytest.mark.parametrize(
    ("case", "kind", "start", "end", "heat"),
    [  # Each heat is the true heat minus the logged heat, or else the period's.
        ("sensors_swapped_midway", "wrong sign", "18 00:00", "18 23:50", 110.3),
        ("flow_scale_changes", "low reading", "14 00:00", "16 00:00", 110.4),
        ("flow_stale_after_stop", "stuck", "15 18:00", "16 06:00", 104.0),
        ("logger_freezes", "frozen", "16 17:00", "16 23:30", None),
        ("diffuse_above_global", "sunlight", "15 06:00", "15 18:00", 55.2),
        ("meter_never_moves", "dead meter", "14 00:00", "18 23:50", None),
    ],
)
def test_fault_yields_one_suspect_period(case, kind, start, end, heat):
    log = read_log(FAULT_CASES / case / "rig.yaml")
    (period,) = log.report.suspect
    assert period.kind == kind
    assert (
        abs(period.start - make_local_time(start)) <= HOUR
        and abs(period.end - make_local_time(end)) <= HOUR
    )
    assert heat is None or period.heat == approx(heat, rel=0.1)
    (warning,) = log.report.diagnostics
    assert (warning.code, warning.start, warning.end) == (
        "suspect_period",
        period.start,
        period.end,
    )
    assert period.cause in warning.message and f"2023-06-{start[:2]}" in warning.message
    times = log.table.index
    assert (log.table["suspect"] == (times >= period.start) & (times <= period.end)).all()


def test_read_command_lists_suspect_periods(command):
    result = command("read", str(FAULT_CASES / "logger_freezes/rig.yaml"), "--json")
    (period,) = json.loads(result.out)["suspect"]
    assert {"start", "end", "kind", "columns", "heat"} <= set(period)
    assert pd.Timestamp(period["start"]) == make_local_time("16 17:10")


def test_valid_log_has_no_suspect_rows():
    log = read_modified_log(lambda rows: rows)
    assert not log.report.suspect and not log.report.warnings and "suspect" not in log.table


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (lambda rows: rows.assign(Tin=rows.Tout, Tout=rows.Tin), "swapped"),
        (lambda rows: rows.assign(Flow=rows.Flow * 3.785), "too much heat"),
        (lambda rows: rows.assign(Flow=rows.Flow / 60), "low reading"),
        (lambda rows: rows.assign(Tout=rows.Tin), "copied"),
        (lambda rows: rows.assign(Tair=rows.Tair + 6), "shifted"),
        (lambda rows: rows.assign(Tair=np.linspace(14, 20, len(rows))), "filled in"),
        (lambda rows: rows.assign(Tin=rows.Tin + np.resize([2, -2], len(rows))), "noisy"),
        (lambda rows: rows.assign(G=rows.G + 60), "sunlight"),
        (lambda rows: rows.assign(G=rows.G * 2), "sunlight"),
        (lambda rows: rows.assign(G=0.0), "stuck"),
    ],
)
def test_injected_fault_is_dated_within_seven_hours(change, kind):
    (period,) = read_modified_log(change).report.suspect
    assert period.kind == kind
    assert abs(period.start - make_local_time("17 00:00")) < 7 * HOUR
    assert abs(period.end - make_local_time("19 00:00")) < 7 * HOUR


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.assign(Flow=0.0, Tout=rows.Tair + rows.G / 7),  # A stop.
        lambda rows: rows.assign(Tout=rows.Tout - 0.7 * (rows.Tout - rows.Tin) * (rows.Flow > 0)),
        lambda rows: rows.assign(Flow=rows.Flow * 0.85),
        lambda rows: rows.assign(  # The pump is turned down, and the heat stays.
            Flow=rows.Flow / 2, Tout=rows.Tout + (rows.Tout - rows.Tin) * (rows.Flow > 0)
        ),
    ],
)
def test_physical_operating_change_is_not_suspect(change):
    assert not read_modified_log(change).report.suspect


def test_integer_resolution_is_not_flagged_as_stuck():
    assert not read_modified_log(lambda rows: rows.round(0), slice(None)).report.suspect


def test_permanent_fault_warns_and_keeps_rows():
    log = read_modified_log(lambda rows: rows.assign(Tin=rows.Tout, Tout=rows.Tin), slice(None))
    assert not log.report.suspect and log.report.diagnostics[0].code == "temperatures_swapped"


def test_fit_excludes_suspect_rows():
    expected = fit(read_modified_log(lambda rows: rows), "hw2").values
    assert fit(
        read_modified_log(lambda rows: rows.assign(Flow=rows.Flow * 10)), "hw2"
    ).values == approx(expected, rel=0.02, abs=1)


@pytest.mark.parametrize("key", ["trust", "exclude"])
def test_trust_and_exclude_override_suspect_periods(key):
    rig = RIG.changed(**{key: [{"from": "2023-06-17", "to": "2023-06-18"}]})
    assert not read_modified_log(
        lambda rows: rows.assign(Flow=rows.Flow / 10), rig=rig
    ).report.suspect


def test_power_check_has_no_verdict_if_suspect_rows_would_fail():
    assert power_check(read_modified_log(lambda rows: rows)).passed
    result = power_check(read_modified_log(lambda rows: rows.assign(Flow=rows.Flow / 4)))
    assert result.ratio == approx(1, abs=0.01) and result.verdict == "no verdict"
    assert "the ratio is 0.8" in result.warnings[0]  # Two days of twelve give a quarter: 0.875.


def test_power_check_passes_despite_brief_sensor_fault():
    assert power_check(
        read_modified_log(lambda rows: rows.assign(Tin=rows.Tout, Tout=rows.Tin))
    ).passed
    long_fault = read_modified_log(
        lambda rows: rows.assign(G=rows.G + 60), slice("2023-06-17", "2023-06-21")
    )
    assert power_check(long_fault).verdict == "no verdict"


def test_heat_dump_is_not_flagged_as_sensor_shift():
    def dump_heat(rows):
        return rows.assign(Tout=rows.Tin + 0.5 * (rows.Tout - rows.Tin))

    assert not read_modified_log(
        dump_heat, slice("2023-06-17 12:00", "2023-06-20 12:00")
    ).report.suspect

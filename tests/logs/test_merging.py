"""Held values, interval means, meters, exclusions and tracker signs, on simulated logs."""

import numpy as np
import pandas as pd
import pytest
from paths import DATA
from pytest import approx

import collectorlab as lab
from collectorlab.diagnostics.metrics import compute_net_heat
from collectorlab.diagnostics.totals import HeatTotals
from collectorlab.logs.derived import (
    compute_collector_geometry,
    has_valid_flow,
    is_excluded,
    is_operating,
)
from collectorlab.physics.irradiance import compute_clear_sky, transpose_irradiance
from collectorlab.schemas.rig import Rig

CASES = DATA / "cases"
PLANT = {
    "site": {"latitude": 48.2, "longitude": 11.6},
    "collector": {"area": 4, "tilt": 35, "azimuth": 180},
    "fluid": {"density": 1000, "heat_capacity": 4000},
}
UNITS = {"flow": "L/min", "temp_in": "degC", "temp_out": "degC", "temp_air": "degC"}
UNITS |= {"poa_global": "W/m2"}


def simulate_days(days=3, step="2min"):
    """Return simulated clear days with still nights, and their heat in kW."""
    index = pd.date_range("2024-06-18", periods=days * 1440, freq="min", tz="UTC", name="time")
    geometry = compute_collector_geometry(Rig(**PLANT), index)
    irradiance = np.add(
        *transpose_irradiance(geometry, *compute_clear_sky(geometry.zenith, 0))
    ).clip(0)
    on = irradiance > 150
    table = pd.DataFrame(
        {
            "flow": 3.0 * on,
            "temp_in": 30 + irradiance / 100,
            "temp_out": 30 + irradiance / 100 + on * irradiance / 70,
            "temp_air": 15 + irradiance / 200,
            "poa_global": irradiance,
        },
        index,
    ).round(1)
    table = table.asfreq(step)
    return table, table["flow"] / 60 * 4 * (table["temp_out"] - table["temp_in"])


def integrate_kwh(power):
    return power.sum() * (power.index[1] - power.index[0]).total_seconds() / 3600


def make_column_specs(names):
    return {name: {"column": name, "unit": UNITS[name]} for name in names}


def read_tables(directory, *logs, suffix="csv", **rig):
    """Write each (table, keys) as a file, read them as one rig, and check the row counts."""
    sources = []
    for number, (table, keys) in enumerate(logs):
        table.to_csv(directory / f"{number}.{suffix}")
        column_specs = {"columns": make_column_specs(name for name in table if name in UNITS)}
        sources.append(
            {"files": str(directory / f"{number}.{suffix}"), "time": "time"} | column_specs | keys
        )
    log = lab.read_log(Rig(**PLANT | rig, logs=sources))
    report = log.report
    assert (
        report.rows_read + report.rows_added
        == report.rows_kept + report.rows_dropped + report.rows_merged
    )
    return log


def keep_changes(column, seed=0):
    changes = column[column != column.shift()]
    jitter = np.random.default_rng(seed).uniform(0, 0.9, len(changes)).round(3)
    return changes.set_axis(
        (changes.index + pd.to_timedelta(jitter, "s")).rename("time")
    ).to_frame()


def make_held_logs(table):
    return [(keep_changes(table[name], seed), {"hold": True}) for seed, name in enumerate(table)]


def has_warning(log, code, detail=""):
    return any(item.code == code and detail in item.message for item in log.report.diagnostics)


def make_meter_log(values, unit="kWh", logged="total", name="heat", **keys):
    spec = {"column": "count", "unit": unit, "logged": logged}
    return values.rename("count").to_frame(), {"columns": {name: spec}} | keys


@pytest.mark.parametrize(
    ("case", "heat"), [("written_on_change", 19.3), ("heat_meter", 19.9), ("long_format", 19.9)]
)
def test_fixture_gives_simulated_heat(case, heat):
    log = lab.read_log(CASES / case / "rig.yaml")
    assert compute_net_heat(log) == approx(heat, rel=0.01)
    assert log.report.warnings == []


def test_hourly_means_are_centered():
    log = lab.read_log(CASES / "hour_ending_means/rig.yaml")
    assert log.table.loc["2024-06-18 07:00", "poa_global"] == approx(482, rel=0.005)
    assert lab.fit(log, "quasi-dynamic").parameters["eta0b"].value == approx(0.75, abs=0.03)
    assert log.report.warnings == []


def test_held_values_persist_overnight(tmp_path):
    table, power = simulate_days()
    log = read_tables(tmp_path, *make_held_logs(table))
    assert compute_net_heat(log) == approx(integrate_kwh(power), rel=0.002)
    assert set(np.diff(log.seconds)) == {120}
    assert log.report.warnings == []


def test_daytime_outage_of_held_sensors_is_gap(tmp_path):
    table, power = simulate_days()
    lost = (table.index > "2024-06-19 10:00Z") & (table.index < "2024-06-20 09:00Z")
    log = read_tables(tmp_path, *make_held_logs(table[~lost]))
    assert compute_net_heat(log) == approx(integrate_kwh(power[~lost]), rel=0.005)


def test_unavailable_sensor_is_not_held(tmp_path):
    table, power = simulate_days()
    lost = (table.index >= "2024-06-19 10:00Z") & (table.index < "2024-06-19 14:00Z")
    table["temp_out"] = table["temp_out"].astype(object).mask(lost, "unavailable")
    assert compute_net_heat(read_tables(tmp_path, *make_held_logs(table))) == approx(
        integrate_kwh(power[~lost]), rel=0.005
    )


@pytest.mark.parametrize("pump_first", [True, False])
def test_calibrated_pump_state_gives_flow(tmp_path, pump_first):
    table, power = simulate_days()
    switch = keep_changes(table.pop("flow").map({0: "off", 3: "on"}))
    flow = {"column": "flow", "unit": "L/min", "calibration": {"linear": {"slope": 3}}}
    logs = [(table, {}), (switch, {"hold": True, "columns": {"flow": flow}})]
    log = read_tables(tmp_path, *(logs[::-1] if pump_first else logs))
    assert compute_net_heat(log) == approx(integrate_kwh(power), rel=0.002)


def test_on_change_logging_is_detected(tmp_path):
    logs = [(table, {}) for table, _ in make_held_logs(simulate_days()[0])]
    assert has_warning(read_tables(tmp_path, *logs), "on_change_logging")


def test_missing_rows_of_periodic_logger_do_not_warn(tmp_path):
    table = simulate_days()[0]
    kept = np.random.default_rng(1).random(len(table)) > 0.2
    assert read_tables(tmp_path, (table[kept], {})).report.warnings == []


@pytest.mark.parametrize(("stamp", "label"), [("start", "left"), ("end", "right")])
def test_interval_means_use_midpoint(tmp_path, stamp, label):
    means = simulate_days(step="1min")[0].resample("h", label=label).mean()
    log = read_tables(tmp_path, (means, {"stamp": stamp}))
    assert log.table.index[0] == pd.Timestamp("2024-06-18 00:30Z")
    assert log.report.warnings == []
    assert has_warning(
        read_tables(tmp_path, (means, {})), "timestamp_alignment", f"`stamp: {stamp}`"
    )


def test_steps_above_one_hour_warn(tmp_path):
    assert read_tables(tmp_path, (simulate_days(step="1h")[0], {})).report.warnings == []
    for step in ("2h", "24h"):
        assert has_warning(
            read_tables(tmp_path, (simulate_days(step=step)[0], {})), "coarse_time_step"
        )


def test_heat_in_gaps_warns(tmp_path):
    table = simulate_days()[0]
    assert has_warning(read_tables(tmp_path, (table[table.index.minute < 12], {})), "heat_in_gaps")


def accumulate_kwh(power):
    return power.cumsum() / 30  # kWh, from rows of two minutes.


def is_between(counts, start, end="2025"):
    return (counts.index >= f"2024-06-{start}Z") & (counts.index < pd.Timestamp(end, tz="UTC"))


FAULTS = {
    "roll-overs": lambda t: (t + 9975) % 10000,
    "resets": lambda t: t - t.groupby(t.index.date).transform("first"),
    "new meter": lambda t: t + np.where(is_between(t, "19 11:00"), 120, 5000),
    "as of a new": lambda t: t + np.where(is_between(t, "19 11:00"), 70000, 5000),
    "jumps and returns": lambda t: (t + 5000).mask(
        is_between(t, "19 11:00", "2024-06-19 11:10"), 0
    ),
    "coarse": lambda t: np.floor(t + 5000),
    "bridges": lambda t: t[~is_between(t, "19 09:00", "2024-06-19 15:00")],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_total_is_robust_to_meter_faults(tmp_path, fault):
    power = simulate_days()[1]
    log = read_tables(tmp_path, make_meter_log(FAULTS[fault](accumulate_kwh(power)).round(3)))
    assert compute_net_heat(log) == approx(
        integrate_kwh(power), abs=1 if fault == "coarse" else 0.15
    )
    assert any(fault in entry.reason for entry in log.report.entries)
    assert log.table["heat"].max() == approx(power.max() * 1000 / 4, rel=0.1)
    assert log.table.loc["2024-06-19 00:00", "heat"] == 0


@pytest.mark.parametrize(("unit", "size"), [("Wh/m2", 1), ("J/cm2", 0.36), ("MJ/m2", 0.0036)])
def test_hourly_irradiation_becomes_irradiance(tmp_path, unit, size):
    table = simulate_days()[0]
    irradiance = table.pop("poa_global")
    sums = irradiance.resample("h", label="right").mean() * size
    log = read_tables(tmp_path, (table, {}), make_meter_log(sums, unit, "per_row", "poa_global"))
    # Hourly sums cannot resolve dawn, so the reference error is that of a 30-minute offset.
    assert (log.table["poa_global"] - irradiance).std() < irradiance.diff(15).std() / 5
    assert log.table["poa_global"].sum() == approx(irradiance.sum(), rel=0.002)


def test_total_configured_as_rate_warns(tmp_path):
    counts, _ = make_meter_log(accumulate_kwh(simulate_days()[1]))
    keys = {"columns": {"heat": {"column": "count", "unit": "kW"}}}
    assert has_warning(read_tables(tmp_path, (counts, keys)), "undeclared_total")
    with pytest.raises(ValueError, match="logged: total"):
        read_tables(tmp_path, (counts, {"columns": {"heat": {"column": "count", "unit": "kWh"}}}))
    assert has_warning(
        read_tables(tmp_path, make_meter_log(simulate_days()[1])), "total_not_monotonic"
    )


def as_table(table, power):
    return [(table, {})]


def as_changes(table, power):
    return make_held_logs(table)


def as_means(table, power):
    return [(table.resample("10min", label="right").mean(), {"stamp": "end"})]


def as_amounts(table, power):
    return [make_meter_log(power / 30 * 3.6, "MJ", "per_row")]


def as_daily_totals(table, power):
    counts = accumulate_kwh(power)
    return [make_meter_log(pd.concat([counts.asfreq("24h"), counts[-1:]]) * 1000, "Wh")]


def as_held_total(table, power):
    return [
        make_meter_log(
            keep_changes(accumulate_kwh(power).round(1).rename("count"))["count"], hold=True
        )
    ]


def as_volume(table, power):
    litres = (table["flow"] * 2).cumsum() + 812_000
    return [(table.drop(columns="flow"), {}), make_meter_log(litres / 1000, "m3", name="flow")]


def as_long_format(table, power):
    rows = [
        part.set_axis(["state"], axis=1).assign(id=part.columns[0])
        for part, _ in make_held_logs(table)
    ]
    keys = {"names": "id", "values": "state", "columns": make_column_specs(table)}
    return [(pd.concat(rows).sort_index(), keys)]


SHAPES = [
    as_long_format,
    as_table,
    as_changes,
    as_means,
    as_amounts,
    as_daily_totals,
    as_held_total,
    as_volume,
]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape", SHAPES)
def test_heat_is_independent_of_shape_zone_and_container(tmp_path, shape, seed):
    random = np.random.default_rng([seed, SHAPES.index(shape)])
    table, power = simulate_days()
    clouds = np.repeat(random.uniform(0.3, 1, len(table) // 30), 30)
    table["temp_out"] = (table["temp_in"] + (table["temp_out"] - table["temp_in"]) * clouds).round(
        2
    )
    power = table["flow"] / 60 * 4 * (table["temp_out"] - table["temp_in"])
    zone = str(random.choice(["UTC", "Europe/Berlin", "Asia/Kolkata", "America/Denver"]))
    logs = [
        (part.tz_convert(zone).tz_localize(None), keys | {"timezone": zone})
        for part, keys in shape(table, power)
    ]
    log = read_tables(tmp_path, *logs, suffix=random.choice(["csv", "csv.gz", "csv.zip"]))
    assert compute_net_heat(log) == approx(integrate_kwh(power), rel=0.01)


def test_excluded_rows_count_only_in_logged_heat(tmp_path):
    table, power = simulate_days()
    periods = [
        {"from": "2024-06-19", "to": "2024-06-19", "reason": "new pump"},
        {"from": "2024-06-20 10:00Z", "to": "2024-06-20 13:00"},
        {"from": "2023-06-19", "to": "2023-06-20"},
    ]
    log = read_tables(tmp_path, (table, {"timezone": "Europe/Berlin"}), exclude=periods)
    excluded = is_excluded(log.table)
    assert log.table.index[excluded][0] == pd.Timestamp("2024-06-18 22:00Z")
    assert log.report.rows_excluded == excluded.sum() == 720 + 31
    assert not (is_operating(log.table, 4) | has_valid_flow(log.table, 4))[excluded].any()
    assert HeatTotals.from_log(log).logged == approx(integrate_kwh(power))
    assert compute_net_heat(log) == approx(integrate_kwh(power[~log.table["excluded"].to_numpy()]))
    assert has_warning(log, "empty_period", "2023-06-19")
    prediction = lab.predict(log, lab.fit(log, "hw2"))
    with pytest.raises(lab.NotEnoughData):
        lab.score(log, prediction, where=excluded)


def test_reversed_period_is_rejected():
    with pytest.raises(ValueError, match="ends before it starts"):
        Rig(**PLANT, exclude=[{"from": "2024-06-20", "to": "2024-06-19"}])


@pytest.mark.parametrize(("axis", "like"), [(180, 180), (0, 180), (20, 200), (90, 90), (270, 90)])
def test_tracker_angle_is_positive_west_or_south(tmp_path, axis, like):
    table = simulate_days(days=1)[0][["temp_air"]]
    keys = {"columns": {"tracker_angle": {"column": "tracker_angle"}}}

    def make_trough(azimuth):
        return {"area": 4, "tracking": {"axis_azimuth": azimuth}}

    # About the axis `like`, pvlib's own angle is positive to the west or to the south.
    ideal = read_tables(tmp_path, (table, {}), collector=make_trough(like)).table
    log = read_tables(tmp_path, (ideal[["tracker_angle"]], keys), collector=make_trough(axis))
    assert log.table["aoi"].to_numpy() == approx(ideal["aoi"].to_numpy(), abs=1e-4)
    assert not has_warning(log, "tracker_angle_sign")
    mirrored = read_tables(tmp_path, (-ideal[["tracker_angle"]], keys), collector=make_trough(axis))
    assert has_warning(mirrored, "tracker_angle_sign")


def test_stored_timing_rig_loads():
    rig = lab.load_rig(DATA / "format_1_additions/rig_timing.yaml")
    assert [(log.hold, log.stamp) for log in rig.logs] == [(True, None), (None, "end")]
    assert rig.logs[0].columns["heat"].logged == "total"
    assert str(rig.exclude[0]) == "from 2017-06-01 08:00:00 to 2017-06-03 (new pump)"
    assert "2017-06-03" in rig.model_dump_json()


@pytest.mark.parametrize("hold", [False, True])
def test_pulse_total_glitch_adds_no_flow(tmp_path, hold):
    table, power = simulate_days()
    pulses = (table.pop("flow") * 20).cumsum() + 50_000
    pulses["2024-06-19 11:00Z":"2024-06-19 11:01Z"] = 0
    calibration = {"pulses": {"count": 10, "per": "L", "logged": "total"}}
    keys = {"hold": hold, "columns": {"flow": {"column": "flow", "calibration": calibration}}}
    log = read_tables(
        tmp_path, (table, {}), (keep_changes(pulses) if hold else pulses.to_frame(), keys)
    )
    assert compute_net_heat(log) == approx(integrate_kwh(power), rel=0.01)


def test_total_configured_as_per_row_warns(tmp_path):
    counts = accumulate_kwh(simulate_days()[1]) / 100
    assert has_warning(
        read_tables(tmp_path, make_meter_log(counts, logged="per_row")), "undeclared_total"
    )


def test_fully_excluded_log_does_not_warn(tmp_path):
    log = read_tables(tmp_path, (simulate_days()[0], {}), exclude=[{"from": "2024-01-01"}])
    assert log.report.warnings == []


def test_period_uses_logged_utc_offset(tmp_path):
    table = simulate_days()[0].tz_convert("Europe/Berlin")
    log = read_tables(tmp_path, (table, {}), exclude=[{"from": "2024-06-19 12:00"}])
    assert log.table["excluded"].idxmax() == pd.Timestamp("2024-06-19 10:00Z")


def test_header_unit_mismatch_warns(tmp_path):
    counts = accumulate_kwh(simulate_days()[1]).rename("Energy [MWh]").to_frame()
    heat = {"column": "Energy [MWh]", "unit": "kWh", "logged": "total"}
    assert has_warning(
        read_tables(tmp_path, (counts, {"columns": {"heat": heat}})), "header_unit_mismatch", "MWh"
    )

"""Clock jumps injected into real and simulated logs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from synthetic_collectors import GRAZ, POA_COLUMNS, add_poa_irradiance, generate_weather, list_days

import collectorlab as lab
from collectorlab.diagnostics.clock import correct_clock_jumps, detect_clock_jumps
from collectorlab.errors import NotEnoughData
from collectorlab.io.yaml import validate_document
from collectorlab.schemas.rig import Rig

MOUNT = {"area": 10, "tilt": 35, "azimuth": 180}


def parse_utc(text):
    return pd.Timestamp(text, tz="UTC")


def select_period(log, start, end):
    """Return every fifth row between two dates."""
    return replace(log, table=log.table.loc[start:end].iloc[::5])


def inject_clock_offset(log, minutes):
    """Read the log again with each timestamp `minutes` ahead."""
    derived = [*log.report.derived, "solar_zenith", "solar_azimuth"]
    table = log.table.drop(columns=derived, errors="ignore")
    table.index += pd.to_timedelta(minutes, unit="min")
    return lab.read_log(log.rig.model_copy(update={"logs": []}), table[~table.index.duplicated()])


@pytest.mark.parametrize(
    ("plant", "start", "jump_time", "end", "minutes"),
    [
        ("fhw", "2017-01-03", "2017-01-24 02:00", "2017-02-15", 60),
        ("fhw", "2017-06-15", "2017-07-10 13:00", "2017-07-31", -30),
        ("condat", "2020-10-25", "2020-11-20 09:00", "2020-12-15", -60),
        ("condat", "2020-04-01", "2020-04-18 16:00", "2020-05-10", 120),
    ],
)
def test_jump_in_real_log_is_dated_and_sized(request, plant, start, jump_time, end, minutes):
    reference = select_period(request.getfixturevalue(plant), start, end)
    log = inject_clock_offset(reference, minutes * (reference.table.index >= parse_utc(jump_time)))
    (jump,) = detect_clock_jumps(log)
    assert (jump.kind, jump.size, jump.end) == ("clock", minutes, log.table.index[-1])
    assert abs(jump.start - parse_utc(jump_time)) <= pd.Timedelta(days=3)


@pytest.mark.parametrize("plant", ["fhw", "condat"])
def test_unmodified_logs_have_no_jumps(request, plant):
    assert detect_clock_jumps(request.getfixturevalue(plant)) == []


def test_drift_across_gap_is_not_jump(fhw):
    reference = select_period(fhw, "2017-03-01", "2017-05-31")  # Two weeks of April are missing.
    assert (
        detect_clock_jumps(
            inject_clock_offset(reference, -(reference.seconds - reference.seconds[0]) / 86400)
        )
        == []
    )


def test_new_morning_shade_is_not_jump(fhw):
    log = select_period(fhw, "2017-05-01", "2017-08-31")
    table = log.table.copy()
    hidden = (table["solar_azimuth"] < 100) & (table.index > parse_utc("2017-07-01"))
    table.loc[hidden, ["ghi", "dni", *POA_COLUMNS]] = 0
    assert detect_clock_jumps(replace(log, table=table)) == []


@pytest.mark.parametrize("wrong", ["before", "after"])
def test_correction_uses_segment_closest_to_solar_time(condat, wrong):
    reference = select_period(condat, "2020-06-01", "2020-06-30")
    later = reference.table.index >= parse_utc("2020-06-12 10:00")
    log = inject_clock_offset(reference, 60 * later - (60 if wrong == "before" else 0))
    corrected = correct_clock_jumps(log, detect_clock_jumps(log))
    # The true log was audited by the minute, and this one by its rows five minutes apart.
    masks = reference.table.filter(regex="^(suspect|invalid_)").columns
    corrected_masks = corrected.table.reindex(columns=masks, fill_value=False)  # Absent is valid.
    assert (corrected_masks != reference.table[masks]).sum().max() <= 1
    tables = (item.table.drop(columns=masks, errors="ignore") for item in (corrected, reference))
    pd.testing.assert_frame_equal(*tables, check_freq=False)


@pytest.fixture(scope="module")
def simulated():
    days = list_days("2021-03-14", 245)
    table = generate_weather(GRAZ, days, step=900, seed=1, hours=11.875)
    return add_poa_irradiance(table, 35, 180)


def build_rig(**overrides):
    content = {
        "name": "simulated",
        "site": GRAZ,
        "collector": MOUNT,
        "fluid": "water",
    }
    content |= overrides
    return validate_document(Rig, content, "the simulated rig")


def test_daylight_saving_under_fixed_offset_gives_two_jumps(simulated, tmp_path):
    """The file skips an hour in March and repeats one in October. Its meter counts 1 kWh a row."""
    table = simulated[["poa_global", "temp_air"]].assign(meter=np.arange(len(simulated)))
    timestamps = table.index.tz_convert("Europe/Vienna").tz_localize(None)
    table.set_axis(timestamps).to_csv(tmp_path / "log.csv", index_label="time")
    columns = {
        "poa_global": {"column": "poa_global", "unit": "W/m2"},
        "temp_air": {"column": "temp_air", "unit": "degC"},
        "heat": {"column": "meter", "unit": "kWh", "logged": "total"},
    }
    source = {"files": "log.csv", "time": "time", "timezone": "UTC+01:00", "columns": columns}
    log = lab.read_log(build_rig(logs=[source]), tmp_path / "log.csv")
    spring, autumn = jumps = detect_clock_jumps(log)
    assert (spring.size, autumn.size, spring.end) == (60, -60, autumn.start)
    assert abs(spring.start - parse_utc("2021-03-28 01:00")) <= pd.Timedelta(hours=2)
    assert abs(autumn.start - parse_utc("2021-10-31 01:00")) <= pd.Timedelta(hours=2)
    corrected = correct_clock_jumps(log, jumps).table
    assert corrected["metered_heat"].sum() == pytest.approx(log.table["metered_heat"].sum())
    truth = simulated.loc[corrected.index]
    np.testing.assert_allclose(corrected["poa_global"], truth["poa_global"], atol=1e-6)
    np.testing.assert_allclose(corrected["aoi"], truth["aoi"], atol=0.1)


def test_correction_without_gap_preserves_order_and_meter_total(simulated):
    irradiance = simulated["poa_global"][:"2021-04-14"]
    irradiance = irradiance.where(irradiance.index < parse_utc("2021-04-01"), irradiance.shift(4))
    log = lab.read_log(build_rig(), irradiance.to_frame())
    log = replace(log, table=log.table.assign(metered_heat=1.0))
    corrected = correct_clock_jumps(log, detect_clock_jumps(log)).table
    assert len(corrected) == len(log.table) - 4
    assert corrected.index.is_unique and corrected.index.is_monotonic_increasing
    assert corrected["metered_heat"].sum() == len(log.table)


def test_daytime_only_log_uses_clear_sky_estimator(simulated):
    table = simulated[abs(simulated["hour"]) < 4][:"2021-04-30"]
    reference = lab.read_log(build_rig(), table[["poa_global"]])
    (jump,) = detect_clock_jumps(
        inject_clock_offset(reference, -60 * (table.index > parse_utc("2021-04-10")))
    )
    assert jump.size == -60
    assert abs(jump.start - parse_utc("2021-04-10")) <= pd.Timedelta(days=3)


@pytest.mark.parametrize(
    ("column", "rows", "message"),
    [("temp_air", 2000, "no irradiance"), ("ghi", 200, "takes 6 days"), ("ghi", 2, "has 0")],
)
def test_insufficient_data_raises(simulated, column, rows, message):
    with pytest.raises(NotEnoughData, match=message):
        detect_clock_jumps(lab.read_log(build_rig(), simulated[[column]][:rows]))

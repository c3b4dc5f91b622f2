"""Injected error codes become NaN, and are reported with their intervals."""

import pandas as pd
import pytest

import collectorlab as lab
from collectorlab.diagnostics.symptoms import detect_broken_sensors
from collectorlab.logs.quality_report import SensorFault

RIG = """
site: {latitude: 48, longitude: 9}
collector: {area: 5, tilt: 40, azimuth: 180}
fluid: water
logs:
  - files: "*.csv"
    timezone: UTC
    time: time
    hold: %s
    columns:
      temp_absorber: {column: S1, unit: degC}
      temp_tank_top: {column: S2, unit: degC}
      pump: {column: "R1 [%%]"}
"""


def make_timestamp(text):
    return pd.Timestamp(f"2023-06-{text}", tz="UTC")


def read_files(directory, parts, hold="false"):
    for number, part in enumerate(parts):
        part.to_csv(directory / f"{number}.csv", index_label="time")
    (directory / "rig.yaml").write_text(RIG % hold)
    return lab.read_log(directory / "rig.yaml")


def test_fault_interval_spans_files_and_ends_at_next_value(tmp_path):
    times = pd.date_range("2023-06-01 23:00", periods=120, freq="min")
    rows = pd.DataFrame({"S1": 15.0, "S2": 50.0, "R1 [%]": 0}, times)
    rows.iloc[50:70, 0], rows.iloc[70:75, 0], rows.iloc[80, 0] = 888.8, -88.8, -88.8
    rows.iloc[100:, 1] = 3276.7
    log = read_files(tmp_path, [rows[:60], rows[60:]])
    assert log.report.sensor_faults == [
        SensorFault("temp_absorber", make_timestamp("01 23:50"), make_timestamp("02 00:09"), 888.8),
        SensorFault("temp_absorber", make_timestamp("02 00:10"), make_timestamp("02 00:14"), -88.8),
        SensorFault("temp_absorber", make_timestamp("02 00:20"), make_timestamp("02 00:20"), -88.8),
        SensorFault(
            "temp_tank_top", make_timestamp("02 00:40"), make_timestamp("02 00:59"), 3276.7
        ),
    ]
    assert log.table["temp_absorber"].isna().sum() == 26
    stored = log.report.as_dict()["sensor_faults"]
    assert list(map(SensorFault.from_dict, stored)) == log.report.sensor_faults
    assert "header_unit_mismatch" not in [item.code for item in log.report.diagnostics]


def test_held_error_code_lasts_until_next_reading(tmp_path):
    times = pd.date_range("2023-06-01 10:00", periods=120, freq="min")
    rows = pd.DataFrame({"S1": 60.0, "S2": 50.0, "R1 [%]": 0}, times)
    rows.iloc[30, 0], rows.iloc[31:90, 0] = 888.8, None
    assert read_files(tmp_path, [rows], hold="true").report.sensor_faults == [
        SensorFault("temp_absorber", make_timestamp("01 10:30"), make_timestamp("01 11:30"), 888.8)
    ]


@pytest.mark.parametrize("hold", ["false", "true"])
@pytest.mark.parametrize("code", ["Err", "---", "Fühlerbruch", "E1"])
def test_repeated_text_is_error_code_but_null_is_not(tmp_path, code, hold):
    times = pd.date_range("2023-06-01 10:00", periods=240, freq="min")
    rows = pd.DataFrame({"S1": 60.0, "S2": 50.0, "R1 [%]": 0}, times).astype(object)
    rows.iloc[30:90, 0], rows.iloc[90:95, 0] = code, 888.8
    rows.iloc[100:140, 1], rows.iloc[150, 1] = "null", "x§7"
    log = read_files(tmp_path, [rows], hold)
    faults = [(fault.column, fault.start, fault.code) for fault in log.report.sensor_faults]
    assert faults == [
        ("temp_absorber", make_timestamp("01 10:30"), code),
        ("temp_absorber", make_timestamp("01 11:30"), 888.8),
    ]
    assert log.table["temp_absorber"].isna().sum() == 65
    assert [(s.column, s.cause) for s in detect_broken_sensors(log)] == [
        ("temp_absorber", "no reading")
    ]

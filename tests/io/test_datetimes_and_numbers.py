"""Timestamp and number formats. Expected values are injected, or come from simulated cases."""

import numpy as np
import pandas as pd
import pytest
from paths import DATA
from pytest import approx

from collectorlab import InputError, load_rig, read_log
from collectorlab.simulation.trough import read_trough_points

CASES = DATA / "cases"
RIG = load_rig(CASES / "zone_letters/rig.yaml")
START_TIME = "2024-06-18 09:00"
MIDNIGHT = "2024-06-18 00:00"


def compute_heat_kwh(log):
    """Return the heat in kWh, assuming a uniform time step."""
    return log.table["heat"].sum() * np.median(np.diff(log.seconds)) * 4 / 3.6e6


def replace_log_keys(rig, **keys):
    return rig.changed(logs=[rig.logs[0].changed(**keys)])


def list_codes(log):
    return [diagnostic.code for diagnostic in log.report.diagnostics]


def format_utc_index(log):
    return list(log.table.index.strftime("%d %H:%M:%S"))


@pytest.fixture
def read_times(tmp_path):
    def write_and_read(*files, header="t", **keys):
        paths = [tmp_path / f"{number}.csv" for number in range(len(files))]
        for number, (path, times) in enumerate(zip(paths, files, strict=True)):
            rows = [f"{time};{20 + number + row / 100}" for row, time in enumerate(times)]
            path.write_text("\n".join([f"{header};T", *rows, ""]), encoding="utf-8")
        columns = {"temp_in": {"column": "T", "unit": "degC"}}
        keys = {"time": header.split(";"), "columns": columns} | keys
        return read_log(replace_log_keys(RIG, **keys), *paths)

    return write_and_read


@pytest.fixture
def read_values(tmp_path):
    def write_and_read(cells, quantity, **spec):
        rows = [f"2024-06-18 09:{row:02};{cell}" for row, cell in enumerate(cells)]
        (tmp_path / "log.csv").write_text("\n".join(["t;x", *rows, ""]), encoding="utf-8")
        rig = replace_log_keys(RIG, time="t", columns={quantity: {"column": "x", **spec}})
        return list(read_log(rig, tmp_path / "log.csv").table[quantity])

    return write_and_read


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("elapsed_minutes", 10.8),
        ("clock_without_date", 10.8),
        ("one_start_several_files", 35.0),
        ("units_in_cells", 19.9),
    ],
)
def test_case_yields_expected_heat_without_warning(case, expected):
    log = read_log(CASES / case / "rig.yaml")
    assert compute_heat_kwh(log) == approx(expected, rel=0.03)
    assert log.report.warnings == []


def test_elapsed_unit_from_header_warns():
    rig = load_rig(CASES / "elapsed_minutes/rig.yaml")
    log = read_log(
        replace_log_keys(rig, time={"elapsed": "Time (min)", "start": START_TIME, "unit": None})
    )
    assert compute_heat_kwh(log) == approx(10.8, rel=0.03)
    assert list_codes(log) == ["elapsed_unit_in_header"]


def test_date_cases_parse_to_expected_utc():
    hours = read_log(CASES / "one_day_of_hours/rig.yaml")
    assert format_utc_index(hours) == [f"18 {hour:02}:00:00" for hour in range(24)]
    dots = read_log(CASES / "dots_month_first/rig.yaml").table.index
    assert set(dots.strftime("%m-%d")) == {"06-03", "06-04", "06-05"}
    abbreviated = read_log(CASES / "zone_letters/rig.yaml")
    assert format_utc_index(abbreviated)[0] == "18 05:00:00"
    assert list_codes(abbreviated)[0] == "time_zone_mismatch"


@pytest.mark.parametrize(
    ("header", "times", "unit"),
    [
        ("t", [0, 1.5], "hours"),
        ("t", [0, 5_400_000], "ms"),
        ("t/h", [0, "1,5"], None),
        ("ElapsedMinutes", [0, 90], None),
        ("millis", [0, 5_400_000], None),
        ("Time, 10 min means", [0, 5400], None),
        ("t", ["0 s", "90 min"], None),
        ("t", ["0:00:00", "1:30:00"], None),
        ("t", ["0 days 00:00:00", "0 days 01:30:00"], None),
        ("t", ["00:00", "01:30"], None),
        ("t", ["00:00", "90:00"], "min"),
        ("t (mm:ss)", ["00:00", "90:00"], None),
        ("t", ["09:00:00", "10:30:00"], None),
        ("t", ["9:00 AM", "10:30 AM"], None),
    ],
)
def test_elapsed_time_formats(read_times, header, times, unit):
    log = read_times(
        times, header=header, time={"elapsed": header, "start": START_TIME, "unit": unit}
    )
    assert format_utc_index(log) == ["18 09:00:00", "18 10:30:00"]


@pytest.mark.parametrize(
    ("times", "expected_end"),
    [
        (["23:00:00", "25:30:00"], "19 01:30:00"),
        (["23:40:00", "23:50:00", "00:00:00", "00:10:00"], "19 00:10:00"),
        (["00:10:00", "00:00:00", "23:50:00", "23:40:00"], "19 00:10:00"),
        (["59:40.0", "59:50.0", "00:00.0", "00:10.0"], "18 01:00:10"),
        ([85200, 85800, 0, 600], "19 00:10:00"),
    ],
)
def test_elapsed_time_unwraps_rollover(read_times, times, expected_end):
    assert (
        format_utc_index(read_times(times, time={"elapsed": "t", "start": MIDNIGHT}))[-1]
        == expected_end
    )


@pytest.mark.parametrize("day", ["2024-03-30", "2024-10-26"])
@pytest.mark.parametrize("date_format", ["%H:%M:%S", "%Y-%m-%d %H:%M %Z"])
def test_timestamps_span_dst_transitions(read_times, day, date_format):
    expected = pd.date_range(f"{day} 20:00", periods=48, freq="15min", tz="Europe/Vienna")
    time = "t" if "%Z" in date_format else {"elapsed": "t", "start": f"{day} 00:00"}
    log = read_times(expected.strftime(date_format), time=time, timezone="Europe/Vienna")
    assert list(log.table.index) == list(expected)
    assert log.report.warnings == []


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ([[0, 60, 120], [0, 60]], "each begin again"),
        ([["00:00:00", "00:10:00"], ["00:00:00", "00:10:00"]], "each begin again"),
        ([[0, 60, 120, 0, 60]], "line 5.*runs back"),
        ([[83_880, 83_940, 84_000, 0, 60]], "runs back"),
        ([["00:00", "45:00"]], "hh:mm or mm:ss"),
    ],
)
def test_ambiguous_elapsed_time_raises(read_times, files, message):
    with pytest.raises(InputError, match=message):
        read_times(*files, time={"elapsed": "t", "start": MIDNIGHT})


def test_elapsed_time_without_unit_warns(read_times):
    log = read_times(range(0, 360, 2), time={"elapsed": "t", "start": START_TIME})
    assert list_codes(log)[0] == "elapsed_unit_assumed"


@pytest.mark.parametrize("digits", [0, 3, 6, 9])
def test_unix_time_preserves_milliseconds(read_times, digits):
    millis = [1718701200_000, 1718701201_000 + (123 if digits else 0)]
    log = read_times([milli * 10**digits // 1000 for milli in millis])
    assert list(log.table.index) == list(pd.to_datetime(millis, unit="ms", utc=True))


@pytest.mark.parametrize(
    ("header", "times", "expected_end"),
    [
        ("Y;M;D;H", [f"2024;6;18;{hour}" for hour in range(1, 25)], "2024-06-19 00:00"),
        ("Date;H", ["2024-06-18;0", "2024-06-18;13"], "2024-06-18 13:00"),
        ("Date;H;M", ["18.06.2024;9;0", "18.06.2024;9;30"], "2024-06-18 09:30"),
        ("Date;hm", ["18.06.2024;8.15", "18.06.2024;9.30"], "2024-06-18 09:30"),
        ("Date;h", ["18.06.2024;8.75", "18.06.2024;9.5"], "2024-06-18 09:30"),
        ("Year;Month;Day", ["2024;6;17", "2024;6;18"], "2024-06-18 00:00"),
        ("Y;DOY;hm;s", ["2024;170;905;0", "2024;170;905;30"], "2024-06-18 09:05:30"),
        ("t", ["06.12.2024 09:00", "06.13.2024 09:00", "06.13.2024 10:00"], "2024-06-13 10:00"),
        ("t", ["03.06.2024 09:00", "04.06.2024 09:00"], "2024-06-04 09:00"),
        ("t", ["6/17/24 11:30 PM", "6/18/24 12:30 AM"], "2024-06-18 00:30"),
        ("t", ["18/06/2024 11:30 a. m.", "18/06/2024 12:30 p. m."], "2024-06-18 12:30"),
        ("t", ["18 giu 2024 09:00", "18 giu 2024 09:30"], "2024-06-18 09:30"),
        ("t", ["18.6.2024 9.00.00", "18.6.2024 9.30.00"], "2024-06-18 09:30"),
        ("t", ["20240618:0500", "20240618:0510"], "2024-06-18 05:10"),
        ("t", [2024061805, 2024061806], "2024-06-18 06:00"),
        ("t", ["Tue Jun 18 2024 09:00:00 GMT+0200 (Central Europe)"], "2024-06-18 07:00"),
    ],
)
def test_timestamp_formats(read_times, header, times, expected_end):
    assert read_times(times, header=header).table.index[-1] == pd.Timestamp(expected_end, tz="UTC")


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["06.03.2024 09:00", "06.04.2024 09:00"], "dayfirst"),
        (["24-Jun-17 09:00", "24-Jun-18 09:00"], "year may be first"),
        (["200618 09:00", "200618 10:00"], "date_format"),
        (["18 marraskuuta 2024 09:00"], "date_format"),
        (pd.date_range("2017-05-19", periods=99, freq="min").strftime("%y%m%d%H%M"), "two-digit"),
        ([f"2024-06-18 0{hour}:00-0{hour}:15" for hour in range(5)], "is an interval"),
        (range(30_000, 60_000, 600), "elapsed"),
        (["1.71870E+12"] * 5, "lost their last digits"),
        (["09:00:00", "09:01:00"], "have no date"),
    ],
)
def test_ambiguous_timestamp_raises(read_times, times, message):
    with pytest.raises(InputError, match=message):
        read_times(times)


@pytest.mark.parametrize(
    ("abbreviation", "zone", "hour", "warned"),
    [
        ("EDT", None, 13, False),
        ("MESZ", "Europe/Vienna", 7, False),
        ("CST", "Asia/Shanghai", 1, False),
        ("CST", "UTC-06:00", 15, False),
        ("EST", "UTC", 14, True),
        ("EST", "America/New_York", 13, True),
        ("IST", "UTC", 9, True),
    ],
)
@pytest.mark.parametrize("date_format", [None, "%Y-%m-%d %H:%M %Z"])
def test_zone_abbreviation_against_configured_timezone(
    read_times, abbreviation, zone, hour, warned, date_format
):
    log = read_times([f"{START_TIME} {abbreviation}"], timezone=zone, date_format=date_format)
    assert log.table.index[0].hour == hour
    assert any(code.startswith("time_zone_") for code in list_codes(log)) == warned


@pytest.mark.parametrize(
    ("cells", "quantity", "unit", "expected"),
    [
        (["- 3.2", "+ 21", "−1.5", "2.5-", "–4"], "temp_air", "degC", [-3.2, 21, -1.5, -2.5, -4]),
        (["24,5 °C", "25℃", "- 3,5°", "--- °C"], "temp_air", "degC", [24.5, 25, -3.5]),
        (["20", "off", "unavailable", "21"], "temp_air", "degC", [20, 21]),
        (["800 W", "1.2 kW", "400 mW"], "heat", "W", [200, 300, 0.1]),
        (["800 W", "1.2 kW"], "heat", "kW", [200, 300]),
        (["85%", "100 %"], "focus", "%", [0.85, 1]),
        (["Ein", "AUS", "true", "off", "unknown"], "focus", None, [1, 0, 1, 0]),
    ],
)
def test_number_formats(read_values, cells, quantity, unit, expected):
    # A row whose only value is missing is dropped.
    assert read_values(cells, quantity, unit=unit) == approx(expected)


@pytest.mark.parametrize(
    ("cells", "quantity", "unit"),
    [
        (["70 °F", "71 °F"], "temp_in", "degC"),
        (["20 °C"] * 20 + ["71 °F"], "temp_in", "degC"),
        (["1.2 kW", "1.3 kW"], "heat", "W"),
        (["180 l/h", "181 l/h"], "flow", "L/min"),
        (["3 bar", "3 bar"], "flow", "L/min"),
    ],
)
def test_conflicting_cell_unit_raises(read_values, cells, quantity, unit):
    with pytest.raises(InputError, match=r"line \d+.*is written in"):
        read_values(cells, quantity, unit=unit)


def test_trough_point_in_other_unit_raises(tmp_path):
    path = tmp_path / "points.csv"
    text = "dni,wind_speed,temp_air,flow_l_min,temp_in\n900,2,20 degC,50,100 {}\n"
    path.write_text(text.format("degC"))
    assert read_trough_points(path)["temp_in"].tolist() == [100]
    path.write_text(text.format("degF"))
    with pytest.raises(InputError, match="Convert it to degC"):
        read_trough_points(path)


def test_frozen_rig_with_elapsed_unit_loads():
    clock = load_rig(DATA / "format_1_additions/rig_elapsed.yaml").logs[0].time
    assert (clock.elapsed, clock.unit) == ("Time (min)", "min")

"""Injected faults, calibrations, merged logs and derived irradiance."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pvlib
import pytest
from paths import LOGGERS
from pytest import approx

from collectorlab import InputError, fit, load_rig, read_log
from collectorlab.io import table

RIG = load_rig(LOGGERS / "plain.yaml")
ROWS = pd.read_csv(LOGGERS / "plain.csv")


@pytest.fixture
def read(tmp_path):
    def read_rows(rows, rig=RIG, **keys):
        rows.to_csv(tmp_path / "log.csv", index=False)
        return read_log(rig.changed(logs=[rig.logs[0].changed(**keys)]), tmp_path / "log.csv")

    return read_rows


def get_messages_by_code(log):
    return {item.code: item.message for item in log.report.diagnostics}


def shift_times(hours):
    return pd.to_datetime(ROWS["time"]) + pd.Timedelta(hours=hours)


@pytest.mark.parametrize(
    ("fault", "code", "detail"),
    [
        ({"T_out": 90.0}, "sensor_stuck", "temp_out"),
        ({"T_in": ROWS["T_out"], "T_out": ROWS["T_in"]}, "temperatures_swapped", ""),
        ({"flow": ROWS["flow"] * 3.785}, "efficiency_above_one", ""),
        ({"flow": ROWS["flow"] / 10}, "efficiency_too_low", "0.06"),
        ({"flow": ROWS["flow"] / 60}, "flow_too_low", ""),
        (
            {"T_air": ROWS["T_air"].mask(ROWS.index == 150, 55)},
            "temperature_spikes",
            "temp_air .* 1 .* 55",
        ),
        ({"flow": ROWS["flow"] * (ROWS.index % 14 > 4)}, "pump_short_cycling", ""),
        ({"time": shift_times(2)}, "clock_offset", "1[1-3]0 minutes late"),
        ({"time": shift_times(11)}, "clock_offset", "at night"),
    ],
)
def test_injected_fault_warns(read, fault, code, detail):
    assert re.search(detail, get_messages_by_code(read(ROWS.assign(**fault)))[code])


def test_efficiency_above_one_refuses_fit_and_keeps_metered_heat(read):
    log = read(ROWS.assign(flow=ROWS["flow"] * 3.785))
    assert log.flag_valid("heat").all()
    with pytest.raises(InputError, match="efficiency is above 1"):
        fit(log, "steady")


def test_date_outlier_is_dropped_in_bounded_memory(read):
    rows = ROWS.assign(time=ROWS["time"].mask(ROWS.index == 100, "1970-01-01 00:00:00"))
    read(ROWS)
    tracemalloc.start()
    log = read(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A grid of minutes from 1970 would take 200 MB a column.
    assert peak < 20e6
    assert len(log.table) == 239 and "1 row dropped: stray date" in str(log.report)


def test_conflicting_duplicates_are_masked_or_aggregated(read):
    rows = pd.concat([ROWS, ROWS[:1].assign(T_in=70.15)])
    assert np.isnan(read(rows).table["temp_in"].iloc[0])
    assert read(rows, repeated="mean").table["temp_in"].iloc[0] == approx(68.15)


def test_row_limit_is_enforced(read, monkeypatch):
    assert table.MAX_ROWS > 10 * 527_040
    monkeypatch.setattr(table, "MAX_ROWS", 100)
    with pytest.raises(InputError, match="the limit is 100"):
        read(ROWS)


def test_file_size_limit_is_enforced(tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(table.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 4 GB"):
        read_log(RIG, path)


def test_glob_pattern_reads_all_files(tmp_path):
    for number in range(12):
        ROWS[20 * number :][:20].to_csv(tmp_path / f"part{number}.csv", index=False)
    pd.testing.assert_frame_equal(read_log(RIG, tmp_path / "part*").table, read_log(RIG).table)


@pytest.mark.parametrize(
    ("quantity", "logged", "keys", "expected"),
    [
        # Analytic: 4 to 20 mA for 0 to 160 °C.
        ("temp_in", 12.0, {"unit": "degC", "linear": {"slope": 10, "offset": -40}}, 80),
        # The 44007 thermistor's sheet, in the Ohio thesis: 5000 Ω at 25 °C.
        ("temp_in", 5000, {"steinhart_hart": {"a": 1.285e-3, "b": 2.362e-4, "c": 9.285e-8}}, 25),
        # Ohio's meter: a gallon a minute is 63.09 g/s of a fluid of 1000 kg/m³.
        (
            "mass_flow",
            151.4,
            {"pulses": {"count": 151.4, "per": "gal", "logged": "per_row"}},
            0.06309,
        ),
        (
            "mass_flow",
            ROWS.index * 60,
            {"pulses": {"count": 10, "per": "L", "logged": "total"}},
            0.1,
        ),
    ],
)
def test_calibration_converts_raw_signal(read, quantity, logged, keys, expected):
    calibration = {name: value for name, value in keys.items() if name != "unit"}
    column = {"column": "raw", "unit": keys.get("unit"), "calibration": calibration}
    rig = RIG.changed(fluid={"propylene_glycol": None, "density": 1000, "heat_capacity": 4000})
    log = read(ROWS.assign(raw=logged), rig, columns={quantity: column})
    assert log.table[quantity].iloc[-1] == approx(expected, rel=1e-3)


@pytest.mark.parametrize("tracking", [False, True])
def test_poa_irradiance_matches_pvlib(read, tracking):
    times = pd.DatetimeIndex(ROWS["time"], tz="UTC")
    sun = pvlib.solarposition.spa_python(times, RIG.site.latitude, RIG.site.longitude)
    tilt, azimuth, rig = 30, 180, RIG
    if tracking:
        tracker = pvlib.tracking.singleaxis(sun["zenith"], sun["azimuth"], 0, 180, backtrack=False)
        tilt, azimuth = tracker["surface_tilt"], tracker["surface_azimuth"]
        rig = RIG.changed(collector={"tilt": None, "azimuth": None, "tracking": {}})
    split = pvlib.irradiance.erbs(
        ghi := 0.8 * ROWS["G"].to_numpy(), sun["zenith"], times.day_of_year.to_numpy()
    )
    peer = pvlib.irradiance.get_total_irradiance(
        tilt, azimuth, sun["zenith"], sun["azimuth"], split["dni"], ghi, split["dhi"],
        pvlib.irradiance.get_extra_radiation(times.day_of_year.to_numpy()), albedo=0.2,
        model="haydavies",
    )  # fmt: skip
    log = read(ROWS.assign(G=ghi), rig, columns={"ghi": {"column": "G", "unit": "W/m2"}})
    for name in ("poa_global", "poa_direct", "poa_diffuse"):
        np.testing.assert_allclose(log.table[name], peer[name], atol=0.5)
        assert name in log.report.derived


def test_coarser_second_log_is_interpolated(tmp_path):
    ROWS.assign(G=ROWS.index + 500)[::10].to_csv(tmp_path / "station.csv", index=False)
    first, columns = RIG.logs[0], dict(RIG.logs[0].columns)
    station = {"files": str(tmp_path / "station.csv"), "columns": {"ghi": columns["poa_global"]}}
    log = read_log(RIG.changed(logs=[first, first.changed(**station)]))
    assert list(log.table["ghi"][:231]) == approx(list(range(500, 731)))
    assert log.table["ghi"][231:].isna().all()


def test_rig_file_rejects_python_tags(tmp_path):
    (tmp_path / "rig.yaml").write_text(f"name: !!python/object/apply:os.mkdir ['{tmp_path}/ran']")
    with pytest.raises(InputError, match="invalid YAML"):
        load_rig(tmp_path / "rig.yaml")
    assert not (tmp_path / "ran").exists()


def test_utf8_rig_tolerates_one_invalid_byte(tmp_path):
    text = (LOGGERS / "plain.yaml").read_text().replace("name: plain", "name: Größe für Öl")
    (tmp_path / "rig.yaml").write_bytes(text.encode() + b"# \xb0C\n")
    assert load_rig(tmp_path / "rig.yaml").name == "Größe für Öl"


def test_implausible_rig_warns(read):
    def read_codes(*args, **keys):
        return get_messages_by_code(read(*args, **keys))

    assert "azimuth_poleward" in read_codes(ROWS, RIG.changed(collector={"azimuth": 0}))
    assert "fluid_phase" in read_codes(ROWS.assign(T_in=-9), RIG.changed(fluid="water"))
    constant = RIG.logs[0].columns | {"flow": {"value": 150, "unit": "L/min"}}
    assert "constant_flow_at_night" in read_codes(
        ROWS.assign(time=shift_times(8)), columns=constant
    )
    with_gap = ROWS.assign(time=shift_times(8), T_in=ROWS["T_in"].mask(ROWS.index == 9))
    assert "constant_flow_at_night" in read_codes(with_gap, columns=constant)

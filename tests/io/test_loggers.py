"""Twelve logger formats against expected.csv, and the logs of two real plants."""

import numpy as np
import pandas as pd
import pytest
from paths import LOGGERS, locate_external_file
from pytest import approx

from collectorlab import InputError, load_rig, read_log
from collectorlab.diagnostics.metrics import compute_net_heat
from collectorlab.errors import NotEnoughData
from collectorlab.logs.inference.draft import draft_rig

DRAFT_SETTINGS = {"latitude": 47, "longitude": 15, "area": 515.66, "tilt": 30, "azimuth": 180}
DRAFT_SETTINGS |= {"fluid": "water"}
EXPECTED = pd.read_csv(LOGGERS / "expected.csv", index_col="time", parse_dates=True)
LOGGER_NAMES = sorted(
    {p.stem for p in LOGGERS.glob("*.yaml")} - {"ambiguous_date", "clocks_go_back"}
)


def assert_expected_table(log, expected_flow=EXPECTED["flow"]):
    assert list(log.table.index) == list(EXPECTED.index)
    for name in ("temp_in", "temp_out", "temp_air", "poa_global"):
        np.testing.assert_allclose(log.table[name], EXPECTED[name], atol=0.011, rtol=2e-5)
    flow = log.table["mass_flow"] / log.rig.liquid.density(log.table["temp_in"]) * 60_000
    np.testing.assert_allclose(flow, expected_flow, atol=0.04)


@pytest.mark.parametrize("name", LOGGER_NAMES)
def test_logger_formats_yield_same_table(name):
    log = read_log(LOGGERS / f"{name}.yaml")
    assert_expected_table(log, 150 if name == "two_files" else EXPECTED["flow"])
    assert log.report.rows_read == log.report.rows_kept + log.report.rows_dropped
    assert log.report.warnings == []


def test_overlapping_downloads_are_reported():
    report = str(read_log(LOGGERS / "overlapping_downloads.yaml").report)
    assert "10 rows dropped: repeated timestamp with the same values" in report
    assert "1 row dropped: line cut short" in report


def test_repeated_dst_hour_is_preserved():
    index = read_log(LOGGERS / "clocks_go_back.yaml").table.index
    assert list(index) == list(pd.date_range("2017-10-28 23:00Z", periods=240, freq="min"))


def test_ambiguous_date_requires_dayfirst():
    rig = load_rig(LOGGERS / "ambiguous_date.yaml")
    with pytest.raises(InputError, match=r"05/06/2017 can be in May or in June.*dayfirst"):
        read_log(rig)
    for dayfirst, month in [(True, 6), (False, 5)]:
        configured = rig.changed(logs=[rig.logs[0].changed(dayfirst=dayfirst)])
        assert read_log(configured).table.index[0].month == month


@pytest.mark.parametrize("name", sorted(set(LOGGER_NAMES) - {"two_files"}))
def test_drafted_rig_yields_same_temperatures(name, tmp_path):
    rig = load_rig(LOGGERS / f"{name}.yaml")
    log = LOGGERS / rig.logs[0].files[0]
    overrides = DRAFT_SETTINGS | {"timezone": rig.logs[0].timezone}
    flow = next(spec for name, spec in rig.logs[0].columns.items() if name.endswith("flow"))
    overrides |= {"flow_unit": flow.unit or "L/min", "start": "2017-05-19 11:00", "time_unit": "s"}
    (tmp_path / "rig.yaml").write_text(draft_rig(log, str(log), overrides), encoding="utf-8")
    drafted = read_log(tmp_path / "rig.yaml")
    for column in ("temp_in", "temp_out", "temp_air"):
        np.testing.assert_allclose(drafted.table[column], EXPECTED[column], atol=0.011)
    assert drafted.has("heat") and drafted.has("poa_global")
    assert drafted.report.diagnostics[0].code == "draft_rig"


def test_annual_heat_of_real_plants(fhw, condat):
    # Computed from the raw columns and the plants' fluid tables, without this package.
    assert compute_net_heat(fhw) == approx(232_400, rel=0.003)
    assert compute_net_heat(condat) == approx(3_655_000, rel=0.003)
    assert (fhw.report.rows_read, fhw.report.rows_dropped) == (525_600, 43_200)


def test_midc_file_matches_pvlib(tmp_path):
    from pvlib.iotools import read_midc

    path = locate_external_file("oasis_raw_2018-10-18.csv")
    peer = read_midc(path, raw_data=True)
    (tmp_path / "rig.yaml").write_text(f"""
site: {{latitude: 32.23, longitude: -110.95}}
collector: {{area: 3, tilt: 32, azimuth: 180}}
fluid: water
logs:
- files: {path}
  timezone: UTC-07:00
  time: [Year, DOY, MST]
  columns: {{dni: {{column: 'Direct Normal [W/m^2]', unit: W/m2}}}}
""")
    log = read_log(tmp_path / "rig.yaml")
    assert list(log.table.index) == list(peer.index)
    np.testing.assert_allclose(log.table["dni"], peer["Direct Normal [W/m^2]"])
    with pytest.raises(NotEnoughData, match="give: temp_in, temp_out, flow"):
        log.require("A fit", "heat")


def test_draft_uses_given_encoding(tmp_path):
    text = (LOGGERS / "plain.csv").read_text().replace("time", "Время", 1)
    (log := tmp_path / "log.csv").write_text(text, "cp1251")
    settings = DRAFT_SETTINGS | {"timezone": "UTC", "flow_unit": "L/min", "encoding": "cp1251"}
    (tmp_path / "rig.yaml").write_text(draft_rig(log, "log.csv", settings), "utf-8")
    assert load_rig(tmp_path / "rig.yaml").logs[0].time_keys == ["Время"]
    assert len(read_log(tmp_path / "rig.yaml").table) == len(EXPECTED)
    with pytest.raises(InputError, match="'cp9' is not a text encoding"):
        draft_rig(log, "log.csv", settings | {"encoding": "cp9"})

"""A simulated home, logged as several makers' controllers would, from the draft to the clean table.

The expected columns and values are the simulator's own.
"""

import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
import yaml
from paths import locate_external_file
from pytest import approx
from synthetic_home import Fault, simulate_home

from collectorlab import InputError, read_log
from collectorlab.logs.inference.draft import draft_rig

SETTINGS = {"latitude": 36.1, "longitude": -79.95, "area": 4, "tilt": 35, "azimuth": 180}
SETTINGS |= {"timezone": "UTC-05:00", "fluid": "water"}
ABSORBER, BOTTOM, TOP, PUMP = NAMES = ["temp_absorber", "temp_tank_bottom", "temp_tank_top", "pump"]


@cache
def simulate_home_log(seed=1, faults=()):
    """Return six days of rows, with sensors and relays that are not the solar loop's."""
    simulated = simulate_home(
        seed, faults, start="2021-04-05", days=6, minutes=5, site="greensboro"
    )
    rows = simulated.frame[NAMES].tz_localize(None)
    hour = rows.index.hour + rows.index.minute / 60
    heating = (hour > 6) & (hour < 22)
    return rows.assign(
        air=(12 + 5 * np.sin((hour - 9) / 24 * 2 * np.pi)).round(1),
        radiators=(np.where(heating, 44, 22) + np.sin(hour)).round(1),
        heating=100 * heating,
        run_time=7_000_000 + 300 * (rows[PUMP] > 0).cumsum(),
    )


def build_table(headers, rows=None):
    """Return the rows under `headers`. A number gives a constant column."""
    rows = simulate_home_log() if rows is None else rows
    return pd.DataFrame(
        {header: rows.get(source, source) for header, source in headers.items()}, rows.index
    )


def draft_and_read(path):
    text = draft_rig(path, path.name, SETTINGS)
    (path.parent / "rig.yaml").write_text(text.replace("# GUESS", "#"), encoding="utf-8")
    columns = yaml.safe_load(text)["logs"][0]["columns"]
    assert all("GUESS" in line for line in text.splitlines() if 'column: "' in line[:40])
    return (
        text,
        {q: spec["column"] for q, spec in columns.items()},
        read_log(path.parent / "rig.yaml"),
    )


def assert_draft_matches(path, headers, tolerance=0.051):
    text, mapping, log = draft_and_read(path)
    assert mapping == {source: header for header, source in headers.items() if source in NAMES}
    assert [line.split()[1] for line in text.splitlines() if "TO DO" in line] == ["tank:"]
    assert log.report.warnings == [] and log.report.suspect == []
    actual = (
        log.table.tz_convert("-05:00").tz_localize(None).reindex(simulate_home_log().index).dropna()
    )
    expected = simulate_home_log().loc[actual.index]
    assert len(actual) > 0.99 * len(simulate_home_log())
    for name in set(mapping) - {PUMP}:
        assert actual[name].to_numpy() == approx(expected[name].to_numpy(), abs=tolerance)
    assert ((actual[PUMP] > 0) == (expected[PUMP] > 0)).all()


RESOL = {
    "Temperatur Sensor 1 [ °C]": ABSORBER,
    "Temperatur Sensor 2 [ °C]": BOTTOM,
    "Temperatur Sensor 3 [ °C]": TOP,
    "Temperatur Sensor 4 [ °C]": "radiators",
    "Temperatur Sensor 5 [ °C]": 888.8,
    "Temperatur Vorlauf [ °C]": -88.8,
    "Einstrahlung [ W/m²]": -999.9,
    "Durchfluss Sensor 9 [ l/h]": -9999,
    "Durchfluss V40 [ l/h]": 0,
    "Drehzahl Relais 1 [ %]": PUMP,
    "Drehzahl Relais 2 [ %]": "heating",
    "Betriebssekunden Relais 1 [ s]": "run_time",
    "Wärme [ Wh]": 26190451,
}


@pytest.mark.parametrize("zipped", [False, True])
def test_draft_resol_directory_and_zip(zipped, tmp_path):
    card = tmp_path / "card [1]"
    (card / "2021/04").mkdir(parents=True)
    (card / "settings.set").write_bytes(bytes(range(256)))
    style = {"sep": "\t", "decimal": ",", "date_format": "%d.%m.%Y %H:%M", "encoding": "cp1252"}
    for day, rows in build_table(RESOL).groupby(lambda time: time.date()):
        rows.to_csv(card / f"2021/04/{day:%Y%m%d}.csv", index_label="Datum & Uhrzeit", **style)
    if zipped:
        card = tmp_path / shutil.make_archive(str(card), "zip", card)
    assert_draft_matches(card, RESOL)


def test_draft_skips_empty_and_header_only_files(tmp_path):
    (card := tmp_path / "card").mkdir()
    for day, rows in build_table(RESOL).groupby(lambda time: time.date()):
        rows.to_csv(card / f"{day}.csv", index_label="Datum")
    build_table(RESOL)[:0].to_csv(card / "2021-04-01.csv", index_label="Datum")
    (card / "2021-04-02.csv").touch()
    assert_draft_matches(card, RESOL)


def test_draft_technische_alternative_with_text_states(tmp_path):
    headers = {"Ana1 - T.Kollektor": ABSORBER, "Ana2 - T.Speicher oben": TOP}
    headers |= {"Ana3 - T.Speicher unten": BOTTOM, "Ana4 - T.Heizkreis VL": "radiators"}
    headers |= {"Dig1 - Heizkreispumpe": "heating", "Dig2 - Solarpumpe": PUMP}
    rows = build_table(headers)
    for name in rows.filter(like="Dig"):
        rows[name] = np.where(rows[name] > 0, "EIN", "AUS")
    rows.index = [rows.index.strftime("%d.%m.%Y"), rows.index.strftime("%H:%M:%S")]
    rows.to_csv(tmp_path / "log.csv", sep=";", decimal=",", index_label=["Datum", "Uhrzeit"])
    assert_draft_matches(tmp_path / "log.csv", headers)


def test_draft_steca_with_integer_values_and_custom_wiring(tmp_path):
    headers = {"T1[C]": TOP, "T2[C]": "air", "T3[C]": ABSORBER, "T4[C]": BOTTOM, "T5[C]": "Err"}
    headers |= {"R1[%]": "heating", "R2[%]": PUMP, "R3[%]": 0}
    rows = build_table(headers).round()
    rows.to_csv(tmp_path / "log.csv", sep=";", index_label="DATE & TIME", float_format="%.0f")
    assert_draft_matches(tmp_path / "log.csv", headers, tolerance=0.51)


@pytest.mark.parametrize(("slope", "offset", "digits"), [(10, 0, 0), (1.8, 32, 2)])
def test_draft_infers_tenths_and_fahrenheit(slope, offset, digits, tmp_path):
    headers = {"S1": ABSORBER, "S2": BOTTOM, "S3": TOP, "R1": PUMP}
    rows = build_table(headers)
    rows[["S1", "S2", "S3"]] = (rows[["S1", "S2", "S3"]] * slope + offset).round(digits)
    rows.to_csv(tmp_path / "log.csv", index_label="Time")
    assert_draft_matches(tmp_path / "log.csv", headers)


def write_home_assistant_history(headers, path, rows=None):
    parts = []
    for name, source in build_table(headers, rows).items():
        states = source.gt(0).map({True: "on", False: "off"}) if "binary" in name else source
        states = states[states != states.shift()]
        times = (states.index + pd.Timedelta(hours=5)).strftime("%Y-%m-%dT%H:%M:%S.000Z")
        parts.append(pd.DataFrame({"entity_id": name, "state": states, "last_changed": times}))
    pd.concat(parts).to_csv(path, index=False)


VIESSMANN = {
    "sensor.vicare_solar_collector_temperature": ABSORBER,
    "sensor.vicare_solar_storage_temperature": BOTTOM,
    "sensor.vicare_boiler_temperature": "radiators",
    "binary_sensor.vicare_circulation_pump": "heating",
    "binary_sensor.vicare_solar_pump": PUMP,
}
DELTASOL = {
    "sensor.deltasol_temperature_sensor_1": ABSORBER,
    "sensor.deltasol_temperature_sensor_2": BOTTOM,
    "sensor.deltasol_temperature_sensor_3": TOP,
    "sensor.deltasol_pump_speed_relay_1": PUMP,
    "sensor.deltasol_operating_hours_relay_1": "run_time",
}


@pytest.mark.parametrize("headers", [VIESSMANN, DELTASOL])
def test_draft_home_assistant_on_change_history(headers, tmp_path):
    write_home_assistant_history(headers, tmp_path / "history.csv")
    assert_draft_matches(tmp_path / "history.csv", headers)


def test_home_assistant_outage_is_not_forward_filled(tmp_path):
    write_home_assistant_history(
        DELTASOL,
        tmp_path / "history.csv",
        simulate_home_log().drop(simulate_home_log().loc["2021-04-07"].index),
    )
    assert (
        draft_and_read(tmp_path / "history.csv")[2].table.loc["2021-04-07 12":"2021-04-07 20"].empty
    )


@pytest.mark.parametrize(
    "names",
    [
        ("Collector", "Store base", "Store top", "Solar pump"),
        ("Temperatur Kollektor", "Puffer unten", "Puffer oben", "Drehzahl Solarpumpe"),
        ("TKol", "TSpU", "TSpO", "Pumpe"),
        ("T capteur", "Ballon bas", "Ballon haut", "Circulateur solaire"),
        ("Temp. captador", "Acumulador inferior", "Acumulador superior", "Bomba solar"),
        ("T collettore", "Bollitore basso", "Bollitore alto", "Pompa solare"),
        ("Collectortemperatuur", "Boiler onder", "Boiler boven", "Pomp"),
    ],
)
def test_draft_matches_controller_names_in_six_languages(names, tmp_path):
    headers = dict(zip(names, NAMES, strict=True)) | {"Speicher Soll": 60, "Kollektor max": 130}
    build_table(headers).to_csv(tmp_path / "log.csv", index_label="time")
    assert_draft_matches(tmp_path / "log.csv", headers)


@pytest.mark.parametrize(
    ("seed", "fault"), list(enumerate(["no_flow", "dark_pump", "clock_error", "broken_sensor"], 2))
)
def test_draft_is_robust_to_plant_faults(seed, fault, tmp_path):
    headers = {"S1": "air", "S2": BOTTOM, "S3": "radiators", "S4": ABSORBER}
    headers |= {"R1": "heating", "R2": PUMP}
    rows = simulate_home_log(seed, (Fault(fault, "2021-04-07", days=2, hours=11),))
    build_table(headers, rows).to_csv(tmp_path / "log.csv", index_label="time")
    assert draft_and_read(tmp_path / "log.csv")[1] == {ABSORBER: "S4", BOTTOM: "S2", PUMP: "R2"}


def read_with_columns(columns, rows, directory):
    rows.to_csv(directory / "log.csv", index_label="time")
    log = {"files": "log.csv", "time": "time", "timezone": "UTC-05:00", "columns": columns}
    rig = {"site": {"latitude": 36.1, "longitude": -79.95}, "fluid": "water", "logs": [log]}
    rig["collector"] = {"area": 4, "tilt": 35, "azimuth": 180}
    (directory / "rig.yaml").write_text(yaml.safe_dump(rig))
    return read_log(directory / "rig.yaml")


@pytest.mark.parametrize("counter_kind", ["seconds", "hours", "daily"])
def test_run_time_counter_is_rejected_as_pump(counter_kind, tmp_path):
    on = simulate_home_log()[PUMP] > 0
    counters = {"seconds": simulate_home_log()["run_time"], "hours": on.cumsum() // 12}
    counters["daily"] = 5 * on.groupby(on.index.date).cumsum()
    with pytest.raises(InputError, match="running time"):
        read_with_columns({PUMP: {"column": "R1"}}, counters[counter_kind].to_frame("R1"), tmp_path)


def test_constant_flow_is_gated_by_pump(tmp_path):
    rows = simulate_home_log().assign(
        outlet=simulate_home_log()[[ABSORBER, BOTTOM]].max(axis=1).clip(upper=95)
    )
    rows.loc[rows.index[100], PUMP] = np.nan
    columns = {PUMP: {"column": PUMP}, "flow": {"value": 0.05, "unit": "kg/s"}}
    columns["temp_in"] = {"column": BOTTOM, "unit": "degC"}
    columns["temp_out"] = {"column": "outlet", "unit": "degC"}
    log = read_with_columns(columns, rows, tmp_path)
    expected = np.where(rows[PUMP] > 0, 0.05, 0 * rows[PUMP])
    assert log.table["mass_flow"].to_numpy() == approx(expected, nan_ok=True)
    assert (log.table["heat"][expected == 0] == 0).all()
    assert "stated flow" in log.report.derived["mass_flow"]
    assert "constant_flow_at_night" not in [item.code for item in log.report.diagnostics]


def test_constant_outlet_with_pump_off_is_not_stuck(tmp_path):
    rows = simulate_home_log().assign(pipe=simulate_home_log()[ABSORBER].round())
    rows.loc["2021-04-08", [PUMP, "pipe"]] = 0, 19
    columns = {PUMP: {"column": PUMP}, "temp_out": {"column": "pipe", "unit": "degC"}}
    assert read_with_columns(columns, rows, tmp_path).report.warnings == []


@pytest.mark.slow
def test_measured_controller_year_matches_pandas_counts(tmp_path):
    (tmp_path / "year.zip").symlink_to(locate_external_file("controller_2017.zip"))
    _, mapping, log = draft_and_read(tmp_path / "year.zip")
    assert mapping == {source: header for header, source in RESOL.items() if source in NAMES}
    on, hot = log.table[PUMP] > 0, log.table[ABSORBER] > 120
    assert (on.sum() // 60, (on & ~on.shift(fill_value=False)).sum()) == (2128, 4867)
    assert (hot.sum() // 60, *log.table[[ABSORBER, TOP]].max()) == (144, 156.8, 75.8)
    assert (log.report.warnings, log.report.rows_dropped) == ([], 10)


def test_draft_prefers_lower_numbered_relay(tmp_path):
    headers = {"R3": "loading", "R1": PUMP, "S2": BOTTOM, "S1": ABSORBER}
    rows = simulate_home_log().assign(
        loading=simulate_home_log()[PUMP] * (simulate_home_log()[PUMP].shift(fill_value=0) > 0)
    )
    build_table(headers, rows).to_csv(tmp_path / "log.csv", index_label="time")
    assert_draft_matches(tmp_path / "log.csv", headers)


@pytest.mark.parametrize(("name", "code"), [(ABSORBER, 250), (TOP, 85)])
def test_in_range_error_code_is_reported(name, code, tmp_path):
    rows = simulate_home_log().copy()
    rows.loc["2021-04-07 01:00":"2021-04-07 03:00", name] = code
    log = read_with_columns({name: {"column": name, "unit": "degC"}}, rows, tmp_path)
    (warning,) = log.report.diagnostics
    assert warning.code == "sensor_error_code" and f"`missing: [{code}]`" in warning.message


@pytest.mark.parametrize("bottom", ["T_SP_unten", "T_SP1_unten", "TSP unten", "Sp_u"])
@pytest.mark.parametrize("air", ["T3", "T_Luft_Speicher", "Tank ambient", "T2 Keller"])
def test_named_tank_bottom_is_preferred_to_air_sensor(bottom, air, tmp_path):
    headers = {"T_Koll": ABSORBER, air: "air", bottom: BOTTOM, "T_SP_oben": TOP, "Pumpe": PUMP}
    build_table(headers).to_csv(tmp_path / "log.csv", index_label="Zeit")
    columns = yaml.safe_load(draft_rig(tmp_path / "log.csv", "", SETTINGS))["logs"][0]["columns"]
    assert [columns[name]["column"] for name in NAMES] == ["T_Koll", bottom, "T_SP_oben", "Pumpe"]


def test_air_sensor_beside_tank_is_not_drafted_as_bottom(tmp_path):
    headers = {"Collector": ABSORBER, "Tank ambient": "air", "Tank": BOTTOM, "Pump": PUMP}
    build_table(headers).to_csv(tmp_path / "log.csv", index_label="Time")
    assert draft_and_read(tmp_path / "log.csv")[1][BOTTOM] == "Tank"

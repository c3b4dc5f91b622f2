"""Drafts of the simulated cases, and of one simulated day under the names that people use."""

import gzip

import numpy as np
import pandas as pd
import pytest
import yaml
from paths import LOGGERS
from pytest import approx

from collectorlab import read_log
from collectorlab.diagnostics.metrics import compute_net_heat
from collectorlab.logs.inference.draft import draft_rig

CASES = LOGGERS.parent / "cases"
SETTINGS = {"latitude": 48.2, "longitude": 11.6, "area": 4, "tilt": 35, "timezone": "UTC"}
SETTINGS |= {"azimuth": 180, "fluid": "water", "flow_unit": "L/min", "start": "2024-06-18 00:00"}
TIMES = pd.date_range("2024-06-18", periods=144, freq="10min")
IRRADIANCE = np.clip(900 * np.cos((np.arange(144) - 67) / 144 * 2 * np.pi), 0, None).round(1)
AIR = (14 + IRRADIANCE / 100).round(2)
INLET = (30.5 + IRRADIANCE / 50).round(2)
OUTLET = (INLET + IRRADIANCE / 80).round(2)
PUMP = (IRRADIANCE > 100).astype(int)


def draft_and_parse(path):
    """Return a draft's text, its log, and the column of each quantity."""
    text = draft_rig(path, str(path), SETTINGS)
    log = yaml.safe_load(text)["logs"][0]
    return text, log, {name: spec["column"] for name, spec in (log["columns"] or {}).items()}


def read_draft(text, directory):
    (directory / "rig.yaml").write_text(text, encoding="utf-8")
    return read_log(directory / "rig.yaml")


@pytest.fixture
def draft_day(tmp_path):
    def draft(columns, stride=1):
        pd.DataFrame(columns, TIMES)[::stride].to_csv(tmp_path / "log.csv", index_label="time")
        return draft_and_parse(tmp_path / "log.csv")

    return draft


BY_POSITION = {"temp_in": 2, "temp_out": 3, "temp_air": 4}
GERMAN = {"temp_in": "T_I_RL", "temp_out": "T_I_VL", "temp_air": "T_AU"}
SCANNER = {"temp_in": "Tin (°C)", "temp_out": "Tout (°C)", "temp_air": "Tair (°C)"}
METEO = {"temp_air": "temperature_2m (°C)", "ghi": "shortwave_radiation (W/m²)"}


@pytest.mark.parametrize(
    ("name", "time", "columns"),
    [
        ("vl_rl.csv", ["Datum", "Uhrzeit"], GERMAN),
        ("clear_sky.csv", "time", {"ghi": "GHI"}),
        ("shortwave.csv", "time", METEO),
        ("unix_no_header.csv", 1, BY_POSITION),
        (
            "doy_no_header.dat",
            [2, 3, 4],
            {name: position + 3 for name, position in BY_POSITION.items()},
        ),
        ("packed_colon.csv", "time", {"temp_air": "T2m", "poa_direct": "Gb(i)"}),
        ("padded_channel_table.csv", "Scan Time", SCANNER),
    ],
)
def test_draft_finds_columns_and_times(name, time, columns, tmp_path):
    text, log, mapping = draft_and_parse(CASES / "drafts" / name)
    assert (log["time"], mapping) == (time, columns)
    assert abs(read_draft(text, tmp_path).table.index[0].hour - 5) <= (name == "shortwave.csv")


@pytest.mark.parametrize(
    "names",
    [
        ("Rücklauf", "Vorlauf", "Außentemperatur"),
        ("TRL", "TVL", "T_Aussen"),
        ("T retour", "T départ", "T extérieure"),
        ("Temp. retorno", "Temp. ida", "Temp. exterior"),
        ("T ritorno", "T mandata", "T esterna"),
        ("Retourtemperatuur", "Aanvoertemperatuur", "Buitentemperatuur"),
        ("Return temperature", "Flow temperature", "Outside temp"),
        ("Return (°C)", "Flow (°C)", "Ambient (°C)"),
    ],
)
def test_draft_matches_temperatures_in_six_languages(names, draft_day):
    others = {"Vorlauf Heizung": OUTLET + 9, "Vorlauf Soll": OUTLET + 5, "Room air": AIR + 6}
    mapping = draft_day(others | dict(zip(names, [INLET, OUTLET, AIR], strict=True)))[2]
    assert mapping == dict(zip(["temp_in", "temp_out", "temp_air"], names, strict=True))


@pytest.mark.parametrize(
    "name",
    [
        "Clearsky GHI",
        "ghi_clear",
        "CLRSKY_SFC_SW_DWN",
        "terrestrial_radiation (W/m²)",
        "direct_radiation (W/m²)",
        "Extraterrestrial DNI",
        "poa_modelled",
        "SlrW_Max",
        "Solar Zenith Angle",
        "Solar yield",
        "PV power",
    ],
)
def test_draft_ignores_non_irradiance_columns(name, draft_day):
    assert draft_day({name: IRRADIANCE, "T_amb": AIR})[2] == {"temp_air": "T_amb"}


@pytest.mark.parametrize(
    "names",
    [
        {"ghi": "ALLSKY_SFC_SW_DWN", "dni": "ALLSKY_SFC_SW_DNI", "dhi": "ALLSKY_SFC_SW_DIFF"},
        {"ghi": "G(h)", "dni": "Gb(n)", "dhi": "Gd(h)", "poa_global": "G(i)"},
        {"dni": "direct_normal_irradiance", "poa_global": "global_tilted_irradiance"},
    ],
)
def test_draft_matches_weather_service_names(names, draft_day):
    assert draft_day(dict.fromkeys(names.values(), IRRADIANCE))[2] == names


def test_draft_skips_nsrdb_metadata(tmp_path):
    parts = {name: getattr(TIMES, name.lower()) for name in ("Year", "Month", "Day", "Hour")}
    weather = {"Minute": TIMES.minute, "GHI": IRRADIANCE, "Dew Point": AIR - 6, "Temperature": AIR}
    site = "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation,Version\n"
    site += "NSRDB,1,-,48.2,11.6,0,500,4\n"
    (tmp_path / "log.csv").write_text(site + pd.DataFrame(parts | weather).to_csv(index=False))
    _, log, mapping = draft_and_parse(tmp_path / "log.csv")
    assert log["time"] == [*parts, "Minute"]
    assert mapping == {"temp_air": "Temperature", "ghi": "GHI"}


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({"VL": INLET, "RL": OUTLET}, "the first is the warmer"),
        ({"Inlet A": INLET, "Inlet B": INLET + 15}, "it may be Inlet A or Inlet B"),
        ({"Irradiance": 400 + IRRADIANCE / 2}, "does not fall to zero at night"),
        ({"Temp In": AIR + 4, "Temp Out": AIR, "Hum Out": AIR * 3}, "is indoors"),
        ({"T1": AIR, "T2": INLET, "T3": OUTLET, "T4": OUTLET + 9}, "no name says"),
        ({"T1": AIR - 4, "T2": AIR, "T3": AIR + IRRADIANCE / 200}, "no name says"),
        (
            {"Sensor 1": OUTLET, "Sensor 2": AIR, "Sensor 3": INLET, "Drehzahl Relais 1": PUMP},
            "no name says",
        ),
    ],
)
def test_ambiguous_column_is_unresolved_with_reason(columns, reason, draft_day):
    text, _, mapping = draft_day(columns)
    assert mapping == {} and reason in text


@pytest.mark.parametrize(
    "setting",
    [
        "PID_Ti",
        "PID1_Ti",
        "Ti",
        "Tin_SP",
        "Inlet SP1",
        "Tset_in",
        "T_in_ref",
        "Inlet SV",
        "RL_Soll",
    ],
)
def test_controller_setting_is_not_drafted_as_inlet(setting, draft_day):
    # A schedule varies, so only its name shows that it is no measurement.
    values = 30.0 if setting == "Ti" else 30.0 + 5 * PUMP
    assert draft_day({setting: values, "T_out": OUTLET})[2] == {"temp_out": "T_out"}
    assert draft_day({setting: values, "T_in": INLET})[2] == {"temp_in": "T_in"}


def test_integral_time_beside_gain_is_not_drafted_as_inlet(draft_day):
    columns = {"loop_Kp": 2.0, "loop_Ti": 30.0 + 5 * PUMP, "T_out": OUTLET}
    assert draft_day(columns)[2] == {"temp_out": "T_out"}
    assert draft_day({"Kp": 2.0, "Ti": INLET})[2] == {"temp_in": "Ti"}


def test_fahrenheit_is_inferred_from_air_temperature(draft_day):
    log = draft_day({"Inlet": INLET * 1.8 + 32, "Ambient": AIR * 1.8 + 32})[1]
    assert {spec["unit"] for spec in log["columns"].values()} == {"degF"}


def test_pump_column_becomes_flow_with_rate(draft_day, tmp_path):
    text, _, mapping = draft_day({"RL": INLET, "VL": OUTLET, "Pumpe": np.where(PUMP, "on", "off")})
    assert "flow" not in mapping
    log = read_draft(text.replace("# flow:", "flow:").replace("RATE", "3"), tmp_path)
    expected = (3 / 60 * 0.99 * 4.18 * (OUTLET - INLET) * PUMP).sum() / 6
    assert compute_net_heat(log) == approx(expected, rel=0.01)


def test_draft_distinguishes_total_from_per_row(draft_day):
    amounts = (IRRADIANCE / 2000).round(3)
    twice_reset = np.concatenate([part.cumsum() for part in np.split(amounts, [60, 80])])
    for values, logged in [(amounts, "per_row"), (twice_reset, "total")]:
        heat = draft_day({"Wärmemenge [kWh]": values})[1]["columns"]["heat"]
        assert (heat["unit"], heat["logged"]) == ("kWh", logged)


def test_timestamp_alignment_requires_recognized_source(draft_day):
    assert draft_day({"shortwave_radiation": IRRADIANCE}, stride=6)[1]["stamp"] == "end"
    assert draft_day({"ALLSKY_SFC_SW_DWN": IRRADIANCE}, stride=6)[1]["stamp"] == "start"
    for name in ("GHI", "shortwave_radiation_instant"):
        text, log, _ = draft_day({name: IRRADIANCE}, stride=6)
        assert "stamp" not in log and "# stamp: end  # TO DO" in text


def test_column_name_is_escaped_in_comment(draft_day):
    text, _, mapping = draft_day({"Inlet\u2028x: 1": INLET, "Inlet\x85y: 2": INLET + 15})
    assert mapping == {} and "\u2028" not in text and "\x85" not in text


@pytest.mark.parametrize("name", ["Supply voltage", "Air mass", "Return valve", "CR1000 Temp"])
def test_draft_ignores_non_temperature_columns(name, draft_day):
    assert draft_day({name: AIR, "Flow (mL/min)": 3000 * PUMP})[2] == {"flow": "Flow (mL/min)"}


def test_global_radiation_maps_to_ghi_only_for_weather_station(draft_day):
    assert list(draft_day({"Globalstrahlung": IRRADIANCE})[2]) == ["ghi"]
    assert "poa_global" in draft_day({"Globalstrahlung": IRRADIANCE, "VL": OUTLET})[2]


@pytest.mark.parametrize(
    ("name", "heat"),
    [
        ("long_format/log.csv", 19.9),
        ("heat_meter/log.csv", 19.9),
        ("units_in_cells/log.csv", 19.9),
        ("elapsed_minutes/log.csv", 10.8),
        ("clock_without_date/log.csv", 10.8),
        ("containers/log.zip", 19.9),
        ("containers/log.csv.gz", 19.9),
        ("containers/log.parquet", 19.9),
        ("containers/log.jsonl", 19.9),
    ],
)
def test_draft_recovers_simulated_heat(name, heat, tmp_path):
    assert compute_net_heat(read_draft(draft_and_parse(CASES / name)[0], tmp_path)) == approx(
        heat, rel=0.03
    )


def test_long_format_distinguishes_devices(tmp_path):
    readings = {"inlet": INLET, "outlet": OUTLET}
    rows = pd.concat(
        pd.DataFrame(
            {"_start": TIMES[0], "_time": TIMES, "_value": values, "_field": "temp", "device": name}
        )
        for name, values in readings.items()
    )
    rows.to_csv(tmp_path / "log.csv", index=False)
    text, log, _ = draft_and_parse(tmp_path / "log.csv")
    assert (log["time"], log["names"], log["values"]) == ("_time", "device", "_value")
    assert read_draft(text, tmp_path).table["temp_out"].to_numpy() == approx(OUTLET)


def test_draft_reads_start_time_from_compressed_preamble(tmp_path):
    rows = pd.DataFrame({"Time (h)": np.arange(144) / 6, "Inlet": INLET}).to_csv(index=False)
    (tmp_path / "log.gz").write_bytes(gzip.compress(f"Start 2024-06-18 00:30\n{rows}".encode()))
    time = draft_and_parse(tmp_path / "log.gz")[1]["time"]
    assert time == {"start": "2024-06-18 00:30", "elapsed": "Time (h)", "unit": "h"}

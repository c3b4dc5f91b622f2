from pathlib import Path

import pandas as pd
import pvlib
import pytest
from paths import OHIO, locate_external_file
from pytest import approx

from collectorlab import InputError, read_weather, simulate

PVLIB_DATA = Path(pvlib.__file__).parent / "data"
LINES = (PVLIB_DATA / "723170TYA.CSV").read_text().splitlines(keepends=True)


def replace_cell(line, column, text):
    cells = LINES[line].split(",")
    cells[column] = text
    return [*LINES[:line], ",".join(cells), *LINES[line + 1 :]]


@pytest.mark.parametrize("name", ["723170TYA.CSV", "12839.tm2"])
def test_irradiance_components_satisfy_closure(name):
    # Analytic: GHI = DHI + DNI·cos(zenith) closes only if the sun is taken at the right time.
    weather = read_weather(PVLIB_DATA / name)
    _, direct, diffuse = weather.transpose_to_plane(0, 180)
    assert abs(direct + diffuse - weather.table["ghi"]).mean() < 6
    assert 10 < weather.table["temp_air"].mean() < 26


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (LINES[:5000], "4,998 hours"),
        (LINES[:100] + LINES[103:], "gap.*05 January 02:00"),
        (replace_cell(4000, 4, "-9900"), "ghi is missing"),
        (replace_cell(0, 3, "5.0"), "occurs at night"),
        ([line.replace(",", ";") for line in LINES], "delimiter is not a comma"),
        (["time,ghi\n", "1,2\n"], "not a TMY3, TMY2 or EPW"),
    ],
)
def test_invalid_file_is_rejected_with_cause(lines, cause, tmp_path):
    (tmp_path / "year.csv").write_text("".join(lines))
    with pytest.raises(InputError, match=cause):
        read_weather(tmp_path / "year.csv")


def test_simulate_rejects_year_without_air_temperature(tmp_path):
    (tmp_path / "year.csv").write_text("".join(replace_cell(1, 31, "Air")))
    with pytest.raises(InputError, match="no air temperature column 'temp_air'"):
        simulate(OHIO, tmp_path / "year.csv")


def test_columbus_epw_matches_tmy3():
    epw, tmy3 = (
        simulate(OHIO, locate_external_file(n)).totals
        for n in ("columbus.epw", "columbus_tmy3.csv")
    )
    for name in ("irradiation", "heat_collected", "electricity"):
        assert epw[name] == approx(tmy3[name], rel=0.005)


def test_tucson_poa_irradiation_matches_pvlib():
    rows, site = pvlib.iotools.read_tmy3(
        path := locate_external_file("tucson_tmy3.csv"), coerce_year=2001
    )
    middle = rows.index - pd.Timedelta(minutes=30)
    sun = pvlib.solarposition.spa_python(middle, site["latitude"], site["longitude"])
    expected = pvlib.irradiance.get_total_irradiance(
        40, 180, sun["zenith"], sun["azimuth"], *rows[["dni", "ghi", "dhi"]].to_numpy().T,
        dni_extra=1367, albedo=0.2, model="haydavies",
    )  # fmt: skip
    totals = simulate(OHIO, path).totals
    assert totals["irradiation"] == approx(expected["poa_global"].sum() / 1000, rel=0.005)
    assert totals["electricity"] > 0


@pytest.mark.parametrize("name", ["723170TYA.CSV", "12839.tm2"])
def test_wind_speed_and_dew_point_units(name):
    table = read_weather(PVLIB_DATA / name).table
    assert 3 < table["wind_speed"].mean() < 5
    assert 4 < (table["temp_air"] - table["temp_dew"]).mean() < 8
    assert table["opaque_cloud"].max() == 10


def test_missing_wind_speed_becomes_nan(tmp_path):
    column = LINES[1].split(",").index("Wspd (m/s)")
    (tmp_path / "year.csv").write_text("".join(replace_cell(4000, column, "-9900")))
    assert read_weather(tmp_path / "year.csv").table["wind_speed"].isna().sum() == 1

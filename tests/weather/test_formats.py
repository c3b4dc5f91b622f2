"""Each format encodes the same simulated year. Expected values come from its hourly EPW."""

import gzip
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pvlib
import pytest
from paths import OHIO, locate_external_file
from pytest import approx
from weather_files import (
    SimulatedYear,
    format_cams,
    format_epw,
    format_nsrdb,
    format_pvgis_csv,
    format_pvgis_epw,
    format_pvgis_json,
    format_pvgis_series_csv,
    format_pvgis_series_json,
    format_solaranywhere,
    simulate_greensboro,
)

from collectorlab import InputError, read_weather, simulate

FORMATS = {
    "EPW, 15 min": partial(format_epw, step=15),
    "PVGIS EPW": format_pvgis_epw,
    "PVGIS CSV": format_pvgis_csv,
    "PVGIS JSON": format_pvgis_json,
    "PVGIS series CSV": format_pvgis_series_csv,
    "PVGIS series JSON": format_pvgis_series_json,
    "NSRDB": format_nsrdb,
    "NSRDB, 30 min, UTC": partial(format_nsrdb, step=30, utc=True),
    "NSRDB, 5 min": partial(format_nsrdb, step=5),
    "SolarAnywhere, leap February": partial(format_solaranywhere, calendar_year=2004),
    "SolarAnywhere, 30 min": partial(format_solaranywhere, step=30),
    "CAMS": format_cams,
    "CAMS, 15 min": partial(format_cams, step=15),
    "CAMS, solar time": partial(format_cams, solar=True),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read_lines(lines, **options):
        path = tmp_path_factory.mktemp("weather") / "download"
        path.write_text("\n".join(lines))
        return read_weather(path, **options)

    return read_lines


@pytest.fixture(scope="module")
def year():
    return simulate_greensboro()


@pytest.fixture(scope="module")
def reference_weather(read, year):
    return read(format_epw(year))


def list_codes(result):
    return [diagnostic.code for diagnostic in result.diagnostics]


def compute_wall_irradiation(weather):
    """Return the year's kWh/m² on an east and a west wall."""
    return np.array(
        [np.add(*weather.transpose_to_plane(90, azimuth)[1:]).sum() / 1000 for azimuth in (90, 270)]
    )


@pytest.mark.parametrize("name", FORMATS)
def test_formats_give_same_east_and_west_irradiation(name, read, year, reference_weather):
    weather = read(FORMATS[name](year))
    assert compute_wall_irradiation(weather) == approx(
        compute_wall_irradiation(reference_weather), rel=0.01
    )
    assert weather.utc_offset == -5
    if name.startswith("CAMS"):
        assert list_codes(weather) == ["weather_temp_air_missing"]
        return
    assert not weather.warnings
    assert (
        abs(weather.temp_air - reference_weather.temp_air).mean() < 0.4
    )  # An hour off gives 0.8 K.
    assert weather.table["wind_speed"].mean() == approx(
        reference_weather.table["wind_speed"].mean(), rel=0.01
    )


def test_half_hour_offset_in_southern_hemisphere(read):
    darwin = SimulatedYear(-12.4, 130.9, 9.5)
    expected = compute_wall_irradiation(read(format_epw(darwin)))
    for weather in (
        read(format_nsrdb(darwin, step=30, utc=True)),
        read(format_pvgis_epw(darwin)),
        read(format_pvgis_csv(darwin), utc_offset=9.5),
    ):
        assert (weather.utc_offset, weather.warnings) == (9.5, [])
        assert compute_wall_irradiation(weather) == approx(expected, rel=0.01)


def test_missing_pvgis_offset_is_estimated_from_closure(read, year, reference_weather):
    weather = read([line for line in format_pvgis_csv(year) if "Offset" not in line])
    assert compute_wall_irradiation(weather) == approx(
        compute_wall_irradiation(reference_weather), rel=0.01
    )
    assert list_codes(weather) == ["weather_delay_estimated"]


@pytest.mark.parametrize(
    ("zone", "message"),
    [
        (-4.5, "30 minutes later"),
        (-5.5, "30 minutes earlier"),
        (-4, "60 minutes later"),
        (-6, "60 minutes earlier"),
    ],
)
def test_wrong_utc_offset_is_corrected(zone, message, read, year, reference_weather):
    header, *rest = format_epw(year)
    weather = read([header.replace(",-5,", f",{zone},"), *rest])
    assert list_codes(weather) == ["weather_time_offset"]
    assert message in simulate(OHIO, weather).warnings[0]
    expected = compute_wall_irradiation(reference_weather)
    assert compute_wall_irradiation(weather) == approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("days", "period"),
    [
        (range(70, 308), "12 March to 04 November"),
        ([*range(91), *range(280, 365)], "08 October to 01 April"),
        (range(59), "01 January to 28 February"),
    ],
)
def test_daylight_saving_time_is_corrected(days, period, read, year):
    lines = format_nsrdb(year)
    expected = compute_wall_irradiation(read(lines))
    head, rows = lines[:3], lines[3:]
    cells = [row.split(",") for row in rows]
    for hour in (24 * day + offset for day in days for offset in range(24)):
        rows[hour] = ",".join(cells[hour][:5] + cells[hour - 1][5:])
    weather = read(head + rows)
    assert list_codes(weather) == ["weather_daylight_saving"]
    assert f"-1 h from about {period}" in weather.warnings[0]
    assert compute_wall_irradiation(weather) == approx(expected, rel=1e-3)


def test_swapped_columns_are_refused(read, year):
    lines = [line.replace("DNI,DHI", "DHI,DNI") for line in format_nsrdb(year)]
    with pytest.raises(InputError, match="the three columns' order"):
        read(lines)


@pytest.mark.parametrize("name", ["723170TYA.CSV", "703165TY.csv", "12839.tm2"])
def test_pvlib_files_give_no_warnings(name):
    assert not read_weather(Path(pvlib.__file__).parent / "data" / name).warnings


@pytest.mark.parametrize("name", ["columbus.epw", "columbus_tmy3.csv", "tucson_tmy3.csv"])
def test_nrel_files_give_no_warnings(name):
    assert not read_weather(locate_external_file(name)).warnings


def test_year_may_start_in_july_and_include_leap_day(read, year, reference_weather):
    before, after = format_epw(year, calendar_year=2003), format_epw(year, calendar_year=2004)
    march, july = 8 + 59 * 24, 8 + 181 * 24
    leap_day = [line.replace(",2,28,", ",2,29,", 1) for line in after[march - 24 : march]]
    weather = read(before[:8] + before[july:] + after[8:march] + leap_day + after[march:july])
    assert weather.table.equals(reference_weather.table) and not weather.warnings


def test_last_complete_year_is_selected(read, year, reference_weather):
    scaled_lines = format_epw(year, scale=0.5)
    weather = read(scaled_lines + format_epw(year, calendar_year=2002)[8:] + scaled_lines[8:100])
    assert weather.table.equals(reference_weather.table)
    assert list_codes(weather) == ["weather_year_selected"] and "2002-01-01" in weather.warnings[0]


def test_subhourly_epw_irradiation_is_converted(read, year, reference_weather):
    weather = read(format_epw(year, step=30, scale=0.5))
    assert compute_wall_irradiation(weather) == approx(
        compute_wall_irradiation(reference_weather), rel=1e-4
    )
    assert list_codes(weather) == ["weather_irradiation_converted"]


def test_missing_value_code_is_rejected_before_averaging(read, year):
    lines = format_nsrdb(year, step=30)
    lines[3] = "2001,1,1,0,0,0,0,0,99.9,1"
    with pytest.raises(InputError, match="temp_air is missing"):
        read(lines)


def test_cams_requires_external_air_temperature(read, year, greensboro):
    lines = format_cams(year)
    with pytest.raises(InputError, match="--temp-air"):
        simulate(OHIO, read(lines))
    combined = read(lines, temp_air=Path(pvlib.__file__).parent / "data/723170TYA.CSV")
    assert combined.temp_air == approx(greensboro.temp_air)
    assert "12 °C all year" in simulate(OHIO, read(lines, temp_air=12)).warnings[0]


def test_ghi_only_file_is_decomposed_with_warning(read, year, reference_weather):
    weather = read([line.replace("DNI,DHI", "SSA,AOD") for line in format_nsrdb(year)])
    assert list_codes(weather) == ["weather_irradiance_estimated"]
    assert compute_wall_irradiation(weather) == approx(
        compute_wall_irradiation(reference_weather), rel=0.1
    )


def test_tilted_and_clear_sky_series_are_rejected(read, year):
    with pytest.raises(InputError, match="slope of 0°"):
        read(format_pvgis_series_csv(year, slope=35))
    with pytest.raises(InputError, match="clear-sky"):
        read([line.replace(";GHI", ";Clear sky GHI") for line in format_cams(year)])


@pytest.mark.parametrize(
    "write", [format_epw, format_pvgis_csv, format_nsrdb, format_solaranywhere]
)
def test_bom_and_trailing_commas_are_ignored(write, read, year):
    lines = write(year)
    resaved = [f"{line},,\r" for line in lines]
    resaved[0] = "\ufeff" + resaved[0]
    assert read(resaved).table.equals(read(lines).table)


def test_archives_are_unpacked(year, reference_weather, tmp_path):
    text = "\n".join(format_epw(year))
    (tmp_path / "year.gz").write_bytes(gzip.compress(text.encode(), 1))
    with zipfile.ZipFile(tmp_path / "year.zip", "w") as archive:
        archive.writestr("year.stat", "Statistics")
        archive.writestr("year.epw", text)
    for name in ("year.gz", "year.zip"):
        assert read_weather(tmp_path / name).table.equals(reference_weather.table)

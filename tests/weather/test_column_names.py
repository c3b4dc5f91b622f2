"""SAM layouts and column name variants. Both sample files hold the same simulated year."""

import lzma

import pytest
from pandas.testing import assert_frame_equal
from paths import DATA
from pytest import approx

from collectorlab import InputError, read_weather, simulate

SAM, SOLARANYWHERE = DATA / "troubles/sam_csv_weather", DATA / "troubles/solaranywhere_dni_heading"


def read_case_text(case):
    return lzma.decompress((case / "weather.csv.xz").read_bytes()).decode()


def read_weather_text(directory, text):
    (directory / "weather.csv").write_text(text, "utf-8")
    return read_weather(directory / "weather.csv")


def transform_rows(text, transform):
    lines = text.splitlines()
    return "\n".join([*lines[:3], *(transform(line.split(",")) for line in lines[3:])])


@pytest.fixture(scope="module")
def reference_weather(tmp_path_factory):
    """The year as plain TMY3, which pvlib reads."""
    return read_weather_text(
        tmp_path_factory.mktemp("plain"), read_case_text(SOLARANYWHERE).replace("))", ")")
    )


@pytest.mark.parametrize("case", [SAM, SOLARANYWHERE])
def test_sample_file_matches_reference_year(case, reference_weather):
    weather = read_weather(case / "weather.csv.xz")
    assert_frame_equal(weather.table, reference_weather.table)
    assert (weather.site, weather.delay, weather.warnings) == (
        reference_weather.site,
        0,
        reference_weather.warnings,
    )


def test_poa_irradiation_matches_injected_value():
    year = simulate(SAM / "system.yaml", SAM / "weather.csv.xz")
    assert year.totals["irradiation"] == approx(1720, rel=0.01)


@pytest.mark.parametrize(
    "transform",
    [
        lambda text: text.replace("GHI,DNI,DHI,Tdry,Wspd", "gh,Beam,Diffuse,Dry Bulb,Wind Speed"),
        lambda text: text.replace("Latitude,Longitude,Time Zone,Elevation", "lat,lon,tz,elev"),
        lambda text: text.replace("Wspd", "Wspd\nyr,mo,day,hr,W/m2,W/m2,W/m2,°C,m/s", 1),
        lambda text: transform_rows(text, lambda c: ",".join([*c[:3], str(int(c[3]) + 1), *c[4:]])),
        lambda text: transform_rows(text, lambda c: "\n".join([",".join(c)] * 2)),
        lambda text: transform_rows(
            text.replace("Wspd", "Wspd,Minute"), lambda c: ",".join([*c, "30"])
        ),
    ],
    ids=["columns", "place", "units", "hours 1 to 24", "half hours", "minutes"],
)
def test_sam_variants_match_reference_year(tmp_path, reference_weather, transform):
    weather = read_weather_text(tmp_path, transform(read_case_text(SAM)))
    assert_frame_equal(weather.table, reference_weather.table)
    assert (weather.site, weather.delay) == (reference_weather.site, 0)


def test_unbalanced_bracket_in_column_name_is_ignored(tmp_path, reference_weather):
    text = read_case_text(SOLARANYWHERE).replace("(W/m^2),", "((W/m²) ,").replace("(C)", "(C))")
    assert_frame_equal(read_weather_text(tmp_path, text).table, reference_weather.table)


def test_column_in_other_unit_is_not_matched(tmp_path):
    weather = read_weather_text(tmp_path, read_case_text(SAM).replace("Tdry", "Tdry (F)"))
    with pytest.raises(InputError, match="air temperature"):
        simulate(SAM / "system.yaml", weather)

"""The summer maxima of the Ohio study's plant."""

import pandas as pd
from paths import OHIO, RAW
from pytest import approx

import collectorlab as lab
from collectorlab.case_studies.ohio import find_summer_maxima, read_stored_summer


def test_summer_maxima_recover_the_injected_day():
    index = pd.date_range("2021-01-01", periods=8760, freq="h")
    electricity = pd.Series(1.5 * index.hour.isin(range(10, 15)), index)
    electricity.loc["2021-07-01"] *= 2
    electricity.loc["2021-03"] *= 9  # Out of season.
    assert find_summer_maxima(electricity) == approx({"best_day_kwh": 15, "best_peak_kw": 3})


def test_stored_summer_applies_only_to_the_unchanged_system():
    path, plant = RAW / "weather/columbus_results.json", lab.load_system(OHIO)
    assert list(read_stored_summer(path, plant)["case"]) == ["Tilt of 40°", "Tilt of 25°"]
    assert read_stored_summer(path, plant.changed(collector={"count": 18})).empty

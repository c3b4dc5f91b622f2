"""The simulated Ohio rig meets its calibration targets, and satisfies its energy balance."""

from dataclasses import replace

import pandas as pd
import pytest
from paths import RAW
from pytest import approx

import collectorlab as lab
from collectorlab.case_studies import ohio

SYSTEM = lab.load_system(RAW / "systems/ohio_rig.yaml")
TABLE_7 = pd.read_csv(RAW / "published/ohio_test_days.csv").head(3)
RANGES = {
    "pipe_loss": [3, 12],
    "tank_loss": [0.5, 2],
    "volume": [135, 165],
    "temp_air": [20, 8],
    "tilt": [55, 35],
    "reflectance": [1, 0.6],
    "delay": [0, 1],
}
BASE_CASE = ohio.sample_ensemble(RANGES, 3).iloc[0]


@pytest.fixture(scope="module")
def days():
    return [ohio.calibrate_day(SYSTEM, row, BASE_CASE) for _, row in TABLE_7.iterrows()]


def test_ensemble_spans_the_ranges_and_starts_at_their_midpoint():
    ensemble = ohio.sample_ensemble(RANGES, 12)
    assert len(ensemble) == 12
    for name, ends in RANGES.items():
        assert list(ensemble[name].agg(["min", "max"])) == approx(sorted(ends))
        assert ensemble[name][0] == approx(sum(ends) / 2)


@pytest.mark.parametrize("reflectance", [0.8, [60, 100], ["high", "low"], [1]])
def test_ensemble_rejects_an_invalid_range(reflectance):
    with pytest.raises(lab.InputError, match=r"`reflectance` is .* two numbers from 0 to 1"):
        ohio.sample_ensemble(RANGES | {"reflectance": reflectance}, 12)


def test_calibrated_days_match_table_7(days):
    for day, published in zip(days, TABLE_7.itertuples(), strict=True):
        minutes = ohio.simulate_day(SYSTEM, day)
        peak_outlet = minutes.query("hour_of_day >= 13")["temp_out"].max()
        assert peak_outlet == approx(published.temp_max, abs=0.1)
        assert minutes["poa_global"].max() == approx(published.irradiance_max, rel=0.002)
        assert minutes["mass_flow"].median() == approx(published.mass_flow, rel=0.001)
        assert (day.reflectance > 0) == (published.reflector == "Yes")


def test_calibration_ignores_the_published_efficiency(days):
    row = TABLE_7.iloc[0].drop("efficiency_percent")
    assert ohio.calibrate_day(SYSTEM, row, BASE_CASE) == days[0]


def test_tank_gains_the_flow_enthalpy_without_pipe_loss(days):
    # Analytic: the mass flow times water's 4,186 J/kg K and the rise across the tubes.
    minutes = ohio.simulate_day(SYSTEM, replace(days[0], pipe_loss=0)).query("running_h >= 0.5")
    flow_heat = minutes["mass_flow"] * 4186 * (minutes["temp_out"] - minutes["temp_in"])
    pipe_storage = SYSTEM.loop.pipe_capacity * minutes["temp_tank"].diff().mean() / 60
    tank_heat = minutes["heat"].mean() * 2 * SYSTEM.collector.area
    assert tank_heat == approx(flow_heat.mean() - pipe_storage, rel=0.03)


def test_foil_gain_is_bounded_by_the_gaps_between_tubes(days):
    # The test report: tubes of 54.4 mm inner diameter stand 78 mm apart.
    results = ohio.summarize_days(SYSTEM, [replace(days[2], reflectance=0), days[2]])
    assert 0 < results["efficiency_percent"].diff()[1] < 100 * 0.734 * (78 / 54.4 - 1)


def test_calibration_rejects_an_unreachable_temperature():
    row = pd.Series(TABLE_7.iloc[0].to_dict() | {"temp_max": 5})
    with pytest.raises(lab.InputError, match="No initial tank temperature"):
        ohio.calibrate_day(SYSTEM, row, BASE_CASE)

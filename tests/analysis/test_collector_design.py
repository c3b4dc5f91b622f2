"""Collectors and mounts on one basis."""

import numpy as np
import pytest
from paths import DATA, RAW, locate_external_file
from pytest import approx

import collectorlab as lab
from collectorlab.analysis import (
    build_tube_trough,
    compute_plate_yield,
    compute_rated_heat,
    compute_rated_yield,
    compute_trough_heat,
    tabulate_mount_irradiation,
)
from collectorlab.schemas.collector import Certificate
from collectorlab.simulation.collector_field import compute_field_forcing

EP32 = lab.load_plate(RAW / "plates/ep32.yaml")


def test_tracking_gain_matches_arizona_table_1():
    # The table's weather year is unknown, so only the ratios can be compared.
    weather = lab.read_weather(locate_external_file("tucson_tmy3.csv"))
    fixed, *tracking = tabulate_mount_irradiation(weather, 32).loc["Annual"]
    assert fixed / np.array(tracking) == approx([6.59 / 8.64, 6.59 / 9.21], abs=0.01)


def test_plate_yield_decreases_with_wind_speed(greensboro):
    # Klein's top loss grows with the wind's heat transfer coefficient.
    calm, default, windy = (compute_plate_yield(EP32, greensboro, 95, wind) for wind in (0, 3, 8))
    assert calm > default > windy > 0
    assert compute_plate_yield(EP32, greensboro, 95) == default


def test_rated_heat_matches_analytic_inlet_conversion():
    # For a2 = 0, q = r·(η0·G − a1·ΔT)/(1 + r·a1/(2·ṁ·cp/A)) (Duffie and Beckman 6.19).
    rating = Certificate(eta0b=0.8, kd=0.9, a1=4)
    heat = compute_rated_heat(rating, 800, 200, np.array([50, 300]), area_ratio=0.5)
    assert heat == approx([0.5 * (0.8 * 980 - 200) / (1 + 2 / 208), 0])


def test_rated_heat_rejects_area_ratio_above_one():
    with pytest.raises(lab.InputError, match="area_ratio"):
        compute_rated_heat(Certificate(eta0b=0.8, a1=4), 800, 200, 50, area_ratio=1.7)


def test_lossless_yield_is_eta0_times_irradiation(greensboro):
    _, direct, diffuse = greensboro.transpose_to_plane(36, 180)
    annual_yield = compute_rated_yield(Certificate(eta0b=0.734, a1=0), greensboro, 36, 95)
    assert annual_yield == approx(0.734 * (direct + diffuse).sum() / 1000, rel=0.005)


def test_lossless_tube_yield_matches_system_simulation_gain(greensboro):
    system = lab.load_system(DATA / "format_1/system.yaml")
    rating = system.collector.rating.changed(a1=0, a2=0)
    expected = compute_field_forcing(system, rating, greensboro).gain.sum() / 1000
    assert compute_rated_yield(rating, greensboro, system.collector.tilt, 95) == approx(expected)


def test_tubes_rank_between_painted_and_selective_plate(greensboro):
    # An independent hourly calculation with an isotropic sky gives about 510 kWh/m² for Graz.
    tubes = lab.load_system(RAW / "systems/ohio.yaml").collector
    certificate = lab.load_rig(RAW / "rigs/fhw.yaml").collector.certificate
    graz = compute_rated_yield(certificate, greensboro, 36, 95)
    tube_yield = compute_rated_yield(tubes.rating, greensboro, 36, 95, 2.791 / 4.901)
    assert compute_plate_yield(EP32.changed(tilt=36), greensboro, 95) < tube_yield < graz
    assert graz == approx(510, rel=0.1)


def test_slope_error_affects_only_wide_trough():
    # From the rim, the tube subtends ±0.16 rad at a width of 0.3 m and ±0.016 at 3 m. A slope
    # error of 25 mrad gives the rays a standard deviation of 0.05 rad.
    def compute_heat_ratio(width):
        troughs = (build_tube_trough(width, slope_error) for slope_error in (25, 10))
        rough, accurate = (compute_trough_heat(trough, 850, 95, 20)[0] for trough in troughs)
        return rough / accurate

    assert compute_heat_ratio(0.3) > 0.99
    assert compute_heat_ratio(3) < 0.6

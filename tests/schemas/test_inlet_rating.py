"""Ratings on the inlet temperature. Expected values are the SRCC's for the SunEarth EP-32."""

import pytest
from paths import DATA
from pvlib import iam
from pytest import approx

import collectorlab as lab
from collectorlab.io.yaml import validate_document
from collectorlab.physics.collector import convert_to_inlet_rating, convert_to_mean_rating
from collectorlab.physics.common import WATER_HEAT_CAPACITY
from collectorlab.schemas.collector import Certificate, Collector

EP32 = {"frta": 0.744, "frul": 5.162, "test_flow": 0.0249, "reference_area": "gross"}
GROSS_AREA = 3.051
CAPACITY_RATE = 0.0249 * WATER_HEAT_CAPACITY


def load_collector(collector=None, **changes):
    keys = {"area": GROSS_AREA, "tilt": 32, "azimuth": 180, "certificate": EP32 | changes}
    return validate_document(Collector, keys | (collector or {}), "rig.yaml")


def compute_blue_sky_power(rating, temp_excess):
    return rating.compute_gain(1, 850, 150) - rating.compute_loss(temp_excess)


def test_srcc_rating_round_trip():
    eta0, a1 = convert_to_mean_rating(0.744, 5.162, CAPACITY_RATE)
    assert convert_to_inlet_rating(eta0, a1, CAPACITY_RATE) == approx((0.744, 5.162))


@pytest.mark.parametrize("optics", [{}, {"b0": 0.29}, {"iam": {50: 0.84}, "kd": 0.8}])
@pytest.mark.parametrize("inlet_excess", [0, 30, 70])
def test_power_at_test_flow_matches_inlet_line(optics, inlet_excess):
    expected = 744 - 5.162 * inlet_excess
    mean_excess = inlet_excess + expected / (2 * CAPACITY_RATE)
    assert compute_blue_sky_power(Certificate(**EP32, **optics), mean_excess) == approx(expected)


def test_simulated_system_matches_inlet_line():
    system = lab.load_system(DATA / "format_1_additions/system_logged.yaml")
    system = system.changed(collector={"rating": None, "fit": "unused"})
    system = system.changed(collector={"rating": EP32, "fit": None})
    site = {"latitude": 32.2, "longitude": -111}
    weather = lab.clear_days(site, ["2011-10-08", "2011-10-09"], utc_offset=-7, hours=(11, 13))
    options = {"temp_in": [20, 70], "flow": 0.0249 * 3600}
    errors = dict.fromkeys(["temp_in", "temp_out", "temp_air", "mass_flow", "poa_global"])
    errors = {name: {"noise": 0, "bias": 0} for name in errors}
    table = lab.simulate_log(system, weather, site=site, errors=errors, **options).table
    expected = 0.744 * table.poa_global - 5.162 * (table.temp_in - table.temp_air)
    assert table.heat.to_numpy() == approx(expected.to_numpy(), rel=0.004)


def test_default_kd_matches_pvlib():
    expected = iam.marion_diffuse("ashrae", 0, b=0.29)["sky"]
    assert load_collector(b0=0.29).certificate.kd == approx(expected, abs=0.002)


@pytest.mark.parametrize(
    "changes",
    [
        {"frul": -5.162},
        {"frul": "-5.162", "frta": "0.744"},
        {"frul": -0.90908, "test_flow": 18.36, "units": "ip"},
        {"b0": -0.29},
    ],
)
def test_data_sheet_conventions_give_equal_ratings(changes):
    expected = load_collector(b0=0.29).certificate
    actual = load_collector({"kind": "flat_plate"}, **{"b0": 0.29} | changes).certificate
    for key in ("eta0b", "a1", "kd", "b0"):
        assert getattr(actual, key) == approx(getattr(expected, key), rel=1e-4)


def test_gross_rating_preserves_collector_power():
    on_aperture = load_collector({"area": 2.76, "gross_area": GROSS_AREA}).certificate
    expected = GROSS_AREA * compute_blue_sky_power(Certificate(**EP32), 40)
    assert 2.76 * compute_blue_sky_power(on_aperture, 40) == approx(expected)


def test_concentrator_rating_refers_to_beam():
    rating = load_collector({"kind": "concentrating"}, frul=0.4, units="si").certificate
    assert (rating.kd, rating.eta0b) == approx((0, 0.744 / (1 - 0.2 / CAPACITY_RATE)))


def test_copy_is_not_converted_again():
    areas = {"area": 2.76, "gross_area": GROSS_AREA}
    collector = load_collector(areas, frul=-0.909, test_flow=18.36, units="ip", b0=0.29)
    assert collector.changed(tilt=40).certificate == collector.certificate
    assert collector.changed(certificate={"a5": 7000}).certificate.a1 == collector.certificate.a1
    assert Collector.model_validate_json(collector.model_dump_json()) == collector


@pytest.mark.parametrize(
    ("collector", "changes", "message"),
    [
        ({}, {"test_flow": None}, "`test_flow` is missing"),
        ({}, {"frul": None}, "`frul` is missing"),
        ({}, {"frul": -0.909}, "`frul` is -0.909, which looks like Btu"),
        ({"kind": "unglazed"}, {"frul": 3.1}, "`frul` is 3.1, which looks like Btu"),
        ({}, {"test_flow": 24.9}, "divide mL/s m² by 1000"),
        ({}, {"test_flow": 0.0367, "frul": 0.909, "units": "ip"}, "multiply gpm/ft² by 500"),
        ({}, {"test_flow": 0.002, "frul": 20}, "below the capacity rate"),
        ({}, {"frta": 0.99}, "above 1"),
        ({}, {"frta": 74.4}, "frta"),
        ({}, {"frul": "steep"}, "frul"),
        ({}, {"eta0b": 0.76}, "`eta0b` refers to the mean temperature"),
        ({}, {"a2": 0.01}, "`a2` refers to the mean temperature"),
        ({}, {"b0": -0.29}, "sign is ambiguous"),
        ({}, {"b0": 0.29, "b1": 0.006}, "second coefficient"),
        ({}, {"slope": 5}, "has the keys `frta`, `frul` and `test_flow`"),
        ({"gross_area": 3.3}, {"reference_area": None}, "State `reference_area`"),
    ],
)
def test_ambiguous_rating_names_cause(collector, changes, message):
    with pytest.raises(lab.InputError, match=message):
        load_collector(collector, **changes)

"""A design with omitted keys gives the correct result, or an error that names the key."""

import numpy as np
import pandas as pd
import pytest
from paths import DATA, RAW
from pytest import approx

import collectorlab as lab
from collectorlab.models.parameters import list_physical_violations
from collectorlab.schemas.collector import Certificate, Collector
from collectorlab.schemas.system import Tank

IP_SYSTEM = lab.load_system(DATA / "cases/loss_coefficient_ip_units/system.yaml")
GROSS_SYSTEM = lab.load_system(DATA / "cases/gross_area_rating/system.yaml")
HEATER = lab.load_system(RAW / "systems/water_heater.yaml")
TROUGH = lab.load_trough(RAW / "troughs/ls2.yaml").changed(fluid="water")


def change_rating(system, **keys):
    return system.changed(collector={"rating": keys})


def test_ip_loss_coefficient_is_refused_until_units_are_stated(greensboro):
    with pytest.raises(lab.InputError, match=r"Btu/\(h ft² °F\).*`units: ip`"):
        lab.simulate(IP_SYSTEM, greensboro)
    for units, expected in {"ip": 4096, "si": 4860}.items():
        year = lab.simulate(change_rating(IP_SYSTEM, units=units), greensboro)
        assert year.totals["heat_to_home"] == approx(expected, rel=0.002)


def test_ip_units_are_converted_once():
    rating = Certificate(eta0b=0.7, a1=1, a2=0.001, a5=7000, units="ip").changed(kd=0.9)
    # At 90 °F, which is 50 K, the loss is 98.1 Btu/(h ft²), each of 3.15459 W/m².
    assert rating.compute_loss(50) == approx(98.1 * 3.15459, rel=1e-5)
    assert rating.a5 == 7000


@pytest.mark.parametrize(
    ("kind", "eta0b", "a1", "is_refused"),
    [
        ("flat_plate", 0.5, 1.4, True),
        ("flat_plate", 0.75, 2.07, False),
        ("unglazed", 0.85, 3.2, True),
        ("tubes", 0.7, 0.75, False),
        (None, 0.74, 0.75, True),
        (None, 0.44, 1.05, False),
    ],
)
def test_ip_detection_depends_on_collector_kind(kind, eta0b, a1, is_refused):
    assert ("Btu" in Certificate(eta0b=eta0b, a1=a1).describe_ambiguities(kind)) == is_refused


def test_result_names_reference_area(greensboro):
    assumed = lab.simulate(GROSS_SYSTEM, greensboro)
    assert (assumed.area, assumed.reference_area) == (3.76, None)
    assert "`area`, 1.88 m²" in assumed.warnings[0]
    stated = lab.simulate(change_rating(GROSS_SYSTEM, reference_area="gross"), greensboro)
    assert (stated.area, stated.reference_area, stated.warnings) == (6.1, "gross", [])
    assert stated.totals["heat_to_home"] == approx(3605, rel=0.002)


def test_gross_certificate_gives_equal_power_on_aperture():
    certificate = Certificate(eta0b=0.44, a1=1.05, a2=0.004, reference_area="gross")
    collector = Collector(tilt=35, azimuth=180, area=1.88, gross_area=3.05, certificate=certificate)
    converted = collector.changed(tilt=40).certificate
    heat_flux = converted.compute_gain(1, 1000, 0) - converted.compute_loss(50)
    assert 1.88 * heat_flux == approx(3.05 * (440 - 52.5 - 10))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"c1": 15, "c3": 2}, 0),
        ({"a1": 15, "a3": 2, "a7": 0.04}, 3),
        ({"a1": 15, "a6": 0.03, "a7": 0}, 3),
    ],
)
def test_key_names_determine_wind_reference(keys, expected):
    rating = Certificate(eta0b=0.9, **keys)
    assert (rating.wind_reference, rating.describe_ambiguities(None)) == (expected, "")


def test_wind_terms_are_refused_until_reference_is_stated(greensboro):
    system = change_rating(HEATER, a1=15, a3=2)
    with pytest.raises(lab.InputError, match="`wind_reference`"):
        lab.simulate(system, greensboro)
    reduced = lab.simulate(change_rating(system, wind_reference=3), greensboro)
    unreduced = lab.simulate(change_rating(system, a1=9, wind_reference=0), greensboro)
    assert reduced.totals == approx(unreduced.totals)


def test_default_layer_count_is_converged(greensboro):
    default_count = Tank(volume=300, max_temperature=99).layers
    default, refined = (
        lab.simulate(HEATER.changed(tank={"layers": count}), greensboro).totals["heat_backup"]
        for count in (default_count, 80)
    )
    assert default == approx(refined, rel=0.01)


@pytest.mark.parametrize("layers", [1, 10])
def test_frozen_tank_is_refused(greensboro, layers):
    with pytest.raises(lab.InputError, match=r"freeze.*`room_temperature`"):
        lab.simulate(HEATER.changed(tank={"room_temperature": -9, "layers": layers}), greensboro)


def test_tank_prediction_requires_liquid_water():
    flows = pd.DataFrame({"seconds": [0, 3e6], "temp_room": -9})
    flows = flows.assign(charge_flow=0, charge_in=60, draw_flow=0, draw_in=10)
    with pytest.raises(lab.InputError, match="freeze"):
        lab.predict_tank({"volume": 50}, flows, start=20)
    flows = flows.assign(seconds=[0, 1])
    with pytest.raises(lab.InputError, match=r"boils at 159 °C at 6 bar.*`tank.pressure`"):
        lab.predict_tank({"volume": 50}, flows, start=170)
    pressurized = lab.predict_tank({"volume": 50, "pressure": 10}, flows, start=170)
    assert pressurized["draw_out"].iloc[-1] == approx(170, abs=0.01)


@pytest.mark.parametrize(
    ("pressure", "expected"),
    [(None, [False, True, False, False]), (16, [False, True, True, False])],
)
def test_trough_has_results_only_for_liquid_water(pressure, expected):
    points = pd.DataFrame({"temp_in": [-1, 50, 150, 331]})
    points = points.assign(dni=900, wind_speed=2, temp_air=20, flow_l_min=50)
    predicted = lab.predict_trough(TROUGH.changed(pressure=pressure), points)
    assert list(predicted["warning"] == "") == expected
    for column in ("temp_out", "efficiency_percent", "power_useful"):
        assert list(predicted[column].notna()) == expected


def test_plate_has_results_only_for_liquid_water():
    plate = lab.load_plate(RAW / "plates/ep32.yaml").changed(pressure=None)
    predicted = lab.predict_plate(plate, 1000, np.array([-9, 50, 170]), 20)
    assert list(predicted["efficiency"].notna()) == [False, True, False]
    assert "frozen" in predicted["warning"][0] and "boils" in predicted["warning"][2]


def test_loss_coefficient_above_bare_absorber_is_not_physical():
    assert list_physical_violations({"FR": 0.7, "UL": 411}) == ["UL above 60"]
    assert list_physical_violations({"FR": 0.7, "UL": 25}) == []


@pytest.mark.parametrize(
    "fluid", ["R32[0.5]&R125[0.5]", "HEOS::Propane&Butane", "R407F", "R454B.mix"]
)
def test_mixture_is_refused_for_its_glide(fluid):
    with pytest.raises(lab.InputError, match=r"is a mixture.*glides"):
        lab.solve_cycle(fluid, 60, 20)

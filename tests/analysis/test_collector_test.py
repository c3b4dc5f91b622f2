"""A collector test's results: intervals, uncertainty budget, and ratings that paste into files."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from paths import OHIO
from pytest import approx
from synthetic_campaigns import ACCURACY, draw_campaign, run_campaigns
from synthetic_collectors import list_days, simulate_trough, simulate_unglazed

import collectorlab as lab
from collectorlab.io.yaml import validate_document
from collectorlab.physics.collector import SKIES
from collectorlab.schemas.collector import Collector, Mount
from collectorlab.schemas.system import SystemCollector
from collectorlab.simulation.collector_field import compute_annual_yields, compute_field_forcing

KINDS = ["flat_plate", "tubes", "unglazed", "concentrating"]


@pytest.fixture(scope="module")
def campaigns(greensboro):
    """Return the log and the result of a simulated test, by kind of collector."""
    days = list_days("2021-05-01", 8, every=7)
    logs = {kind: draw_campaign(kind, np.random.default_rng(1)) for kind in KINDS[:2]}
    logs["unglazed"] = simulate_unglazed(days, step=300).read_log(certificate=None)
    logs["concentrating"] = simulate_trough(days, step=300).read_log(certificate=None)
    return {
        kind: (log, lab.characterize_collector(log, weather=greensboro))
        for kind, log in logs.items()
    }


def build_points(max_excess=60):
    """Return noiseless points of η = 0.8 − (3.5·ΔT + 0.015·ΔT²)/G, at G = 1,000 W/m²."""
    excess = np.repeat(np.linspace(0, max_excess, 4), 4)
    efficiency = 0.8 - (3.5 * excess + 0.015 * excess**2) / 1000
    columns = {"temp_mean": 20 + excess, "temp_air": 20.0, "poa_global": 1000.0}
    return pd.DataFrame(columns | {"efficiency": efficiency})


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[:2])
def test_intervals_cover_the_physical_model(kind):
    results = run_campaigns(kind, count=4, seed=0).groupby("quantity")
    assert (results["covered"].sum() >= 3).all()
    assert results["relative_half_width"].median().between(0.035, 0.075).all()


@pytest.mark.parametrize("kind", KINDS)
def test_rating_pastes_into_a_rig_and_a_system(campaigns, greensboro, kind):
    log, test = campaigns[kind]
    mount = log.rig.collector.model_dump(include=set(Mount.model_fields), exclude_unset=True)
    keys = mount | {"area": test.area}
    rig_collector = validate_document(Collector, keys | {"certificate": test.rating}, "the rig")
    field = validate_document(SystemCollector, keys | {"count": 1, "rating": test.rating}, "system")
    for rating in (rig_collector.certificate, field.rating):
        rating.require_unambiguous(kind)
        direct, diffuse, longwave = np.transpose([SKIES[sky] for sky in test.power["sky"]])
        gain = rating.compute_gain(1, direct, diffuse, net_longwave=longwave)
        power = gain - rating.compute_loss(test.power["temp_excess"].to_numpy())
        assert power == approx(test.power["value"].to_numpy(), abs=0.1)
    expected = test.yields["value"].tolist()
    rig = log.rig.model_copy(update={"collector": rig_collector})
    rig_yields = compute_annual_yields(rig, None, greensboro)["certificate"]
    assert list(rig_yields.values()) == approx(expected, rel=5e-4)
    system = lab.load_system(OHIO).model_copy(update={"collector": field})
    weather = replace(greensboro, site=greensboro.site.changed(albedo=0.2))
    forcing, excess = compute_field_forcing(system, field.rating, weather), 50 - weather.temp_air
    heat = forcing.gain - field.rating.compute_loss(excess, wind=0) - forcing.wind_loss * excess
    assert heat.clip(0).sum() / 1000 == approx(expected[1], rel=5e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_inlet_rating_pastes_and_approximates_the_curve(campaigns, kind):
    log, test = campaigns[kind]
    rating = log.rig.collector.changed(certificate=test.inlet_rating).certificate
    rating.require_unambiguous(kind)
    curve = test.efficiency[test.efficiency["temp_excess"] <= test.periods["temp_excess"].max()]
    power = rating.compute_gain(1, 850, 150) - rating.compute_loss(curve["temp_excess"])
    efficiency = power.to_numpy() / test.conditions["irradiance"]
    assert efficiency == approx(curve["value"].to_numpy(), abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_budget_is_ranked_and_sums_to_the_interval(campaigns, kind):
    _, test = campaigns[kind]
    half_widths = test.budget.query("quantity == 'Power at 0 K'")["half_width"]
    assert half_widths.is_monotonic_decreasing
    assert np.linalg.norm(half_widths) == approx(test.power["high"][0] - test.power["value"][0])


def test_sensor_sources_match_the_analytic_values(greensboro):
    test = lab.characterize_collector(build_points(), area=2, weather=greensboro, accuracy=ACCURACY)
    half_widths = test.budget.query("quantity == 'Power at 50 K'").set_index("source")["half_width"]
    power = 800 - 3.5 * 50 - 0.015 * 50**2
    assert test.power.query("sky == 'blue'")["value"][5] == approx(power, abs=0.5)
    # The pyranometer scales the optical gain, and the flow meter scales the net heat.
    assert half_widths.index[0] == "irradiance"
    assert half_widths["irradiance"] == approx(0.03 * 800, rel=0.04)
    assert half_widths["flow"] == approx(0.01 * power, rel=0.02)
    eta0 = test.parameters["eta0hem"]
    assert eta0.high - eta0.value == approx((test.power["high"][0] - 800) / 1000, rel=0.02)


def test_steady_rating_is_corrected_to_normal_incidence(greensboro):
    test = lab.characterize_collector(build_points().assign(aoi=40.0), area=2, weather=greensboro)
    kb, diffuse = 1 - 0.15 * (1 / np.cos(np.radians(40)) - 1), 0.15 * 0.9
    expected = 800 * (0.85 + diffuse) / (0.85 * kb + diffuse)
    assert test.power["value"][0] == approx(expected, abs=0.5)


def test_steady_yield_includes_an_assumed_iam(greensboro):
    test = lab.characterize_collector(build_points(), area=2, weather=greensboro)
    assert test.iam.empty and test.rating["b0"] > 0
    sources = test.budget.query("quantity == 'Yield at 50 °C'")["source"]
    assert {"assumed b0", "assumed kd"} <= set(sources)


@pytest.mark.parametrize(("max_excess", "expected"), [(19.8, 50), (45, 70), (60, 90)])
def test_power_table_extends_30_kelvin_beyond_the_test(greensboro, max_excess, expected):
    test = lab.characterize_collector(build_points(max_excess), area=2, weather=greensboro)
    for sky in SKIES:
        steps = test.power.loc[test.power["sky"] == sky, "temp_excess"]
        assert steps.tolist() == list(range(0, expected + 1, 10))


def test_one_level_campaign_reports_the_failed_check_first(campaigns, greensboro):
    log = draw_campaign("flat_plate", np.random.default_rng(2), levels=[1])
    test = lab.characterize_collector(log, weather=greensboro)
    check = test.coverage[0]
    assert (check.name, check.observed, check.satisfied) == ("temperature_levels", 1, False)
    assert test.warnings[0] == check.advice
    narrow, wide = (
        result.yields["high"][2] - result.yields["low"][2]
        for result in (campaigns["flat_plate"][1], test)
    )
    assert wide > narrow


def test_southern_mount_is_mirrored_for_a_northern_site(campaigns, greensboro):
    site = {"latitude": -33.9, "longitude": 151.2}
    plant = simulate_unglazed(list_days("2021-11-01", 8, every=7), site=site, step=300)
    test = lab.characterize_collector(plant.read_log(certificate=None), weather=greensboro)
    assert test.yields["value"][0] == approx(campaigns["unglazed"][1].yields["value"][0], rel=0.02)


def test_default_model_follows_the_logged_irradiance(campaigns, greensboro):
    log, test = campaigns["flat_plate"]
    columns = ["temp_in", "temp_out", "temp_air", "mass_flow", "poa_global"]
    global_only = lab.read_log(log.rig, log.table[columns].iloc[:602])
    assert test.fit.model == "quasi-dynamic"
    assert lab.characterize_collector(global_only, weather=greensboro).fit.model == "dynamic"

import numpy as np
import pvlib
from pytest import approx

from collectorlab.physics.collector import (
    Rating,
    compute_iam,
    compute_log_mean_temperature,
    compute_temp_rise_uncertainty,
    integrate_diffuse_iam,
)
from collectorlab.physics.flat_plate import compute_fin_efficiency, compute_transmittance
from collectorlab.physics.fluids import load_liquid
from collectorlab.physics.trough import compute_intercept_factor


def test_log_mean_temperature_limits():
    # Analytic.
    assert compute_log_mean_temperature(20.0, 40.0) == approx(20 / np.log(2))
    assert compute_log_mean_temperature(30.0, 30.0) == approx(30)
    assert np.isnan(compute_log_mean_temperature(-5.0, 10.0))
    assert compute_log_mean_temperature(-5.0, 5.0, kelvin=True) == approx(0, abs=0.05)


def test_iam_matches_pvlib_ashrae():
    aoi = np.arange(0.0, 120, 5)
    assert compute_iam(aoi, 0.2) == approx(pvlib.iam.ashrae(aoi, 0.2))


def test_transmittance_matches_fresnel():
    # Analytic: at Brewster's angle one polarisation passes whole.
    n = 1.526
    normal, reflected = 2 * n / (n**2 + 1), ((n**2 - 1) / (n**2 + 1)) ** 2
    actual = compute_transmittance(np.degrees([0, np.arctan(n), np.pi / 2]), normal)
    assert actual == approx([normal, (1 + (1 - reflected) / (1 + reflected)) / 2, 0])


def test_fin_efficiency_matches_analytic_solution():
    # Analytic: F = tanh(x)/x.
    assert compute_fin_efficiency(8, 1e9, 0.15, 0.01) == approx(1)
    assert compute_fin_efficiency(8, 0.08, 0.21, 0.01) == approx(np.tanh(1))


def test_rating_conversions_conserve_heat():
    # Analytic: both forms must give the same heat at one operating point.
    inlet, rate = Rating(0.74, 5.0, area=3.0), 80
    heat = 900 * inlet.compute_efficiency(900, 30)
    assert 900 * inlet.to_mean_basis(rate).compute_efficiency(900, 30 + heat / rate / 2) == approx(
        heat
    )
    assert inlet.to_mean_basis(rate).to_inlet_basis(rate).a1 == approx(5)
    assert inlet.convert_area(2.5).compute_power(900, 30) == approx(inlet.compute_power(900, 30))


def test_rating_flow_conversion_matches_hottel_whillier():
    # Analytic: F_R·U_L = w·(1 − exp(−F′·U_L/w)), here with F′·U_L = 6.
    tested, used = (w * -np.expm1(-6 / w) for w in (80, 20))
    assert Rating(0.7, tested).convert_flow(80, 20).a1 == approx(used)


def test_intercept_factor_matches_ray_tracing():
    generator = np.random.default_rng(0)
    x = generator.uniform(-2.5, 2.5, 400_000)
    distance = np.hypot(x, 1.84 - x**2 / (4 * 1.84))
    deviation = generator.normal(0.004, 0.0028, len(x)) + 2 * generator.normal(0, 0.006, len(x))
    traced = (distance * abs(np.sin(deviation)) < 0.035).mean()
    assert compute_intercept_factor(5, 1.84, 0.07, 0.006, 0.004) == approx(traced, abs=0.003)


def test_diffuse_iam_matches_hemispherical_integral():
    # Analytic: the mean of cos θ, weighted by cos θ·sin θ, is 2/3.
    assert integrate_diffuse_iam(lambda aoi, *_: np.cos(np.radians(aoi))) == approx(2 / 3, 1e-3)


def test_water_properties_match_iapws():
    # IAPWS steam tables, at 60 °C.
    water = load_liquid("water")
    assert (water.density(60), water.heat_capacity(60)) == approx((983.2, 4185), rel=1e-3)


def test_uncertainties_add_in_quadrature():
    # Analytic: √(2·0.3² + (10·0.03)² + (10·0.03)²) = 0.6.
    assert compute_temp_rise_uncertainty(10, 0.3, 0.03, 0.03) == approx(0.6)

"""The wrappers of pvlib pass the right arguments, and handle night, negative values and NaN."""

import numpy as np
import pytest
from pvlib import atmosphere, clearsky, irradiance, shading

from collectorlab.physics.irradiance import (
    SolarGeometry,
    compute_clear_sky,
    decompose_erbs,
    transpose_irradiance,
)
from collectorlab.physics.solar_position import compute_projected_zenith

ROW_COUNT = 5000
random = np.random.default_rng(0)
ZENITH = np.append([0, 87, 90, np.nan], random.uniform(0, 120, ROW_COUNT - 4))
TILT = random.uniform(0, 120, ROW_COUNT)
SOLAR_AZIMUTH, AZIMUTH = random.uniform(0, 360, (2, ROW_COUNT))
DAY = random.integers(1, 367, ROW_COUNT)
IRRADIANCE = random.uniform(-50, 1500, (3, ROW_COUNT))
IRRADIANCE[random.random(IRRADIANCE.shape) < 0.02] = np.nan
GHI, DNI, DHI = IRRADIANCE
PLANE = SolarGeometry(ZENITH, SOLAR_AZIMUTH, TILT, AZIMUTH, DAY, albedo=0.3)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-11, atol=1e-10)


def test_aoi_matches_pvlib():
    assert_close(PLANE.aoi, irradiance.aoi(TILT, AZIMUTH, ZENITH, SOLAR_AZIMUTH))


def test_erbs_matches_pvlib():
    expected = irradiance.erbs(GHI, ZENITH, DAY)
    assert_close(decompose_erbs(GHI, ZENITH, DAY), [expected["dni"], expected["dhi"]])


def test_transposition_matches_pvlib():
    components = DNI.clip(0) * (ZENITH < 90), GHI.clip(0), DHI.clip(0)
    dni_extra = irradiance.get_extra_radiation(DAY)
    expected = irradiance.get_total_irradiance(
        TILT, AZIMUTH, ZENITH, SOLAR_AZIMUTH, *components, dni_extra, albedo=0.3, model="haydavies"
    )
    actual = transpose_irradiance(PLANE, GHI, DNI, DHI)
    assert_close(actual, [expected["poa_direct"], expected["poa_diffuse"]])


@pytest.mark.parametrize("altitude", [-400, 0, 350, 4500])
@pytest.mark.parametrize("turbidity", [1.0, 3.0, 7.0])
def test_clear_sky_matches_pvlib(altitude, turbidity):
    relative = atmosphere.get_relative_airmass(ZENITH)
    airmass = atmosphere.get_absolute_airmass(relative, atmosphere.alt2pres(altitude))
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = clearsky.ineichen(ZENITH, airmass, turbidity, altitude)
    parts = np.nan_to_num([expected[name] for name in ("ghi", "dni", "dhi")])
    assert_close(compute_clear_sky(ZENITH, altitude, turbidity), parts)


@pytest.mark.parametrize("axis", [(0, 90), (0, 180), (25, 200)])
def test_projected_zenith_matches_pvlib(axis):
    expected = shading.projected_solar_zenith_angle(ZENITH, SOLAR_AZIMUTH, *axis)
    assert_close(compute_projected_zenith(ZENITH, SOLAR_AZIMUTH, *axis), expected)

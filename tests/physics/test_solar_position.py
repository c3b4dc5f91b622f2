import numpy as np
import pandas as pd
import pvlib
import pytest
from pytest import approx

from collectorlab.logs.time_axis import to_unix_time
from collectorlab.physics.irradiance import (
    SolarGeometry,
    complete_irradiance,
    estimate_poa_direct,
    transpose_irradiance,
)
from collectorlab.physics.solar_position import (
    compute_solar_position,
    compute_tube_angles,
)

TIMES = pd.date_range("2020-01-01", "2021-01-01", freq="437min", tz="UTC")


@pytest.mark.parametrize("site", [(47, 15), (-34, 151), (32, -111), (70, -179)])
def test_solar_position_matches_pvlib_spa(site):
    expected = pvlib.solarposition.spa_python(TIMES, *site)
    zenith, azimuth = compute_solar_position(to_unix_time(TIMES), *site)
    separation = pvlib.irradiance.aoi(zenith, azimuth, expected["zenith"], expected["azimuth"])
    assert separation.max() < 0.01


def test_estimate_poa_direct_inverts_transposition():
    # Injected truth: irradiance decomposed by Erbs and transposed by Hay–Davies.
    zenith, azimuth = compute_solar_position(to_unix_time(TIMES), 47, 15)
    ones = np.ones(len(TIMES))
    plane = SolarGeometry(zenith, azimuth, 30 * ones, 180 * ones, TIMES.day_of_year.to_numpy())
    ghi = 1300 * np.cos(np.radians(zenith)).clip(0) * np.linspace(0.2, 0.75, len(TIMES))
    direct, diffuse = transpose_irradiance(plane, *complete_irradiance(plane, ghi, None, None))
    high = (zenith < 75) & (plane.aoi < 70)
    assert estimate_poa_direct(plane, direct + diffuse)[high] == approx(direct[high], abs=3)


def test_tube_angles_compose_to_aoi():
    # Analytic: tan²θ = tan²θ_T + tan²θ_L.
    transverse, longitudinal = np.radians(compute_tube_angles(40, 180, 50, 140))
    aoi = np.radians(pvlib.irradiance.aoi(40, 180, 50, 140))
    assert np.tan(transverse) ** 2 + np.tan(longitudinal) ** 2 == approx(np.tan(aoi) ** 2)

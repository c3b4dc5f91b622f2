"""Row shading, horizon shading and tube angles, compared with pvlib."""

import numpy as np
import pvlib
import pytest
from paths import LOGGERS
from pytest import approx

import collectorlab as lab
from collectorlab.schemas.collector import Mount

ZENITH, AZIMUTH = (
    grid.ravel() for grid in np.meshgrid(np.arange(1.0, 89, 4), np.arange(0.0, 360, 7))
)
ROWS = {"count": 4, "pitch": 3.1, "length": 2.272}


@pytest.mark.parametrize("surface_azimuth", [180, 0, 230])
def test_fixed_row_shading_matches_pvlib(surface_azimuth):
    unshaded = Mount(tilt=30, azimuth=surface_azimuth, rows=ROWS).compute_unshaded_fraction(
        None, ZENITH, AZIMUTH
    )
    expected = pvlib.shading.shaded_fraction1d(
        ZENITH, AZIMUTH, surface_azimuth - 90, 30, collector_width=2.272, pitch=3.1
    )
    assert unshaded == approx(1 - 0.75 * expected) and unshaded.min() < 0.5


@pytest.mark.parametrize(("axis_tilt", "axis_azimuth"), [(0, 180), (0, 0), (0, 90), (20, 200)])
def test_tracker_shading_and_angles_match_pvlib(axis_tilt, axis_azimuth):
    axis = {"axis_tilt": axis_tilt, "axis_azimuth": axis_azimuth, "max_angle": 50}
    tracking = pvlib.tracking.singleaxis(ZENITH, AZIMUTH, **axis, backtrack=False)
    mount, angle = Mount(tracking=axis, rows=ROWS), tracking["tracker_theta"]
    expected = pvlib.shading.shaded_fraction1d(
        ZENITH, AZIMUTH, axis_azimuth, angle, collector_width=2.272, pitch=3.1, axis_tilt=axis_tilt
    )
    in_front = pvlib.irradiance.aoi(axis_tilt, axis_azimuth, ZENITH, AZIMUTH) < 89
    assert mount.compute_unshaded_fraction(None, ZENITH, AZIMUTH, angle)[in_front] == approx(
        1 - 0.75 * expected[in_front]
    )
    # Analytic: tan²θ is the sum of the two projections' tan².
    transverse, longitudinal = np.tan(
        np.radians(mount.compute_tube_angles(ZENITH, AZIMUTH, angle))
    )[:, in_front]
    assert np.hypot(transverse, longitudinal) == approx(
        np.tan(np.radians(tracking["aoi"][in_front])), abs=1e-6
    )


def test_horizon_interpolation_wraps_at_north():
    # Analytic: halfway between 20° at 350 and 10° at 10 lies 15°.
    unshaded = Mount(tilt=30, azimuth=0).compute_unshaded_fraction(
        {350: 20, 10: 10}, np.array([74.0, 76.0]), np.zeros(2)
    )
    assert list(unshaded) == [1, 0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"collector": {"rows": ROWS | {"pitch": 1.5}}}, "rows overlap: each covers 1.97 m"),
        ({"site": {"horizon": {90: 95}}}, "horizon.*95 is invalid"),
    ],
)
def test_invalid_geometry_is_rejected(changes, message):
    with pytest.raises(lab.InputError, match=message):
        lab.load_rig(LOGGERS / "plain.yaml").changed(**changes)

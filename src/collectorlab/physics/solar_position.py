"""Solar position by NREL's Solar Position Algorithm (SPA), and projected incidence angles."""

import numpy as np
from pvlib import shading, spa

from collectorlab.physics.common import DAY, HOUR, Array, Values, compute_cos_sin, cosd, sind

_DELTA_T = 69.0  # s, terrestrial time minus UT. Its drift moves the sun by under 0.001°.


def compute_solar_position(
    unix_time: Array, latitude: float, longitude: float
) -> tuple[Array, Array]:
    """Return the solar zenith and azimuth in degrees by NREL's SPA, without refraction.

    Parameters
    ----------
    unix_time : s
    latitude, longitude : degrees north and east
    """
    declination, hour_angle = _compute_declination_and_hour_angle(unix_time, longitude)
    cos_declination, sin_declination = compute_cos_sin(declination)
    cos_hour_angle, sin_hour_angle = compute_cos_sin(hour_angle)
    meridian = cos_declination * cos_hour_angle
    up = sind(latitude) * sin_declination + cosd(latitude) * meridian
    north = cosd(latitude) * sin_declination - sind(latitude) * meridian
    east = -cos_declination * sin_hour_angle
    azimuth = np.degrees(np.arctan2(east, north))
    return np.degrees(np.arccos(np.clip(up, -1, 1))), azimuth + 360 * (azimuth < 0)


def compute_solar_hour(unix_time: Array, longitude: float) -> Array:
    """Return true solar time in hours after solar noon, from −12 to 12.

    Parameters
    ----------
    unix_time : s
    longitude : degrees east
    """
    return _compute_declination_and_hour_angle(unix_time, longitude)[1] / 15


def compute_solar_date(unix_time: Array, longitude: float) -> Array:
    """Return the date in local mean solar time, so that no daylight period spans two dates.

    Parameters
    ----------
    unix_time : s
    longitude : degrees east
    """
    return np.floor((unix_time + longitude / 15 * HOUR) / DAY).astype("int64").astype("M8[D]")


def compute_tube_angles(
    tilt: Values, azimuth: Values, zenith: Values, solar_azimuth: Values
) -> tuple[Values, Values]:
    """Return the transverse and longitudinal incidence angles of tubes along the slope.

    Parameters
    ----------
    tilt, azimuth : orientation of the plane, degrees
    zenith, solar_azimuth : solar position, degrees
    """
    return compute_tracker_tube_angles(tilt, azimuth, 0, zenith, solar_azimuth)


def compute_projected_zenith(
    zenith: Values, solar_azimuth: Values, axis_tilt: float, axis_azimuth: float
) -> Values:
    """Return the solar zenith projected across an axis, signed like a tracker's rotation.

    Parameters
    ----------
    zenith, solar_azimuth : solar position, degrees
    axis_tilt, axis_azimuth : orientation of the axis, degrees
    """
    return shading.projected_solar_zenith_angle(zenith, solar_azimuth, axis_tilt, axis_azimuth)


def compute_tracker_tube_angles(
    axis_tilt: Values, axis_azimuth: Values, rotation: Values, zenith: Values, solar_azimuth: Values
) -> tuple[Values, Values]:
    """Return the transverse and longitudinal incidence angles on a single-axis tracker.

    Parameters
    ----------
    axis_tilt, axis_azimuth, rotation : orientation of the axis and rotation about it, degrees
    zenith, solar_azimuth : solar position, degrees
    """
    forward = sind(zenith) * cosd(solar_azimuth - axis_azimuth)
    right = sind(zenith) * sind(solar_azimuth - axis_azimuth)
    up = cosd(zenith) * cosd(axis_tilt) + forward * sind(axis_tilt)
    longitudinal = forward * cosd(axis_tilt) - cosd(zenith) * sind(axis_tilt)
    normal = up * cosd(rotation) + right * sind(rotation)
    transverse = right * cosd(rotation) - up * sind(rotation)
    angles = np.arctan2(abs(transverse), normal), np.arctan2(abs(longitudinal), normal)
    return np.degrees(angles[0]), np.degrees(angles[1])


def _compute_declination_and_hour_angle(unix_time: Array, longitude: float) -> tuple[Array, Array]:
    """Return both in degrees, interpolating SPA between the midnights around each time.

    For one-minute rows this is about 40 times as fast as evaluating SPA at each.
    """
    if not len(unix_time):
        return unix_time, unix_time
    day = np.floor(unix_time / DAY)
    days = day[np.diff(day, prepend=np.nan) != 0]  # Deduplicate before sorting.
    knots = np.union1d(days, days + 1) * DAY
    # With `sst`, SPA returns geocentric angles, which depend on neither site nor atmosphere.
    sidereal_time, right_ascension, declination = spa.solar_position(
        knots, lat=0, lon=0, elev=0, pressure=0, temp=0, delta_t=_DELTA_T, atmos_refract=0, sst=True
    )
    equation_of_time = (sidereal_time - right_ascension) % 360 - 180  # In degrees.
    mean_hour_angle = (unix_time - day * DAY) / DAY * 360 - 180 + longitude
    hour_angle = mean_hour_angle + np.interp(unix_time, knots, equation_of_time)
    hour_angle -= 360 * np.floor(hour_angle / 360 + 0.5)  # Much faster than `%`.
    return np.interp(unix_time, knots, declination), hour_angle

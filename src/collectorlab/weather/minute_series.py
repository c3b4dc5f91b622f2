"""One-minute weather: downscaled from hourly means, clear-sky, or from a user's table."""

from collections.abc import Mapping, Sequence
from datetime import timedelta, timezone
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.errors import InputError
from collectorlab.io.yaml import validate_document
from collectorlab.logs.time_axis import to_unix_time
from collectorlab.physics.common import ZERO_CELSIUS, Array, cosd
from collectorlab.physics.irradiance import compute_clear_sky
from collectorlab.physics.solar_position import compute_solar_position
from collectorlab.schemas.rig import Site
from collectorlab.schemas.units import QUANTITIES
from collectorlab.weather.resampling import HOURLY_INDEX
from collectorlab.weather.year import Weather

_REQUIRED_RANGES = {name: QUANTITIES[name][1:] for name in ("ghi", "dni", "dhi", "temp_air")}
_OPTIONAL_RANGES = {"temp_mains": (0, 100), "pump": (0, 1)}
_MIN_WEIGHT = 1e-3  # Preserves the mean of an hour with irradiance but the sun below the horizon.
_FULL_BEAM_COS_ZENITH = 0.1  # DNI ramps up after sunrise until cos(zenith) reaches this.
_CLOUDLESS_INDEX = 0.8  # Clear-sky index of DNI above which the deficit is attributed to haze.
_CLOUD_MINUTES = 5  # Typical transit time of a fair-weather cloud.
_ITERATION_COUNT = 8  # Of the mean-preserving interpolation.


def resample_to_minutes(weather: Weather, start: str, days: int) -> pd.DataFrame:
    """Return one-minute weather that preserves hourly means, for `days` from `start` (MM-DD)."""
    try:
        start_date = pd.to_datetime(f"{HOURLY_INDEX[0].year}-{start}", format="%Y-%m-%d")
    except ValueError:
        raise InputError(f"`start` is {start!r}, and must be a non-leap day as MM-DD.") from None
    if days not in range(1, 366):
        raise InputError(f"`days` is {days}, and must be a whole number from 1 to 365.")
    hours = ((start_date.day_of_year - 1) * 24 + np.arange(int(days) * 24)) % len(HOURLY_INDEX)
    delay = pd.Timedelta(minutes=round(60 * float(np.median(weather.delay))))
    time_zone = timezone(timedelta(hours=weather.utc_offset))
    index = pd.date_range(start_date + delay, periods=len(hours) * 60, freq="min", tz=time_zone)
    zenith, _ = compute_solar_position(
        to_unix_time(index), weather.site.latitude, weather.site.longitude
    )
    cos_zenith = np.maximum(cosd(zenith), _MIN_WEIGHT)
    means = {name: weather.table[name].to_numpy()[hours].clip(0) for name in ("ghi", "dni", "dhi")}
    clear_dni = compute_clear_sky(zenith, weather.site.altitude)[1].reshape(-1, 60).mean(axis=1)
    beam_profile = np.minimum(cos_zenith, _FULL_BEAM_COS_ZENITH) * _generate_cloud_factors(
        hours, means["dni"] / np.maximum(clear_dni, 1)
    )
    dni = _interpolate_preserving_means(means["dni"], beam_profile)
    dhi = _interpolate_preserving_means(means["dhi"], cos_zenith)
    ghi = _interpolate_preserving_means(means["ghi"], dhi + dni * cos_zenith + _MIN_WEIGHT)
    # Interpolate in kelvin, since the method needs positive values.
    temp_air = (
        _interpolate_preserving_means(weather.temp_air[hours] + ZERO_CELSIUS, np.ones(len(index)))
        - ZERO_CELSIUS
    )
    return pd.DataFrame({"ghi": ghi, "dni": dni, "dhi": dhi, "temp_air": temp_air}, index)


def clear_days(
    site: Site | Mapping[str, Any],
    dates: Sequence[Any],
    utc_offset: float,
    hours: tuple[float, float] = (0, 24),
    temp_air: float = 20,
) -> pd.DataFrame:
    """Return one-minute weather from the Ineichen clear-sky model, for `simulate_log`.

    Parameters
    ----------
    site
        A rig's `site`, or a dict of its keys.
    dates
        The days, such as `["2011-10-08", "2011-10-14"]`.
    utc_offset
        The hours by which local time is ahead of UTC.
    hours
        The first and the last local hour of each day, inclusive.
    temp_air
        A constant in °C. Overwrite the column for a varying temperature.

    Returns
    -------
    DataFrame
        `ghi`, `dni`, `dhi` and `temp_air`, indexed by local time.
    """
    site = validate_document(Site, site, "The site")
    if not 0 <= hours[0] < hours[1] <= 24 or not -12 <= utc_offset <= 14:
        raise InputError(
            "`hours` must increase within 0 to 24, and `utc_offset` lie from −12 to 14."
        )
    try:
        days = pd.DatetimeIndex(dates).tz_localize(None).normalize().unique().sort_values()
    except TypeError, ValueError:
        raise InputError("`dates` must be a list of days, such as ['2011-10-08'].") from None
    times_of_day = np.arange(round(hours[0] * 60), min(round(hours[1] * 60) + 1, 1440)).astype(
        "m8[m]"
    )
    time_zone = timezone(timedelta(hours=utc_offset))
    index = pd.DatetimeIndex((days.to_numpy()[:, None] + times_of_day).ravel()).tz_localize(
        time_zone
    )
    zenith, _ = compute_solar_position(to_unix_time(index), site.latitude, site.longitude)
    ghi, dni, dhi = compute_clear_sky(zenith, site.altitude)
    return pd.DataFrame({"ghi": ghi, "dni": dni, "dhi": dhi, "temp_air": temp_air}, index)


def validate_minute_weather(frame: pd.DataFrame) -> pd.DataFrame:
    """Return `frame` as floats, or raise `InputError` with the invalid column and row."""
    index = frame.index
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None or frame.empty or index.hasnans:
        raise InputError("The weather needs rows indexed by timestamps with a time zone.")
    steps = np.diff(to_unix_time(index))
    if (steps < 60).any() or not len(steps) or np.median(steps) != 60:
        raise InputError("The weather needs a row a minute, in order. Resample it.")
    if missing := [name for name in _REQUIRED_RANGES if name not in frame]:
        raise InputError(f"The weather has no column for {', '.join(missing)}.")
    columns = {}
    for name, (low, high) in (_REQUIRED_RANGES | _OPTIONAL_RANGES).items():
        if name in frame:
            columns[name] = pd.to_numeric(frame[name], errors="coerce").astype(float)
            if (invalid := ~columns[name].between(low, high).to_numpy()).any():
                raise InputError(
                    f"The weather, row {index[invalid.argmax()]}: {name} is "
                    f"{frame[name].iloc[invalid.argmax()]}, and must lie between {low} and {high}."
                )
    return pd.DataFrame(columns)


def _generate_cloud_factors(hours: Array, clear_sky_index: Array) -> Array:
    """Return a factor on each minute's DNI, which fluctuates more at a lower clear-sky index.

    The pattern is synthetic and fixed for each hour of the year, independent of the user's seed.
    """
    knots = np.random.default_rng(0).uniform(-1, 1, (len(HOURLY_INDEX), 60 // _CLOUD_MINUTES))
    knots -= knots.mean(axis=1, keepdims=True)
    amplitude = np.clip(_CLOUDLESS_INDEX / np.maximum(clear_sky_index, 1e-3) - 1, 0, 1)
    factors = np.maximum(1 + knots[hours] * amplitude[:, None], _MIN_WEIGHT).ravel()
    return np.interp(np.arange(len(hours) * 60) / _CLOUD_MINUTES, np.arange(len(factors)), factors)


def _interpolate_preserving_means(means: Array, profile: Array) -> Array:
    """Return `profile` times a piecewise linear factor that reproduces the hourly `means`."""

    def compute_correction(values: Array) -> Array:
        current_means = values.reshape(-1, 60).mean(axis=1)
        return np.divide(means, current_means, out=np.zeros(len(means)), where=current_means > 0)

    minutes, midpoints = np.arange(len(profile)), np.arange(len(means)) * 60 + 29.5
    knots, masked_profile = compute_correction(profile), profile * np.repeat(means > 0, 60)
    for _ in range(_ITERATION_COUNT):
        values = masked_profile * np.interp(minutes, midpoints, knots)
        knots = knots * compute_correction(values)
    return values * np.repeat(compute_correction(values), 60)

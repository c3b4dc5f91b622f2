"""A year of hourly weather, its plane-of-array irradiance, and its wind and longwave sky."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
from pvlib import irradiance

from collectorlab.errors import Diagnostic, InputError, get_messages
from collectorlab.io.yaml import validate_document
from collectorlab.logs.time_axis import to_unix_time, to_utc_index
from collectorlab.physics.collector import compute_clear_sky_longwave
from collectorlab.physics.common import HOUR, STEFAN_BOLTZMANN, ZERO_CELSIUS, Array, Values
from collectorlab.physics.irradiance import SolarGeometry, complete_irradiance, transpose_irradiance
from collectorlab.physics.solar_position import compute_solar_position
from collectorlab.schemas.html_table import render_html_table
from collectorlab.schemas.rig import Site
from collectorlab.schemas.units import QUANTITIES
from collectorlab.weather.closure import MAX_RELATIVE_ERROR, ClosureResult, evaluate_closure
from collectorlab.weather.readers import read_weather_records
from collectorlab.weather.resampling import HOURLY_INDEX, resample_to_local_hours, select_year

_DEFAULT_WEATHER_PATH = Path(pvlib.__file__).parent / "data" / "723170TYA.CSV"
_UNIX_TIME, _DAY_OF_YEAR = to_unix_time(HOURLY_INDEX), HOURLY_INDEX.day_of_year.to_numpy()
_IRRADIANCE_COLUMNS = ["ghi", "dni", "dhi"]
_NIGHT_ZENITH = 98  # Degrees at mid-hour, beyond which the sun is down for the whole hour.
_MAX_NIGHT_FRACTION = 0.005  # Of annual GHI; allows for twilight and pyranometer offset.
_MIN_MEAN_GHI = 20  # W/m². The cloudiest sites on earth have about three times this.
_NO_TEMP_AIR_MESSAGE = (
    "has no air temperature column 'temp_air'. Set `temp_air` (`--temp-air`) to another weather "
    "file for the site, or to a constant in °C."
)

_MAX_MISSING_WIND_FRACTION = 0.05  # Of the year's hours; more is too much to interpolate.


@dataclass(frozen=True, eq=False)
class Weather:
    """A year of weather, as 8,760 hourly means.

    Attributes
    ----------
    name, site
        The site's name, and its latitude and longitude.
    utc_offset
        The hours by which local standard time is ahead of UTC.
    table
        Indexed by each hour's start in local standard time, with `ghi`, `dni` and `dhi` (W/m²) and
        `temp_air` (°C). If the file has them, also `wind_speed` (m/s), `longwave` (W/m²),
        `temp_dew` (°C) and `opaque_cloud` (tenths), which may have gaps. A CAMS file has no
        `temp_air`.
    delay
        The hours by which the irradiance lags the index, since a file's periods need not start on
        the local hour. The solar position is computed with the same delay.
    warnings, diagnostics
        Assumptions and suspected errors in the file: as messages, and as `Diagnostic`s with codes.
    """

    name: str
    site: Site
    utc_offset: float
    table: pd.DataFrame
    delay: float | Array = 0
    diagnostics: list[Diagnostic] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        return get_messages(self.diagnostics)

    def __repr__(self) -> str:
        return f"<Weather of {self.name}: {len(self.table):,} hours>"

    def _repr_html_(self) -> str:
        yearly = self.table.sum() / 1000
        rows = [
            ["Latitude", self.site.latitude, "° north"],
            ["Longitude", self.site.longitude, "° east"],
            ["Global horizontal irradiation", yearly["ghi"], "kWh/m²"],
            ["Direct normal irradiation", yearly["dni"], "kWh/m²"],
            ["Diffuse horizontal irradiation", yearly["dhi"], "kWh/m²"],
        ]
        if "temp_air" in self.table:
            rows.append(["Mean air temperature", self.temp_air.mean(), "°C"])
        return render_html_table(f"A year of weather at {self.name}", rows, warnings=self.warnings)

    @property
    def temp_air(self) -> Array:
        """Each hour's air temperature in °C, or an `InputError` if the year has none."""
        if "temp_air" not in self.table:
            raise InputError(f"The weather of {self.name} {_NO_TEMP_AIR_MESSAGE}")
        return self.table["temp_air"].to_numpy(copy=True)

    @property
    def utc_index(self) -> pd.DatetimeIndex:
        """Each hour's start in UTC."""
        return to_utc_index(_UNIX_TIME - self.utc_offset * HOUR)

    @cached_property
    def solar_position(self) -> tuple[Array, Array]:
        """The solar zenith and azimuth at each hour's midpoint, in degrees."""
        return self.get_solar_position(0.5)

    def get_solar_position(self, hour_fraction: float) -> tuple[Array, Array]:
        """Return the solar zenith and azimuth in degrees, at `hour_fraction` of each hour."""
        unix_time = _UNIX_TIME - self.utc_offset * HOUR + HOUR * (hour_fraction + self.delay)
        return compute_solar_position(unix_time, self.site.latitude, self.site.longitude)

    def transpose_to_plane(
        self, tilt: Values, azimuth: Values
    ) -> tuple[SolarGeometry, Array, Array]:
        """Return a plane's geometry, and its beam and diffuse irradiance by Hay–Davies."""
        geometry = SolarGeometry(
            *self.solar_position, tilt, azimuth, _DAY_OF_YEAR, self.site.albedo
        )
        return geometry, *transpose_irradiance(
            geometry, *(self.table[name].to_numpy() for name in _IRRADIANCE_COLUMNS)
        )

    def split_sky_diffuse(self, tilt: Values, azimuth: Values) -> tuple[Array, Array]:
        """Return the Hay–Davies circumsolar irradiance on a plane, and the isotropic component.

        The isotropic component is horizontal; multiply it by the plane's sky view factor.
        """
        zenith, solar_azimuth = self.solar_position
        dni = self.table["dni"].to_numpy().clip(0) * (zenith < 90)
        dhi = self.table["dhi"].to_numpy().clip(0)
        dni_extra = irradiance.get_extra_radiation(_DAY_OF_YEAR)
        sky_diffuse = irradiance.haydavies(
            tilt, azimuth, dhi, dni, dni_extra, zenith, solar_azimuth
        )
        isotropic = np.maximum(dhi * (1 - dni / dni_extra), 0)
        return sky_diffuse - irradiance.isotropic(tilt, isotropic), isotropic


def read_weather(
    path: str | Path | None = None,
    *,
    utc_offset: float | None = None,
    temp_air: float | str | Path | None = None,
) -> Weather:
    """Read a year of weather, detecting the format from the file's content.

    Parameters
    ----------
    path
        A TMY2, TMY3, EPW, PVGIS, NSRDB, SAM, SolarAnywhere or CAMS file. The default is pvlib's
        typical year for Greensboro, North Carolina.
    utc_offset
        Local standard time in hours ahead of UTC, by default from the file or else the longitude.
        It sets the table's index, and never shifts irradiance relative to the solar position.
    temp_air
        Another weather file, or a constant in °C, that replaces the air temperature.

    Returns
    -------
    Weather
        The year as 8,760 hours.
    """
    path = Path(path or _DEFAULT_WEATHER_PATH)
    weather = _read_year(path, utc_offset)
    if temp_air is not None:
        return _replace_air_temperature(weather, temp_air)
    if "temp_air" not in weather.table:
        message = f"The weather {_NO_TEMP_AIR_MESSAGE}"
        return _add_diagnostic(weather, "weather_temp_air_missing", message)
    if weather.table["temp_air"].nunique() == 1:
        message = f"The weather's temp_air is {weather.temp_air[0]:g} °C all year. Check the file."
        return _add_diagnostic(weather, "weather_temp_air_constant", message)
    return weather


def fill_wind_speed(weather: Weather) -> tuple[Array, list[Diagnostic]]:
    """Return the hourly wind speed in m/s with gaps interpolated, and warnings."""
    wind = _get_column(weather, "wind_speed")
    missing = np.isnan(wind)
    if missing.mean() > _MAX_MISSING_WIND_FRACTION:
        raise InputError(
            f"The rating's a3, a6 or a7 needs the wind, which the weather of {weather.name} lacks "
            f"in {missing.sum():,} hours. Use a weather file that has it."
        )
    if not missing.any():
        return wind, []
    hours = np.arange(len(wind))
    message = f"The weather's wind speed is missing in {missing.sum():,} hours, and interpolated."
    diagnostic = Diagnostic("weather_wind_interpolated", message, columns=("wind_speed",))
    return np.interp(hours, hours[~missing], wind[~missing]), [diagnostic]


def compute_sky_emissivity(temp_dew: Array, cloud: Array) -> Array:
    """Return the Clark–Allen sky emissivity with Walton's factor for `cloud` in tenths.

    EnergyPlus uses the same model.
    """
    clear_sky = 0.787 + 0.764 * np.log((temp_dew + ZERO_CELSIUS) / 273)
    cloud_factor = 1 + 0.0224 * cloud - 0.0035 * cloud**2 + 0.00028 * cloud**3
    return np.minimum(clear_sky * cloud_factor, 1)


def fill_longwave(weather: Weather) -> tuple[Array, list[Diagnostic]]:
    """Return the horizontal longwave irradiance in W/m² with gaps estimated, and warnings."""
    temp_air = weather.temp_air
    temp_dew, cloud = _get_column(weather, "temp_dew"), _get_column(weather, "opaque_cloud")
    blackbody = STEFAN_BOLTZMANN * (temp_air + ZERO_CELSIUS) ** 4
    clark_allen = compute_sky_emissivity(temp_dew, cloud) * blackbody
    swinbank = compute_clear_sky_longwave(temp_air, 0)
    longwave, diagnostics = _get_column(weather, "longwave"), []
    for code, estimate, method in (
        ("longwave_estimated", clark_allen, "from dew point and cloud cover, by Clark and Allen"),
        ("longwave_clear_sky", swinbank, "as Swinbank's clear sky, which is too cold under cloud"),
    ):
        if (filled := np.isnan(longwave) & ~np.isnan(estimate)).any():
            longwave = np.where(filled, estimate, longwave)
            message = (
                f"The weather has no longwave irradiance in {filled.sum():,} hours, so it is "
                f"estimated {method}."
            )
            diagnostics.append(Diagnostic(f"weather_{code}", message, columns=("longwave",)))
    return longwave, diagnostics


def _read_year(path: Path, utc_offset: float | None) -> Weather:
    records = read_weather_records(path)
    site = validate_document(Site, records.location, f"{path}, line 1")
    name = records.name
    if utc_offset is None:
        utc_offset = records.utc_offset
    if utc_offset is None:
        utc_offset = float(round(site.longitude / 15))
        name += f", taken as UTC{utc_offset:+g}"
    if not -12 <= utc_offset <= 14:
        raise InputError(f"{path}: the UTC offset is {utc_offset:g} h, and must be −12 to 14.")
    values, diagnostics = select_year(records, path)

    def build_weather(minutes: float) -> Weather:
        table, delay = resample_to_local_hours(
            values, replace(records, delay=records.delay + minutes), utc_offset
        )
        weather = Weather(name, site, utc_offset, table, delay, diagnostics + records.diagnostics)
        return _fill_missing_irradiance(weather, path)

    weather = build_weather(0)
    closure = _evaluate_weather_closure(weather)
    if (daily_shift := closure.daily_shift).any():
        weather = _shift_season(weather, daily_shift)
        closure = _evaluate_weather_closure(weather)
    if not records.has_delay:
        message = (
            "The weather file has no irradiance time offset. Its irradiance is assigned to minute "
            f"{30 + records.delay + closure.delay:.0f} of each UTC hour, where GHI, DHI and DNI "
            "agree best."
        )
        weather = _shift_season(build_weather(closure.delay), daily_shift)
        weather = _add_diagnostic(weather, "weather_delay_estimated", message)
    elif minutes := closure.clock_error:
        message = (
            f"The weather's timestamps are corrected to {abs(minutes)} minutes "
            f"{'later' if minutes > 0 else 'earlier'}, where its GHI, DHI and DNI agree with the "
            "solar position. Check the header's time zone and longitude."
        )
        weather = _shift_season(build_weather(minutes), daily_shift)
        weather = _add_diagnostic(weather, "weather_time_offset", message)
    _check_daylight(weather, path)
    if closure.relative_error > MAX_RELATIVE_ERROR:
        raise InputError(
            f"{path}: GHI differs from DHI + DNI·cos(zenith) by {100 * closure.relative_error:.0f} "
            "% at any delay. Check the header's latitude, and the three columns' order and unit "
            "(W/m²). If only GHI is reliable, remove the other two columns."
        )
    return weather


def _shift_season(weather: Weather, daily_shift: Array) -> Weather:
    """Return `weather` with each day's rows moved by `daily_shift` hours."""
    if not daily_shift.any():
        return weather
    source_rows = (np.arange(len(HOURLY_INDEX)) - daily_shift.repeat(24)) % len(HOURLY_INDEX)
    table = weather.table.iloc[source_rows].set_axis(HOURLY_INDEX)
    is_shifted, dates = daily_shift != 0, HOURLY_INDEX[::24]
    first, last = (dates[is_shifted & ~np.roll(is_shifted, step)][0] for step in (1, -1))
    message = (
        f"The weather's timestamps are corrected by {daily_shift[is_shifted][0]:+d} h from about "
        f"{first:%d %B} to {last:%d %B}. Its GHI, DHI and DNI show that offset, as from daylight "
        "saving time."
    )
    return _add_diagnostic(replace(weather, table=table), "weather_daylight_saving", message)


def _add_diagnostic(weather: Weather, code: str, message: str) -> Weather:
    return replace(weather, diagnostics=[*weather.diagnostics, Diagnostic(code, message)])


def _evaluate_weather_closure(weather: Weather) -> ClosureResult:
    return evaluate_closure(weather.table, *weather.solar_position, weather.site.latitude)


def _fill_missing_irradiance(weather: Weather, path: Path) -> Weather:
    """Derive whichever of GHI, DNI and DHI the file does not have."""
    table = weather.table
    missing = [name.upper() for name in _IRRADIANCE_COLUMNS if name not in table]
    if not missing:
        return weather
    zeros = np.zeros(len(table))
    geometry = SolarGeometry(*weather.solar_position, zeros, zeros, _DAY_OF_YEAR)
    measured = (table[name].to_numpy() if name in table else None for name in _IRRADIANCE_COLUMNS)
    if (components := complete_irradiance(geometry, *measured)) is None:
        raise InputError(f"{path} has no 'ghi' column. Download it with GHI, DNI and DHI.")
    completed = pd.DataFrame(dict(zip(_IRRADIANCE_COLUMNS, components, strict=True)), HOURLY_INDEX)
    table = completed.join(table.drop(columns=_IRRADIANCE_COLUMNS, errors="ignore"))
    method = "by the Erbs correlation" if len(missing) == 2 else "from the other two components"
    message = (
        f"The weather's {' and '.join(missing)} had to be estimated {method}, so its timing cannot "
        "be tested."
    )
    return _add_diagnostic(replace(weather, table=table), "weather_irradiance_estimated", message)


def _check_daylight(weather: Weather, path: Path) -> None:
    ghi = weather.table["ghi"].to_numpy()
    zenith, _ = weather.solar_position
    night_ghi = ghi[zenith > _NIGHT_ZENITH].sum()
    if ghi.mean() < _MIN_MEAN_GHI or night_ghi > _MAX_NIGHT_FRACTION * ghi.sum():
        raise InputError(
            f"{path}: its GHI is too low, or occurs at night. Check the header's latitude, "
            "longitude and time zone, and that irradiance is in W/m²."
        )


def _replace_air_temperature(weather: Weather, source: float | str | Path) -> Weather:
    """Return `weather` with a constant air temperature, or that of the file `source`."""
    if isinstance(source, str | Path):
        other = _read_year(Path(source), weather.utc_offset)
        columns = other.table.drop(columns=_IRRADIANCE_COLUMNS).to_dict("series")
        table = weather.table.assign(**columns).assign(temp_air=other.temp_air)
        message = f"The air temperature, and any wind and longwave data, are from {other.name}."
    else:
        if not QUANTITIES["temp_air"].low <= source <= QUANTITIES["temp_air"].high:
            raise InputError(f"`temp_air` is {source:g}, which is out of range. Give it in °C.")
        table = weather.table.assign(temp_air=float(source))
        message = f"The air temperature is fixed at {source:g} °C all year, day and night."
    return _add_diagnostic(replace(weather, table=table), "weather_temp_air_replaced", message)


def _get_column(weather: Weather, name: str) -> Array:
    return weather.table.reindex(columns=[name])[name].to_numpy(float)

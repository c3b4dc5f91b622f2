"""Validate a weather file's rows and resample them to 8,760 hours of local standard time."""

from pathlib import Path

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError
from collectorlab.logs.time_axis import to_unix_time
from collectorlab.physics.common import HOUR, Array
from collectorlab.physics.solar_position import compute_solar_hour
from collectorlab.schemas.units import QUANTITIES
from collectorlab.weather.readers import WeatherRecords

HOURLY_INDEX = pd.date_range("2001-01-01", periods=8760, freq="h", name="time")
_YEAR_MINUTES = 60 * len(HOURLY_INDEX)
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_GAPLESS_COLUMNS = ["ghi", "dni", "dhi", "temp_air"]
# Valid ranges of the columns that may have gaps. Missing-value codes are outside them.
_OPTIONAL_COLUMN_RANGES = {
    "wind_speed": (0, 75),  # m/s
    "longwave": (50, 800),  # W/m² on the horizontal
    "temp_dew": (-90, 50),  # °C
    "opaque_cloud": (0, 10),  # Tenths of the sky
}


def select_year(records: WeatherRecords, path: Path) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Return one year of validated values from 1 January at the file's step, and warnings."""
    step, rows = records.step, records.rows
    if 60 % step:
        raise InputError(
            f"{path} has a step of {step:,} minutes or more. Download it with a step of an hour, "
            "or one that divides an hour."
        )
    rows = rows[(rows["month"] != 2) | (rows["day"] != 29)]
    days = _DAYS_BEFORE_MONTH[rows["month"].to_numpy(int) - 1] + rows["day"].to_numpy(int) - 1
    minutes = (1440 * days + rows["minute"].to_numpy(int)) % _YEAR_MINUTES
    _check_complete_year(minutes, step, path)
    row_count = _YEAR_MINUTES // step
    # Select the last complete calendar year, or else the last twelve months.
    year_starts = np.flatnonzero(minutes[: len(rows) - row_count + 1] == 0)
    start_index = year_starts[-1] if len(year_starts) else len(rows) - row_count
    diagnostics = []
    if len(rows) > row_count:
        year, month, day = map(int, rows.iloc[start_index][["year", "month", "day"]])
        message = (
            f"The weather file has {len(rows) * step / 1440:,.0f} days. Only the year from "
            f"{year}-{month:02}-{day:02} is used. For another year, download that year alone."
        )
        diagnostics.append(Diagnostic("weather_year_selected", message, severity="info"))
    indices = start_index + np.argsort(minutes[start_index : start_index + row_count])
    return _validate_values(rows.iloc[indices], step, path), diagnostics


def resample_to_local_hours(
    values: pd.DataFrame, records: WeatherRecords, utc_offset: float
) -> tuple[pd.DataFrame, float | Array]:
    """Return hourly means at `utc_offset`, and their irradiance's residual delay in hours.

    Rows shift cyclically by whole steps. Interpolation would blur sunrise and sunset.
    """
    shift_minutes = round(60 * (utc_offset - records.timestamp_offset) + records.delay, 6)
    shift_steps = int(np.floor(shift_minutes / records.step + 0.5))
    shifted = pd.DataFrame(np.roll(values.to_numpy(), shift_steps, axis=0), columns=values.columns)
    if records.step < 60:
        shifted = shifted.groupby(np.arange(len(shifted)) * records.step // 60).mean()
    delay: float | Array = (shift_minutes - shift_steps * records.step) / 60
    if records.true_solar_time:
        delay = delay - _compute_equation_of_time(utc_offset)
    return shifted.set_axis(HOURLY_INDEX), delay


def _format_minute_of_year(minute: int) -> str:
    return f"{HOURLY_INDEX[0] + pd.Timedelta(minutes=minute):%d %B %H:%M}"


def _check_complete_year(minutes: np.ndarray, step: int, path: Path) -> None:
    is_irregular = np.diff(minutes) % _YEAR_MINUTES != step
    if is_irregular.any():
        period = "hour" if step == 60 else "step"
        expected = _format_minute_of_year(minutes[is_irregular.argmax()] + step)
        raise InputError(
            f"{path} has a gap, a duplicate or unsorted rows at the {period} from {expected}. "
            f"A year needs each of its {_YEAR_MINUTES // step:,} {period}s once, in order, and the "
            f"file has {len(minutes):,} rows."
        )
    if len(minutes) * step < _YEAR_MINUTES:
        raise InputError(
            f"{path} has {len(minutes) * step // 60:,} hours, and a whole year has 8,760."
        )


def _validate_values(rows: pd.DataFrame, step: int, path: Path) -> pd.DataFrame:
    """Reject invalid irradiance and air temperature; set other invalid values to NaN."""
    columns = {}
    for name in _GAPLESS_COLUMNS:
        if name not in rows:
            continue
        values = pd.to_numeric(rows[name], errors="coerce").to_numpy(float)
        invalid = ~((values >= QUANTITIES[name].low) & (values <= QUANTITIES[name].high))
        if invalid.any():
            first_time = _format_minute_of_year(step * int(invalid.argmax()))
            raise InputError(
                f"{path}: {name} is missing or out of range in {invalid.sum():,} rows, first at "
                f"{first_time} ({values[invalid][0]:g}). Fill those gaps."
            )
        columns[name] = values
    for name, (low, high) in _OPTIONAL_COLUMN_RANGES.items():
        if name not in rows:
            continue
        values = pd.to_numeric(rows[name], errors="coerce").to_numpy(float)
        valid = (values >= low) & (values <= high)
        if values[valid].any():  # An all-zero column is a placeholder.
            columns[name] = np.where(valid, values, np.nan)
    return pd.DataFrame(columns)


def _compute_equation_of_time(utc_offset: float) -> Array:
    """Return true minus mean solar time in hours, for each hour of the year."""
    unix_time = to_unix_time(HOURLY_INDEX) - utc_offset * HOUR
    return (compute_solar_hour(unix_time, 0) - unix_time / HOUR) % 24 - 12

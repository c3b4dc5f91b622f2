"""Closure test of a year's timing: find the delay that best satisfies GHI = DHI + DNI·cos(z)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from collectorlab.physics.common import Array, cosd, sind

_MAX_SEARCH_DELAY = 180  # Minutes each way. A larger error fails the night-time check.
_COARSE_STEP = 10  # Minutes between candidates in the first pass.
_MIN_DNI = 50  # W/m². Hours with less barely constrain the solar position.
_MIN_HOUR_COUNT = 40  # Hours with beam that a month needs to be tested separately.
_MAX_DELAY = 10  # Minutes. Changes irradiation on an east or west wall by about 2.5 %.
_CLOCK_STEP, _CLOCK_TOLERANCE = 30, 5  # Minutes. Time zones and timestamp conventions differ by 30.
_MAX_SEASON_DAYS = 330  # An offset over more days is treated as constant.
MAX_RELATIVE_ERROR = 0.08  # Of annual GHI. Three independent sensors agree better than this.


class ClosureResult(NamedTuple):
    """The result of the closure test."""

    delay: int  # Minutes after the nominal time that minimize the closure error.
    relative_error: float  # The absolute error at that delay, as a fraction of GHI.
    # Hours to add to each day's timestamps, if a season is offset as by daylight saving time.
    daily_shift: Array

    @property
    def clock_error(self) -> int:
        """The minutes to add to all timestamps, or 0 if `delay` is small or unreliable."""
        if abs(self.delay) <= _MAX_DELAY or self.relative_error > MAX_RELATIVE_ERROR:
            return 0
        rounded = _CLOCK_STEP * round(self.delay / _CLOCK_STEP)
        return rounded if abs(rounded - self.delay) <= _CLOCK_TOLERANCE else self.delay


def evaluate_closure(
    table: pd.DataFrame, zenith: Array, azimuth: Array, latitude: float
) -> ClosureResult:
    """Find the delay that minimizes the absolute closure error, by a two-pass grid search."""
    ghi, dni, dhi = (table[name].to_numpy() for name in ("ghi", "dni", "dhi"))
    up, east = cosd(zenith), sind(zenith) * sind(azimuth)
    meridian = cosd(latitude) * up - sind(latitude) * sind(zenith) * cosd(azimuth)

    def compute_errors(delay: int, rows: np.ndarray) -> Array:
        hour_angle = delay / 4  # Degrees about the earth's axis.
        rise = meridian[rows] * (cosd(hour_angle) - 1) + east[rows] * sind(hour_angle)
        cos_zenith = np.maximum(up[rows] + cosd(latitude) * rise, 0)
        return np.abs(ghi[rows] - dhi[rows] - dni[rows] * cos_zenith)

    beam_rows = np.flatnonzero(dni > _MIN_DNI)
    best_delay = 0
    for radius, step in ((_MAX_SEARCH_DELAY, _COARSE_STEP), (_COARSE_STEP // 2, 1)):
        # Sort so that a tie, as in a year with no beam, selects the smallest delay.
        candidates = sorted(range(best_delay - radius, best_delay + radius + 1, step), key=abs)
        best_delay = min(candidates, key=lambda delay: compute_errors(delay, beam_rows).sum())

    month = pd.DatetimeIndex(table.index).month.to_numpy()[beam_rows]
    errors = [compute_errors(delay, beam_rows) for delay in (-60, 0, 60)]
    early, nominal, late = (np.bincount(month, values) for values in errors)
    is_shifted = (np.minimum(early, late) < nominal / 2) & (np.bincount(month) >= _MIN_HOUR_COUNT)
    total_error = compute_errors(best_delay, np.arange(len(ghi))).sum()
    relative_error = float(total_error / max(ghi.sum(), 1))
    daily_shift = np.zeros(len(ghi) // 24, int)
    if is_shifted.any():
        daily_errors = [np.bincount(beam_rows // 24, values, len(daily_shift)) for values in errors]
        daily_shift = _find_shifted_season(*daily_errors)
    return ClosureResult(best_delay, relative_error, daily_shift)


def _find_shifted_season(early: Array, nominal: Array, late: Array) -> Array:
    """Return each day's shift in hours, for the cyclic interval that most reduces the error.

    The arguments are the daily closure errors at shifts of −1, 0 and 1 h.
    """
    day_count = len(nominal)
    days = np.arange(day_count)
    reductions = np.stack([nominal - early, nominal - late])
    # Indexed by direction, first day and length.
    totals = reductions[:, (days[:, None] + days) % day_count].cumsum(axis=2)
    direction, first_day, last_offset = np.unravel_index(totals.argmax(), totals.shape)
    is_shifted = ((days - first_day) % day_count <= last_offset) & (last_offset < _MAX_SEASON_DAYS)
    return np.where(is_shifted, 2 * direction - 1, 0)

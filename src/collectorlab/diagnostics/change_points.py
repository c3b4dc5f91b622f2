"""Change-point detection in a daily series by generalized least squares (GLS).

The series is modeled as a Gaussian-process trend, plus noise, plus level shifts. Shifts are
estimated under the covariance of trend and noise, so a slow drift is not detected as a step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from collectorlab.physics.common import Array

Z_95 = 1.96
CHI_SQUARE_MEDIAN = 0.455  # For one degree of freedom.
DATE_TOLERANCE_DAYS = 3  # A date that is less certain is reported with its interval.
DIFFUSE_PRIOR_VARIANCE = 10.0  # For a level that only the data should determine.
MIN_SEGMENT_DAYS = 3  # Days with data, within a shift and on either side of it.
_DEGREES_OF_FREEDOM = 4.0  # Of the Student's t noise, which downweights outliers.


@dataclass(frozen=True)
class Change:
    """A change from `start` to `end`, in UTC. An ongoing change ends with the log.

    `size` is the relative change of output (−0.06 is 6 % less), an outage's missed heat in kWh, or
    a clock jump in minutes ahead. `low` and `high` are its 95 % interval, if any. `note` lists the
    possible causes. If `array` is set, `size` is relative to the other arrays.

    An array's step ends when most of it is recovered. `remaining` is its residual size, or None if
    undetermined. `judged_until` is the last comparable day, if the log continues beyond it.
    `may_be_snow` marks an outage without flow in which the air was near freezing or below.
    """

    kind: Literal["output", "stopped", "clock"]
    start: pd.Timestamp
    end: pd.Timestamp
    size: float
    low: float | None = None
    high: float | None = None
    note: str = ""
    array: str | None = None
    remaining: float | None = None
    judged_until: pd.Timestamp | None = None
    may_be_snow: bool = False


class LevelShift(NamedTuple):
    """The half-open index range of the days at a shifted level."""

    start_index: int
    stop_index: int


@dataclass(frozen=True)
class DailySeries:
    """The `values` on the numbered `days`, with the covariances of their components.

    `model_error_covariance` describes variation that is not a change in the plant.
    """

    days: Array
    values: Array
    noise_variance: Array
    trend_covariance: Array
    model_error_covariance: Array

    def __len__(self) -> int:
        return len(self.days)

    @cached_property
    def _precision(self) -> Array:
        covariance = self.trend_covariance + self.model_error_covariance + DIFFUSE_PRIOR_VARIANCE
        return np.linalg.inv(covariance + np.diag(self.noise_variance))

    def _build_design_matrix(self, shifts: list[LevelShift]) -> Array:
        design = np.zeros((len(self), len(shifts)))
        for index, shift in enumerate(shifts):
            design[shift.start_index : shift.stop_index, index] = 1
        return design

    def _solve_gls(self, shifts: list[LevelShift]) -> tuple[Array, Array]:
        """Return the precision-weighted design matrix and the covariance of the shift sizes."""
        design = self._build_design_matrix(shifts)
        weighted_design = self._precision @ design
        return weighted_design, np.linalg.inv(
            design.T @ weighted_design + np.eye(len(shifts)) / DIFFUSE_PRIOR_VARIANCE
        )

    def _compute_marginal_precision(self, shifts: list[LevelShift]) -> Array:
        weighted_design, covariance = self._solve_gls(shifts)
        return self._precision - weighted_design @ covariance @ weighted_design.T

    def estimate_shift_sizes(self, shifts: list[LevelShift]) -> tuple[Array, Array]:
        """Return the GLS estimate and the standard error of each shift's size."""
        weighted_design, covariance = self._solve_gls(shifts)
        return covariance @ weighted_design.T @ self.values, np.sqrt(np.diag(covariance))

    def scan_candidate_shifts(self, shifts: list[LevelShift]) -> tuple[Array, Array]:
        """Return size and standard error of every additional shift, indexed by [start, stop]."""
        precision = self._compute_marginal_precision(shifts)
        sums = np.append(0, np.cumsum(precision @ self.values))
        block_sums = np.pad(precision.cumsum(0).cumsum(1), (1, 0))
        diagonal = np.diag(block_sums)
        information = (
            np.abs(np.add.outer(diagonal, diagonal) - 2 * block_sums) + 1 / DIFFUSE_PRIOR_VARIANCE
        )
        return (sums - sums[:, None]) / information, information**-0.5

    def compute_residuals(self, shifts: list[LevelShift]) -> Array:
        """Return the values minus the estimated shifts, trend and model error."""
        return self.noise_variance * (self._compute_marginal_precision(shifts) @ self.values)

    def estimate_level(self, shifts: list[LevelShift]) -> Array:
        """Return the posterior mean of the trend plus the shifts."""
        weighted_values = self._compute_marginal_precision(shifts) @ self.values
        model_error = self.model_error_covariance @ weighted_values
        return self.values - self.noise_variance * weighted_values - model_error

    def compute_chi_square(self, shifts: list[LevelShift], min_size: float) -> tuple[Array, Array]:
        """Return size and (size / standard error)² of every additional shift, by [start, stop].

        The statistic is 0 for a shift that is too early, too short or smaller than `min_size`.
        """
        size, standard_error = self.scan_candidate_shifts(shifts)
        start, stop = np.ogrid[: len(self) + 1, : len(self) + 1]
        allowed = (start >= MIN_SEGMENT_DAYS) & (stop - start >= MIN_SEGMENT_DAYS)
        return size, np.where(allowed & (abs(size) >= min_size), (size / standard_error) ** 2, 0)

    def estimate_date_intervals(
        self, shift: LevelShift, others: list[LevelShift], max_distance: float = np.inf
    ) -> tuple[Array, Array]:
        """Return the 2.5, 50 and 97.5 % quantiles of a shift's start day, and of its end day.

        The likelihood exp(χ²/2) is taken over calendar days, so it is uniform within a gap. It is
        limited to `max_distance` days with data from the estimate.
        """
        size, standard_error = self.scan_candidate_shifts(others)
        chi_square = np.where(size * size[shift] > 0, (size / standard_error) ** 2, 0)
        calendar = np.arange(self.days[0] + 1, self.days[-1] + 2)
        indices, (start, stop) = np.searchsorted(self.days, calendar), shift

        def compute_quantiles(profile: Array, allowed: Array, index: int) -> Array:
            profile = np.where(allowed & (abs(indices - index) <= max_distance), profile, -np.inf)
            cumulative = np.exp((profile - profile.max()) / 2).cumsum()
            return calendar[np.searchsorted(cumulative / cumulative[-1], [0.025, 0.5, 0.975])]

        starts = compute_quantiles(chi_square[indices, stop], indices < stop, start)
        return starts, compute_quantiles(chi_square[start, indices], indices > start, stop)


def detect_change_points[Key](
    compute_gains: Callable[[list[tuple[Key, LevelShift]]], dict[Key, Array]],
    initial_shifts: list[tuple[Key, LevelShift]],
    max_count: int,
    refit_each_step: bool,
) -> list[tuple[Key, LevelShift]]:
    """Detect level shifts in one or more series, by forward selection and backfitting.

    Parameters
    ----------
    compute_gains
        Given the selected shifts, it returns for each series the penalized chi-square of every
        additional shift, indexed by [start, stop]. A shift with a positive gain is significant.
    initial_shifts
        The shifts to start from, each with the key of its series.
    max_count
        The maximum number of shifts to add.
    refit_each_step
        Whether to backfit after every addition, at quadratic cost, or only after the last.
    """

    def find_best(shifts: list[tuple[Key, LevelShift]]) -> list[tuple[Key, LevelShift]]:
        key, gain = max(compute_gains(shifts).items(), key=lambda item: item[1].max())
        start, stop = np.unravel_index(gain.argmax(), gain.shape)
        return [(key, LevelShift(int(start), int(stop)))] if gain[start, stop] > 0 else []

    def backfit(shifts: list[tuple[Key, LevelShift]]) -> list[tuple[Key, LevelShift]]:
        for _ in range(len(shifts)):
            shifts = shifts[1:] + find_best(shifts[1:])
        return shifts

    shifts = backfit(initial_shifts)
    for _ in range(max_count):
        if not (best := find_best(shifts)):
            break
        shifts = backfit(shifts + best) if refit_each_step else shifts + best
    return shifts if refit_each_step else backfit(shifts)


def update_noise_variance(typical_variance: Array, residuals: Array) -> Array:
    """Return each day's noise variance by one reweighting step for Student's t errors."""
    return (_DEGREES_OF_FREEDOM * typical_variance + residuals**2) / (_DEGREES_OF_FREEDOM + 1)


def compute_gaussian_kernel(days: Array, time_scale: float) -> Array:
    """Return the squared-exponential correlation matrix of `days`."""
    return np.exp(-((np.subtract.outer(days, days) / time_scale) ** 2) / 2)


def average_by_day(table: pd.DataFrame, weights: pd.Series) -> pd.DataFrame:
    """Return the weighted means by the index level `day`, ignoring NaN."""
    sums = table.mul(weights, axis=0).groupby("day").sum()
    return sums / table.notna().mul(weights, axis=0).groupby("day").sum()


def describe_start_interval(starts: Array) -> str:
    """Return a sentence with the interval of a start day, or "" if it is narrow."""
    if np.diff(starts).max() <= DATE_TOLERANCE_DAYS:
        return ""
    earliest, _, latest = map(from_day_number, starts)
    return f" It began between {earliest:%Y-%m-%d} and {latest:%Y-%m-%d}."


def to_day_numbers(dates: pd.Index) -> Array:
    """Return the days since 1970."""
    return dates.to_numpy().astype("datetime64[D]").astype(int)


def from_day_number(day: int) -> pd.Timestamp:
    """Return the UTC midnight of a day counted from 1970."""
    return pd.Timestamp(int(day), unit="D", tz="UTC")

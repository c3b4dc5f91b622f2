"""Change-point detection between arrays, and the recovery from each step.

Each array's daily value is a common weather term plus its own trend. The weather term is estimated
from the other arrays by generalized least squares. Change-point detection finds only abrupt
changes, so a gradual recovery is assessed from the level of the later days.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from collectorlab.diagnostics.array_ratios import (
    IRRADIANCE_SENSITIVITY,
    MIN_SUNNY_WEIGHT,
    SHADE_SENSITIVITY,
    DailyOutputs,
    Excursion,
    average_peak_hours,
    average_whole_days,
    detect_excursions,
    estimate_noise_variance,
    find_peer_arrays,
    subtract_peer_median,
)
from collectorlab.diagnostics.change_points import (
    DATE_TOLERANCE_DAYS,
    DIFFUSE_PRIOR_VARIANCE,
    MIN_SEGMENT_DAYS,
    Z_95,
    Change,
    DailySeries,
    LevelShift,
    compute_gaussian_kernel,
    describe_start_interval,
    detect_change_points,
    from_day_number,
    to_day_numbers,
    update_noise_variance,
)
from collectorlab.physics.common import Array

_MIN_CHI_SQUARE, _END_PENALTY = 14.0, 12.0  # Squared standard errors.
# Smaller steps are fitted too, or they would bias the search.
_MIN_SIZE, _MIN_REPORTED_SIZE = 0.01, 0.02
_DATING_WINDOW_DAYS = 10  # Days with data, within which a step is dated.
_MAX_TEMPORARY_DAYS = 14  # The two ends of a longer shift are detected as two steps.
_MIN_NOISE_STD = 0.002
_RANDOM_WALK_STD = 0.0005  # Per day, as from soiling.
_SLOPE_LAG_DAYS = 3
_DRIFT_DAYS, _DRIFT_RELATIVE_ERROR = 15, 0.5  # The drift's window, and its relative error.
_MIN_DRIFT_TO_NOISE = 0.3  # Noise alone gives a median slope of this many standard deviations.
_SEASONAL_STD, _SEASONAL_SCALE_DAYS = 0.03, 40.0  # A smooth trend, as from the solar elevation.
_SHADE_STD, _IRRADIANCE_STD = 0.1, 0.05
_ITERATION_COUNT = 2

_ArrayShifts = list[tuple[str, LevelShift]]  # Each shift with its array's name.

_LEVEL_WINDOW_DAYS = 7  # Days whose median is a level.
# In daily standard deviations. Two levels differ randomly by a third of it.
_RECOVERY_Z_SCORE = 2.0
# Of the step. Days on which shade or irradiance explain more are omitted.
_MAX_CONFOUNDED_FRACTION = 0.25
_RECOVERY_THRESHOLD, _FULL_RECOVERY = 0.5, 0.9
_DAYS_PER_YEAR, _SOLSTICE_DAY = 365.25, -10  # Days, the latter from 1970's start.

_MAX_SIDE_EFFECT_RATIO = 0.25
_REVERSAL_TOLERANCE = 0.4  # A reversal matches the step's size within this fraction.
_CAUSE_NOTES = {
    ("heat", True): "A closed valve, air, a stopped pump or a cover looks like this, and so does "
    "a flow meter or an outlet sensor that reads low.",
    ("heat", False): "A repair or a cleaning looks like this, and so does a flow meter or an "
    "outlet sensor that reads high.",
    ("rise", True): "Without its own flow meter, more flow and less heat look alike, and so does "
    "an outlet sensor that reads low.",
    ("rise", False): "Without its own flow meter, less flow and more heat look alike, and so does "
    "an outlet sensor that reads high.",
}
_PAIR_NOTE = " It has only one like neighbour, whose opposite change would look the same."


class ArrayStep(NamedTuple):
    """A log `size`, its standard `error`, and the quantiles of its start and end days.

    `ends` is None for a permanent step.
    """

    array: str
    size: float
    error: float
    starts: Array
    ends: Array | None


@dataclass(frozen=True)
class _ArrayModel:
    """One array's values and covariances, at `indices` into the days of all arrays."""

    indices: Array
    days: Array
    values: Array
    typical_variance: Array
    noise_variance: Array
    trend_covariance: Array


def _detect_array_steps(
    days: DailyOutputs, values: pd.DataFrame, within_day_variance: pd.DataFrame
) -> list[ArrayStep]:
    """Detect the steps in `values`, each assigned to the array that explains it best."""
    values = values.loc[:, values.count() >= 2 * MIN_SEGMENT_DAYS]
    values = values[values.count(axis=1) > 1]
    values = values.loc[:, values.count() >= 2 * MIN_SEGMENT_DAYS]
    if values.shape[1] < 2:
        return []
    models = {
        name: _build_array_model(name, values, days, within_day_variance[name]) for name in values
    }
    shifts: _ArrayShifts = []
    max_count = math.ceil(len(values) / MIN_SEGMENT_DAYS)
    for _ in range(_ITERATION_COUNT):
        compute_gains = partial(_compute_gains, models, len(values))
        shifts = detect_change_points(compute_gains, [], max_count, refit_each_step=False)
        series_by_array = _remove_common_mode(models, shifts, len(values))
        models = {
            n: _update_model_noise(model, series_by_array[n].compute_residuals([]))
            for n, model in models.items()
        }
    steps = [_build_step(models, shifts, shift, len(values)) for shift in shifts]
    return [step for step in steps if abs(step.size) >= _MIN_REPORTED_SIZE]


def _build_array_model(
    name: str, values: pd.DataFrame, days: DailyOutputs, within_day_variance: pd.Series
) -> _ArrayModel:
    array_values = values[name].dropna()
    dates = array_values.index
    day_numbers = to_day_numbers(dates)
    age = day_numbers - day_numbers[0]
    shade, irradiance = days.shade.loc[dates, name], days.relative_irradiance.loc[dates, name]
    output = np.log(days.output.loc[dates].max(axis=1))
    # Covariates with unknown coefficients, each scaled by its prior standard deviation.
    covariates = np.column_stack([shade, 0.3 * irradiance, 0.03 * (output - output.median())])
    # Arrays in another plane have additional noise, so only peers are used.
    peers = values[find_peer_arrays(days.irradiance[values.columns], name)]
    ratio = subtract_peer_median(peers - peers.sub(peers.mean(axis=1), axis=0).median()).loc[
        dates, name
    ]
    # A ratio's variance includes that of the other arrays.
    noise = (1 - 1 / peers.shape[1]) * estimate_noise_variance(ratio, days.weight, _MIN_NOISE_STD)
    noise = np.maximum(
        noise.reindex(dates).fillna(DIFFUSE_PRIOR_VARIANCE), within_day_variance[dates].fillna(0)
    )
    noise += (_SHADE_STD * shade) ** 2 + (_IRRADIANCE_STD * irradiance) ** 2
    drift, elapsed = _estimate_drift(ratio, age), np.diff(age, prepend=0)
    noise_std = noise.rolling(_DRIFT_DAYS, center=True, min_periods=1).median() ** 0.5
    drift = np.where(abs(drift) > _MIN_DRIFT_TO_NOISE * noise_std, drift, 0)
    walk_variance = np.cumsum(
        elapsed * (_RANDOM_WALK_STD**2 + (_DRIFT_RELATIVE_ERROR * drift) ** 2)
    )
    season = _SEASONAL_STD**2 * compute_gaussian_kernel(age, _SEASONAL_SCALE_DAYS)
    # The cumulative drift is a further covariate.
    covariates = np.column_stack([covariates, np.cumsum(elapsed.clip(max=_SLOPE_LAG_DAYS) * drift)])
    trend_covariance = (
        np.minimum.outer(walk_variance, walk_variance) + season + covariates @ covariates.T
    )
    # A running median follows a step, so adjacent days are not initialized as outliers.
    residuals = (ratio - ratio.rolling(5, center=True, min_periods=1).median()).fillna(0)
    indices, variance = values.index.get_indexer(dates), noise.to_numpy()
    robust_variance = update_noise_variance(variance, residuals.to_numpy())
    return _ArrayModel(
        indices, day_numbers, array_values.to_numpy(), variance, robust_variance, trend_covariance
    )


def _estimate_drift(ratio: pd.Series, age: Array) -> Array:
    """Return the rolling median of the ratio's slope per day, which is robust to steps."""
    slopes = (
        ratio.diff(_SLOPE_LAG_DAYS) / pd.Series(age, ratio.index).diff(_SLOPE_LAG_DAYS)
    ).shift(-(_SLOPE_LAG_DAYS // 2))
    window = slopes.rolling(_DRIFT_DAYS, center=True, min_periods=2 * _SLOPE_LAG_DAYS + 1)
    return window.median().fillna(0).to_numpy()


def _update_model_noise(model: _ArrayModel, residuals: Array) -> _ArrayModel:
    return replace(model, noise_variance=update_noise_variance(model.typical_variance, residuals))


def _remove_common_mode(
    models: dict[str, _ArrayModel], shifts: _ArrayShifts, day_count: int
) -> dict[str, DailySeries]:
    """Return each array's series minus the weather term estimated from the other arrays."""
    covariances, precisions, weighted_values = {}, {}, {}
    for name, model in models.items():
        covariances[name] = model.trend_covariance.copy()
        for array, shift in shifts:
            if array == name:  # A diffuse prior on the shift's size.
                covariances[name][slice(*shift), slice(*shift)] += DIFFUSE_PRIOR_VARIANCE
        precision = np.linalg.inv(
            covariances[name] + DIFFUSE_PRIOR_VARIANCE + np.diag(model.noise_variance)
        )
        precisions[name] = np.zeros((day_count, day_count))
        weighted_values[name] = np.zeros(day_count)
        precisions[name][np.ix_(model.indices, model.indices)] = precision
        weighted_values[name][model.indices] = precision @ model.values
    total_precision = sum(precisions.values()) + np.eye(day_count) / DIFFUSE_PRIOR_VARIANCE**3
    total_weighted_values = sum(weighted_values.values())
    series_by_array = {}
    for name, model in models.items():
        weather_covariance = np.linalg.inv(total_precision - precisions[name])
        weather = weather_covariance @ (total_weighted_values - weighted_values[name])
        weather_covariance = weather_covariance[np.ix_(model.indices, model.indices)]
        series_by_array[name] = DailySeries(
            model.days,
            model.values - weather[model.indices],
            model.noise_variance,
            covariances[name],
            weather_covariance,
        )
    return series_by_array


def _compute_gains(
    models: dict[str, _ArrayModel], day_count: int, shifts: _ArrayShifts
) -> dict[str, Array]:
    """Return the penalized chi-square of every additional shift in each array."""
    gains = {}
    for name, series in _remove_common_mode(models, shifts, day_count).items():
        size, chi_square = series.compute_chi_square([], _MIN_SIZE)
        start, stop = np.ogrid[: len(series) + 1, : len(series) + 1]
        is_permanent = stop == len(series)
        allowed = is_permanent | (stop - start <= _MAX_TEMPORARY_DAYS)
        gain = chi_square * allowed - _MIN_CHI_SQUARE - _END_PENALTY * ~is_permanent
        # Two arrays give equal chi-square values. Break the tie in favor of a loss.
        gains[name] = gain * np.where(size < 0, 1.05, 1)
    return gains


def _build_step(
    models: dict[str, _ArrayModel],
    shifts: _ArrayShifts,
    array_shift: tuple[str, LevelShift],
    day_count: int,
) -> ArrayStep:
    name, shift = array_shift
    others = [other for other in shifts if other != array_shift]
    series = _remove_common_mode(models, others, day_count)[name]
    starts, ends = series.estimate_date_intervals(shift, [], _DATING_WINDOW_DAYS)
    (size,), (error,) = series.estimate_shift_sizes([shift])
    return ArrayStep(
        name, float(size), float(error), starts, None if shift.stop_index == len(series) else ends
    )


class Recovery(NamedTuple):
    """The `remaining` log size of a step, or None if undetermined.

    Most of it was recovered by `end_day`. `last_assessed_day` is the last comparable day, if the
    log continues beyond it. Days count from 1970.
    """

    remaining: float | None
    end_day: int | None = None
    last_assessed_day: int | None = None


def _assess_recovery(
    step: ArrayStep, others: list[ArrayStep], days: DailyOutputs, values: pd.DataFrame
) -> Recovery:
    """Compare the days after `step` with those before, at similar shade and irradiance."""
    sunny = days.weight.index[days.weight >= MIN_SUNNY_WEIGHT]
    fractions = _compute_remaining_fractions(step, others, days, values.reindex(sunny))
    end_day = None if step.ends is None else int(step.ends[1])
    if (
        len(fractions) < MIN_SEGMENT_DAYS
        or fractions.iloc[:MIN_SEGMENT_DAYS].median() < _RECOVERY_THRESHOLD
    ):
        return Recovery(None, end_day)  # The comparable days do not show the step.
    window = int(np.clip(len(fractions) // 4, _LEVEL_WINDOW_DAYS, 2 * _LEVEL_WINDOW_DAYS))
    remaining, last_day = float(fractions.iloc[-window:].median()), int(fractions.index[-1])
    last_assessed_day = (
        last_day if (to_day_numbers(sunny) > last_day).sum() > _LEVEL_WINDOW_DAYS else None
    )
    tolerance = max(_RECOVERY_Z_SCORE * _estimate_daily_std(fractions), _MIN_SIZE / abs(step.size))
    if end_day is not None:
        # Changes long after an abrupt end are not part of this step.
        after = fractions.loc[end_day:]
        remaining = (
            min(after.iloc[:_LEVEL_WINDOW_DAYS].median(), after.iloc[-window:].median())
            if len(after)
            else 1
        )
        if remaining >= _RECOVERY_THRESHOLD:
            return Recovery(None, end_day)
    else:
        end_day = _find_recovery_day(fractions, window)
        seasonal_tolerance = (
            _SEASONAL_STD
            * abs(_compute_seasonal_phase(end_day) - _compute_seasonal_phase(step.starts[1]))
            / abs(step.size)
        )
        has_decreased = 1 - remaining > tolerance + seasonal_tolerance
        if remaining >= _RECOVERY_THRESHOLD or 1 - remaining <= tolerance:
            return Recovery(
                step.size * (remaining if has_decreased else 1), None, last_assessed_day
            )
        # Indistinguishable from a seasonal change.
        if not has_decreased or remaining < -max(_RECOVERY_THRESHOLD, tolerance):
            return Recovery(None)
    if remaining <= max(tolerance, 1 - _FULL_RECOVERY):
        return Recovery(0.0, end_day)
    return Recovery(remaining * step.size, end_day, last_assessed_day)


def _compute_remaining_fractions(
    step: ArrayStep, others: list[ArrayStep], days: DailyOutputs, values: pd.DataFrame
) -> pd.Series:
    """Return the fraction of `step` that remains on each later comparable day."""
    name, start, day_numbers = step.array, step.starts[1], to_day_numbers(values.index)
    before = values.index[(day_numbers < start) & values[name].notna()][-_LEVEL_WINDOW_DAYS:]
    if before.empty:
        return pd.Series(dtype=float)
    values = values.copy()
    for other in others:
        if other.ends is not None:
            values.loc[
                (day_numbers >= other.starts[1]) & (day_numbers < other.ends[1]), other.array
            ] = np.nan
        elif other.starts[1] >= start and not _is_reversal(other, step, days):
            values.loc[day_numbers >= other.starts[1], other.array] = np.nan
    peers = [peer for peer in find_peer_arrays(days.irradiance, name) if peer != name]

    def subtract_prior_level(table: pd.DataFrame) -> pd.DataFrame:
        return table.loc[values.index] - table.loc[before].median()

    def compare_with_peers(table: pd.DataFrame) -> pd.Series:
        return subtract_prior_level(table[peers].rsub(table[name], axis=0)).median(axis=1)

    confounding = SHADE_SENSITIVITY * subtract_prior_level(days.shade[[name, *peers]]).abs().max(
        axis=1
    )
    confounding += IRRADIANCE_SENSITIVITY * compare_with_peers(np.log(days.irradiance)).abs()
    is_comparable = (day_numbers >= start) & (
        confounding <= max(_MAX_CONFOUNDED_FRACTION * abs(step.size), _MIN_SIZE)
    ).to_numpy()
    return (compare_with_peers(values) / step.size).set_axis(day_numbers)[is_comparable].dropna()


def _is_reversal(later: ArrayStep, step: ArrayStep, days: DailyOutputs) -> bool:
    """Return whether `later` reverses `step`, directly or as a like step in the only peer."""
    if later.ends is not None or later.starts[1] <= step.starts[1]:
        return False
    if later.array == step.array:
        return later.size * step.size < 0
    is_pair = set(find_peer_arrays(days.irradiance, step.array)) == {step.array, later.array}
    return is_pair and later.size * step.size > 0


def _find_recovery_day(fractions: pd.Series, window: int) -> int:
    """Return the first day on which the rolling median has nearly reached its minimum."""
    level = fractions.rolling(window, center=True, min_periods=1).median()
    min_level = max(level.min(), 0)
    return int((level <= min_level + (1 - _FULL_RECOVERY) * abs(1 - min_level)).idxmax())


def _estimate_daily_std(fractions: pd.Series) -> float:
    """Estimate the daily standard deviation from the median absolute first difference."""
    return float(1.05 * fractions.diff().abs().median())


def _compute_seasonal_phase(day: int) -> float:
    """Return the cosine of the angle of the year from the December solstice."""
    return float(np.cos(2 * np.pi * (day - _SOLSTICE_DAY) / _DAYS_PER_YEAR))


def detect_array_changes(blocks: pd.DataFrame, basis: str, log_end: pd.Timestamp) -> list[Change]:
    """Detect changes between arrays. `basis` says whether `blocks` hold `heat` or `rise`."""
    days = average_whole_days(blocks)
    excursions, values = detect_excursions(days, drops_only=basis == "heat")
    changes = [_convert_excursion(excursion, days, basis, log_end) for excursion in excursions]
    peak_outputs, within_day_variance = average_peak_hours(blocks)
    valid_values = peak_outputs.values.where(values.notna())
    steps = _detect_array_steps(peak_outputs, valid_values, within_day_variance)
    steps = [step for step in steps if not any(_is_side_effect(step, other) for other in steps)]
    for step, recovery in _attach_recoveries(
        list(_pair_reversals(steps, peak_outputs)), peak_outputs, valid_values
    ):
        is_pair = len(find_peer_arrays(days.irradiance, step.array)) == 2
        changes.append(_convert_step(step, recovery, basis, is_pair, log_end))
    return changes


def _convert_excursion(
    excursion: Excursion, days: DailyOutputs, basis: str, log_end: pd.Timestamp
) -> Change:
    ratios = subtract_peer_median(days.values)[excursion.array].dropna()
    start, last_day = excursion.days[[0, -1]].tz_localize("UTC")
    note = _CAUSE_NOTES[basis, excursion.size < 0]
    if excursion.days[0] == ratios.index[0]:
        note += " It may have begun before the log."
    return Change(
        kind="output",
        start=start,
        end=log_end if excursion.days[-1] == ratios.index[-1] else last_day + pd.Timedelta(days=1),
        size=float(np.expm1(excursion.size)),
        note=note,
        array=excursion.array,
    )


def _is_side_effect(step: ArrayStep, other: ArrayStep) -> bool:
    """Return whether `step` may result from the flow redistribution of a larger `other`."""
    is_simultaneous = abs(step.starts[1] - other.starts[1]) <= 1
    return bool(is_simultaneous and abs(step.size) < _MAX_SIDE_EFFECT_RATIO * abs(other.size))


def _pair_reversals(steps: list[ArrayStep], days: DailyOutputs) -> Iterator[ArrayStep]:
    """Merge each step with the later step that reverses it."""
    steps = sorted(steps, key=lambda step: step.starts[1])
    while steps:
        step = steps.pop(0)
        for later in steps if step.ends is None else []:
            if _is_reversal(later, step, days) and _has_similar_size(later, step):
                step = step._replace(ends=later.starts)
                steps = [other for other in steps if not _is_same_event(other, later, step.array)]
                break
        yield step


def _has_similar_size(step: ArrayStep, other: ArrayStep) -> bool:
    return abs(abs(step.size) - abs(other.size)) < _REVERSAL_TOLERANCE * abs(other.size)


def _is_same_event(step: ArrayStep, end: ArrayStep, array: str) -> bool:
    """Return whether `step` is `end`, or the same recovery detected as a peer's drop."""
    is_simultaneous = array != end.array and step.starts[0] <= end.starts[1] <= step.starts[2]
    return step is end or bool(
        is_simultaneous and step.size * end.size > 0 and _has_similar_size(step, end)
    )


def _attach_recoveries(
    steps: list[ArrayStep], days: DailyOutputs, values: pd.DataFrame
) -> Iterator[tuple[ArrayStep, Recovery]]:
    """Yield each step with its recovery, omitting steps that are part of a recovery."""
    recoveries: list[tuple[ArrayStep, int]] = []
    for step in steps:
        if any(
            _is_reversal(step, earlier, days) and step.starts[0] <= end + DATE_TOLERANCE_DAYS
            for earlier, end in recoveries
        ):
            continue
        recovery = _assess_recovery(
            step, [other for other in steps if other is not step], days, values
        )
        if recovery.end_day is not None:
            recoveries.append((step, recovery.end_day))
        yield step, recovery


def _convert_step(
    step: ArrayStep, recovery: Recovery, basis: str, is_pair: bool, log_end: pd.Timestamp
) -> Change:
    note = _CAUSE_NOTES[basis, step.size < 0] + (_PAIR_NOTE if is_pair else "")
    last_day = recovery.last_assessed_day
    margin = Z_95 * step.error
    return Change(
        kind="output",
        start=from_day_number(step.starts[1]),
        end=log_end if recovery.end_day is None else from_day_number(recovery.end_day),
        size=float(np.expm1(step.size)),
        low=float(np.expm1(step.size - margin)),
        high=float(np.expm1(step.size + margin)),
        note=note + describe_start_interval(step.starts),
        array=step.array,
        remaining=None if recovery.remaining is None else float(np.expm1(recovery.remaining)),
        judged_until=None if last_day is None else from_day_number(last_day),
    )

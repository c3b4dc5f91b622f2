"""Detection and correction of logger clock jumps, from irradiance and tracker angles."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import repeat

import numpy as np
import pandas as pd
from scipy.ndimage import grey_opening

from collectorlab.diagnostics.change_points import Change
from collectorlab.errors import NotEnoughData
from collectorlab.logs.derived import (
    add_irradiance,
    compute_ideal_tracker_angle,
    is_excluded_by_rig,
)
from collectorlab.logs.log import Log
from collectorlab.logs.meters import METERED_HEAT
from collectorlab.logs.time_axis import compute_median_step, to_utc_index
from collectorlab.logs.validation.plausibility import estimate_clock_offset, find_clear_day_rows
from collectorlab.logs.validity import nullify_invalid
from collectorlab.physics.common import DAY, HOUR, Array
from collectorlab.physics.solar_position import (
    compute_solar_date,
    compute_solar_hour,
    compute_solar_position,
)

_IRRADIANCE_COLUMNS = ("poa_global", "ghi", "dni", "poa_direct", "dhi", "poa_diffuse")
_CLEAR_SKY_COLUMNS = ("poa_global", "ghi", "dni")  # Those with a clear-sky model.
_TWILIGHT_THRESHOLD = 10.0  # W/m² above the night reading. An overcast sky reaches it near sunrise.
_TWILIGHT_RAMP = 100.0  # W/m² per hour. It raises the threshold for coarse sampling.
_MIN_DAY_LENGTH = 3 * HOUR
_SHADE_PERSISTENCE_DAYS = 7
# The day-to-day standard deviation of each estimator, in minutes.
_TWILIGHT_STD, _CLEAR_SKY_STD, _TRACKER_STD = 8.0, 15.0, 15.0

_MIN_DAY_COUNT = 6
_MIN_JUMP_MINUTES = 20  # Weather and seasons shift the estimates by less.
_OFFSETS = np.arange(-300.0, 301.0, 5.0)  # Minutes by which a clock may be ahead.
# Costs are in standard deviations of an estimator. A single day cannot justify a jump.
_MAX_DAILY_COST, _JUMP_COST = 4.0, 9.0
_DRIFT_COST = 0.4  # Per minute of offset change between consecutive days.
_MAX_DRIFT_RATE = 5  # Minutes a day.
_WINDOW_DAYS = 14  # Days with estimates, on each side of a jump, that determine its size.
_DATE_TOLERANCE_DAYS = 3
_ROUNDING_STEP, _ROUNDING_TOLERANCE = 30, 10  # Minutes. Clocks are set in half hours.


def list_measured_irradiances(log: Log) -> list[str]:
    """Return the names of the irradiance columns that are measured, not derived."""
    return [name for name in _IRRADIANCE_COLUMNS if _is_measured(log, name)]


def _is_measured(log: Log, name: str) -> bool:
    return log.has(name) and name not in log.report.derived


def _estimate_daily_offsets(log: Log) -> pd.DataFrame:
    """Return the clock offset in minutes for each day and estimator.

    Each has its standard deviation, and a tolerance for the bias that shade could cause.
    """
    log = replace(log, table=nullify_invalid(log.table)).select(~is_excluded_by_rig(log.table))
    estimates = [
        pd.DataFrame(days, columns=["day", "offset", "tolerance", "std"]).assign(
            estimator=estimator
        )
        for estimator, days in _run_estimators(log)
        if len(days)
    ]
    if not estimates:
        return pd.DataFrame(columns=["day", "offset", "tolerance", "std", "estimator"])
    return pd.concat(estimates, ignore_index=True)


def _run_estimators(log: Log) -> Iterator[tuple[str, pd.DataFrame]]:
    names = list_measured_irradiances(log)
    for name in names[:3]:  # Further columns are redundant.
        yield f"dawn and dusk of {name}", _estimate_from_twilight(log, name)
    for name in [name for name in names if name in _CLEAR_SKY_COLUMNS][:2]:
        yield f"shape of {name}", _estimate_from_clear_sky(log, name)
    if log.rig.collector.tracking and _is_measured(log, "tracker_angle"):
        yield "tracker_angle", _estimate_from_tracker(log)


def _split_by_day(log: Log, usable: Array) -> list[Array]:
    indices = np.flatnonzero(usable)
    days = np.split(indices, np.flatnonzero(np.diff(log.days.to_numpy()[indices])) + 1)
    return [day for day in days if len(day) > 3]


def _estimate_from_twilight(log: Log, name: str) -> pd.DataFrame:
    """Estimate offsets from the midpoint of dawn and dusk, relative to solar noon.

    Shade and cloud can only shorten a day, and shift its midpoint by half of the missing time.
    """
    irradiance, step = log.table[name].to_numpy(), compute_median_step(log.seconds)
    threshold = max(_TWILIGHT_THRESHOLD, _TWILIGHT_RAMP * step / HOUR)
    edges = [
        _find_threshold_crossings(log.seconds[indices], irradiance[indices], threshold, step)
        for indices in _split_by_day(log, np.isfinite(irradiance))
    ]
    if not (crossings := [edge for edge in edges if edge]):
        return pd.DataFrame()
    dawn, dusk = np.transpose(crossings)
    midpoint, site = (dawn + dusk) / 2, log.rig.site
    missing_minutes = (
        _compute_day_length(midpoint, site.latitude, site.longitude) - (dusk - dawn)
    ) / 60
    uncertainty = abs(missing_minutes - np.quantile(missing_minutes, 0.1)) / 2
    # Cloud shortens either end of a day at random. A persistent deficit may be one-sided shade.
    persistent = grey_opening(uncertainty, _SHADE_PERSISTENCE_DAYS)
    return pd.DataFrame(
        {
            "day": compute_solar_date(midpoint, site.longitude),
            "offset": compute_solar_hour(midpoint, site.longitude) * 60,
            "tolerance": persistent,
            "std": _TWILIGHT_STD + step / 60 / 10 + (uncertainty - persistent) / 2,
        }
    )


def _find_threshold_crossings(
    seconds: Array, irradiance: Array, threshold: float, step: float
) -> tuple[float, float] | None:
    """Return the first and last crossing of `threshold`, if samples bracket both."""
    margin = irradiance - np.quantile(irradiance, 0.05) - threshold
    above_indices = np.flatnonzero(margin > 0)
    if not len(above_indices) or above_indices[0] == 0 or above_indices[-1] == len(irradiance) - 1:
        return None
    pairs = [above_indices[0] - 1, above_indices[0]], [above_indices[-1] + 1, above_indices[-1]]
    if any(np.ptp(seconds[pair]) > max(1.5 * step, 600) for pair in pairs):
        return None
    dawn, dusk = (float(np.interp(0, margin[pair], seconds[pair])) for pair in pairs)
    return (dawn, dusk) if dusk - dawn > _MIN_DAY_LENGTH else None


def _compute_day_length(seconds: Array, latitude: float, longitude: float) -> Array:
    """Return the time from sunrise to sunset in s, for the days centered on `seconds`."""
    time_offsets = np.arange(-DAY / 2, DAY / 2, 120)
    zenith, _ = compute_solar_position(
        (seconds[:, None] + time_offsets).ravel(), latitude, longitude
    )
    return (zenith.reshape(len(seconds), -1) < 90).mean(axis=1) * DAY


def _estimate_from_clear_sky(log: Log, name: str) -> pd.DataFrame:
    """Estimate offsets by aligning a clear-sky profile with each clear day."""
    irradiance = np.nan_to_num(log.table[name].to_numpy()).clip(0)
    days = find_clear_day_rows(log.seconds, irradiance, log.days.to_numpy())
    return pd.DataFrame(
        {
            "day": [log.days[indices[0]] for indices in days],
            "offset": [
                estimate_clock_offset(log.seconds[indices], irradiance[indices], name, log.rig) / 60
                for indices in days
            ],
            "tolerance": 0.0,
            "std": _CLEAR_SKY_STD,
        }
    )


def _estimate_from_tracker(log: Log) -> pd.DataFrame:
    """Estimate offsets from the lag of the logged tracker angle behind the ideal one."""
    zenith, azimuth, logged = log.table[["solar_zenith", "solar_azimuth", "tracker_angle"]].T.values
    ideal = compute_ideal_tracker_angle(log.rig, zenith, azimuth)
    days = []
    for indices in _split_by_day(log, (zenith < 90) & np.isfinite(logged)):
        direction = np.sign(ideal[indices[-1]] - ideal[indices[0]])
        expected, actual, seconds = (
            direction * ideal[indices],
            direction * logged[indices],
            log.seconds[indices],
        )
        within_limits = abs(actual) < 0.9 * min(abs(expected).max(), abs(actual).max())
        if (np.diff(expected) < 0).any() or within_limits.sum() < 3:
            continue
        offsets = (seconds - np.interp(actual, expected, seconds))[within_limits] / 60
        low, median, high = np.quantile(offsets, [0.25, 0.5, 0.75])
        if high - low < _TRACKER_STD and np.ptp(seconds[within_limits]) > 2 * HOUR:
            days.append({"day": log.days[indices[0]], "offset": median})
    return pd.DataFrame(days).assign(tolerance=0.0, std=_TRACKER_STD)


def detect_clock_jumps(log: Log) -> list[Change]:
    """Return the clock jumps, in minutes ahead, by comparing the log with solar time.

    Each ends at the later jump that reverses it, which is also returned.
    """
    if not list_measured_irradiances(log):
        raise NotEnoughData(
            "The clock cannot be checked against the sun, because the log has no irradiance: "
            "poa_global, ghi or dni would serve."
        )
    estimates = _estimate_daily_offsets(log)
    if (day_count := estimates["day"].nunique()) < _MIN_DAY_COUNT:
        raise NotEnoughData(
            f"Detecting a clock jump takes {_MIN_DAY_COUNT} days that are sunny or logged from "
            f"dawn to dusk, and the log has {day_count}."
        )
    offset = _decode_offset_path(estimates)
    jump_days = offset.index[offset.diff().abs() >= _MIN_JUMP_MINUTES]
    segment = jump_days.searchsorted(offset.index, side="right")
    estimates = _remove_drift(estimates, jump_days)
    jumps = []
    for index, jump_day in enumerate(jump_days):
        before, after = offset.index[segment == index], offset.index[segment == index + 1]
        size = _estimate_jump_size(estimates, before[-_WINDOW_DAYS:], after[:_WINDOW_DAYS])
        if abs(size) >= _MIN_JUMP_MINUTES:
            start = _locate_jump(log, before[-1], jump_day, size)
            note = _describe_jump(log, before[-1], jump_day, size)
            jumps.append(Change("clock", start, log.table.index[-1], size, note=note))
    return [_set_jump_end(jump, jumps[index + 1 :]) for index, jump in enumerate(jumps)]


def _decode_offset_path(estimates: pd.DataFrame) -> pd.Series:
    """Return each day's clock offset on the minimum-cost path, by the Viterbi algorithm."""
    offsets, tolerance, std = (
        estimates[["offset", "tolerance", "std"]].to_numpy(float).T[:, :, None]
    )
    errors = ((abs(offsets - _OFFSETS) - tolerance).clip(0) / std).clip(max=_MAX_DAILY_COST)
    costs = pd.DataFrame(errors).groupby(estimates["day"].to_numpy()).sum()
    # The estimators of one day share its weather, so their total cost is capped like a single one.
    costs = costs.sub(costs.min(axis=1), axis=0).clip(upper=_MAX_DAILY_COST)
    offset_change = abs(_OFFSETS[:, None] - _OFFSETS)
    transition_costs = np.where(
        offset_change <= _MAX_DRIFT_RATE, _DRIFT_COST * offset_change, _JUMP_COST
    )
    path = decode_viterbi(costs.to_numpy(), repeat(transition_costs, len(costs)))
    return pd.Series(_OFFSETS[path], costs.index)


def decode_viterbi(state_costs: Array, transition_costs: Iterable[Array]) -> list[int]:
    """Return the states of the minimum-cost path, by the Viterbi algorithm.

    `state_costs` is indexed by [step, state], and each step's transition matrix by [to, from].
    """
    total, backpointers = np.zeros(state_costs.shape[1]), []
    for cost, transitions in zip(state_costs, transition_costs, strict=True):
        path_costs = total + transitions
        backpointers.append(path_costs.argmin(axis=1))
        total = path_costs.min(axis=1) + cost
    path = [int(total.argmin())]
    for backpointer in backpointers[:0:-1]:
        path.append(backpointer[path[-1]])
    return path[::-1]


def _remove_drift(estimates: pd.DataFrame, jump_days: pd.Index) -> pd.DataFrame:
    """Subtract the linear clock drift, which across a gap would look like a jump."""
    elapsed = (estimates["day"] - estimates["day"].min()).dt.days
    group_keys = [estimates["estimator"], jump_days.searchsorted(estimates["day"], side="right")]
    rates = estimates["offset"].groupby(group_keys).diff(_WINDOW_DAYS) / elapsed.groupby(
        group_keys
    ).diff(_WINDOW_DAYS)
    if rates.count() < _WINDOW_DAYS:
        return estimates
    return estimates.assign(offset=estimates["offset"] - rates.median() * elapsed)


def _compute_median_offset(estimates: pd.DataFrame) -> float:
    """Return the inverse-variance weighted median of the offsets."""
    weights = (estimates["std"] + estimates["tolerance"]).to_numpy(float) ** -2
    return float(np.quantile(estimates["offset"], 0.5, weights=weights, method="inverted_cdf"))


def _estimate_jump_size(estimates: pd.DataFrame, before: pd.Index, after: pd.Index) -> float:
    """Return the jump in minutes. Differences are taken per estimator, to cancel its bias."""
    steps, weights = [], []
    for _, days in estimates.groupby("estimator"):
        sides = [days[days["day"].isin(side)] for side in (before, after)]
        if all(len(side) for side in sides):
            steps.append(_compute_median_offset(sides[1]) - _compute_median_offset(sides[0]))
            precisions = [((side["std"] + side["tolerance"]) ** -2).sum() for side in sides]
            weights.append(1 / sum(1 / precision for precision in precisions))
    if not steps:
        return 0.0
    size = float(np.average(steps, weights=weights))
    rounded = _ROUNDING_STEP * round(size / _ROUNDING_STEP)
    return float(rounded if abs(size - rounded) <= _ROUNDING_TOLERANCE else round(size))


def _locate_jump(
    log: Log, day_before: pd.Timestamp, day_after: pd.Timestamp, size: float
) -> pd.Timestamp:
    """Return the time of a jump between `day_before` and `day_after`.

    Skipped or repeated timestamps leave a gap of the jump's length. Without such a gap, the jump is
    dated to the solar midnight that starts `day_after`.
    """
    longitude_offset = log.rig.site.longitude / 360 * DAY
    earliest, midnight = (day.timestamp() - longitude_offset for day in (day_before, day_after))
    step, ends = compute_median_step(log.seconds), log.seconds[1:]
    is_matching_gap = abs(np.diff(log.seconds) - step - abs(size) * 60) <= min(step, abs(size) * 30)
    candidates = ends[is_matching_gap & (ends > earliest - 2 * DAY) & (ends < midnight + 3 * DAY)]
    jump_time = candidates[abs(candidates - midnight).argmin()] if len(candidates) else midnight
    return log.table.index[log.seconds.searchsorted(jump_time)]


def _describe_jump(log: Log, day_before: pd.Timestamp, day_after: pd.Timestamp, size: float) -> str:
    note = f"The timestamps jump {abs(size):.0f} minutes {'ahead' if size > 0 else 'back'}."
    if (day_after - day_before).days > _DATE_TOLERANCE_DAYS:
        note += f" It occurred between {day_before:%Y-%m-%d} and {day_after:%Y-%m-%d}."
    if len(log.rig.logs) > 1:
        note += " This is the clock of the log with the irradiance. Check the other logs' too."
    if abs(size) == 60:
        note += " If the logger follows summer time, set `timezone` to the site's zone."
    return note


def _set_jump_end(jump: Change, later_jumps: list[Change]) -> Change:
    remaining = jump.size
    for other in later_jumps:
        remaining += other.size
        if abs(remaining) < _MIN_JUMP_MINUTES:
            return replace(jump, end=other.start)
    return jump


def correct_clock_jumps(log: Log, jumps: list[Change]) -> Log:
    """Return the log on the clock of the segment that is closest to solar time.

    Solar angles and the columns derived from them are recomputed. Measured values are unchanged.
    """
    if not jumps:
        return log
    minutes_ahead = np.zeros(len(log.table))
    for jump in jumps:
        minutes_ahead[log.table.index >= jump.start] += jump.size
    return shift_timestamps(log, minutes_ahead - _find_reference_offset(log, minutes_ahead))


def shift_timestamps(log: Log, minutes_ahead: Array) -> Log:
    """Move each row `minutes_ahead` earlier, and recompute the solar columns."""
    table = _replace_timestamps(log.table, log.seconds - minutes_ahead * 60)
    stale = [name for name in log.report.derived if name in table and name != "mass_flow"]
    table = table.drop(columns=stale)
    add_irradiance(table, log.rig)
    return replace(log, table=table[log.table.columns])


def _find_reference_offset(log: Log, minutes_ahead: Array) -> float:
    """Return the value of `minutes_ahead` whose segment is closest to solar time."""
    estimates = _estimate_daily_offsets(log)
    by_day = pd.Series(minutes_ahead).groupby(log.days).median()
    segments = estimates.groupby(by_day[estimates["day"]].to_numpy())
    errors = {
        offset: abs(_compute_median_offset(days))
        for offset, days in segments
        if offset in minutes_ahead
    }
    return min(errors, key=errors.__getitem__, default=0.0)


def _replace_timestamps(table: pd.DataFrame, seconds: Array) -> pd.DataFrame:
    """Reindex the rows to `seconds`. Where two segments overlap, the earlier one is kept."""
    is_increasing = seconds > np.maximum.accumulate(np.append(-np.inf, seconds[:-1]))
    shifted = table[is_increasing].set_axis(to_utc_index(seconds[is_increasing]))
    if METERED_HEAT in table:  # The metered heat of dropped rows is preserved.
        amounts = table[METERED_HEAT].groupby(is_increasing.cumsum()).sum(min_count=1)
        shifted[METERED_HEAT] = amounts.to_numpy()
    return shifted

"""Assessment of a solar controller's log: clock correction, statistics and symptoms."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.clock import decode_viterbi, shift_timestamps
from collectorlab.diagnostics.symptoms import (
    DARK_ELEVATION,
    FAULT,
    STAGNATION_TEMP,
    TEMPERATURE_SENSORS,
    Symptom,
    build_controller_samples,
    detect_broken_sensors,
    detect_idle_pump,
    detect_night_pumping,
    detect_no_flow,
    detect_short_cycling,
    detect_stagnation,
    detect_tank_overheating,
    detect_thermosiphon,
    drop_faulty_readings,
    mask_pump_starts,
)
from collectorlab.diagnostics.totals import Coverage
from collectorlab.errors import NotEnoughData
from collectorlab.logs.derived import compute_collector_geometry
from collectorlab.logs.log import Log
from collectorlab.logs.time_axis import compute_median_step
from collectorlab.physics.common import HOUR, Array

_GRID_STEP, _SAMPLES_PER_HOUR = "10min", 6
# The window around a peak includes part of both nights.
_HALF_WINDOW_SAMPLES = 11 * _SAMPLES_PER_HOUR
_MIN_PEAK_RISE = 25.0  # K above the night minimum, more than the air's daily range.
_WARM_PERIOD_RISE = 15.0  # K above the night minimum, reached before the pump starts.
# K above the night minimum; the fraction of full sun that causes it.
_ONSET_RISE, _ONSET_IRRADIANCE = 8.0, 0.08
_MIN_WARM_HOURS = 4.0  # A shorter period reflects a gap in the clouds.
_NIGHT_IRRADIANCE = 0.01  # Of a full sun.
_THERMAL_LAG_HOURS = 0.6  # From the collector's heat capacity and the warmer afternoon.

_MIN_DAY_COUNT = 2
_OFFSETS = np.arange(-12, 12, 1 / 12)  # Hours by which the clock may be ahead.
# A day's cost is its error in hours, capped so that a single day cannot justify a jump.
_MAX_DAILY_COST = 1.0
# Clouds cannot cause such an error, so it costs more.
_GROSS_ERROR_HOURS, _GROSS_ERROR_COST = 4.0, 1.5
_JUMP_COST, _JUMP_COST_AT_GAP = 3.5, 1.2  # A gap of the jump's length is evidence for it.
_MAX_DRIFT_RATE, _DRIFT_COST = 0.09, 8.0  # Hours per day, and cost per hour, of seasonal drift.
_GAP_TOLERANCE = 0.3  # Hours.
_MAX_CONTINUOUS_CHANGE = 2.0  # K from one sample to the next.
_WINDOW_DAYS = 15  # Sunny days, on each side of a jump, that determine its size.
_MIN_JUMP_HOURS = 0.6  # Hours.
MIN_CLOCK_ERROR_HOURS = 1.5  # Shade or a wrong azimuth can cause a smaller offset.


def _estimate_daily_offsets(log: Log) -> pd.DataFrame:
    """Return `start`, `end` and clock offsets in hours for each warm period of the absorber.

    One offset comes from the period's midpoint, and one from its onset, which neither pump nor tank
    affects. Periods are detected independently of the clock, so offsets span ±12 hours.
    """
    from scipy.signal import find_peaks  # Slow to import, and a plant's report does not need it.

    absorber = log.table["temp_absorber"].resample(_GRID_STEP).mean().interpolate(limit=3)
    absorber = absorber.rolling(3, center=True).median()
    values, times = absorber.to_numpy(), pd.DatetimeIndex(absorber.index)
    peaks, _ = find_peaks(np.nan_to_num(values, nan=-99.0), distance=16 * _SAMPLES_PER_HOUR)
    edges = [edge for peak in peaks if (edge := _find_warm_period(values, peak))]
    onsets, starts, ends = np.array(edges, float).reshape(-1, 3).T
    starts, ends, irradiance = (
        starts.astype(int),
        ends.astype(int),
        _compute_clear_sky_profile(log, times),
    )
    offsets = [
        _compute_midpoint_offset(irradiance, *pair) for pair in zip(starts, ends, strict=True)
    ]
    days = pd.DataFrame(
        {"start": times[starts], "end": times[ends], "midpoint_offset": np.array(offsets, float)}
    )
    return days.assign(onset_offset=_compute_onset_offsets(irradiance, onsets)).fillna(
        {"onset_offset": days["midpoint_offset"]}
    )


def _find_warm_period(values: Array, peak: int) -> tuple[float, int, int] | None:
    """Return the indices of the onset, start and end of the warm period around `peak`."""
    before, after = (
        values[max(peak - _HALF_WINDOW_SAMPLES, 0) : peak + 1][::-1],
        values[peak : peak + _HALF_WINDOW_SAMPLES],
    )
    if min(len(before), len(after)) < _HALF_WINDOW_SAMPLES / 2 or np.isnan([*before, *after]).any():
        return None
    floor = max(before.min(), after.min())
    if values[peak] - floor < _MIN_PEAK_RISE:
        return None
    samples_before, samples_after = (
        _find_last_above(side, floor + _WARM_PERIOD_RISE) for side in (before, after)
    )
    threshold = before.min() + _ONSET_RISE
    rise = _find_last_above(before, threshold)
    onset = peak - rise - (before[rise] - threshold) / (before[rise] - before[rise + 1])
    return (
        (onset, peak - samples_before, peak + samples_after)
        if samples_before + samples_after >= _MIN_WARM_HOURS * _SAMPLES_PER_HOUR
        else None
    )


def _find_last_above(side: Array, threshold: float) -> int:
    return int(np.flatnonzero(side[: side.argmin()] > threshold)[-1])


def _compute_onset_offsets(irradiance: Array, onsets: Array) -> Array:
    """Return the hours from the nearest clear-sky onset to each observed onset."""
    threshold = min(_ONSET_IRRADIANCE, np.quantile(irradiance, 0.85))
    indices = np.flatnonzero((irradiance[:-1] < threshold) & (irradiance[1:] >= threshold))
    if not len(indices):
        return np.full(len(onsets), np.nan)
    sunrises = indices + (threshold - irradiance[indices]) / (
        irradiance[indices + 1] - irradiance[indices]
    )
    nearest = sunrises[abs(onsets[:, None] - sunrises).argmin(axis=1)]
    return (onsets - nearest) / _SAMPLES_PER_HOUR


def _compute_clear_sky_profile(log: Log, times: pd.DatetimeIndex) -> Array:
    """Return the relative clear-sky irradiance on the collector: attenuated beam plus diffuse."""
    plane = compute_collector_geometry(log.rig, times + pd.Timedelta(_GRID_STEP) / 2)
    cos_zenith, cos_aoi = np.cos(np.radians(plane.zenith)).clip(0.01), np.cos(np.radians(plane.aoi))
    return 0.7 ** (cos_zenith**-0.678) * cos_aoi.clip(0) + 0.15 * cos_zenith


def _compute_midpoint_offset(irradiance: Array, start: int, end: int) -> float:
    """Return the hours from the brightest clear-sky period of equal length to a warm period."""
    middle, half_day = (start + end) // 2, 12 * _SAMPLES_PER_HOUR
    indices = np.arange(middle - half_day, middle + half_day)
    indices = indices + 2 * half_day * ((indices < 0) * 1 - (indices >= len(irradiance)))
    day = irradiance[indices.clip(0, len(irradiance) - 1)]
    brightest = indices[(day >= np.sort(day)[::-1][end - start]) & (day > _NIGHT_IRRADIANCE)]
    phase = np.exp(2j * np.pi * ((start + end) / 2 - brightest) / (2 * half_day)).sum()
    return float(np.angle(phase) / (2 * np.pi) * 24 - _THERMAL_LAG_HOURS)


@dataclass(frozen=True)
class ControllerClock:
    """The initial clock error in hours `ahead`, the `jumps`, and the daily estimates.

    `residual_offset` is the offset in hours that remains after correction. Each of the
    `uncertain_periods`, in corrected time, contains a large jump whose exact time is unknown.
    """

    ahead: float
    jumps: list[Change]
    residual_offset: float
    days: pd.DataFrame
    uncertain_periods: list[tuple[pd.Timestamp, pd.Timestamp]]

    def compute_offsets(self, timestamps: pd.Series) -> Array:
        return self.ahead + _accumulate_jumps(timestamps, self.jumps)

    def correct_timestamp(self, timestamp: pd.Timestamp) -> pd.Timestamp:
        return timestamp - pd.Timedelta(hours=self.compute_offsets(pd.Series([timestamp]))[0])

    def as_dicts(self, start: pd.Timestamp, end: pd.Timestamp) -> list[dict[str, Any]]:
        """Return the initial error and each jump as JSON records, with `hours` ahead."""
        errors = [("offset", start, self.ahead)] if self.ahead else []
        errors += [
            ("jump", self.correct_timestamp(jump.start), jump.size / 60) for jump in self.jumps
        ]
        common_fields = {
            "kind": "clock",
            "verdict": "fault",
            "column": None,
            "end": end.isoformat(),
        }
        return [
            common_fields | {"cause": cause, "start": time.isoformat(), "days": [], "hours": hours}
            for cause, time, hours in errors
        ]

    def correct_log(self, log: Log) -> Log:
        """Return the log with corrected timestamps."""
        if not (self.ahead or self.jumps):
            return log
        return shift_timestamps(log, 60 * self.compute_offsets(log.table.index.to_series()))


def _estimate_clock(log: Log) -> ControllerClock:
    """Estimate the clock's error and jumps from the absorber temperature on sunny days."""
    days = _estimate_daily_offsets(log) if log.has("temp_absorber") else pd.DataFrame()
    if len(days) < _MIN_DAY_COUNT:
        raise NotEnoughData(
            f"The clock cannot be checked against the sun, because that takes the absorber's "
            f"temperature through {_MIN_DAY_COUNT} sunny days, and the log has {len(days)}."
        )
    # The reader sets conflicting duplicate timestamps to NaN, which also leaves a gap.
    end, log = log.table.index[-1], log.select(log.table["temp_absorber"].notna())
    jumps, uncertain_periods = [], []
    for before, after in pairwise(_split_at_jumps(days, _list_gaps_by_day(log, days))):
        if size := _estimate_jump_size(before[-_WINDOW_DAYS:], after[:_WINDOW_DAYS]):
            jump, periods = _locate_jump(log, before, after, size)
            jumps.append(replace(jump, end=end))
            uncertain_periods += periods
    cumulative_jumps = _accumulate_jumps(days["start"], jumps)
    offset = _combine_offsets(
        days["midpoint_offset"] - cumulative_jumps, days["onset_offset"] - cumulative_jumps
    )
    ahead = _estimate_initial_error(offset, cumulative_jumps)
    clock = ControllerClock(ahead, jumps, float(_wrap_hours(offset - ahead)), days, [])
    return replace(
        clock,
        uncertain_periods=[
            (clock.correct_timestamp(start), clock.correct_timestamp(end))
            for start, end in uncertain_periods
        ],
    )


def _wrap_hours(hours: Array | pd.Series | float) -> Array:
    return (np.asarray(hours) + 12) % 24 - 12


def _compute_circular_quantile(offsets: pd.Series, quantile: float = 0.25) -> float:
    """Return a quantile of `offsets` modulo 24 hours.

    The default is low, because evening pump overrun can only delay a warm period.
    """
    mean = np.angle(np.exp(2j * np.pi * offsets.to_numpy() / 24).sum()) * 24 / (2 * np.pi)
    return float(_wrap_hours(mean + np.quantile(_wrap_hours(offsets - mean), quantile)))


def _estimate_jump_size(before: pd.DataFrame, after: pd.DataFrame) -> float:
    """Return a jump in hours, or 0 unless the onset and midpoint offsets both show it."""
    midpoint_shift = float(
        _wrap_hours(
            _compute_circular_quantile(after["midpoint_offset"])
            - _compute_circular_quantile(before["midpoint_offset"])
        )
    )
    onset_shift = _compute_circular_quantile(
        after["onset_offset"], 0.4
    ) - _compute_circular_quantile(before["onset_offset"], 0.4)
    disagreement = float(_wrap_hours(onset_shift - midpoint_shift))
    size = midpoint_shift + disagreement / 2
    is_consistent = abs(size) - abs(disagreement) / 2 >= _MIN_JUMP_HOURS / 2
    # Over weeks without a sunny day, the season also shifts the offsets.
    weeks = (after["start"].iloc[0] - before["end"].iloc[-1]).days / 7
    return (
        size
        if is_consistent and abs(size) >= min(_MIN_JUMP_HOURS + weeks / 2, _GROSS_ERROR_HOURS)
        else 0.0
    )


def _accumulate_jumps(times: pd.Series, jumps: list[Change]) -> Array:
    """Return the sum of the jumps, in hours, up to each time."""
    added = (jump.size / 60 * (times >= jump.start).to_numpy() for jump in jumps)
    return sum(added, np.zeros(len(times)))


def _combine_offsets(midpoint_offsets: pd.Series, onset_offsets: pd.Series) -> float:
    """Return the clock offset in hours. Onsets limit it, since night pumping biases midpoints."""
    midpoint_offset = _compute_circular_quantile(midpoint_offsets)
    return midpoint_offset - max(
        float(_wrap_hours(midpoint_offset - _compute_circular_quantile(onset_offsets, 0.4)))
        - _MIN_JUMP_HOURS,
        0,
    )


def _estimate_initial_error(initial_offset: float, cumulative_jumps: Array) -> float:
    """Return the first segment's error, taking a segment close to solar time as correct."""
    best = float(
        min(
            pd.unique(np.append(0, cumulative_jumps)),
            key=lambda jump: abs(_wrap_hours(initial_offset + jump)),
        )
    )
    if abs(_wrap_hours(initial_offset + best)) < MIN_CLOCK_ERROR_HOURS:
        return 0.0 - best
    # An a.m./p.m. error is far more likely than an error of 11 hours.
    return (
        12.0 if abs(initial_offset) > 12 - MIN_CLOCK_ERROR_HOURS else float(round(initial_offset))
    )


def _list_gaps_by_day(log: Log, days: pd.DataFrame) -> list[Array]:
    """Return the lengths in hours of the timestamp gaps before each sunny day."""
    lengths = (np.diff(log.seconds) - compute_median_step(log.seconds)) / HOUR
    ends = log.table.index[1:][lengths >= _MIN_JUMP_HOURS]
    following = days["start"].searchsorted(ends)
    return [lengths[lengths >= _MIN_JUMP_HOURS][following == day] for day in range(len(days))]


def _compute_transition_costs(gaps: Array, elapsed_days: float) -> Array:
    """Return the matrix of transition costs between offsets over `elapsed_days`."""
    offset_change = _wrap_hours(_OFFSETS[:, None] - _OFFSETS)
    # A forward jump must leave a gap. A backward jump may overwrite earlier rows.
    is_feasible = (
        (offset_change < 0)
        | (offset_change > 12 - _GROSS_ERROR_HOURS / 2)
        | (offset_change <= gaps.max(initial=0) + _GAP_TOLERANCE)
    )
    costs = np.where(is_feasible, _JUMP_COST, np.inf)
    for gap in gaps[gaps < 24]:
        costs[abs(abs(offset_change) - abs(_wrap_hours(gap))) <= _GAP_TOLERANCE] = _JUMP_COST_AT_GAP
    return np.where(
        abs(offset_change) <= _MAX_DRIFT_RATE,
        _DRIFT_COST * abs(offset_change) / max(elapsed_days, 1),
        costs,
    )


def _split_at_jumps(days: pd.DataFrame, gaps: list[Array]) -> list[pd.DataFrame]:
    """Split `days` at the jumps of the minimum-cost offset path, by the Viterbi algorithm."""
    errors = abs(
        _wrap_hours(days[["midpoint_offset", "onset_offset"]].to_numpy()[:, :, None] - _OFFSETS)
    )
    costs = np.nanmean(
        errors.clip(max=_MAX_DAILY_COST) + _GROSS_ERROR_COST * (errors > _GROSS_ERROR_HOURS), axis=1
    )
    elapsed = days["start"].diff().dt.days.fillna(1)
    path = decode_viterbi(costs, map(_compute_transition_costs, gaps, elapsed, strict=True))
    steps = abs(_wrap_hours(np.diff(_OFFSETS[path])))
    return [part for _, part in days.groupby(np.append(0, steps > _MAX_DRIFT_RATE).cumsum())]


def _locate_jump(
    log: Log, before: pd.DataFrame, after: pd.DataFrame, size: float
) -> tuple[Change, list[tuple[pd.Timestamp, pd.Timestamp]]]:
    """Locate a jump at a timestamp gap of its length, or else at a temperature discontinuity."""
    is_large = abs(size) >= _GROSS_ERROR_HOURS / 2
    margin_days = 1 if is_large else 3  # Days on each side that weather may have misassigned.
    earliest, latest = (
        before["start"].iloc[-margin_days:].min(),
        after["end"].iloc[:margin_days].max(),
    )
    times = log.table.index
    indices = np.flatnonzero((times > earliest) & (times <= latest))
    gaps = (
        log.seconds[indices] - log.seconds[indices - 1] - compute_median_step(log.seconds)
    ) / HOUR
    mismatch = abs(abs(_wrap_hours(gaps)) - abs(_wrap_hours(size)))
    gap_errors = np.where((gaps >= _MIN_JUMP_HOURS) & (gaps < 24), mismatch, np.inf)
    if is_dated := gap_errors.min() <= 0.5 + 0.5 * is_large:
        jump_index, gap = indices[gap_errors.argmin()], round(4 * gaps[gap_errors.argmin()]) / 4
        # Solar time is ambiguous at ±12 hours, but readings are continuous after a forward jump.
        discontinuity = (
            log.table.filter(TEMPERATURE_SENSORS)
            .iloc[jump_index - 1 : jump_index + 1]
            .diff()
            .abs()
            .median(axis=None)
        )
        is_ahead = (
            discontinuity < _MAX_CONTINUOUS_CHANGE
            if abs(size) > 12 - _GROSS_ERROR_HOURS / 2
            else _wrap_hours(gap) * size > 0
        )
        size = gap if is_ahead else -gap
    else:
        jump_index = (
            _find_discontinuity(log, indices)
            if is_large
            else times.searchsorted(after["start"].iloc[0])
        )
        size = round(size)
        # Such a forward jump would leave a gap.
        size -= 24 * (size > gaps.max() + _GROSS_ERROR_HOURS / 2)
    jump = Change(
        "clock", times[jump_index], times[-1], 60 * float(size), note=_describe_jump(size)
    )
    if is_dated:
        return jump, []
    note = f" It occurred between {earliest:%Y-%m-%d} and {latest:%Y-%m-%d}."
    return replace(jump, note=jump.note + note), [(earliest, latest)] if is_large else []


def _find_discontinuity(log: Log, indices: Array) -> int:
    """Return the index with the largest combined temperature discontinuity."""
    temperatures = log.table.filter(TEMPERATURE_SENSORS).iloc[indices[0] - 1 : indices[-1] + 1]
    differences = temperatures.diff().abs().iloc[1:]
    return int(indices[np.log1p(differences).sum(axis="columns").argmax()])


def _describe_jump(size: float) -> str:
    note = f"The timestamps jump {abs(size):g} h {'ahead' if size > 0 else 'back'}."
    if abs(size) == 1:
        note += " If the controller follows summer time, set `timezone` to the site's zone."
    return note


@dataclass(frozen=True)
class ControllerOperation:
    """The clock-corrected `log`, its valid `samples`, and the results derived from them.

    `clock` is the reason, if the clock could not be checked.
    """

    log: Log
    samples: pd.DataFrame
    clock: ControllerClock | str
    signs: list[Symptom]
    counts: dict[str, float | None]

    @cached_property
    def periods(self) -> dict[str, Coverage | None]:
        """The coverage of each of the `counts`, which is that of its own sensor."""
        samples = self.samples
        periods: dict[str, Coverage | None] = {}
        for is_valid, names in [
            (samples["on"] | samples["off"], ("pump_hours", "starts", "night_pump_hours")),
            (samples["absorber"].notna(), ("stagnation_days", "stagnation_hours", "absorber_peak")),
            (samples["top"].notna(), ("tank_peak",)),
        ]:
            rows = self.log.table.index.isin(samples.index[is_valid])
            periods |= dict.fromkeys(names, Coverage.from_mask(self.log, rows))
        return periods

    def list_findings(self) -> list[dict[str, Any]]:
        """Return each episode of each symptom, and each clock error, sorted by start."""
        episodes = [episode for symptom in self.signs for episode in symptom.as_dicts()]
        if isinstance(self.clock, ControllerClock):
            episodes += self.clock.as_dicts(*self.samples.index[[0, -1]])
        return sorted(episodes, key=lambda episode: episode["start"])


def assess_controller(log: Log) -> ControllerOperation:
    """Correct the clock, on which day and night depend, and then detect the symptoms."""
    clock: ControllerClock | str
    try:
        clock = _estimate_clock(drop_faulty_readings(log))
        log = clock.correct_log(log)
    except NotEnoughData as reason:
        clock = str(reason)
    symptoms, samples = (
        detect_broken_sensors(log),
        build_controller_samples(drop_faulty_readings(log)),
    )
    masked_samples = samples.copy()
    for start, end in clock.uncertain_periods if isinstance(clock, ControllerClock) else []:
        masked_samples.loc[start:end, "elevation"] = float("nan")  # Neither day nor night.
    return ControllerOperation(
        log,
        samples,
        clock,
        _detect_symptoms(masked_samples) + symptoms,
        _compute_operating_statistics(samples),
    )


def _detect_symptoms(samples: pd.DataFrame) -> list[Symptom]:
    no_flow_symptoms = detect_no_flow(samples)
    stagnant = detect_stagnation(
        samples, _mask_symptom_days(samples, [s for s in no_flow_symptoms if s.verdict == FAULT])
    )
    return [
        *no_flow_symptoms,
        *stagnant,
        *detect_idle_pump(samples, _mask_symptom_days(samples, no_flow_symptoms + stagnant)),
        *detect_tank_overheating(samples),
        *detect_thermosiphon(samples),
        *detect_night_pumping(samples),
        *detect_short_cycling(samples),
    ]


def _mask_symptom_days(samples: pd.DataFrame, symptoms: list[Symptom]) -> pd.Series:
    return samples["day"].isin([day for symptom in symptoms for day in symptom.days.index])


def _compute_operating_statistics(samples: pd.DataFrame) -> dict[str, float | None]:
    """Return pump and stagnation statistics, with None where the sensor is absent."""
    hours, on, stagnant = samples["hours"], samples["on"], samples["absorber"] > STAGNATION_TEMP
    has_pump, has_absorber = (on | samples["off"]).any(), samples["absorber"].notna().any()
    dark = samples["elevation"] < DARK_ELEVATION
    return {
        "pump_hours": float(hours[on].sum()) if has_pump else None,
        "starts": int(mask_pump_starts(samples).sum()) if has_pump else None,
        "night_pump_hours": float(hours[on & dark].sum()) if has_pump else None,
        "stagnation_days": samples["day"][stagnant].nunique() if has_absorber else None,
        "stagnation_hours": float(hours[stagnant].sum()) if has_absorber else None,
        "absorber_peak": float(samples["absorber"].max()) if has_absorber else None,
        "tank_peak": float(samples["top"].max()) if samples["top"].notna().any() else None,
    }

"""Convert meter totals and per-row amounts to rates, across resets and rollovers."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic
from collectorlab.logs.quality_report import QualityRecorder
from collectorlab.logs.time_axis import (
    compute_interval_lengths,
    compute_median_step,
    compute_sample_durations,
    is_after_gap,
    to_unix_time,
    to_utc_index,
)
from collectorlab.physics.common import HOUR, Array
from collectorlab.schemas.rig import LogSource

_UNIT_CHANGES = {
    1e3: ("kWh", "MWh"),
    1e6: ("Wh", "MWh"),
    3.6: ("MJ", "kWh"),
    1e3 / 3.6: ("kWh", "GJ"),
    10.0: ("tenths", "whole units"),
    100.0: ("hundredths", "whole units"),
}
_UNIT_CHANGES |= {1 / factor: (new, old) for factor, (old, new) in _UNIT_CHANGES.items()}
_UNIT_FACTORS = np.array(list(_UNIT_CHANGES))
_MIN_READINGS_PER_UNIT = 3  # Fewer are a glitch.

_JUMP_FACTOR = 10  # Multiple of the maximum rate above which a step is a jump of the reading.
_PLAUSIBLE_FACTOR = 2  # Multiple of the maximum rate allowed across a rollover or a reset.
_MAX_INTERVAL_RATIO = 3  # An interval this much longer than its neighbours is a standstill.
_MAX_IRRADIANCE, _MAX_SPECIFIC_FLOW = 1500.0, 0.1  # W/m² and kg/(s m²).
METERED_HEAT = "metered_heat"  # Wh/m² that a heat meter counted around each row, gaps included.


class _Increments(NamedTuple):
    """The `amounts` counted between successive Unix times `seconds`; NaN where unknown."""

    seconds: Array
    amounts: Array

    def sum_between(self, start: Array, end: Array) -> Array:
        """Return the amount between each start and end."""
        return self._integrate(np.nan_to_num(self.amounts), start, end)

    def compute_mean_rate(self, start: Array, end: Array) -> Array:
        """Return the mean rate from `start` to `end`, or NaN if under 40 % of it is valid."""
        is_valid = ~np.isnan(self.amounts)
        amount = self._integrate(np.where(is_valid, self.amounts, 0), start, end)
        valid_time = self._integrate(np.where(is_valid, np.diff(self.seconds), 0), start, end)
        return amount / np.where(valid_time >= 0.4 * (end - start), valid_time, np.nan)

    def _integrate(self, amounts: Array, start: Array, end: Array) -> Array:
        total = np.append(0, amounts.cumsum())
        return np.interp(end, self.seconds, total) - np.interp(start, self.seconds, total)


def flag_counter_glitches(seconds: Array, readings: Array) -> Array:
    """Mask the readings where a total jumps, as to 0, and returns at its next change."""
    steps, max_increment = np.diff(readings), _estimate_max_increment(seconds, readings)
    changes = np.flatnonzero(steps)
    jumps, returns = changes[:-1], changes[1:]
    jumped = _is_large_drop(readings, max_increment)[jumps] | (
        steps[jumps] > _JUMP_FACTOR * max_increment[jumps]
    )
    gained = readings[returns + 1] - readings[jumps]
    returned = (steps[jumps] * steps[returns] < 0) & (gained >= 0)
    returned &= (steps[jumps] < 0) | (gained < steps[jumps] / 2)
    glitch = np.zeros(len(readings), bool)
    for start, end in zip(jumps[jumped & returned], returns[jumped & returned], strict=True):
        if not glitch[start]:
            glitch[start + 1 : end + 1] = True
    return glitch


def compute_meter_rates(
    logged: pd.Series,
    source: LogSource,
    index: pd.Index,
    area: float,
    held: bool,
    recorder: QualityRecorder,
) -> dict[str, Array]:
    """Return a meter's rate at each row of `index`, and for heat also `METERED_HEAT`."""
    name, row_times = str(logged.name), to_unix_time(index)
    spec = source.columns[name]
    valid = logged[np.isfinite(logged)]
    seconds, readings = to_unix_time(valid.index), valid.to_numpy()
    if len(seconds) < 2:
        return {name: np.full(len(row_times), np.nan)}
    unit, linear = spec.resolve_unit(name), spec.calibration.linear if spec.calibration else None
    scale = unit.scale / (area if unit.kind == "power" else 1)
    if spec.logged == "total":
        total_scale = scale * (abs(linear.slope) or 1 if linear else 1)
        max_rate = _get_max_rate(unit.kind, area) / total_scale
        readings = _normalize_total_unit(seconds, readings, max_rate, name, recorder)
        increments = _build_increments_from_total(seconds, readings, name, recorder)
    else:
        increments = _build_increments_from_amounts(seconds, readings, source.stamp)
    amounts = increments.amounts
    if linear:
        amounts = linear.slope * amounts + (linear.offset if spec.logged == "per_row" else 0)
    increments = _Increments(increments.seconds, amounts * scale)
    if held and spec.logged == "total":
        rate = _compute_held_rate(increments, row_times)
    else:
        rate = _compute_sampled_rate(increments, row_times, name, recorder)
    columns = {name: rate}
    if name == "heat":
        step = compute_median_step(row_times)
        edges = np.concatenate(
            [row_times[:1] - step, (row_times[1:] + row_times[:-1]) / 2, row_times[-1:] + step]
        )
        if recorder.log > 1:  # The meter may have run for longer than the first log.
            edges[[0, -1]] += [step / 2, -step / 2]
        counted = increments.sum_between(edges[:-1], edges[1:]) / HOUR
        columns[METERED_HEAT] = np.where((counted == 0) & np.isnan(rate), np.nan, counted)
    return columns


def _normalize_total_unit(
    seconds: Array, readings: Array, max_rate: float, name: str, recorder: QualityRecorder
) -> Array:
    """Convert a total that changes unit, as from kWh to MWh, to the rig's unit."""
    changes = _detect_unit_changes(seconds, readings)
    if not changes:
        return readings
    scales = np.ones(len(readings))
    for row, factor in changes.items():
        scales[row:] *= factor
    # The segment in the rig's unit is the one whose rate is plausible for `max_rate`.
    rate = _estimate_upper_quartile_rate(seconds, readings * scales)
    plausible_scales = [
        scale for scale in np.unique(scales) if max_rate / 100 < rate / scale <= max_rate
    ]
    rig_scale = plausible_scales[0] if plausible_scales and 1 not in plausible_scales else 1.0
    row, factor = next(iter(changes.items()))
    message = (
        f"{name}: the total seems to change its unit at {to_utc_index(seconds[[row]])[0]}, "
        f"from {readings[row - 1]:.10g} to {readings[row]:.10g}, as from "
        f"{' to '.join(_UNIT_CHANGES[factor])}. The rig's `unit` is taken to hold "
        f"{'before' if rig_scale == 1 else 'after'} that, and the other readings are converted."
    )
    summary = "A meter's unit changes within the log; its readings are converted."
    recorder.warn(Diagnostic("meter_unit_change", message, summary, columns=(name,)))
    return readings * scales / rig_scale


def _detect_unit_changes(seconds: Array, readings: Array) -> dict[int, float]:
    """Return the factor at each row where the total and its rate both change by a unit ratio."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = readings[:-1] / readings[1:]
    candidates = {}
    jumps = (ratios > 0) & np.isfinite(ratios) & ((ratios > 3) | (ratios < 0.3))
    for row in map(int, np.flatnonzero(jumps)):
        factor = _UNIT_FACTORS[abs(np.log(_UNIT_FACTORS / ratios[row])).argmin()]
        growth = factor / ratios[row]
        if 0.98 < growth < (1.25 if abs(np.log10(factor)) > 2.9 else 1.02):
            candidates[row + 1] = float(factor)
    edges, changes = [0, *candidates, len(readings)], {}
    for start, row, end in zip(edges, edges[1:], edges[2:], strict=False):
        rate_before, rate_after = (
            _estimate_upper_quartile_rate(seconds[a:b], readings[a:b])
            for a, b in [(start, row), (row, end)]
        )
        factor = candidates[row]
        if rate_before and rate_after:
            agrees = abs(np.log(rate_after * factor / rate_before)) < abs(
                np.log(rate_after / rate_before)
            )
        else:
            agrees = abs(readings[row] * factor / readings[row - 1] - 1) < 0.002
        if agrees and min(row - start, end - row) >= _MIN_READINGS_PER_UNIT:
            changes[row] = factor
    return changes


def _estimate_upper_quartile_rate(seconds: Array, readings: Array) -> float:
    """Return the upper quartile of the positive rates between changes, or 0 if none."""
    changed = np.diff(readings, prepend=np.nan) != 0
    rates = np.diff(readings[changed]) / np.diff(seconds[changed])
    return float(np.quantile(rates[rates > 0], 0.75)) if (rates > 0).any() else 0.0


def _build_increments_from_amounts(
    seconds: Array, amounts: Array, label_position: str | None
) -> _Increments:
    """Build increments from per-row amounts, by default labelled at the interval's end."""
    widths = compute_interval_lengths(seconds, label_position or "end")
    starts = {"start": seconds, "instant": seconds - widths / 2}.get(
        label_position or "", seconds - widths
    )
    ends = starts + widths
    # An interval that starts slightly late is contiguous with the previous one.
    is_contiguous = np.append(False, starts[1:] - ends[:-1] < widths[1:] / 2)
    edges = np.column_stack([np.where(is_contiguous, np.nan, starts), ends]).ravel()
    interleaved = np.column_stack([np.full(len(amounts), np.nan), amounts]).ravel()
    is_edge = ~np.isnan(edges)
    return _Increments(edges[is_edge], interleaved[is_edge][1:])


def _build_increments_from_total(
    seconds: Array, readings: Array, name: str, recorder: QualityRecorder
) -> _Increments:
    """Difference a running total, handling glitches, rollovers, resets and replacements."""
    is_valid = ~flag_counter_glitches(seconds, readings)
    reason = f"{name}: readings left out, since the total jumps and returns"
    _record_events(recorder, seconds, ~is_valid, reason)
    seconds, readings = seconds[is_valid], readings[is_valid]
    amounts, before, after = np.diff(readings), readings[:-1], readings[1:]
    max_increment = _estimate_max_increment(seconds, readings)
    is_drop = _is_large_drop(readings, max_increment)
    rollover_amounts = _get_rollover_modulus(before) - before + after
    is_rollover = is_drop & (rollover_amounts <= _PLAUSIBLE_FACTOR * max_increment)
    is_rollover &= before > _JUMP_FACTOR * max_increment
    max_after_reset = _PLAUSIBLE_FACTOR * _estimate_max_row_increment(seconds, readings)
    is_reset = is_drop & ~is_rollover & (after >= 0) & (after <= max_after_reset)
    is_replacement = (is_drop & ~is_rollover & ~is_reset) | (amounts > _JUMP_FACTOR * max_increment)
    for mask, reason in [
        (is_rollover, "roll-overs of the total, counted through"),
        (is_reset, "resets of the total, counted on from zero"),
        (is_replacement, "jumps of the total, as of a new meter; left out"),
    ]:
        _record_events(recorder, seconds[1:], mask, f"{name}: {reason}")
    amounts = np.select(
        [is_rollover, is_reset, is_replacement], [rollover_amounts, after, np.nan], amounts
    )
    if -amounts[amounts < 0].sum() > 0.5 * amounts[amounts > 0].sum():
        message = (
            f"{name} is `logged` as a total, but it falls about as much as it rises. If it is a "
            "rate, remove `logged`; if each row has its own amount, set `logged: per_row`."
        )
        summary = "A meter's running total falls about as much as it rises."
        recorder.warn(Diagnostic("total_not_monotonic", message, summary, columns=(name,)))
    return _Increments(seconds, amounts)


def _record_events(recorder: QualityRecorder, seconds: Array, mask: Array, reason: str) -> None:
    if mask.any():
        recorder.add("noted", mask.sum(), reason, str(to_utc_index(seconds[mask][:1])[0]))


def _estimate_max_increment(seconds: Array, readings: Array) -> Array:
    """Return each step's largest plausible increment since the reading last changed."""
    steps = np.diff(readings)
    changed_at = np.maximum.accumulate(np.where(steps != 0, seconds[1:], seconds[0]))
    time_since_change = seconds[1:] - np.append(seconds[0], changed_at[:-1])
    rising = steps > 0
    if not rising.any():
        return np.zeros(len(steps))
    max_rate = np.quantile(steps[rising] / time_since_change[rising], 0.9, method="lower")
    # A coarse meter may increment twice in quick succession at any rate.
    return np.maximum(max_rate * time_since_change, np.quantile(steps[rising], 0.5, method="lower"))


def _estimate_max_row_increment(seconds: Array, readings: Array) -> Array:
    """Return the largest plausible increment between consecutive rows."""
    steps, intervals = np.diff(readings), np.diff(seconds)
    rising = steps > 0
    if not rising.any():
        return np.zeros(len(steps))
    max_rate = np.quantile(steps[rising] / intervals[rising], 0.9, method="lower")
    return np.minimum(
        np.maximum(max_rate * intervals, np.median(steps[rising])),
        _estimate_max_increment(seconds, readings),
    )


def _is_large_drop(readings: Array, max_increment: Array) -> Array:
    """Mask the decreases too large to be the night loss that a net heat meter counts."""
    before, after = readings[:-1], readings[1:]
    halved = (after >= 0) & (after < before / 2)
    return halved | (before - after > max_increment)


def _get_rollover_modulus(readings: Array) -> Array:
    """Return each reading's next rollover value: a power of ten, 2**16 or 2**32."""
    modulus = 10 ** (np.floor(np.log10(np.maximum(readings, 1e-9))) + 1)
    for binary_modulus in (2.0**16, 2.0**32):
        modulus = np.where(readings < binary_modulus, np.minimum(modulus, binary_modulus), modulus)
    return modulus


def _is_coarse(increments: _Increments) -> bool:
    """Return whether over 20 % of the increments follow a row with no change."""
    increment_rows = np.flatnonzero(increments.amounts > 0)
    return len(increment_rows) > 2 and bool(np.mean(np.diff(increment_rows) > 1) > 0.2)


def _distribute_increments(increments: _Increments, latest_starts: Array) -> _Increments:
    """Distribute each increment back to the previous one, but not across a standstill.

    `latest_starts` holds the latest Unix time at which each interval's increment can have begun.
    """
    increment_rows = np.flatnonzero(increments.amounts != 0)
    if len(increment_rows) < 2:
        return increments
    ends = increments.seconds[increment_rows + 1]
    intervals = np.diff(ends, prepend=increments.seconds[0])
    neighbors = np.minimum(np.append(np.inf, intervals[:-1]), np.append(intervals[1:], np.inf))
    widths = np.where(intervals > _MAX_INTERVAL_RATIO * neighbors, neighbors, intervals)
    starts = np.maximum(np.minimum(ends - widths, latest_starts[increment_rows]), ends - intervals)
    seconds = np.unique(np.concatenate([increments.seconds[[0, -1]], starts, ends]))
    amounts = np.zeros(len(seconds) - 1)
    amounts[np.searchsorted(seconds, ends) - 1] = increments.amounts[increment_rows]
    return _Increments(seconds, amounts)


def _get_max_rate(kind: str, area: float) -> float:
    """Return an upper bound of the rate, in the clean table's unit."""
    return {
        "mass flow": _MAX_SPECIFIC_FLOW * area,
        "volume flow": _MAX_SPECIFIC_FLOW * area / 1e3,
    }.get(kind, _MAX_IRRADIANCE)


def _compute_held_rate(increments: _Increments, row_times: Array) -> Array:
    """Return the rate of a total logged on change, which is constant after its last row."""
    step = compute_median_step(row_times)
    smoothed = _distribute_increments(increments, increments.seconds[1:] - step)
    end = max(smoothed.seconds[-1], row_times[-1]) + step
    smoothed = _Increments(np.append(smoothed.seconds, end), np.append(smoothed.amounts, 0))
    return smoothed.compute_mean_rate(row_times - step / 2, row_times + step / 2)


def _compute_sampled_rate(
    increments: _Increments, row_times: Array, name: str, recorder: QualityRecorder
) -> Array:
    """Return the mean rate around each row, excluding the amounts counted in gaps."""
    intervals, meter_step = np.diff(increments.seconds), compute_median_step(increments.seconds)
    gaps = is_after_gap(increments.seconds)[1:] & (intervals > 2.5 * meter_step)
    if (bridged := gaps & (increments.amounts > 0)).any():
        consequence = (
            "counts in the log's heat, but in no row's" if name == "heat" else "is in no row"
        )
        first_time = to_utc_index(increments.seconds[:-1][bridged])[0]
        reason = f"{name}: gaps that the total bridges; their amount {consequence}"
        recorder.add("noted", bridged.sum(), reason, str(first_time))
    increments = _Increments(increments.seconds, np.where(gaps, np.nan, increments.amounts))
    if _is_coarse(increments):
        reason = f"{name}: steps of a coarse meter, each spread over the time that it took"
        recorder.add("noted", (increments.amounts > 0).sum(), reason)
        increments = _distribute_increments(increments, increments.seconds[:-1])
    half_width = np.maximum(compute_sample_durations(row_times), meter_step) / 2
    return increments.compute_mean_rate(row_times - half_width, row_times + half_width)

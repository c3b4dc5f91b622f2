"""Checks of individual sensors: stuck, duplicated, interpolated, noisy, swapped or shifted."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic
from collectorlab.formatting import to_sentence_case
from collectorlab.logs.meters import METERED_HEAT
from collectorlab.logs.time_axis import compute_median_step
from collectorlab.logs.validation.context import (
    SENSOR_LABELS,
    TEMPERATURE_COLUMNS,
    ValidationContext,
    Violation,
)
from collectorlab.physics.common import DAY, HOUR, Array, find_runs

_MIN_JUMP = 2.5  # K, for the air or for an idle loop at night.
_MIN_OPERATING_JUMP = {"temp_in": 10, "temp_out": 5}  # K. A valve can step the inlet by less.
_JUMP_FACTOR = 5  # Times the largest change in the rows around it.
_NEIGHBOR_OFFSETS = np.array([-3, -2, -1, 1, 2, 3])
_MAX_JUMP_INTERVAL = HOUR / 4
_MIN_EXCURSION, _MAX_EXCURSION = HOUR, 45 * DAY  # A briefer excursion is a spike or an error value.
_MIN_JUMP_RECURRENCE = 30 * DAY  # More frequent jumps have a cause in the plant, such as a valve.
_MAX_JUMPS_BETWEEN = 20  # A scale error magnifies ordinary changes into jumps.
_RELATIVE_TOLERANCE = 0.12
_SCALE_ERRORS = (0.1, 10, 0.01, -1)  # A slipped decimal point, or a lost sign.
_SIGNIFICANT_OFFSET = 4  # K. A smaller offset requires both jumps to be non-physical.

# Maximum monitored hours at a constant value.
_STUCK_HOURS = {
    "temp_in": 2,
    "temp_out": 1,
    "temp_air": 2,
    "ghi": 1,
    "poa_global": 1,
    "mass_flow": 3,
}
_INTEGER_STUCK_HOURS = 6  # At 1 K resolution, a valid reading can be constant for hours.
_MIN_RUN_LENGTH = 4
_OUTLIER_RUN_FACTOR = 6  # Times the median daily longest run, which grows with coarse resolution.
# Zero irradiance this long is a night, whatever the clock.
_MIN_NIGHT, _MAX_NIGHT = 6 * HOUR, 20 * HOUR
# h and K. Measured temperatures are not linear for so long.
_LINEAR_HOURS, _LINEAR_TOLERANCE = 12, 0.01
_REPEATED_HOURS = 10
_NOISE_FACTOR, _MIN_NOISE = 8, 1.0  # Times the median change between rows; K.
_NOISY_HOURS = 5


def detect_swapped_sensors(context: ValidationContext) -> Iterator[Violation]:
    """Detect two temperature sensors that exchange their readings and later change back."""
    for name, other in combinations(context.get_measured(*TEMPERATURE_COLUMNS), 2):
        a, b = context.get_column(name), context.get_column(other)
        rows = np.union1d(_find_jumps(context, name), _find_jumps(context, other))
        mismatch = abs(a[rows + 1] - b[rows]) + abs(b[rows + 1] - a[rows])
        rows = rows[mismatch < 2 * _RELATIVE_TOLERANCE * abs(a[rows] - b[rows])]
        for start, end in zip(rows[::2], rows[1::2], strict=False):
            # With an odd count, it is ambiguous which intervals are swapped.
            if len(rows) % 2 == 0 and _is_excursion_duration(context, start, end):
                cause = f"{SENSOR_LABELS[name]} and {SENSOR_LABELS[other]} look swapped"
                times = context.seconds[[start + 1, end]]
                yield Violation(times[0], times[1], "swapped", (name, other), cause)


def detect_sensor_shifts(context: ValidationContext) -> Iterator[Violation]:
    """Detect a temporary offset or scale error from a jump and the matching return jump."""
    for name in context.get_measured(*TEMPERATURE_COLUMNS):
        values, jumps, previous_end = context.get_column(name), _find_jumps(context, name), -1
        for index, start in enumerate(jumps):
            for end in jumps[index + 1 : index + _MAX_JUMPS_BETWEEN]:
                if start <= previous_end or not _is_excursion_duration(context, start, end):
                    continue
                error = _describe_scale_error(*values[[start, start + 1, end, end + 1]])
                if error := error or _describe_offset_error(context, name, start, end, jumps):
                    previous_end, times = end, context.seconds[[start + 1, end]]
                    cause = f"{SENSOR_LABELS[name]} jumps, {error}, and jumps back"
                    yield Violation(times[0], times[1], "shifted", (name,), cause)


def detect_frozen_logger(context: ValidationContext) -> Iterator[Violation]:
    """Detect periods in which all sensors repeat their last value."""
    # A frozen heat total reads as zero heat, not as the last value.
    names = tuple(name for name in context.get_measured() if name != "heat")
    if len(names) < 3:
        return
    unchanged = np.all([np.diff(context.get_column(name)) == 0 for name in names], axis=0)
    if not unchanged.any():
        return
    seconds, zenith = context.seconds, context.get_column("solar_zenith")
    heat = context.get_column("heat") if "heat" in context.table else np.zeros(len(seconds))
    runs = _find_constant_runs(context, unchanged, np.ones(len(seconds), bool), 1)
    cause = "every reading keeps its last value, so the logger seems to have frozen"
    for start, end in runs.loc[runs["unusual"], ["start", "end"]].to_numpy():
        rows = slice(start, end + 1)
        if zenith[rows].min() <= 80 or (abs(heat[rows]) > 5).any():  # Otherwise no result changes.
            # A totalizing meter makes up for the period afterwards.
            is_total = METERED_HEAT in context.table and not heat[start + 1 : end].any()
            columns = (
                *names,
                *sorted(context.measured - {*names} - ({"heat"} if is_total else set())),
            )
            yield Violation(seconds[start + 1], seconds[end], "frozen", columns, cause)


def detect_stuck_sensors(context: ValidationContext) -> Iterator[Violation]:
    """Detect a sensor that holds one value for longer than `_STUCK_HOURS`."""
    seconds, daytime = context.seconds, context.get_column("solar_zenith") < 75
    operating = context.pump_on & daytime
    monitored = {"temp_in": operating, "temp_out": operating, "mass_flow": context.pump_on}
    for name in context.get_measured(*_STUCK_HOURS):
        values, sensor = context.get_column(name), SENSOR_LABELS[name]
        coarse = name in TEMPERATURE_COLUMNS and _has_integer_resolution(values)
        hours = max(_STUCK_HOURS[name], _INTEGER_STUCK_HOURS if coarse else 0)
        unchanged = values[1:] == values[:-1]
        runs = _find_constant_runs(context, unchanged, monitored.get(name, daytime), hours)
        if name not in TEMPERATURE_COLUMNS:
            duration = seconds[runs["end"]] - seconds[runs["start"]]
            lasts_one_night = (duration > _MIN_NIGHT) & (duration < _MAX_NIGHT)
            runs = runs[~(lasts_one_night & (values[runs["start"]] <= 0))]
        is_suspect = runs["unusual"] & context.is_required(name)
        for start, end in runs.loc[is_suspect, ["start", "end"]].to_numpy():
            cause = f"{sensor} seems stuck at {values[start]:.4g}"
            yield Violation(seconds[start + 1], seconds[end], "stuck", (name,), cause)
        if name != "mass_flow" and len(retained := runs[~is_suspect]):  # A constant flow is normal.
            start, hours = retained["start"].iloc[0], retained["duration"].sum() / HOUR
            symptom = f"looks stuck: it stays at one value for {hours:.1f} h of daytime"
            message = (
                f"{name} {symptom}, first at {values[start]:.4g} from "
                f"{context.table.index[start]}. If it was faulty, list the period under `exclude`."
            )
            summary = f"{to_sentence_case(sensor)} {symptom}."
            warning = Diagnostic("sensor_stuck", message, summary, columns=(name,))
            yield Violation(0, 0, "stuck", (name,), "", warning)
            for start, end in retained.loc[retained["unusual"], ["start", "end"]].to_numpy():
                yield Violation(seconds[start + 1], seconds[end], "stuck", (name,), "", warning)


def detect_duplicate_sensors(context: ValidationContext) -> Iterator[Violation]:
    """Detect two temperature columns that are identical during daytime operation."""
    seconds = context.seconds
    operating = context.pump_on & (context.get_column("solar_zenith") < 75)
    for name, other in combinations(context.get_measured(*TEMPERATURE_COLUMNS), 2):
        equal = context.get_column(name) == context.get_column(other)
        runs = _find_constant_runs(context, equal[1:] & equal[:-1], operating, 2)
        sensors = f"{SENSOR_LABELS[name]} and {SENSOR_LABELS[other]}"
        cause = f"{sensors} agree exactly, so one is logged twice"
        for start, end in runs.loc[runs["unusual"], ["start", "end"]].to_numpy():
            yield Violation(seconds[start], seconds[end], "copied", (name, other), cause)


def detect_interpolation(context: ValidationContext) -> Iterator[Violation]:
    """Detect gaps that were filled by linear interpolation."""
    hourly, names = context.hourly, context.get_measured(*TEMPERATURE_COLUMNS)
    for name in names:
        change = hourly[name].diff()
        is_linear = (change.diff().abs() < _LINEAR_TOLERANCE) & change.notna()
        # An idle loop may cool linearly, so the run must include daytime operation.
        monitored = (hourly["solar_zenith"] < 75) & ((hourly["on"] > 0.5) | (name == "temp_air"))
        cause = f"{SENSOR_LABELS[name]} follows a straight line, as if a gap had been filled in"
        for start, end in _iter_rare_runs(hourly, is_linear, _LINEAR_HOURS, monitored):
            yield Violation(start - 2 * HOUR, end, "filled in", (name,), cause)


def detect_repeated_blocks(context: ValidationContext) -> Iterator[Violation]:
    """Detect exact copies of earlier hours, unless the air temperature often repeats."""
    names = context.get_measured(*TEMPERATURE_COLUMNS)
    if len(names) < 2 or "temp_air" not in names:
        return
    means = context.hourly[names].round(9)
    air_windows = pd.concat([means["temp_air"].shift(lag) for lag in range(3)], axis=1).dropna()
    if air_windows.duplicated().mean() < 0.3:
        is_duplicate = means.duplicated() & means.notna().all(axis=1) & means.diff().any(axis=1)
        cause = "the readings repeat earlier ones exactly, as if a gap had been filled with a copy"
        for start, end in _iter_rare_runs(
            context.hourly, is_duplicate, _REPEATED_HOURS, is_duplicate
        ):
            yield Violation(start, end, "filled in", tuple(names), cause)


def detect_noisy_sensors(context: ValidationContext) -> Iterator[Violation]:
    """Detect hours of excessive temperature noise at night, at constant pump state."""
    if compute_median_step(context.seconds[:1000]) > HOUR / 4:
        return
    hourly = context.hourly
    steady_night = (hourly["solar_zenith"] > 90) & ~hourly["on"].between(0, 1, inclusive="neither")
    for name in context.get_measured(*TEMPERATURE_COLUMNS):
        changes = abs(np.diff(context.get_column(name), prepend=np.nan))
        noise = pd.Series(context.average_by_hour(changes)).where(steady_night)
        threshold = max(_MIN_NOISE, _NOISE_FACTOR * noise.median())
        for start, end, indices in context.group_hours(noise > threshold, noise <= threshold):
            if len(indices) >= _NOISY_HOURS:
                cause = f"{SENSOR_LABELS[name]} is far noisier than usual, as with a loose contact"
                yield Violation(start, end, "noisy", (name,), cause)


def _find_jumps(context: ValidationContext, name: str) -> Array:
    """Return the rows followed by an isolated temperature step at constant pump state."""
    change = abs(np.diff(context.get_column(name)))
    rows = np.flatnonzero(change > _MIN_JUMP)
    rows = rows[(rows >= 3) & (rows < len(change) - 3)]
    neighbors = rows[:, None] + _NEIGHBOR_OFFSETS
    isolated = change[rows] > _JUMP_FACTOR * change[neighbors].max(axis=1, initial=0)
    isolated &= context.seconds[rows + 1] - context.seconds[rows] <= _MAX_JUMP_INTERVAL
    isolated &= context.active[rows] & context.active[rows + 1]
    if name != "temp_air":
        isolated &= (context.pump_on[neighbors] == context.pump_on[rows, None]).all(axis=1)
    rows = rows[isolated]
    # Frequent jumps are part of the plant's operation.
    return rows if len(rows) <= 10 + np.ptp(context.seconds) / DAY else rows[:0]


def _is_nonphysical_jump(context: ValidationContext, name: str, row: int) -> bool:
    """Return whether the jump after `row` is too large for plant operation to cause."""
    at_rest = not context.pump_on[row] and context.get_column("solar_zenith")[row] > 85
    size = np.ptp(context.get_column(name)[row : row + 2])
    return bool(at_rest or size > _MIN_OPERATING_JUMP.get(name, 0))


def _is_close(a: float, b: float) -> bool:
    return bool(abs(a - b) <= _RELATIVE_TOLERANCE * max(abs(a), abs(b)))


def _describe_scale_error(before: float, after: float, last: float, restored: float) -> str | None:
    """Describe the unit or scale error that explains both jumps, or return None."""
    if max(abs(after - 1.8 * before - 32), abs(last - 1.8 * restored - 32)) < _MIN_JUMP:
        return "reads in °F"
    for factor in _SCALE_ERRORS:
        if _is_close(after, factor * before) and _is_close(last, factor * restored):
            return f"reads {factor:g} times its value"
    return None


def _describe_offset_error(
    context: ValidationContext, name: str, start: int, end: int, jumps: Array
) -> str | None:
    """Describe the sensor offset between two jumps, or return None if they have another cause."""
    values = context.get_column(name)
    sizes = values[jumps + 1] - values[jumps]
    size, return_size = values[start + 1] - values[start], values[end] - values[end + 1]
    similar = jumps[abs(sizes) > abs(size) / 2]
    is_isolated = not ((similar > start) & (similar < end)).any()
    is_rare = len(similar) <= 4 + np.ptp(context.seconds) / _MIN_JUMP_RECURRENCE
    if not (_is_close(size, return_size) and is_isolated and is_rare):
        return None
    nonphysical = [_is_nonphysical_jump(context, name, row) for row in (start, end)]
    if not (all(nonphysical) or (any(nonphysical) and abs(size) > _SIGNIFICANT_OFFSET)):
        return None
    # A clock discontinuity makes every sensor jump.
    for other in context.get_measured(*TEMPERATURE_COLUMNS):
        changes = np.diff(context.get_column(other)[[start, start + 1, end, end + 1]])[::2]
        if other != name and (abs(changes) > abs(size) / 2).any():
            return None
    if name == "temp_out" and _is_partial_heat_loss(context, start, end):
        return None
    return f"reads {abs(size):.0f} K too {'high' if size > 0 else 'low'}"


def _is_partial_heat_loss(context: ValidationContext, start: int, end: int) -> bool:
    """Return whether both jumps match a temporary loss of a constant fraction of the heat."""
    if "temp_in" not in context.table:
        return False
    rows = [start, start + 1, end, end + 1]
    rise = context.get_column("temp_out")[rows] - context.get_column("temp_in")[rows]
    inside, outside = rise[[1, 2]], rise[[0, 3]]
    fractions = inside / np.where(outside, outside, np.nan)
    return bool(((fractions > -0.1) & (fractions < 1)).all() and _is_close(*(1 - fractions)))


def _is_excursion_duration(context: ValidationContext, start: int, end: int) -> bool:
    return bool(_MIN_EXCURSION <= context.seconds[end] - context.seconds[start] <= _MAX_EXCURSION)


def _find_constant_runs(
    context: ValidationContext, unchanged: Array, monitored: Array, min_hours: float
) -> pd.DataFrame:
    """Return the runs of `unchanged` rows that are `monitored` for at least `min_hours`.

    The column `unusual` marks runs that are much longer than those of the other days.
    """
    steps = np.diff(context.seconds)
    unchanged = unchanged & (steps <= 1.5 * HOUR) & context.active[1:]
    starts, ends = find_runs(unchanged)
    cumulative = np.append(0, np.cumsum(steps * (unchanged & monitored[1:])))
    durations = cumulative[ends] - cumulative[starts]
    is_long = (durations >= min_hours * HOUR) & (ends - starts >= _MIN_RUN_LENGTH)
    runs = pd.DataFrame(
        {"start": starts[is_long], "end": ends[is_long], "duration": durations[is_long]}
    )
    if runs.empty:
        return runs.assign(unusual=False)
    daily_max = np.zeros(context.day_index[-1] + 1)
    for edge in (starts, ends):
        np.maximum.at(daily_max, context.day_index[edge], durations)
    monitored_days = np.bincount(context.day_index, monitored & context.active) > 0
    inside_run = np.zeros_like(monitored_days)
    for start, end in zip(starts[is_long], ends[is_long], strict=True):
        inside_run[context.day_index[start] + 1 : context.day_index[end]] = True
    reference = daily_max[monitored_days & ~inside_run]
    threshold = _OUTLIER_RUN_FACTOR * np.median(reference) if len(reference) > 1 else np.inf
    return runs.assign(unusual=runs["duration"] > threshold)


def _has_integer_resolution(temps: Array) -> bool:
    """Return whether `temps` vary, but only in whole degrees."""
    return not (temps % 1 > 0).any() and len(np.unique(temps[np.isfinite(temps)])) > 2


def _iter_rare_runs(
    hourly: pd.DataFrame, mask: pd.Series, min_length: int, monitored: pd.Series
) -> Iterator[tuple[float, float]]:
    """Yield the start and end of long runs of `mask`, unless it is common, as in a simulation."""
    if mask.mean() < 0.4:
        for start, end in zip(*find_runs(mask.to_numpy()), strict=True):
            if end - start >= min_length and monitored.iloc[start:end].any():
                yield hourly["start"].iloc[start], hourly["end"].iloc[end - 1]

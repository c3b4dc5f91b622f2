"""Checks of a log's sampling: lost rows, gaps, on-change logging, totals and interval means."""

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic
from collectorlab.logs.derived import MIN_SOLAR_ELEVATION, is_excluded_by_rig
from collectorlab.logs.quality_report import DataLoss, DataLosses, LossCause, QualityRecorder
from collectorlab.logs.time_axis import (
    compute_median_step,
    compute_sample_durations,
    is_after_gap,
    to_unix_time,
)
from collectorlab.logs.validation.plausibility import compute_clear_sky_column, make_diagnostic
from collectorlab.physics.common import DAY, HOUR, Array, cosd
from collectorlab.physics.solar_position import compute_solar_date, compute_solar_position
from collectorlab.schemas.rig import LogSource, Rig

_MAX_LOST_FRACTION = 0.02  # About the uncertainty of a good heat meter.
_MAX_INTERPOLATED_GAP = HOUR / 2  # Shorter gaps are interpolated linearly.
_WINDOW_DAYS = 15
_MAX_CAUSE_COUNT = 3
# Inputs to the heat or to its assessment.
_REQUIRED_COLUMNS = {"temp_in", "temp_out", "temp_air", "temp_absorber", "mass_flow", "heat"}
_REQUIRED_COLUMNS |= {"poa_global", "ghi", "dni", "pump"}

_FLOW_COLUMNS = ("flow", "mass_flow")
_GLOBAL_COLUMNS = ("ghi", "poa_global")
_INTEGRABLE_COLUMNS = ("heat", *_FLOW_COLUMNS, *_GLOBAL_COLUMNS)
_MAX_REPEAT_FRACTION = 0.02  # An on-change logger still repeats a value when it restarts.
_MIN_ROW_COUNT = 20
_COARSE_STEP = 25 * 60  # s. Below this, half a step hardly changes the solar position.
_CLEAR_SKY_SIMILARITY = 0.995  # Minimum cosine similarity with the clear-sky model.
_MAX_STEP = 1.5 * HOUR  # Instantaneous samples further apart cannot resolve a day's heat.
_MAX_SESSION_GAP = 6 * HOUR  # A longer gap lies between two sessions, and not within one.


def check_lost_heat(table: pd.DataFrame, rig: Rig, losses: DataLosses) -> list[Diagnostic]:
    """Warn, listing the causes, if dropped or emptied rows account for over 2 % of the heat."""
    if not losses.dated or len(table) < 2:
        return []
    seconds = to_unix_time(table.index)
    step = compute_median_step(seconds)
    by_reason: dict[str, tuple[LossCause, Array]] = {}
    for loss in losses.dated:
        log_step = losses.steps.get(loss.log, step)
        slots = _find_unfilled_slots(loss, log_step, table, seconds, step, rig)
        if len(slots):
            cause, earlier = by_reason.get(loss.cause.reason, (loss.cause, slots))
            by_reason[cause.reason] = cause, np.union1d(earlier, slots)
    if not by_reason:
        return []
    slots = np.unique(np.concatenate([cause_slots for _, cause_slots in by_reason.values()]))
    lost_heat, total = _estimate_lost_heat(seconds[0] + slots * step, table, seconds, step, rig)
    if lost_heat.sum() <= _MAX_LOST_FRACTION * total:
        return []
    heat = {cause: lost_heat[np.isin(slots, part)].sum() for cause, part in by_reason.values()}
    causes = sorted(heat, key=lambda cause: -heat[cause])[:_MAX_CAUSE_COUNT]
    causes = [cause for cause in causes if heat[cause] >= 0.1 * heat[causes[0]]]
    reasons = "; ".join(f"{cause.reason} (first: {cause.first_location})" for cause in causes)
    # Remedies of one cause in several columns differ only in their example.
    remedies = {cause.remedy[:20]: cause.remedy for cause in causes if cause.remedy}.values()
    fraction, quantity = lost_heat.sum() / total, "heat" if "heat" in table else "irradiation"
    summary = (
        f"Rows that were dropped or lost a value would have held about {min(fraction, 1):.0%} of "
        f"the {quantity}, and results that need them are incomplete."
    )
    return [
        make_diagnostic("lost_heat", summary, " ".join([f"The cause is: {reasons}.", *remedies]))
    ]


def infer_hold(table: pd.DataFrame, source: LogSource, recorder: QualityRecorder) -> bool:
    """Return whether to forward-fill a log that does not set `hold`.

    Only long-format logs are filled automatically. A wide log that looks on-change gets a warning.
    """
    logged = table[[name for name, spec in source.columns.items() if spec.column is not None]]
    is_dense = logged.count().min() > 0.9 * len(table)
    if not source.names and is_dense and _is_evenly_spaced(table.index):
        return False
    on_change = [str(name) for name in logged if _is_logged_on_change(logged[name])]
    if not on_change and not source.names and _are_rows_logged_on_change(logged):
        on_change = ["any value"]
    if not on_change:
        return False
    if source.names:
        reason = f"log read as `hold: true`, since {on_change[0]} has a row only when it changes"
        recorder.add("noted", 1, reason)
        return True
    message = (
        f"Log {recorder.log} seems to have a row only when {on_change[0]} changes. If so, set "
        "`hold: true`, or the time between rows is lost. If not, set `hold: false`."
    )
    summary = "The log seems to have a row only when a value changes, so some heat may be missing."
    recorder.warn(Diagnostic("on_change_logging", message, summary))
    return False


def warn_undeclared_totals(
    table: pd.DataFrame, source: LogSource, recorder: QualityRecorder
) -> None:
    """Warn of a rate or per-row column that increases monotonically except for resets."""
    for name, spec in source.columns.items():
        is_total = spec.logged == "total" or (spec.calibration and spec.calibration.pulses)
        if name not in _INTEGRABLE_COLUMNS or spec.column is None or is_total:
            continue
        valid = np.isfinite(table[name].to_numpy())
        readings = table[name].to_numpy()[valid]
        changes = np.diff(readings)
        rises, falls = (changes > 0).sum(), (changes < 0).sum()
        if rises < 8 or falls > rises / 8:
            continue
        # A clear morning's heat also rises, but for under 9 h and from a low initial value.
        hours = np.ptp(to_unix_time(table.index)[valid]) / HOUR
        if hours >= 9 or (rises >= _MIN_ROW_COUNT and np.ptp(readings) < readings.min() / 50):
            message = (
                f"{name} hardly ever falls, and looks like a meter's running total. If it is one, "
                "set `logged: total`, with a unit such as kWh or m3."
            )
            summary = "A reading that is treated as a rate looks like a meter's running total."
            recorder.warn(Diagnostic("undeclared_total", message, summary, columns=(name,)))


def find_coarse_irradiance(tables: list[pd.DataFrame], rig: Rig) -> dict[int, pd.Series]:
    """Return, by log number, coarsely sampled irradiance whose log does not set `stamp`."""
    irradiances = {}
    for log_number, (table, source) in enumerate(zip(tables, rig.logs, strict=True), 1):
        specs = source.columns
        names = [n for n in (*_GLOBAL_COLUMNS, "dni") if n in specs and specs[n].column is not None]
        if source.stamp or source.hold or not names or specs[names[0]].logged:
            continue
        irradiance = table[names[0]][np.isfinite(table[names[0]])]
        if _COARSE_STEP <= compute_median_step(to_unix_time(irradiance.index)) <= _MAX_STEP:
            irradiances[log_number] = irradiance
    return irradiances


def check_timestamp_alignment(irradiances: dict[int, pd.Series], rig: Rig) -> list[Diagnostic]:
    """Warn of coarse irradiance unless clear days show that it is instantaneous."""
    diagnostics = []
    for log_number, irradiance in irradiances.items():
        name, step = str(irradiance.name), compute_median_step(to_unix_time(irradiance.index))
        lag = _estimate_irradiance_lag(irradiance, step, rig)
        if lag is None and step > 0.9 * HOUR:
            symptom = "such values are often means"
            remedy = "Set `stamp: end`, `start` or `instant`: half a step's error biases a fit."
        elif lag is not None and abs(lag) > step / 4:
            alignment, side = ("end", "behind") if lag > 0 else ("start", "ahead of")
            symptom = f"it runs {abs(lag) / 60:.0f} minutes {side} the sun"
            remedy = f"Set `stamp: {alignment}` for means, or `instant` and check the clock."
        else:
            continue
        detail = f"every {step / 60:.0f} minutes, and {symptom}."
        message = f"Log {log_number} has {name} {detail} {remedy}"
        summary = f"The irradiance is logged {detail}"
        diagnostics.append(Diagnostic("timestamp_alignment", message, summary, columns=(name,)))
    return diagnostics


def check_heat_coverage(table: pd.DataFrame, rig: Rig) -> list[Diagnostic]:
    """Warn if gaps or a coarse time step leave most of the heat unmeasured."""
    specs = [(log, spec) for log in rig.logs for n, spec in log.columns.items() if n == "heat"]
    if "heat" not in table or len(table) < 2 or any(spec.logged for _, spec in specs):
        return []
    seconds, heat = to_unix_time(table.index), table["heat"].to_numpy()
    step = compute_median_step(seconds)
    heat_is_mean = any(log.stamp in ("start", "end") for log, _ in specs)
    if step > _MAX_STEP and not heat_is_mean:
        summary = f"The rows are {step / HOUR:.3g} hours apart, too far to integrate the heat."
        remedy = (
            "If rows are written on change, set `hold: true`. For a meter, see `logged`; for means "
            "of the heat, `stamp`."
        )
        return [make_diagnostic("coarse_time_step", summary, remedy, "heat")]
    daytime = table["solar_zenith"].to_numpy() < 90 - MIN_SOLAR_ELEVATION
    daytime &= ~is_excluded_by_rig(table)
    durations = compute_sample_durations(seconds) * daytime
    unknown = np.isnan(heat)
    if "mass_flow" in table:
        unknown &= table["mass_flow"].to_numpy() != 0
    missing_time = durations[unknown].sum() + _sum_operating_gaps(seconds, (heat > 0) & daytime)
    logged_time = durations[abs(heat) > 0].sum()
    if missing_time <= logged_time or np.isnan(heat).all():
        return []
    summary = (
        "Most of the heat may fall in gaps: it is unknown for "
        f"{missing_time / (missing_time + logged_time):.0%} of the possible operating time."
    )
    remedy = "If rows are written on change, set `hold: true`; else check that the logs overlap."
    return [make_diagnostic("heat_in_gaps", summary, remedy, "heat")]


def _find_nearest_rows(times: Array, seconds: Array, step: float) -> tuple[Array, Array]:
    """Return the row nearest to each of `times`, and whether it is within 0.6 `step`."""
    rows = np.round(np.interp(times, seconds, np.arange(len(seconds)))).astype(int)
    return rows, abs(seconds[rows] - times) < 0.6 * step


def _find_unfilled_slots(
    loss: DataLoss, log_step: float, table: pd.DataFrame, seconds: Array, step: float, rig: Rig
) -> Array:
    """Return the step indices, from the table's start, at which no other data replace `loss`."""
    lost = {"mass_flow" if name == "flow" else name for name in loss.columns}
    columns = [name for name in table if name in lost & _REQUIRED_COLUMNS]
    if not columns:
        return np.empty(0)
    alignment = rig.logs[loss.log - 1].stamp
    times = loss.seconds + {"start": 0.5, "end": -0.5}.get(alignment or "", 0) * log_step
    if loss.log > 1:  # A row of a coarser log serves several of the table's.
        count = int(np.clip(round(log_step / step), 1, max(len(seconds) // max(len(times), 1), 1)))
        times = (times[:, None] + (np.arange(count) - (count - 1) / 2) * step).ravel()
        times = times[(times >= seconds[0]) & (times <= seconds[-1])]
    rows, near = _find_nearest_rows(times, seconds, step)
    # An overlapping download has the row too, or a meter's total bridges it.
    filled = near & table[columns].iloc[rows].notna().any(axis=1).to_numpy()
    excluded = is_excluded_by_rig(table)[rows]
    return np.unique(np.round((times[~filled & ~excluded] - seconds[0]) / step))


def _estimate_lost_heat(
    times: Array, table: pd.DataFrame, seconds: Array, step: float, rig: Rig
) -> tuple[Array, float]:
    """Return the estimated heat at each of `times`, and the total including it, in J/m²."""
    heat = table["heat"].to_numpy().clip(min=0) if "heat" in table else np.zeros(len(table))
    if "mass_flow" in table:
        heat = np.where(table["mass_flow"].to_numpy() == 0, 0, heat)
    valid = np.isfinite(heat)
    zenith = compute_solar_position(times, rig.site.latitude, rig.site.longitude)[0]
    cos_zenith = cosd(zenith).clip(min=0)
    logged_heat = float((heat * compute_sample_durations(seconds))[valid].sum())
    rows, near = _find_nearest_rows(times, seconds, step)
    measured = near & valid[rows]
    row_cos_zenith = cosd(table["solar_zenith"].to_numpy()).clip(min=0)
    if logged_heat == 0:  # Without logged heat, weight the rows by solar elevation.
        lost_heat = np.where(measured, 0, cos_zenith)
        return lost_heat, float(lost_heat.sum() + row_cos_zenith[valid].sum())
    estimate = cos_zenith * compute_local_efficiency(times, seconds, heat, row_cos_zenith)
    if irradiance_name := next((name for name in ("poa_global", "dni") if name in table), None):
        irradiance = table[irradiance_name].to_numpy().clip(min=0)
        scaled = irradiance[rows] * compute_local_efficiency(times, seconds, heat, irradiance)
        estimate = np.where(near & np.isfinite(scaled), scaled, estimate)
    is_short = is_short_gap(times, seconds[valid], step)
    estimate = np.where(
        is_short, np.interp(times, seconds[valid], heat[valid]), np.nan_to_num(estimate)
    )
    lost_heat = np.where(measured, heat[rows], estimate) * step
    # A dropped row between close neighbours is in the sum already.
    next_rows = np.searchsorted(seconds, times).clip(max=len(seconds) - 1)
    in_sum = measured | (is_short & ~near & ~is_after_gap(seconds)[next_rows])
    return lost_heat, logged_heat + float(lost_heat[~in_sum].sum())


def is_short_gap(times: Array, valid_times: Array, step: float) -> Array:
    """Mask the `times` whose neighbouring `valid_times` are close enough to interpolate."""
    edges = np.concatenate([[-np.inf], valid_times, [np.inf]])
    after = np.searchsorted(edges, times)
    return edges[after] - edges[after - 1] <= max(_MAX_INTERPOLATED_GAP, 2.5 * step)


def compute_local_efficiency(times: Array, seconds: Array, heat: Array, irradiance: Array) -> Array:
    """Return heat over irradiance in a window around each time, or over the whole log."""
    valid = np.isfinite(heat + irradiance)
    ends = np.searchsorted(seconds[valid], times + _WINDOW_DAYS * DAY / 2 * np.array([[-1], [1]]))
    sums = [np.append(0, values[valid].cumsum()) for values in (heat, irradiance)]
    heat_sum, irradiation = (total[ends[1]] - total[ends[0]] for total in sums)
    overall = sums[0][-1] / sums[1][-1] if sums[1][-1] else np.nan
    return np.divide(heat_sum, irradiation, out=np.full(len(times), overall), where=irradiation > 0)


def _is_evenly_spaced(index: pd.Index) -> bool:
    steps = np.diff(to_unix_time(index))
    return len(steps) > 2 and bool(np.mean(abs(steps / np.median(steps) - 1) > 0.4) < 0.03)


def _is_logged_on_change(readings: pd.Series) -> bool:
    """Return whether irregular `readings` never repeat, although their resolution allows it."""
    readings = readings[np.isfinite(readings)]
    changes = abs(np.diff(readings.to_numpy()))
    if not len(changes) or np.mean(changes == 0) > _MAX_REPEAT_FRACTION:
        return False
    if readings.name in _FLOW_COLUMNS and np.mean(readings == 0) >= 1 / 3:  # A pump's switching.
        return True
    if len(changes) < _MIN_ROW_COUNT or _is_evenly_spaced(readings.index):
        return False
    # If changes of one resolution step are common, periodic sampling would often repeat a value.
    return bool(np.mean(changes < 1.5 * changes[changes > 0].min()) > 0.2)


def _are_rows_logged_on_change(table: pd.DataFrame) -> bool:
    """Return whether rows often differ in exactly one value, and almost never in none."""
    if len(table) < _MIN_ROW_COUNT or table.shape[1] < 2:
        return False
    changed = (table.diff().abs() > 0).sum(axis=1)[1:]
    return bool(np.mean(changed == 0) <= _MAX_REPEAT_FRACTION / 4 and np.mean(changed == 1) > 0.2)


def _estimate_irradiance_lag(irradiance: pd.Series, step: float, rig: Rig) -> float | None:
    """Return the median lag in s behind a clear-sky model, or None without a clear day."""
    seconds, values = to_unix_time(irradiance.index), irradiance.to_numpy().clip(0)
    day = np.unique(compute_solar_date(seconds, rig.site.longitude), return_inverse=True)[1]
    lags = np.linspace(-step, step, 13)
    similarities = []
    for lag in lags:
        clear = np.nan_to_num(compute_clear_sky_column(rig, seconds - lag, str(irradiance.name)))
        norms = np.sqrt(np.bincount(day, clear**2) * np.bincount(day, values**2))
        similarities.append(np.bincount(day, clear * values) / np.maximum(norms, 1))
    is_clear = np.max(similarities, axis=0) > _CLEAR_SKY_SIMILARITY
    is_clear &= np.bincount(day, values > 100) >= 6
    if not is_clear.any():
        return None
    return float(np.median(lags[np.argmax(similarities, axis=0)[is_clear]]))


def _sum_operating_gaps(seconds: Array, delivering: Array) -> float:
    """Return the total seconds in gaps with positive heat on both sides."""
    intervals = np.diff(seconds)
    gaps = is_after_gap(seconds)[1:] & delivering[:-1] & delivering[1:]
    return float(intervals[gaps & (intervals < _MAX_SESSION_GAP)].sum())

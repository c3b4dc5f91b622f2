"""Hourly means, validity conditions and formula selection for the ISO 24194 power check."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from collectorlab.errors import Diagnostic, InputError, NotEnoughData
from collectorlab.logs.derived import (
    DIFFUSE_UNKNOWN,
    has_valid_flow,
    is_excluded_by_rig,
    is_shaded,
    is_suspect,
)
from collectorlab.logs.log import Log
from collectorlab.logs.quality_report import MAY_BE_THE_PLANT
from collectorlab.logs.time_axis import (
    compute_interval_lengths,
    compute_median_step,
    compute_sample_durations,
    to_unix_time,
    to_utc_index,
)
from collectorlab.logs.validity import flag_invalid, nullify_invalid
from collectorlab.physics.collector import (
    TEST_WIND,
    compute_clear_sky_longwave,
    compute_net_longwave,
)
from collectorlab.physics.common import HOUR, Array
from collectorlab.physics.solar_position import compute_solar_date
from collectorlab.schemas.collector import Certificate, Collector, check_certificate

# Formula 3 requires a concentration ratio of at least 20, which accepts 1/20 of the diffuse.
_NEGLIGIBLE_KD = 1 / 20

_SMOOTHING_WINDOW = 15 * 60  # s
_MAX_AOI = 80  # Degrees. Beyond it the incidence angle modifier is too uncertain.
_MIN_FOCUS = 0.995  # Hourly mean. It tolerates signal noise, but not one defocused minute.
_MIN_COVERAGE = 0.9 - 1e-9  # Of an hour, less a rounding error.
MIN_SAMPLES_PER_HOUR = 10  # Instantaneous samples, as in SunPeek.
_MAX_AVERAGING_INTERVAL = 1.1 * HOUR  # With a margin for timestamp jitter.
_MAX_SAMPLING_INTERVAL = 1.02 * HOUR / MIN_SAMPLES_PER_HOUR  # Likewise.
_FOCUSED = "the mirrors in focus"
_NOT_SUSPECT = "no suspect reading"
_COMPLETE = "at most 10 % missing"
_STEADY = "a mean temperature steady within 5 K/h"

_MIN_HEAT = 20.0  # W/m²: meter noise, and 1/30 of a valid hour's irradiance.
_WARM_UP_HOURS = 2  # The time that a cold field may take in the morning to deliver heat.
_DEFAULT_OPERATING_TEMP = 50.0  # °C, for a plant that never ran. It fails at any value.
# Of the valid rate of running hours. Random variation stays above it.
_MIN_RELATIVE_VALID_RATE = 0.75
_WARNING_FRACTION = 0.05  # Of the sunny hours.
MAX_UNKNOWN_FRACTION = 0.25  # Of the sunny hours: missing, suspect or defocused.
_OUTAGE_REMEDY = "If that is a known outage, list it under `exclude` in the rig."


class Formula(NamedTuple):
    """An ISO 24194 formula. In a valid hour its first column reaches `min_irradiance` W/m²."""

    irradiance_columns: tuple[str, ...]
    min_irradiance: float


FORMULAS = {
    1: Formula(irradiance_columns=("poa_global",), min_irradiance=800),
    2: Formula(irradiance_columns=("poa_direct", "poa_diffuse"), min_irradiance=600),
    3: Formula(irradiance_columns=("poa_direct",), min_irradiance=600),
}


def select_formula(log: Log, certificate: Certificate, formula: int | None) -> int:
    """Return the default formula for the collector and log, or validate the given `formula`."""
    collector = log.rig.collector
    is_concentrating = collector.effective_kind == "concentrating"
    beam_only = log.report.derived.get("poa_diffuse") == DIFFUSE_UNKNOWN
    if formula is None:
        uses_beam_only = is_concentrating and not _uses_diffuse_irradiance(certificate)
        formula = (
            3 if uses_beam_only or (beam_only and _can_concentrate(collector, certificate)) else 2
        )
    if formula == 3 and not _can_concentrate(collector, certificate):
        kind = f"of the kind {collector.effective_kind}" if collector.effective_kind else "not one"
        raise InputError(
            "Formula 3 omits diffuse irradiance, so it suits only a concentrating collector, and "
            f"that of {log.rig.name!r} is {kind}. Use formula 1 or 2, or state "
            "`kind: concentrating` under `collector`."
        )
    if is_concentrating and (formula == 1 or (formula == 2 and certificate.kd == 0)):
        raise InputError(
            f"Formula {formula} includes diffuse irradiance, which the concentrating collector of "
            f"{log.rig.name!r} cannot use as a flat one does. Use formula 3."
        )
    if beam_only and formula != 3:
        raise NotEnoughData(
            f"Formula {formula} needs diffuse irradiance, and the log of {log.rig.name!r} has "
            "only the beam. Under `columns`, add poa_global, ghi or dhi; for a concentrator, use "
            "formula 3."
        )
    return formula


def _uses_diffuse_irradiance(certificate: Certificate) -> bool:
    return certificate.has_kd and certificate.kd > _NEGLIGIBLE_KD


def _can_concentrate(collector: Collector, certificate: Certificate) -> bool:
    if collector.effective_kind:
        return collector.effective_kind == "concentrating"
    if certificate.has_kd:
        return not _uses_diffuse_irradiance(certificate)
    return collector.tracking is not None


def list_formula_assumptions(
    log: Log, certificate: Certificate, formula: int
) -> Iterator[Diagnostic]:
    """Yield the estimate's assumptions and its deviations from the standard's formula."""
    column = FORMULAS[formula].irradiance_columns[0]
    # The standard's beam for a concentrator is the measured DNI, projected onto the aperture.
    if column in log.report.derived and not (formula == 3 and log.has("dni")):
        message = f"{column} is derived, not measured."
        summary = "The irradiance on the collector is derived, not measured."
        yield Diagnostic("irradiance_derived", message, summary, "info", (column,))
    if formula == 3 and _uses_diffuse_irradiance(certificate):
        yield Diagnostic(
            "diffuse_omitted",
            f"Formula 3 omits diffuse irradiance, but kd is {certificate.kd:g}, so the ratio is "
            "too high. Formula 2 includes it, from poa_global, ghi or dhi.",
            "Diffuse irradiance is omitted, so the ratio is too high.",
        )
    if log.rig.collector.effective_kind == "unglazed":
        summary = "ISO 24194 does not cover unglazed collectors."
        message = f"{summary} This check only follows its method."
        yield Diagnostic("unglazed_not_covered", message, summary, "info")
    elif terms := ", ".join(_list_extra_terms(certificate, formula)):
        message = f"The estimate includes {terms}, which formula {formula} itself lacks."
        summary = "The estimate has more terms than the standard's formula."
        yield Diagnostic("extra_terms", message, summary, "info")
    kind = "concentrating" if formula == 3 else log.rig.collector.effective_kind
    yield from check_certificate(certificate, kind, kd="taken as 1", a5="taken as 0")
    yield from _list_weather_assumptions(log, certificate)


def _list_extra_terms(certificate: Certificate, formula: int) -> list[str]:
    omitted_terms = ["a2" if formula == 3 else "a8", "a3", "a4", "a6", "a7"]
    return sorted(name for name in omitted_terms if getattr(certificate, name))


def _list_weather_assumptions(log: Log, certificate: Certificate) -> Iterator[Diagnostic]:
    if certificate.has_wind_terms and not log.has("wind_speed"):
        message = f"The log has no wind_speed, so the wind terms assume {TEST_WIND:g} m/s."
        summary = f"The wind speed is not logged, so {TEST_WIND:g} m/s is assumed."
        yield Diagnostic("wind_speed_assumed", message, summary, "info", ("wind_speed",))
    if certificate.has_longwave_terms and not log.has("longwave"):
        message = "The log has no longwave, so its terms assume a clear sky (Swinbank's model)."
        summary = "The sky's thermal radiation is not logged, so a clear sky is assumed."
        yield Diagnostic("longwave_assumed", message, summary, "info", ("longwave",))


def _differentiate_temperature(temperatures: Array, seconds: Array) -> Array:
    """Return dT/dt in K/s, by a cubic Savitzky–Golay filter over a quarter of an hour."""
    step = compute_median_step(seconds)
    half_window = round(_SMOOTHING_WINDOW / step) // 2
    if half_window < 3 or len(temperatures) <= 2 * half_window:
        return (
            np.gradient(temperatures, seconds) if len(temperatures) > 1 else temperatures * np.nan
        )
    # SciPy's filter is the same, but its import alone would add a third to the check's time.
    weights = np.linalg.pinv(np.vander(np.linspace(-1, 1, 2 * half_window + 1), 4))[2]
    is_finite = ~np.isnan(temperatures)
    padded = np.pad(
        np.interp(seconds, seconds[is_finite], temperatures[is_finite]),
        half_window,
        "reflect",
        reflect_type="odd",
    )
    times = np.pad(seconds, half_window, "reflect", reflect_type="odd")
    # Filtering the times alike makes the slope right for uneven steps too.
    return np.correlate(padded, weights) / np.correlate(times - times[0], weights)


def _compute_beam_iam(log: Log, certificate: Certificate) -> Array:
    table, mount, aoi = log.table, log.rig.collector, log.table["aoi"].to_numpy()
    if not certificate.iam_transversal:
        return certificate.compute_beam_iam(aoi)
    if mount.is_dual_axis:  # A logged angle is then a trough's, which lies along its axis.
        return certificate.compute_beam_iam(aoi, transversal=0.0, longitudinal=aoi)
    rotation = table["tracker_angle"].to_numpy() if mount.tracking else None
    solar_angles = table["solar_zenith"].to_numpy(), table["solar_azimuth"].to_numpy()
    return certificate.compute_beam_iam(aoi, *mount.compute_tube_angles(*solar_angles, rotation))


def _compute_log_net_longwave(log: Log) -> Array:
    temp_air = log.table["temp_air"].to_numpy()
    if log.has("longwave"):
        return compute_net_longwave(log.table["longwave"].to_numpy(), temp_air)
    return compute_net_longwave(
        compute_clear_sky_longwave(temp_air, log.rig.collector.tilt or 0), temp_air
    )


def _get_weather_columns(
    log: Log, certificate: Certificate, irradiance_columns: tuple[str, ...]
) -> dict[str, Array]:
    """Return the columns that the estimate needs and that do not depend on the plant's running."""
    columns = {name: log.table[name].to_numpy() for name in ["temp_air", *irradiance_columns]}
    columns["kb"] = _compute_beam_iam(log, certificate)
    if certificate.has_wind_terms and log.has("wind_speed"):  # A row without it is then incomplete.
        columns["wind_speed"] = log.table["wind_speed"].to_numpy()
    if certificate.has_longwave_terms:
        columns["net_longwave"] = _compute_log_net_longwave(log)
    return columns


def _get_plant_columns(log: Log) -> dict[str, Array]:
    table = log.table
    temp_mean = ((table["temp_in"] + table["temp_out"]) / 2).to_numpy()
    columns = {
        "heat": table["heat"].to_numpy(),
        "temp_mean": temp_mean,
        "warming": _differentiate_temperature(temp_mean, log.seconds),
    }
    if log.has("focus"):
        columns["focus"] = table["focus"].to_numpy()
    if log.has("mass_flow"):
        columns["pumping"] = has_valid_flow(table, log.rig.collector.area)
    return columns


def has_interval_means(log: Log) -> bool:
    """Return whether the rig declares the log's rows to be interval means."""
    main_source = log.rig.logs[0] if log.rig.logs else None
    if main_source is None or main_source.stamp:
        return main_source is not None and main_source.stamp != "instant"
    return all(spec.logged == "per_row" for spec in main_source.columns.values())


def find_undersampled_columns(log: Log, formula: int) -> dict[str, float]:
    """Return the sampling interval in s of each source column that is sampled too coarsely.

    Only heat and irradiance columns count: air temperature and wind have too small an effect.
    """
    sources = {name: source for source in log.rig.logs for name in source.columns}
    required = {"temp_in", "temp_out", *(["heat"] if "heat" in sources else ["flow", "mass_flow"])}
    required |= set(irradiance_columns := FORMULAS[formula].irradiance_columns)
    if not sources.keys() >= set(irradiance_columns):
        fallbacks = ("dni", "poa_global", "ghi") if formula == 3 else ("poa_global", "ghi", "dni")
        required.add(next((name for name in fallbacks if name in sources and log.has(name)), ""))

    def get_max_interval(name: str) -> float:
        source = sources[name]
        are_means = source.stamp in ("start", "end") or source.columns[name].logged
        return _MAX_AVERAGING_INTERVAL if are_means else _MAX_SAMPLING_INTERVAL

    intervals = log.report.own_steps
    return {
        n: intervals[n]
        for n in sorted(required & intervals.keys() & sources.keys())
        if intervals[n] > get_max_interval(n)
    }


def _mask_resolved_hours(log: Log, hour_index: Array, is_complete: Array) -> Array:
    """Mask the hours with enough samples, or with interval means of at most an hour."""
    if has_interval_means(log):
        is_too_long = compute_interval_lengths(log.seconds, "end") > _MAX_AVERAGING_INTERVAL
        return np.bincount(hour_index, is_too_long) == 0
    return np.bincount(hour_index, is_complete) >= MIN_SAMPLES_PER_HOUR


def _mask_possible_plant_faults(log: Log) -> Array:
    """Mask the suspect rows that may be a plant fault instead of a sensor fault."""
    mask = np.zeros(len(log.table), bool)
    for period in log.report.suspect:
        if period.kind in MAY_BE_THE_PLANT:
            mask[log.table.index.slice_indexer(period.start, period.end)] = True
    return mask & is_suspect(log.table)


def compute_hourly_means(log: Log, certificate: Certificate, formula: int) -> pd.DataFrame:
    """Return means over right-closed clock hours, indexed by the start of the hour.

    The means are over the complete rows, whose fraction of the hour is `covered`. An hour with too
    few has only weather means, with coverage `weather_covered`. `resolved` is true if the sampling
    interval is short enough for an hourly mean.
    """
    irradiance_columns = FORMULAS[formula].irradiance_columns
    inputs = ("heat", "temp_in", "temp_out", "temp_air", *irradiance_columns)
    # A suspect input rules out its hour. Any other invalid sample counts as missing.
    suspect = is_suspect(log.table) & flag_invalid(log.table, *inputs)
    table = nullify_invalid(log.table, ~suspect).assign(suspect=suspect)
    log = replace(log, table=table)
    weather = _get_weather_columns(log, certificate, irradiance_columns)
    plant = _get_plant_columns(log)
    has_weather = ~np.isnan(sum(weather.values()))
    is_complete = has_weather & ~np.isnan(sum(plant.values()))
    hour_ends, hour_index = np.unique(np.ceil(log.seconds / HOUR), return_inverse=True)
    hour_fraction = compute_sample_durations(log.seconds) / HOUR
    coverage = np.bincount(hour_index, hour_fraction * is_complete)
    is_used = np.where(coverage[hour_index] >= _MIN_COVERAGE, is_complete, has_weather)
    wind = table["wind_speed"].to_numpy() if log.has("wind_speed") else TEST_WIND
    rows = pd.DataFrame(weather | plant | {"wind_speed": wind}, copy=False)[is_used]
    hours = rows.groupby(hour_index[is_used]).mean().reindex(range(len(hour_ends)))
    hours["covered"] = coverage
    hours["resolved"] = _mask_resolved_hours(log, hour_index, is_complete) & (
        not find_undersampled_columns(log, formula)
    )
    hours["weather_covered"] = np.bincount(hour_index, hour_fraction * has_weather)
    hours["shaded"] = np.bincount(hour_index, is_shaded(table))
    hours["grazing"] = np.bincount(hour_index, table["aoi"].to_numpy() > _MAX_AOI)
    hours["excluded"] = np.bincount(hour_index, is_excluded_by_rig(table))
    hours["suspect"] = np.bincount(hour_index, is_suspect(table))
    hours["maybe_real"] = np.bincount(hour_index, _mask_possible_plant_faults(log))
    return hours.set_axis(to_utc_index((hour_ends - 1) * HOUR).rename("hour_start"))


def evaluate_conditions(hours: pd.DataFrame, formula: int) -> pd.DataFrame:
    """Return a boolean column for each validity condition, named by its description."""
    (column, *_), min_irradiance = FORMULAS[formula]
    conditions = {}
    if hours["excluded"].any():
        conditions["no row under `exclude`"] = hours["excluded"] == 0
    if hours["suspect"].any():
        conditions[_NOT_SUSPECT] = hours["suspect"] == 0
    if "focus" in hours:  # Listed early, because defocusing also violates the steadiness.
        conditions[_FOCUSED] = hours["focus"] >= _MIN_FOCUS
    conditions |= {
        _COMPLETE: hours["covered"] >= _MIN_COVERAGE,
        f"{column} of {min_irradiance} W/m² or more": hours[column] >= min_irradiance,
        "air of 5 °C or more": hours["temp_air"] >= 5,
        "wind of 10 m/s or less": ~(hours["wind_speed"] > 10),
        "no shade, and incidence up to 80°": hours["shaded"] + hours["grazing"] == 0,
        _STEADY: abs(hours["warming"]) <= 5 / HOUR,
    }
    return pd.DataFrame(conditions)


def mask_sunny_hours(hours: pd.DataFrame, conditions: pd.DataFrame) -> pd.Series:
    """Mask the hours that meet the weather conditions, regardless of plant operation."""
    weather_conditions = conditions.drop(columns=[_FOCUSED, _COMPLETE, _STEADY], errors="ignore")
    return weather_conditions.all(axis=1) & (hours["weather_covered"] >= _MIN_COVERAGE)


@dataclass(frozen=True)
class HourSelection:
    """Boolean masks of hours. The other masks are subsets of `sunny`."""

    sunny: pd.Series
    valid: pd.Series
    stopped: pd.Series  # With no heat, valid or not.
    unknown: pd.Series  # With the plant's readings missing.
    defocused: pd.Series  # Partly or briefly, and so not valid.
    undersampled_count: int = 0  # Hours that are invalid only because of their sampling interval.

    @property
    def has_too_many_unknown(self) -> bool:
        return bool(
            self.unknown.sum() + self.undersampled_count > MAX_UNKNOWN_FRACTION * self.sunny.sum()
        )


def select_valid_hours(
    hours: pd.DataFrame, conditions: pd.DataFrame, longitude: float
) -> HourSelection:
    """Select the standard's valid hours, plus the outage hours that its conditions would drop."""
    sunny = mask_sunny_hours(hours, conditions)
    complete = sunny & conditions[_COMPLETE]
    focused = conditions.get(_FOCUSED, pd.Series(True, hours.index))
    delivering = hours["heat"] >= _MIN_HEAT
    days = compute_solar_date(to_unix_time(hours.index), longitude)
    runs_that_day = (complete & delivering).groupby(days).transform("any")
    stopped = complete & ~delivering & ~_mask_warm_up_hours(hours, delivering, conditions[_STEADY])
    stopped &= focused | ~runs_that_day  # Brief defocusing is part of a trough's normal control.
    valid = conditions.all(axis=1)
    running = complete & delivering & focused
    # The steadiness condition is waived only if it drops outage hours more often than running ones.
    if stopped.any() and (
        not running.any() or _is_outage_underrepresented(valid, stopped, running)
    ):
        persistent = stopped & (~runs_that_day | (stopped.sum() > _WARNING_FRACTION * sunny.sum()))
        valid |= persistent
    return HourSelection(
        sunny=sunny,
        valid=valid,
        stopped=stopped,
        unknown=sunny & ~complete,
        defocused=complete & ~focused & ~stopped,
    )


def _is_outage_underrepresented(valid: pd.Series, stopped: pd.Series, running: pd.Series) -> bool:
    return bool(valid[stopped].mean() < _MIN_RELATIVE_VALID_RATE * valid[running].mean())


def _mask_warm_up_hours(hours: pd.DataFrame, delivering: pd.Series, steady: pd.Series) -> pd.Series:
    delivers_soon = pd.Series(False, hours.index)
    for lead_hours in range(1, _WARM_UP_HOURS + 1):
        delivers_soon |= delivering.shift(-lead_hours, "h").reindex(hours.index, fill_value=False)
    return delivers_soon & ~steady & (hours["warming"] > 0)


def replace_stagnation_temperatures(
    hours: pd.DataFrame, conditions: pd.DataFrame, selection: HourSelection
) -> pd.DataFrame:
    """Return the valid hours, with the median operating temperature replacing stagnation.

    At stagnation temperature the certified power is zero, which would hide the outage.
    """
    operating_temps = hours["temp_mean"][selection.valid & ~selection.stopped]
    median_temp = operating_temps.median() if len(operating_temps) else _DEFAULT_OPERATING_TEMP
    max_temp = operating_temps.max() if len(operating_temps) else _DEFAULT_OPERATING_TEMP
    no_flow = hours.get("pumping", 0) < 0.5
    stagnant = selection.stopped & no_flow & (hours["temp_mean"] > max_temp)
    drifting = selection.stopped & ~conditions[_STEADY]
    return hours.assign(
        temp_mean=hours["temp_mean"].mask(stagnant | drifting, median_temp),
        warming=hours["warming"].mask(stagnant | drifting, 0),
    )[selection.valid]


def check_outage_hours(selection: HourSelection) -> Iterator[Diagnostic]:
    """Yield warnings for sunny hours with no heat, missing readings or defocused mirrors."""
    sunny_count = selection.sunny.sum()

    def build_diagnostic(code: str, mask: pd.Series, cause: str, effect: str) -> Diagnostic:
        start, end = mask.index[mask][[0, -1]]
        summary = (
            f"{cause} in {mask.sum():,} of {sunny_count:,} sunny hours, first on {start:%Y-%m-%d}."
        )
        message = f"{summary} {effect} {_OUTAGE_REMEDY}"
        return Diagnostic(code, message, summary, start=start, end=end + pd.Timedelta(hours=1))

    included_count = (selection.stopped & selection.valid).sum()
    if included_count or selection.stopped.sum() > _WARNING_FRACTION * sunny_count:
        effect = f"Of those, {included_count:,} count in the ratio."
        yield build_diagnostic("outage_hours", selection.stopped, "The plant gave no heat", effect)
    if selection.unknown.sum() > _WARNING_FRACTION * sunny_count:
        cause = "Heat, flow or a fluid temperature is missing"
        effect = "The ratio omits them, and they may hide an outage."
        yield build_diagnostic("incomplete_hours", selection.unknown, cause, effect)
    if selection.defocused.sum() > MAX_UNKNOWN_FRACTION * sunny_count:
        cause, effect = "The mirrors were defocused", "The ratio omits them."
        yield build_diagnostic("defocused_hours", selection.defocused, cause, effect)

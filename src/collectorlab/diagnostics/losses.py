"""Breakdown of the difference between expected and measured heat by cause."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from collectorlab.diagnostics.baseline import DEFAULT_OPERATING_TEMP, Baseline, HeatBalance
from collectorlab.diagnostics.change_points import Change
from collectorlab.diagnostics.metrics import compute_net_heat
from collectorlab.diagnostics.outages import estimate_missed_heat, mask_outages
from collectorlab.diagnostics.totals import (
    compute_logged_heat,
    estimate_invalid_heat,
    flag_valid_heat,
)
from collectorlab.errors import Diagnostic, get_messages
from collectorlab.logs.derived import compute_ideal_tracker_angle, is_excluded, is_excluded_by_rig
from collectorlab.logs.log import Log
from collectorlab.logs.meters import METERED_HEAT
from collectorlab.logs.time_axis import is_after_gap
from collectorlab.models.base import Readings
from collectorlab.models.dynamic import compute_drift_basis
from collectorlab.physics.common import DAY, HOUR, KWH, Array, Values
from collectorlab.physics.solar_position import compute_solar_date
from collectorlab.schemas.fit import Fit

_MAX_SOILING_ZENITH = 60.0  # Degrees. Beyond it, drift is collinear with shade and the IAM.
_MIN_UNSHADED_FRACTION = 0.97  # Of the gain.
_KNOT_TOLERANCE = 0.01  # Knots within it of the maximum are averaged, to limit selection bias.
_MIN_KNOT_SUPPORT = 0.25  # Of the best supported knot's irradiation. End knots have half.

LOSS_CAUSES = ("shade", "stops", "soiling", "shortfall", "unexplained")
_CAVEAT_FRACTION = 0.02  # Of the heat.
_MAX_TRACKING_ERROR = 30.0  # Degrees.
_MAX_TRACKING_ZENITH = 65.0  # Degrees. Beyond it, trackers backtrack to avoid row shading.
_MAX_UNEXPLAINED_FRACTION = 0.05  # Of the expected heat.


def _estimate_clean_factor(baseline: Baseline, fit_result: Fit | None) -> float:
    """Return the drift factor of the clean collector, from the highest well-supported knots."""
    if fit_result is None or not fit_result.drift:
        return 1.0
    collector, knots = baseline.collector, sorted(fit_result.drift, key=lambda knot: knot.time)
    is_high_sun = baseline.get_column("solar_zenith") < _MAX_SOILING_ZENITH
    unshaded = collector.shaded_gain >= _MIN_UNSHADED_FRACTION * collector.unshaded_gain
    irradiated = baseline.is_operating & (collector.unshaded_gain > 0)
    mask = irradiated & is_high_sun & unshaded
    if mask.sum() < irradiated.sum() / 10:  # A winter log, or a heavily shaded site.
        mask = irradiated
    day_index, knot_times = baseline.day_index, np.array([knot.time.timestamp() for knot in knots])
    gain = np.where(mask, collector.unshaded_gain * baseline.durations, 0)
    day_centers = np.bincount(day_index, baseline.log.seconds) / np.bincount(day_index).clip(1)
    support = np.bincount(day_index, gain) @ compute_drift_basis(day_centers, knot_times)
    factors = np.array([knot.factor for knot in knots])
    factors = factors[support >= _MIN_KNOT_SUPPORT * support.max()]
    return float(factors[factors >= factors.max() - _KNOT_TOLERANCE].mean())


def _compute_stored_heat(baseline: Baseline, running: Array, stopped: Array) -> Array:
    """Return the power in W/m² that each `running` row stores in the collector's capacity.

    Without flow the pipe sensors do not measure the absorber, so each run starts from the simulated
    idle temperature.
    """
    previous_temp = np.where(np.roll(running, 1), np.roll(baseline.temp_mean, 1), np.nan)
    resumes = running & np.roll(baseline.is_valid & ~running, 1)
    idle_temp = _simulate_idle_temperature(baseline, running, stopped)
    previous_temp[resumes] = idle_temp[np.roll(resumes, -1)]
    previous_temp[is_after_gap(baseline.log.seconds)] = np.nan
    temp_change = np.nan_to_num(np.where(running, baseline.temp_mean - previous_temp, 0))
    return baseline.collector.capacity * temp_change / baseline.durations


def _simulate_idle_temperature(baseline: Baseline, running: Array, stopped: Array) -> Array:
    """Return for each idle row the absorber temperature at the end of its idle interval."""
    collector, temp_air = baseline.collector, baseline.get_column("temp_air")
    idle = baseline.is_valid & ~running
    gain = collector.drift * collector.shaded_gain + collector.longwave_gain
    equilibrium_temp = temp_air + gain / baseline.loss_coefficient
    # An outage's heat counts as missed, so it must not also count as stored.
    equilibrium_temp = np.where(stopped, temp_air + baseline.typical_temp_excess, equilibrium_temp)
    decay = np.where(
        idle, baseline.loss_coefficient / max(collector.capacity, 1) * baseline.durations, 0
    )

    gaps = is_after_gap(baseline.log.seconds)
    is_start = ~idle | gaps
    interval_index = np.cumsum(is_start) - 1
    total_decay = np.bincount(interval_index, decay)
    remaining_decay = (np.cumsum(total_decay)[interval_index] - np.cumsum(decay)).clip(0)
    contribution = np.where(
        idle, equilibrium_temp * -np.expm1(-decay) * np.exp(-remaining_decay), 0
    )
    initial_temp = np.where(running, baseline.temp_mean, temp_air)[is_start]
    final_temp = initial_temp * np.exp(-total_decay) + np.bincount(interval_index, contribution)
    return final_temp[interval_index]


@dataclass(frozen=True)
class LossBreakdown:
    """The valid samples' heat in kWh. The `losses` sum to `expected` − `heat`; a gain is negative.

    Their keys are `LOSS_CAUSES`, plus `defocus` if mirrors were defocused outside an outage.
    `reference_model` is the source of `expected`. `by_month` has the same figures by monthly
    period, and `heat_estimated` for the invalid samples. The `notes` describe the method and end
    with the messages of the `diagnostics`.
    `mapped_shade` is the part of the shading loss that comes from the fit's shade map.
    """

    heat: float
    expected: float
    losses: dict[str, float]
    by_month: pd.DataFrame
    hours_without_data: float
    reference_model: Literal["certificate", "fit"]
    notes: list[str]
    diagnostics: list[Diagnostic] = field(default_factory=list)
    mapped_shade: float = 0.0


def decompose_losses(
    log: Log, fit_result: Fit | None, outages: list[Change], withheld: Collection[str] = ()
) -> LossBreakdown:
    """Decompose the difference between expected and measured heat by cause.

    `fit_result` is a dynamic fit of this log, preferably with drift and shade, and `outages` come
    from `detect_outages`. Without a fit, only outages and geometric shading are resolved. A
    `withheld` cause is set to 0, and its heat counts as unexplained.
    """
    baseline = Baseline.from_log(log, fit_result, "Accounting for the heat")
    stopped = mask_outages(baseline, outages)
    powers = _compute_loss_powers(baseline, stopped, _estimate_clean_factor(baseline, fit_result))
    powers |= {cause: 0 * power for cause, power in powers.items() if cause in withheld}
    energies = _compute_energies(baseline, powers)
    unsampled = energies["unexplained"] * _flag_unsampled_starts(baseline)
    energies["expected"] -= unsampled
    energies["unexplained"] -= unsampled
    rows = energies.assign(heat_estimated=estimate_invalid_heat(log))
    by_month = rows.groupby(_assign_months(log.seconds, log)).sum()
    missing_hours = _count_missing_hours(baseline)
    by_month = by_month.reindex(missing_hours.index, fill_value=0.0)
    by_month["hours_without_data"] = missing_hours
    totals = {str(name): float(total) for name, total in by_month.sum().items()}
    diagnostics = [*_check_omissions(baseline, totals), *_check_unsampled(unsampled, totals)]
    if fit_result and not {"shade", "soiling"} <= set(withheld):
        diagnostics += _check_unexplained(totals)
    return LossBreakdown(
        heat=compute_net_heat(log),
        expected=totals["expected"],
        losses={name: totals[name] for name in energies if name not in ("expected", "heat")},
        by_month=by_month.to_period("M"),
        hours_without_data=totals["hours_without_data"],
        reference_model="certificate" if baseline.certificate else "fit",
        notes=[*_describe_method(baseline, fit_result, withheld), *get_messages(diagnostics)],
        diagnostics=diagnostics,
        mapped_shade=min(
            _integrate_kwh(baseline, baseline.collector.shade_map_loss, baseline.is_operating),
            totals["shade"],
        ),
    )


def _compute_loss_powers(
    baseline: Baseline, stopped: Array, clean_factor: float
) -> dict[str, Array]:
    """Return `expected` and each explained loss, in W/m² at each row."""
    collector = baseline.collector
    running = baseline.is_valid & baseline.is_pumping & ~stopped
    counted = running | stopped
    temp_excess = np.where(
        running, baseline.temp_mean - baseline.get_column("temp_air"), baseline.typical_temp_excess
    )
    stored = _compute_stored_heat(baseline, running, stopped)

    def compute_expected(balance: HeatBalance, optical_factor: float = 1.0) -> Array:
        gain = optical_factor * balance.unshaded_gain + balance.longwave_gain
        return gain - balance.loss(temp_excess) - stored

    clean_heat = compute_expected(collector, clean_factor)
    certificate = baseline.certificate
    shortfall = compute_expected(certificate) - clean_heat if certificate else 0 * clean_heat
    actual_gain = collector.drift * collector.shaded_gain
    losses = {
        "shade": clean_factor * (collector.unshaded_gain - collector.shaded_gain),
        "stops": estimate_missed_heat(baseline, stopped),
        "soiling": np.maximum(clean_factor - collector.drift, 0) * collector.shaded_gain,
        "shortfall": shortfall,
        "defocus": np.where(running, (1 - baseline.focus) * actual_gain, 0),
    }
    if not losses["defocus"].any():
        del losses["defocus"]
    expected = np.where(stopped, baseline.heat + sum(losses.values()), clean_heat + shortfall)
    powers = {name: np.where(counted, power, 0) for name, power in losses.items()}
    # Shade also delays the pump's start and advances its stop.
    waiting = baseline.is_valid & ~counted & baseline.is_scheduled
    unshaded = baseline.simulate_heat(collector.drift * collector.unshaded_gain)
    delayed_start_loss = np.where(waiting, (unshaded - baseline.available_heat).clip(0), 0)
    powers["shade"] += delayed_start_loss
    return {"expected": np.where(counted, expected, delayed_start_loss)} | powers


def _compute_energies(baseline: Baseline, powers: dict[str, Array]) -> pd.DataFrame:
    """Return each row's breakdown in kWh. Without weather, expected equals the valid heat."""
    log, is_valid = baseline.log, baseline.is_valid
    to_kwh: Values = baseline.durations * log.rig.collector.area / KWH
    heat = compute_logged_heat(log) * flag_valid_heat(log)
    comparable_heat = np.nan_to_num(baseline.heat) * to_kwh
    if METERED_HEAT in log.table:
        gaps = is_after_gap(log.seconds)
        comparable_heat = np.where(gaps | np.roll(gaps, -1), comparable_heat, heat)
    energies = pd.DataFrame({name: power * to_kwh for name, power in powers.items()})
    energies["expected"] += heat - np.where(is_valid, comparable_heat, 0)
    explained = energies.drop(columns="expected").sum(axis="columns")
    return energies.assign(unexplained=energies["expected"] - heat - explained, heat=heat)


def _flag_unsampled_starts(baseline: Baseline) -> Array:
    """Mask the pump starts that flush the absorber's stored heat between two instant samples."""
    log = baseline.log
    is_averaged = any(source.stamp in ("start", "end") for source in log.rig.logs)
    if is_averaged or METERED_HEAT in log.table or not log.has("mass_flow"):
        return np.zeros(len(log.table), bool)
    capacity_rate = Readings.from_table(log.table, log.rig).rate(baseline.temp_mean)
    is_flushed = capacity_rate * baseline.durations > baseline.collector.capacity
    return baseline.is_operating & ~np.roll(baseline.is_pumping, 1) & is_flushed


def _check_unsampled(unsampled: pd.Series, totals: dict[str, float]) -> Iterator[Diagnostic]:
    if unsampled.sum() > _CAVEAT_FRACTION * abs(totals["heat"]):
        summary = (
            f"About {unsampled.sum():,.0f} kWh probably passed between two samples, at "
            f"{np.count_nonzero(unsampled):,} pump starts."
        )
        detail = (
            "The pump flushes the absorber's stored heat within one sampling interval, so that "
            "heat counts as neither expected nor delivered. A heat meter's counter would record it."
        )
        yield Diagnostic("unsampled_start_heat", f"{summary} {detail}", summary)


def _assign_months(seconds: Array, log: Log) -> pd.DatetimeIndex:
    """Return each time's month. Up to 12 hours at either end join the adjacent month."""
    start, end = log.seconds[[0, -1]]
    margin = DAY / 2 if end - start > 7 * DAY else 0
    days = compute_solar_date(seconds.clip(start + margin, end - margin), log.rig.site.longitude)
    return pd.DatetimeIndex(days.astype("M8[M]").astype("M8[s]"), name="month")


def _count_missing_hours(baseline: Baseline) -> pd.Series:
    """Return each month's hours, by day or night, that no complete row covers."""
    log = baseline.log
    has_data = baseline.is_valid | is_excluded(log.table)
    half_durations = baseline.durations / 2
    edges = np.arange(
        log.seconds[0] - half_durations[0], log.seconds[-1] + half_durations[-1], HOUR / 4
    )
    edges = np.append(edges, log.seconds[-1] + half_durations[-1])
    spanned = pd.Series(np.diff(edges)).groupby(_assign_months(edges[:-1], log)).sum()
    covered = (
        pd.Series(baseline.durations * has_data).groupby(_assign_months(log.seconds, log)).sum()
    )
    return (spanned.sub(covered, fill_value=0) / HOUR).clip(lower=0)


def _integrate_kwh(baseline: Baseline, power: Values, mask: Array) -> float:
    joules = np.nansum((power * baseline.durations)[mask])
    return float(joules * baseline.log.rig.collector.area / KWH)


def _describe_method(
    baseline: Baseline, fit_result: Fit | None, withheld: Collection[str]
) -> Iterator[str]:
    """Yield notes on the causes that the method cannot distinguish."""
    certificate = baseline.log.rig.collector.unambiguous_certificate
    if certificate is None:
        yield (
            "The rig states no usable certificate, so the expected heat is that of the fitted "
            "collector, clean and unshaded. "
            "A collector that has always been weak shows no shortfall."
        )
    if not baseline.is_operating.any():
        yield f"The plant never ran, so a fluid at {DEFAULT_OPERATING_TEMP:g} °C is assumed."
    if "shade" not in withheld and not (fit_result and fit_result.shade):
        yield "No shade was learned from the log, so only the rig's rows and horizon count as such."
    if fit_result and fit_result.drift and "soiling" not in withheld:
        yield (
            "Soiling is any slow loss against the collector's best weeks in this log. A drifting "
            "sensor looks the same, and dirt that never came off counts as no soiling."
        )
    if fit_result and certificate and "shortfall" not in withheld:
        yield (
            "The shortfall holds all that is steady: a weaker collector, the pipes between the "
            "sensors, lasting dirt, a flow meter that reads low, or a pyranometer that reads high."
        )
        if not (certificate.iam or certificate.iam_transversal or certificate.b0):
            yield "The certificate has no angle modifier, so oblique sun adds to the shortfall."


def _check_omissions(baseline: Baseline, totals: dict[str, float]) -> Iterator[Diagnostic]:
    """Yield warnings on the heat and the hours that the breakdown omits."""
    integrate = partial(_integrate_kwh, baseline)
    excluded = is_excluded(baseline.log.table)
    suspect = excluded & ~is_excluded_by_rig(baseline.log.table)
    for code, template, mask in [
        ("excluded_hours", "The rig excludes {}.", excluded & ~suspect),
        ("suspect_hours", "The readings of {} are suspect.", suspect),
    ]:
        if mask.any():
            hours = max(round(baseline.durations[mask].sum() / HOUR), 1)
            summary = template.format(f"{hours:,} hour{'s' * (hours > 1)}")
            detail = "They count as no loss, and only their valid heat counts as delivered."
            yield Diagnostic(code, f"{summary} {detail}", summary)
    unassessed = totals["heat"] - integrate(baseline.heat, baseline.is_valid)
    if abs(unassessed) > _CAVEAT_FRACTION * abs(totals["heat"]):
        summary = f"{unassessed:,.0f} kWh came in hours without data."
        detail = "They count as expected and as delivered, with no loss."
        yield Diagnostic("heat_without_data", f"{summary} {detail}", summary)
    unused = integrate(baseline.available_heat, ~baseline.is_scheduled & ~baseline.is_pumping)
    if unused > _CAVEAT_FRACTION * abs(totals["heat"]):
        summary = (
            f"About {unused:,.0f} kWh more were available at hours when the plant seldom runs."
        )
        message = (
            f"{summary} That counts as no loss: it may be a timer, a tank that is full every "
            "day, or shade too deep for the pump to start."
        )
        yield Diagnostic("unscheduled_heat", message, summary)
    off_hours = _count_off_tracking_hours(baseline)
    if off_hours > _CAVEAT_FRACTION * baseline.durations.sum() / HOUR / 2:
        summary = (
            f"For {off_hours:,.0f} hours of daylight the tracker was over "
            f"{_MAX_TRACKING_ERROR:g}° off the sun, as it is to shed heat or in a storm."
        )
        detail = "The expected heat uses the logged angle, so that counts as no loss."
        yield Diagnostic("tracker_off_sun", f"{summary} {detail}", summary)


def _check_unexplained(totals: dict[str, float]) -> Iterator[Diagnostic]:
    if abs(totals["unexplained"]) > _MAX_UNEXPLAINED_FRACTION * abs(totals["expected"]):
        message = "Much is unexplained, so take the split of the losses as rough."
        yield Diagnostic("large_unexplained_loss", message, message)


def _count_off_tracking_hours(baseline: Baseline) -> float:
    log = baseline.log
    if not (log.rig.collector.tracking and log.has("tracker_angle")):
        return 0.0
    is_high_sun = baseline.is_valid & (baseline.get_column("solar_zenith") < _MAX_TRACKING_ZENITH)
    solar_angles = (
        baseline.get_column(name)[is_high_sun] for name in ("solar_zenith", "solar_azimuth")
    )
    tracking_error = abs(
        baseline.get_column("tracker_angle")[is_high_sun]
        - compute_ideal_tracker_angle(log.rig, *solar_angles)
    )
    return float(baseline.durations[is_high_sun] @ (tracking_error > _MAX_TRACKING_ERROR) / HOUR)

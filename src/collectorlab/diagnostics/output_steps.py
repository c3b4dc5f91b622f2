"""Detection of steps in the daily ratio of measured to predicted heat."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from collectorlab.diagnostics.change_points import (
    CHI_SQUARE_MEDIAN,
    MIN_SEGMENT_DAYS,
    Z_95,
    Change,
    DailySeries,
    LevelShift,
    average_by_day,
    compute_gaussian_kernel,
    describe_start_interval,
    detect_change_points,
    from_day_number,
    to_day_numbers,
    update_noise_variance,
)
from collectorlab.diagnostics.metrics import tabulate_residuals
from collectorlab.errors import NotEnoughData
from collectorlab.logs.derived import is_operating
from collectorlab.logs.log import Log
from collectorlab.models.fitting import predict
from collectorlab.models.shading import interpolate_shade_map
from collectorlab.physics.common import Array
from collectorlab.schemas.fit import Fit

_MIN_HEAT_FRACTION = 0.03  # Of a reference day's heat. Less mostly warms the pipes.
_REFERENCE_QUANTILE = 0.9  # Of the daily heat.
_BLOCK_DURATION = "30min"  # Long enough that an error in the transport delay cancels.
_CAUCHY_SCALE = 15.0  # W/m². A block with this residual has half its weight.
_ITERATION_COUNT = 6
_FLOW_PERTURBATION = 1.1  # A factor of the size of a typical step.
_CONDITION_COLUMNS = ["excess", "poa_global", "poa_diffuse", "mapped", "wind_speed"]
_AVERAGED_COLUMNS = ["measured", "predicted", "flow_effect", "for_temperature", *_CONDITION_COLUMNS]

_RANDOM_WALK_STD = 0.002  # Per day, relative: about 1 % in a month.
_SEASONAL_STD, _SEASONAL_SCALE_DAYS = 0.03, 45.0  # Of the fit's seasonal error.
# Noise grows as daily heat falls: between independent (1) and fully correlated (2) errors.
_NOISE_EXPONENT = 1.5

# Prior standard deviations of the errors of the fit's parameters.
_LOSS_ERROR = 0.5  # W/m²K
_WIND_ERROR = 0.1  # J/m³K
_OPTICAL_ERROR = 0.05

# Transient errors, which change with the sun's path.
_TRANSIENT_SCALE_DAYS = 15.0
_OFFSET_ERROR = 6.0  # W/m²
_MAX_SHADE_ERROR = 30.0  # W/m². A shade map may have absorbed part of a fault.

_MIN_CHI_SQUARE = 16.0  # The detection threshold of a permanent shift: (size / standard error)².
# A temporary shift pays a penalty that grows with its length, because its end has more candidate
# dates. Otherwise a few outliers in winter would end a fault that began in spring.
_END_PENALTY_PER_DAY, _MAX_END_PENALTY = 0.25, 12.0
_MIN_SHIFT_SIZE = 0.025  # The sensors of a fault-free plant drift by nearly as much.
_MAX_RISE_DAYS = 21  # The end of a longer rise is a separate drop.
_MIN_DAYS_PER_SHIFT = 14
_MIN_NOISE_STD = 0.004
_REWEIGHTING_COUNT = 3
_MIN_DAY_COUNT = 14
_MIN_DURATION = pd.Timedelta(days=7)
_LARGE_STEP = 0.15  # A step of this size is reported even if shorter than `_MIN_DURATION`.
_SOILING_DAYS, _MIN_SOILING = 60, 0.01
_MAX_CORRECTION_FRACTION = 0.9  # Of the predicted heat. It keeps the interval finite.

_DROP_NOTE = (
    "The log cannot tell a weaker collector from a flow meter or an outlet sensor that reads low, "
    "or from a pyranometer that reads high."
)
_RISE_NOTE = (
    "The log cannot tell a repair or a cleaning from a flow meter that reads high, or from a "
    "pyranometer that reads low."
)
_CLEANING_NOTE = "The output rose at once after a slow decline, as it does after rain or cleaning."


def compute_daily_ratios(log: Log, fit_result: Fit, prediction: pd.DataFrame) -> pd.DataFrame:
    """Return the robust `ratio` of measured to predicted heat for each day with enough heat.

    Only rows with settled flow count, so outages and gaps do not bias the ratio. `heat_share` is
    the predicted heat relative to a reference day. The other columns are weighted like the ratio:
    the operating conditions; `mapped`, the beam irradiance that the shade map removes;
    `for_temperature`, the fluid temperature correction; and `flow_effect`, d(heat)/d(ln flow).
    """
    blocks = _average_blocks(log, fit_result, prediction)
    blocks["ratio"] = blocks["measured"] / blocks["predicted"]
    # Independent errors would call for weights of heat². The cube allows for model errors that
    # persist for hours at low irradiance.
    weights = base_weights = blocks["duration"] * blocks["predicted"] ** 3
    for _ in range(_ITERATION_COUNT):
        ratio = average_by_day(blocks[["ratio"]], weights)["ratio"].reindex(blocks.index)
        error = blocks["measured"] - ratio * blocks["predicted"]
        weights = base_weights / (1 + (error / _CAUCHY_SCALE) ** 2)
    days = average_by_day(blocks.drop(columns=["measured", "duration"]), weights)
    heat = (blocks["predicted"] * blocks["duration"]).groupby("day").sum()
    days["heat_share"] = np.minimum(heat / heat.quantile(_REFERENCE_QUANTILE), 1)
    return days[(days["heat_share"] >= _MIN_HEAT_FRACTION) & (days["ratio"] > 0)]


def _average_blocks(log: Log, fit_result: Fit, prediction: pd.DataFrame) -> pd.DataFrame:
    """Return the half-hour means with positive predicted heat, indexed by day."""
    # Shaded rows stay, since a winter may have no others.
    table = log.table.drop(columns=["shaded", "lit_share"], errors="ignore")
    settled = is_operating(table, log.rig.collector.area, min_elevation=0)
    rows = tabulate_residuals(log, prediction, where=settled)
    rows["for_temperature"] = _compute_temperature_correction(
        rows, prediction["temp_out"], fit_result
    )
    rows["predicted"] += rows["for_temperature"]
    rows["flow_effect"] = _compute_flow_sensitivity(log, fit_result, prediction)
    rows["mapped"] = _compute_shade_map_loss(rows, fit_result)
    grouped = rows.groupby(["day", pd.DatetimeIndex(rows.index).floor(_BLOCK_DURATION)])
    blocks = grouped[[name for name in _AVERAGED_COLUMNS if name in rows]].mean()
    blocks["duration"] = grouped["duration"].sum()
    return blocks[(blocks["predicted"] > 0) & (blocks["poa_global"] > 0)].droplevel(1)


def _compute_temperature_correction(
    rows: pd.DataFrame, predicted_temp_out: pd.Series, fit_result: Fit
) -> pd.Series:
    """Return the correction in W/m² for an outlet that is cooler than `predicted_temp_out`.

    The measured outlet gives the correct heat loss if the flow meter reads low, and the predicted
    one if the collector has degraded. The log cannot distinguish them, so this takes the mean.
    """
    parameters = fit_result.values
    mean_excess = rows["excess"] + (rows["temp_out"] - rows["temp_in"]) / 2
    loss_per_kelvin = parameters.get("a1", 0) + 2 * parameters.get("a2", 0) * mean_excess
    mean_temp_error = (predicted_temp_out.loc[rows.index] - rows["temp_out"]) / 2
    return (loss_per_kelvin * mean_temp_error / 2).fillna(0)


def _compute_flow_sensitivity(log: Log, fit_result: Fit, prediction: pd.DataFrame) -> pd.Series:
    """Return d(predicted heat)/d(ln flow) in W/m², by a finite difference."""
    perturbed_log = replace(
        log, table=log.table.assign(mass_flow=_FLOW_PERTURBATION * log.table["mass_flow"])
    )
    heat_change = predict(perturbed_log, fit_result.changed(drift=[]))["heat"] - prediction["heat"]
    return heat_change.fillna(0) / np.log(_FLOW_PERTURBATION)


def _compute_shade_map_loss(rows: pd.DataFrame, fit_result: Fit) -> pd.Series | float:
    if fit_result.shade is None:
        return 0.0
    zenith, azimuth = rows[["solar_zenith", "solar_azimuth"]].to_numpy().T
    return rows["poa_direct"] * (1 - interpolate_shade_map(fit_result.shade, zenith, azimuth))


def _build_daily_series(daily: pd.DataFrame) -> DailySeries:
    """Return the series of the log ratio, in which a step's size is independent of the level."""
    days = to_day_numbers(daily.index)
    random_walk = _RANDOM_WALK_STD**2 * (np.minimum.outer(days, days) - days[0])
    seasonal = _SEASONAL_STD**2 * compute_gaussian_kernel(days, _SEASONAL_SCALE_DAYS)
    parameter_errors = _compute_parameter_errors(daily)
    transient_errors = _compute_transient_errors(daily)
    correlation = compute_gaussian_kernel(days, _TRANSIENT_SCALE_DAYS)
    transient = transient_errors @ transient_errors.T * correlation
    return DailySeries(
        days=days,
        values=np.log(daily["ratio"].to_numpy()),
        noise_variance=daily["heat_share"].to_numpy() ** -_NOISE_EXPONENT,
        trend_covariance=random_walk + seasonal,
        model_error_covariance=parameter_errors @ parameter_errors.T + transient,
    )


def _compute_parameter_errors(daily: pd.DataFrame) -> Array:
    """Return the effect of each parameter's error (a column) on each day's ratio."""
    errors = pd.DataFrame(
        {
            "loss": _LOSS_ERROR * daily["excess"],
            "wind": _WIND_ERROR * daily["excess"] * daily.get("wind_speed", 0),
            "diffuse": _OPTICAL_ERROR * daily["poa_diffuse"],
            "optical": _OPTICAL_ERROR * daily["poa_global"],
        }
    ).div(daily["predicted"], axis=0)
    return (errors - errors.median()).fillna(0).to_numpy()


def _compute_transient_errors(daily: pd.DataFrame) -> Array:
    errors = pd.DataFrame(
        {"offset": _OFFSET_ERROR, "shade": daily["mapped"].clip(upper=_MAX_SHADE_ERROR)}
    )
    return errors.div(daily["predicted"], axis=0).fillna(0).to_numpy()


@dataclass(frozen=True)
class OutputSteps:
    """The `changes` in output, and the smallest permanent step detectable on a typical day.

    `daily` has the `ratio` of measured to predicted heat, its `weight` from 0 to 1, and the fitted
    `level`.
    """

    changes: list[Change]
    daily: pd.DataFrame
    detection_limit: float


def detect_output_steps(
    log: Log, fit_result: Fit, prediction: pd.DataFrame | None = None
) -> OutputSteps:
    """Detect steps in output that last a week, or three days if they are large.

    The steps may lie in the training data, because the fit's drift is ignored. `prediction` is that
    of the fit without drift, if already computed.
    """
    if prediction is None:
        prediction = predict(log, fit_result.changed(drift=[]))
    daily = compute_daily_ratios(log, fit_result, prediction)
    if len(daily) < _MIN_DAY_COUNT:
        raise NotEnoughData(
            f"Detecting a step in output takes {_MIN_DAY_COUNT} days on which the collector "
            f"delivers heat, and this log has {len(daily)}."
        )
    return _detect_daily_steps(daily, log.table.index[-1])


def _detect_daily_steps(daily: pd.DataFrame, log_end: pd.Timestamp) -> OutputSteps:
    series, shifts = _fit_shifts(_build_daily_series(daily))
    table = daily[["ratio"]].assign(
        weight=series.noise_variance.min() / series.noise_variance,
        level=np.exp(series.estimate_level(shifts)),
    )
    changes = [_build_change(series, shifts, shift, daily, log_end) for shift in shifts]
    reported = [
        c for c in changes if c.end - c.start >= _MIN_DURATION or abs(c.size) >= _LARGE_STEP
    ]
    return OutputSteps(reported, table, _estimate_detection_limit(series, shifts))


def _fit_shifts(series: DailySeries) -> tuple[DailySeries, list[LevelShift]]:
    """Return the series with its estimated noise variance, and its shifts sorted by start.

    The input `noise_variance` need only be correct up to a factor.
    """
    relative_variance = series.noise_variance
    differences = np.diff(series.values) ** 2 / (relative_variance[1:] + relative_variance[:-1])
    scale = max(np.median(differences) / CHI_SQUARE_MEDIAN, _MIN_NOISE_STD**2)
    # A running median follows a step, so adjacent days are not initialized as outliers.
    median = pd.Series(series.values).rolling(7, center=True, min_periods=1).median().to_numpy()
    residuals, max_count = series.values - median, len(series) // _MIN_DAYS_PER_SHIFT + 1
    shifts: list[tuple[str, LevelShift]] = []
    for _ in range(_REWEIGHTING_COUNT):
        variance = update_noise_variance(relative_variance * scale, residuals)
        series = replace(series, noise_variance=variance)
        compute_gains = partial(_compute_gains, series)
        shifts = detect_change_points(compute_gains, shifts, max_count, refit_each_step=True)
        residuals = series.compute_residuals([shift for _, shift in shifts])
    return series, sorted(shift for _, shift in shifts)


def _compute_gains(series: DailySeries, shifts: list[tuple[str, LevelShift]]) -> dict[str, Array]:
    """Return the penalized chi-square of every additional shift in the plant's output."""
    size, chi_square = series.compute_chi_square([shift for _, shift in shifts], _MIN_SHIFT_SIZE)
    start, stop = np.ogrid[: len(series) + 1, : len(series) + 1]
    is_permanent = stop == len(series)
    length = series.days[np.maximum(stop - 1, 0)] - series.days[start.clip(max=len(series) - 1)] + 1
    can_end = (stop <= len(series) - MIN_SEGMENT_DAYS) & ((size < 0) | (length <= _MAX_RISE_DAYS))
    allowed = is_permanent | can_end
    for _, other in shifts:  # Two shifts with one start would split a single step.
        allowed &= abs(start - other.start_index) >= MIN_SEGMENT_DAYS
    end_penalty = np.clip(length * _END_PENALTY_PER_DAY, 0, _MAX_END_PENALTY) * ~is_permanent
    return {"plant": chi_square * allowed - (_MIN_CHI_SQUARE + end_penalty)}


def _estimate_detection_limit(series: DailySeries, shifts: list[LevelShift]) -> float:
    _, errors = series.scan_candidate_shifts(shifts)
    median_error = np.median(errors[1:-1, -1])
    return float(-np.expm1(-max(np.sqrt(_MIN_CHI_SQUARE) * median_error, _MIN_SHIFT_SIZE)))


def _estimate_size_interval(
    series: DailySeries, shifts: list[LevelShift], shift: LevelShift, daily: pd.DataFrame
) -> Array:
    """Return the 95 % interval of a shift's log size, covering both possible causes.

    A degraded collector and a faulty flow meter imply different sizes. That difference is
    systematic, so the interval spans it in full.
    """
    index = shifts.index(shift)
    size, error = (values[index] for values in series.estimate_shift_sizes(shifts))
    correction = np.log1p(
        -(daily["for_temperature"] / daily["predicted"]).clip(upper=_MAX_CORRECTION_FRACTION)
    )
    collector_size = (
        size - replace(series, values=correction.to_numpy()).estimate_shift_sizes(shifts)[0][index]
    )
    # A meter that reads low also lowers the prediction, which hides part of its error.
    flow_elasticities = (daily["flow_effect"] / daily["predicted"]).to_numpy()[slice(*shift)]
    mean_elasticity = np.average(
        flow_elasticities.clip(0, _MAX_CORRECTION_FRACTION),
        weights=1 / series.noise_variance[slice(*shift)],
    )
    sizes = [size, collector_size, collector_size / (1 - mean_elasticity)]
    return np.array([min(sizes), max(sizes)]) + Z_95 * np.array([-error, error])


def _build_change(
    series: DailySeries,
    shifts: list[LevelShift],
    shift: LevelShift,
    daily: pd.DataFrame,
    log_end: pd.Timestamp,
) -> Change:
    size = series.estimate_shift_sizes(shifts)[0][shifts.index(shift)]
    low, high = np.expm1(_estimate_size_interval(series, shifts, shift, daily))
    starts, ends = series.estimate_date_intervals(
        shift, [other for other in shifts if other != shift]
    )
    cause = _DROP_NOTE
    if size >= 0:
        cause = _CLEANING_NOTE if _is_preceded_by_soiling(series, shifts, shift) else _RISE_NOTE
    return Change(
        kind="output",
        start=from_day_number(starts[1]),
        end=log_end if shift.stop_index == len(series) else from_day_number(ends[1]),
        size=float(np.expm1(size)),
        low=float(low),
        high=float(high),
        note=cause + describe_start_interval(starts),
    )


def _is_preceded_by_soiling(
    series: DailySeries, shifts: list[LevelShift], shift: LevelShift
) -> bool:
    """Return whether the level declined slowly in the weeks before `shift`."""
    edges = [edge for other in shifts for edge in other if edge < shift.start_index]
    window_start = np.searchsorted(series.days, series.days[shift.start_index - 1] - _SOILING_DAYS)
    prior_level = series.estimate_level(shifts)[max([window_start, *edges]) : shift.start_index]
    return bool(prior_level.max() - prior_level[-1] >= _MIN_SOILING)

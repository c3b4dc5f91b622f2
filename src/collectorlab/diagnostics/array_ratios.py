"""Daily output ratios between arrays, and threshold detection of large or brief excursions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from collectorlab.diagnostics.change_points import CHI_SQUARE_MEDIAN, average_by_day

MIN_SUNNY_WEIGHT = 0.25  # Below it, one array's pump may start while another's does not.
# Bounds on the effect of unequal shade and irradiance on a log ratio.
SHADE_SENSITIVITY, IRRADIANCE_SENSITIVITY = 3.0, 1.0
_BLOCK_DURATION = "30min"  # Long enough that unequal transport delays cancel.
_CAUCHY_SCALE = 0.01  # A half hour with this residual has half its weight.
_ITERATION_COUNT = 4
# Of the reference output. Below it, delays and sensor offsets dominate.
_MIN_OUTPUT_FRACTION = 0.25
_REFERENCE_QUANTILE = 0.9  # The quantile of the samples, and of the days.
_MIN_COVERAGE = 0.5  # Of a day's operating samples, for an array to be included.
_MIN_WEIGHT = 0.04
_OUTPUT_FLOOR = 0.005  # Of the best array's output. It keeps a logarithm finite.
_VARIANCE_WINDOW_DAYS = 31
_OVERCAST_WEIGHT = 0.3  # The weight at which a day's variance is about twice a sunny day's.

# For any duration, and for a brief excursion.
_MIN_LARGE_SIZE, _MIN_BRIEF_SIZE = np.log(1.5), np.log(1.15)
_MAX_BRIEF_DAYS = 2  # A longer one is left to change-point detection.
_MIN_Z_SCORE = 6.0
_BASELINE_DAYS = 7  # Normal days whose median is an array's baseline.
_INITIAL_DAYS = 31


@dataclass(frozen=True)
class DailyOutputs:
    """Tables with a row for each day and a column for each array.

    `output` is the mean heat in W/m² or temperature rise in K, `irradiance` is in the array's
    plane, and `shade` is its shaded fraction. `weight` is 1 on a sunny day.
    """

    output: pd.DataFrame
    irradiance: pd.DataFrame
    shade: pd.DataFrame
    weight: pd.Series

    @property
    def values(self) -> pd.DataFrame:
        """The logarithm of output over irradiance."""
        return _normalize_output(self.output, self.irradiance)

    @property
    def relative_irradiance(self) -> pd.DataFrame:
        """The logarithm of each array's irradiance over the median of all arrays."""
        logarithm = np.log(self.irradiance)
        return logarithm.sub(logarithm.median(axis=1), axis=0).fillna(0)


def average_half_hours(
    samples: dict[str, pd.DataFrame], basis: str, days: pd.DatetimeIndex
) -> pd.DataFrame:
    """Return each array's half-hour means over the common operating samples, indexed by day.

    An array is omitted on days with insufficient coverage.
    """
    block_starts = pd.DatetimeIndex(next(iter(samples.values())).index).floor(_BLOCK_DURATION)

    def collect_column(name: str) -> pd.DataFrame:
        return pd.DataFrame(
            {array: array_samples[name].to_numpy() for array, array_samples in samples.items()},
            days,
        )

    output = collect_column(basis)
    max_output = output.max(axis=1)
    # A quantile of daily quantiles is robust to nights and outliers.
    reference_output = (
        max_output.groupby("day").quantile(_REFERENCE_QUANTILE).quantile(_REFERENCE_QUANTILE)
    )
    mask = (max_output > max(_MIN_OUTPUT_FRACTION * reference_output, 0)).to_numpy(copy=True)
    output = output[mask]
    present = output.notna().groupby("day").transform("mean") >= _MIN_COVERAGE
    common = ((output.notna() | ~present).all(axis=1) & (present.sum(axis=1) > 1)).to_numpy()
    mask[mask] = common
    parts = {name: collect_column(name)[mask] for name in ("irradiance", "shade")}
    table = pd.concat({"output": output.where(present)[common], **parts}, axis=1).astype(float)
    grouped = table.groupby(["day", block_starts[mask]])
    blocks = grouped.mean()
    blocks["samples", ""] = grouped.size()
    return blocks.droplevel(1)


def average_whole_days(blocks: pd.DataFrame) -> DailyOutputs:
    """Return the daily means of `average_half_hours`, weighted by sample count."""
    return _build_daily_outputs(blocks, blocks["samples"])


def average_peak_hours(blocks: pd.DataFrame) -> tuple[DailyOutputs, pd.DataFrame]:
    """Return robust daily means weighted towards peak output, and their variances.

    A low sun shades the arrays unequally, and cloud edges reach their sensors at different times.
    """
    max_output = blocks["output"].max(axis=1)
    weights = base_weights = (
        blocks["samples"] * (max_output / max_output.groupby("day").transform("max")) ** 4
    )
    irradiance = _fill_irradiance(blocks["irradiance"], blocks["output"])
    values = _normalize_output(blocks["output"], irradiance)
    ratios = pd.DataFrame(
        {
            name: values[name] - values[find_peer_arrays(irradiance, name)].mean(axis=1)
            for name in values
        }
    )
    for _ in range(_ITERATION_COUNT):
        squares = (ratios - average_by_day(ratios, weights).reindex(blocks.index)) ** 2
        weights = base_weights / (1 + squares.median(axis=1).fillna(0) / _CAUCHY_SCALE**2)
    days = _build_daily_outputs(blocks, weights)
    effective_count = weights.groupby("day").sum() ** 2 / (weights**2).groupby("day").sum()
    variances = average_by_day(squares, weights).div(effective_count, axis=0)
    return days, variances.loc[days.weight.index]


def _build_daily_outputs(blocks: pd.DataFrame, weights: pd.Series) -> DailyOutputs:
    sums = blocks["output"].mul(blocks["samples"], axis=0).groupby("day").sum().max(axis=1)
    weight = (sums / sums.quantile(_REFERENCE_QUANTILE)).clip(upper=1)
    weight = weight[weight >= _MIN_WEIGHT]
    output, irradiance, shade = (
        average_by_day(blocks[name], weights).loc[weight.index]
        for name in ("output", "irradiance", "shade")
    )
    return DailyOutputs(output, _fill_irradiance(irradiance, output), shade.fillna(0), weight)


def _normalize_output(output: pd.DataFrame, irradiance: pd.DataFrame) -> pd.DataFrame:
    floor = _OUTPUT_FLOOR * output.max(axis=1).to_numpy()
    return np.log(np.maximum(output, floor[:, None]) / irradiance)


def _fill_irradiance(irradiance: pd.DataFrame, output: pd.DataFrame) -> pd.DataFrame:
    """Assume equal irradiance on days when any array's is missing."""
    is_complete = ((irradiance > 0) | output.isna()).all(axis=1)
    mean_irradiance = irradiance[is_complete].mean(axis=None) if is_complete.any() else 1.0
    return irradiance.where(
        np.broadcast_to(is_complete.to_numpy()[:, None], irradiance.shape), mean_irradiance
    ).where(output.notna())


def find_peer_arrays(irradiance: pd.DataFrame, name: str) -> list[str]:
    """Return the arrays with the irradiance of `name`, including it; all, if it has no peer."""
    differs = irradiance.sub(irradiance[name], axis=0).abs().max() > 1e-3
    peers = list(irradiance.columns[~differs])
    return peers if len(peers) > 1 else list(irradiance.columns)


def subtract_peer_median(values: pd.DataFrame) -> pd.DataFrame:
    """Subtract from each array's values the median of the other arrays."""
    return pd.DataFrame(
        {name: values[name] - values.drop(columns=name).median(axis=1) for name in values}
    )


def estimate_noise_variance(values: pd.Series, weight: pd.Series, min_std: float) -> pd.Series:
    """Estimate each day's noise variance from the rolling median of squared first differences."""
    values = values.dropna()
    relative_variance = 1 + (_OVERCAST_WEIGHT / weight[values.index]) ** 2
    squares = values.diff() ** 2 / (relative_variance + relative_variance.shift())
    local_variance = (
        squares.rolling(_VARIANCE_WINDOW_DAYS, center=True, min_periods=1).median()
        / CHI_SQUARE_MEDIAN
    )
    return relative_variance * local_variance.fillna(0).clip(lower=min_std**2)


class Excursion(NamedTuple):
    """The `days` on which an array deviates, and the log `size` relative to its baseline."""

    array: str
    days: pd.DatetimeIndex
    size: float


def detect_excursions(days: DailyOutputs, drops_only: bool) -> tuple[list[Excursion], pd.DataFrame]:
    """Return the excursions, and the daily values with those days set to NaN.

    One array's excursion also shifts the others' ratios, so the strongest is removed first.
    """
    values, excursions = days.values, []
    for brief in (False, True):
        while candidates := [*_iter_excursions(values, days, brief, drops_only)]:
            excursion = max(candidates, key=lambda candidate: _score_excursion(candidate, values))
            values.loc[excursion.days, excursion.array] = np.nan
            if days.weight[excursion.days].sum() >= MIN_SUNNY_WEIGHT:
                excursions.append(excursion)
    return excursions, values


def _score_excursion(excursion: Excursion, values: pd.DataFrame) -> float:
    """Score an excursion by its size plus the change in the array's own output."""
    array_values = values[excursion.array]
    level_change = np.nan_to_num(
        array_values[excursion.days].median() - array_values.drop(excursion.days).median()
    )
    return float(abs(excursion.size) + np.sign(excursion.size) * level_change)


def _iter_excursions(
    values: pd.DataFrame, days: DailyOutputs, brief: bool, drops_only: bool
) -> Iterator[Excursion]:
    tolerance = SHADE_SENSITIVITY * days.shade.max(
        axis=1
    ) + IRRADIANCE_SENSITIVITY * days.relative_irradiance.abs().max(axis=1)
    for name, column in subtract_peer_median(values).items():
        if (ratios := column.dropna()).empty:
            continue
        limits = _MIN_LARGE_SIZE + tolerance[ratios.index]
        if brief:
            std = estimate_noise_variance(ratios, days.weight, 0.0) ** 0.5
            limits = np.maximum(_MIN_BRIEF_SIZE, _MIN_Z_SCORE * std) + tolerance[ratios.index]
        for start, stop, baseline in _iter_threshold_runs(
            ratios.tolist(), limits.tolist(), brief, drops_only
        ):
            run = ratios.iloc[start:stop]
            mean = np.average(np.exp(run), weights=days.weight[run.index])
            yield Excursion(str(name), run.index, float(np.log(mean) - baseline))


def _iter_threshold_runs(
    ratios: list[float], limits: list[float], brief: bool, drops_only: bool
) -> Iterator[tuple[int, int, float]]:
    """Yield start, stop and baseline of each run that deviates from the baseline by its limit."""
    # A log may start within an excursion, so start from the early level that is closest to zero.
    low, high = np.quantile(ratios[:_INITIAL_DAYS], [0.1, 0.9])
    normal_ratios, start = [float(np.clip(0, low, high))], 0
    while start < len(ratios):
        baseline = float(np.median(normal_ratios[-_BASELINE_DAYS:]))
        if drops_only and not brief:  # The end of a positive deviation is another array's recovery.
            baseline = min(baseline, 0)
        direction, stop = -1 if drops_only or ratios[start] < baseline else 1, start
        # Hysteresis: a large excursion continues at half of the minimum size.
        while stop < len(ratios) and direction * (ratios[stop] - baseline) > (
            limits[stop] if brief or stop == start else limits[stop] - _MIN_LARGE_SIZE / 2
        ):
            stop += 1
        if stop > start and not (brief and stop - start > _MAX_BRIEF_DAYS):
            yield start, stop, baseline
        else:
            stop = max(stop, start + 1)
            normal_ratios += ratios[start:stop]
        start = stop

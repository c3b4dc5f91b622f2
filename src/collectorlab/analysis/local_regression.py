"""F_R and U_L from straight lines, with S or ΔT fixed (Arizona 2.8.2 to 2.8.4, Appendices B to D).

A table of constants has a row for each estimate, with `model` (hw, av or lm), `FR` and `UL`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from collectorlab.analysis.samples import EXCESS_COLUMNS, MIN_SAMPLE_COUNT
from collectorlab.analysis.stability import average_blocks, find_runs
from collectorlab.errors import InputError, NotEnoughData
from collectorlab.physics.collector import MAX_LOSS_COEFFICIENT
from collectorlab.physics.common import Array

__all__ = [
    "compare_absorbed_means",
    "fit_lines",
    "fit_local_lines",
    "flag_tail",
    "predict_heat",
    "rank_subsets",
    "score_constants",
]

_MIN_LINE_COUNT = 3  # Two lines would determine a trend exactly.
_MIN_RANGE = 1e-9
# The fixed variable and the model, then the columns of the fixed and of the free variable.
_CASES = [
    (fixed, model, *(("absorbed", excess) if fixed == "S" else (excess, "absorbed")))
    for fixed, (model, excess) in product(("S", "ΔT"), EXCESS_COLUMNS.items())
]


def _fit_masked_lines(x: Array, y: Array, masks: Array) -> tuple[Array, Array]:
    """Return the least-squares slope and intercept for each mask, or NaN if `x` is constant."""
    counts = masks.sum(axis=1)
    mean_x, mean_y = masks @ x / counts, masks @ y / counts
    centred = masks * (x - mean_x[:, None])
    squares = np.where(np.ptp(centred, axis=1) < _MIN_RANGE, np.nan, (centred**2).sum(axis=1))
    slopes = (centred * (y - mean_y[:, None])).sum(axis=1) / squares
    return slopes, mean_y - slopes * mean_x


def _derive_constants(lines: pd.DataFrame) -> pd.DataFrame:
    """Add `FR`, `UL` and `physical` from each line's `slope`, `intercept` and fixed `level`."""
    ratio, s_is_fixed = lines["intercept"] / lines["level"], lines["fixed"] == "S"
    fr = ratio.where(s_is_fixed, lines["slope"])
    ul = -lines["slope"].where(s_is_fixed, ratio) / fr.where(lines["model"] == "hw", 1)
    return lines.assign(
        FR=fr, UL=ul, physical=fr.between(0, 1) & ul.between(0, MAX_LOSS_COEFFICIENT)
    )


def flag_tail(samples: pd.DataFrame, fraction: float) -> pd.Series:
    """Flag the end of each day's test period, in which the efficiency has collapsed.

    Parameters
    ----------
    samples
        A result of `select_midday_samples`.
    fraction
        The tail's `heat` / `absorbed` stays below this fraction of the day's median.

    Returns
    -------
    Series
        The mask of the tails. A day that would keep fewer than eight samples has no tail.
    """
    days, efficiency = samples["day"], samples["heat"] / samples["absorbed"].clip(lower=1)
    is_low = efficiency < fraction * efficiency.groupby(days).transform("median")
    tail = is_low[::-1].groupby(days).cummin()[::-1]
    return tail & ((~tail).groupby(days).transform("sum") >= MIN_SAMPLE_COUNT)


def predict_heat(samples: pd.DataFrame, constants: pd.DataFrame) -> pd.DataFrame:
    """Predict the useful heat gain. AV and LM use the measured outlet temperature.

    Parameters
    ----------
    samples
        A result of `select_midday_samples`.
    constants
        A table with `model`, `FR` and `UL` in W/m²K.

    Returns
    -------
    DataFrame
        The heat in W/m², with a row for each sample and a column for each row of `constants`.
    """
    fr, ul = constants["FR"].to_numpy(), constants["UL"].to_numpy()
    excess = samples[[EXCESS_COLUMNS[model] for model in constants["model"]]].to_numpy()
    loss = ul * np.where(constants["model"] == "hw", fr, 1) * excess
    return pd.DataFrame(
        fr * samples[["absorbed"]].to_numpy() - loss, samples.index, constants.index
    )


def score_constants(samples: pd.DataFrame, constants: pd.DataFrame) -> pd.DataFrame:
    """Score the predictions of each row of `constants`.

    Parameters
    ----------
    samples
        A result of `select_midday_samples`.
    constants
        A table with `model`, `FR` and `UL` in W/m²K.

    Returns
    -------
    DataFrame
        `constants` with `parity_slope`, of predicted against measured heat, and `rmse` in W/m².
    """
    predicted, heat = predict_heat(samples, constants).to_numpy().T, samples["heat"].to_numpy()
    return constants.assign(
        parity_slope=predicted @ (heat - heat.mean()) / (len(heat) * heat.var()),
        rmse=np.sqrt(((predicted - heat) ** 2).mean(axis=1)),
    )


def fit_lines(day: pd.DataFrame) -> pd.DataFrame:
    """Fit the heat as one straight line for each model, with S fixed and with ΔT fixed.

    Parameters
    ----------
    day
        One day of `select_midday_samples`.

    Returns
    -------
    DataFrame
        Six rows: `fixed` (S or ΔT), `model`, the fixed variable's mean `level`, the other
        variable's `free_range`, `slope`, `intercept`, `FR`, `UL`, `physical` (0 ≤ F_R ≤ 1 and
        0 ≤ U_L ≤ 60 W/m²K) and the scores of `score_constants`. A constant free variable gives NaN.
    """
    heat, masks, records = day["heat"].to_numpy(), np.ones((1, len(day)), bool), []
    for fixed, model, fixed_column, free_column in _CASES:
        free = day[free_column].to_numpy()
        (slope,), (intercept,) = _fit_masked_lines(free, heat, masks)
        records.append((fixed, model, day[fixed_column].mean(), np.ptp(free), slope, intercept))
    columns = ["fixed", "model", "level", "free_range", "slope", "intercept"]
    return score_constants(day, _derive_constants(pd.DataFrame(records, columns=columns)))


def compare_absorbed_means(samples: pd.DataFrame, minutes: float, tolerance: float) -> pd.DataFrame:
    """Derive HW's constants from the mean S of all samples, and from that of the stable blocks.

    Parameters
    ----------
    samples
        A result of `select_midday_samples`.
    minutes
        The length of a block.
    tolerance
        The largest relative deviation from the middle sample in a stable block.

    Returns
    -------
    DataFrame
        Two rows for each `day` with a stable block: `mean_over`, and the columns of `fit_lines`.
    """
    blocks = average_blocks(samples, minutes, tolerance)
    tables = []
    for date, level in blocks[blocks["stable"]].groupby("day")["absorbed"].mean().items():
        day = samples[samples["day"] == date]
        lines = fit_lines(day).iloc[[0, 0]].assign(level=[day["absorbed"].mean(), level])
        lines = lines.assign(day=date, mean_over=["All samples", "Stable blocks"])
        tables.append(score_constants(day, _derive_constants(lines.reset_index(drop=True))))
    if not tables:
        raise NotEnoughData(f"No block of {minutes:g} min is stable.")
    return pd.concat(tables, ignore_index=True)


def fit_local_lines(
    day: pd.DataFrame,
    tolerance: float,
    run_rule: str = "appendix_b",
    is_outlier: Callable[[pd.Series], Any] | None = None,
) -> pd.DataFrame:
    """Fit a line on each sample's run, for each model, with S fixed and with ΔT fixed.

    Parameters
    ----------
    day
        One day of `select_midday_samples`.
    tolerance
        The largest relative difference of the fixed variable within a run.
    run_rule
        The rule of `find_runs` for S, `appendix_b` or `contiguous`. ΔT takes its longest run.
    is_outlier
        A function from the slopes of one model and fixed variable to a Boolean mask, which is true
        for the lines to exclude. By default none is excluded.

    Returns
    -------
    DataFrame
        For each line: `fixed`, `model`, its sample's `hour`, fixed value `level` and `free` value,
        `run_length`, `slope`, `intercept` and `outlier`.
    """
    heat, index, tables = day["heat"].to_numpy(), np.arange(len(day)), []
    for fixed, model, fixed_column, free_column in _CASES:
        runs = find_runs(day, fixed_column, tolerance, run_rule if fixed == "S" else "longest")
        starts, lengths = runs.to_numpy().T
        masks = (index >= starts[:, None]) & (index < (starts + lengths)[:, None])
        slopes, intercepts = _fit_masked_lines(day[free_column].to_numpy(), heat, masks)
        lines = pd.DataFrame(
            {"fixed": fixed, "model": model, "hour": day["hour"], "level": day[fixed_column]}
            | {"free": day[free_column], "run_length": lengths}
            | {"slope": slopes, "intercept": intercepts}
        ).dropna()
        if len(lines) < _MIN_LINE_COUNT:
            raise NotEnoughData(
                f"With {fixed} fixed, fewer than {_MIN_LINE_COUNT} runs determine a line. "
                "Raise `match_tolerance`."
            )
        mask = np.asarray(is_outlier(lines["slope"]) if is_outlier else np.zeros(len(lines), bool))
        if mask.dtype != bool or mask.shape != (len(lines),):
            raise InputError(
                f"`is_outlier` must return True or False for each of {len(lines)} values, "
                f"but returned {mask.size} of type {mask.dtype}."
            )
        tables.append(lines.assign(outlier=mask))
    return pd.concat(tables, ignore_index=True)


def _generate_subsets(
    lines: pd.DataFrame, limits: Mapping[str, Sequence[float]]
) -> Iterator[tuple[str, float, Array]]:
    """Yield each subset's filter, its lower limit and the mask of its lines."""
    yield "none", np.nan, np.ones(len(lines), bool)
    quartiles = np.unique(np.quantile(lines["free"], [0.25, 0.5, 0.75]).round(1))
    for column, lower_limits in limits.items():
        values = lines[column].to_numpy()
        for limit in quartiles if column == "free" and not len(lower_limits) else lower_limits:
            yield column, float(limit), values >= limit


def rank_subsets(
    day: pd.DataFrame,
    local_lines: pd.DataFrame,
    limits: Mapping[str, Mapping[str, Sequence[float]]],
) -> pd.DataFrame:
    """Average subsets of the local lines, and rank them by the trends of their coefficients.

    Outliers belong to no subset, and a subset needs three lines.

    Parameters
    ----------
    day
        The samples on which the constants are scored.
    local_lines
        A result of `fit_local_lines`.
    limits
        For each fixed variable, the lower limits on columns of `local_lines`. Each limit defines a
        subset, as in `{"S": {"run_length": [15, 30], "hour": [0]}, "ΔT": {"free": [650]}}`. An
        empty list for `free` means its quartiles. The subset of all lines is always included.

    Returns
    -------
    DataFrame
        For each subset: `fixed`, `model`, `filter` (a column, or none), `lower_limit`, the count of
        `lines`, their mean `level`, `slope` and `intercept`, the regression slopes `slope_trend`
        and `intercept_trend` against `level`, and the constants and scores as in `fit_lines`.
        Within each `fixed`, it is sorted by `rank_sum`, the sum of the two absolute trends' ranks.
    """
    records = []
    inliers = local_lines[~local_lines["outlier"]]
    for (fixed, model), lines in inliers.groupby(["fixed", "model"], sort=False):
        values = {name: lines[name].to_numpy() for name in ("level", "slope", "intercept")}
        for column, limit, mask in _generate_subsets(lines, limits.get(str(fixed), {})):
            if mask.sum() < _MIN_LINE_COUNT:
                continue
            record = {"fixed": fixed, "model": model, "filter": column, "lower_limit": limit}
            record |= {"lines": mask.sum()} | {name: values[name][mask].mean() for name in values}
            for name in ("slope", "intercept"):
                trends, _ = _fit_masked_lines(values["level"], values[name], mask[None])
                record[f"{name}_trend"] = trends[0]
            records.append(record)
    if not records:
        raise NotEnoughData(f"The outlier rule leaves fewer than {_MIN_LINE_COUNT} local lines.")
    table = score_constants(day, _derive_constants(pd.DataFrame(records)))
    magnitudes = table[["slope_trend", "intercept_trend"]].abs().round(9)
    table["rank_sum"] = magnitudes.groupby(table["fixed"]).rank(na_option="bottom").sum(axis=1)
    return table.sort_values(["fixed", "rank_sum"], kind="stable", ignore_index=True)
